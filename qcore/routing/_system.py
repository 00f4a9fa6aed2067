"""The traffic and the servers."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._kernels.common import draws
from qcore._model import Model
from qcore._stats.laws import Constant, Law, LawLike, as_law, as_laws, is_law
from qcore._stats.samplers import Samplers
from qcore._types import Floats
from qcore.traces import Trace

MAX_SERVERS = 10_000
# Within these, squares of backlogs neither overflow nor vanish.
WORK_RANGE = 1e-100, 1e100
RAREST_FAILURE = 1e-30


class System(Model):
    """Work that arrives in slots, and servers that fail.

    `arrivals` is the work of a slot: a number, a law, or a `Trace`, which is replayed in order.
    `service` lists the most that each server serves in a slot, as numbers or laws. `failure` is
    each server's probability of failing in a slot, or one probability for all.

    In each slot, work arrives and is routed; a server that fails drops all that it holds, the new
    work included; then the others serve.
    """

    _fields = ("arrivals", "service", "failure")
    arrivals: Law | Trace
    service: tuple[Law, ...]
    failure: Floats
    _trace: Floats  # empty where the arrivals follow a law
    _rate: float
    _variance: float
    _peak: float
    _service_rate: Floats

    def __init__(
        self, arrivals: LawLike | Trace, service: Sequence[LawLike] | ArrayLike, failure: ArrayLike
    ) -> None:
        if isinstance(arrivals, Trace):
            trace = arrivals.values
            peak = float(trace.max())
            _check_scale(peak, "arrivals")
            rate, variance = min(float(trace.mean()), peak), float(trace.var())
        elif is_law(arrivals):
            arrivals = as_law(arrivals, "arrivals", nonnegative=True)
            trace, rate, variance = np.empty(0), arrivals.mean, arrivals._variance
            peak = arrivals._bounds[1]
            _check_scale(rate, "arrivals")
        else:
            raise TypeError(
                f"arrivals must be a number, a law or a Trace, not {check.show(arrivals)}; "
                "qcore.Trace(values) replays measured values in order"
            )
        if hasattr(service, "__len__") and not is_law(service) and len(service) > MAX_SERVERS:  # type: ignore[arg-type]
            raise ValueError(f"service lists more than the limit of {MAX_SERVERS:,} servers")
        laws = as_laws([service] if is_law(service) else service, "service", nonnegative=True)
        for index, law in enumerate(laws):
            _check_scale(law.mean, f"service[{index}]")
        failure = check.array(failure, "failure", ndim=(0, 1), low=0, high=1)
        if failure.ndim and len(failure) != len(laws):
            raise ValueError(f"failure has {len(failure)} entries, but service has {len(laws)}")
        if ((failure > 0) & (failure < RAREST_FAILURE)).any():
            raise ValueError(f"failure must be 0 or at least {RAREST_FAILURE:g}")
        self._set(
            arrivals=arrivals,
            service=laws,
            failure=check.frozen(np.full(len(laws), failure + 0.0)),
            _trace=trace,
            _rate=rate,
            _variance=variance,
            _peak=peak,
            _service_rate=np.array([law.mean for law in laws]),
        )

    def _identity(self) -> object:
        return self._trace if len(self._trace) else self.arrivals, self.service, self.failure

    @cached_property
    def _samplers(self) -> Samplers:
        arrivals = self.arrivals if isinstance(self.arrivals, Law) else Constant(0.0)
        return Samplers([*self.service, arrivals])

    @cached_property
    def _hazard(self) -> Floats:
        """-log(1 - failure)."""
        return np.array([-draws.log1p(-p) if p < 1 else math.inf for p in self.failure])


def _check_scale(work: float, name: str) -> None:
    low, high = WORK_RANGE
    if work and not low <= work <= high:
        raise ValueError(f"{name} must be 0 or of a size from {low:g} to {high:g}, not {work:g}")


def as_system(system: object) -> System:
    return check.instance(system, "system", System, "a routing.System")
