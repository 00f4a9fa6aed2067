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

MAX_SERVERS = 10_000  # chosen: the kernel then takes about 130 MB a thread
# Within these, squares of backlogs neither overflow nor vanish.
WORK_RANGE = 1e-100, 1e100
RAREST_FAILURE = 1e-30  # chosen, so that the same holds of work / failure, an overloaded backlog
LARGEST_AMOUNT = 1e150  # of a backlog or a slot's work that a user passes: its square is finite
ROUNDING = 1e-12  # chosen: amounts of work whose ratio is this close to 1 count as equal


class System(Model):
    """Work that arrives in slots, and servers that fail.

    `arrivals` is the work of a slot: a number, a law, or a `Trace`, which is replayed in order.
    `service` lists the most that each server serves in a slot, as numbers or laws. `failure` is
    each server's probability of failing in a slot, or one probability for all.

    In each slot, work arrives and is routed; a server that fails drops all that it holds, the new
    work included; then the others serve.
    """

    __module__ = "qcore.routing"
    _fields = ("arrivals", "service", "failure")
    arrivals: Law | Trace
    service: tuple[Law, ...]
    failure: Floats
    _law: Law | None  # of the arrivals, unless they are a trace
    _trace: Floats  # empty where they follow a law
    _period: int  # the trace's length
    _rate: float  # the arrivals' mean, variance and largest value
    _variance: float
    _peak: float
    _service_rate: Floats

    def __init__(
        self, arrivals: LawLike | Trace, service: Sequence[LawLike] | ArrayLike, failure: ArrayLike
    ) -> None:
        if isinstance(arrivals, Trace):
            law, trace = None, arrivals.values
            peak = float(trace.max())
            _check_scale(peak, "arrivals")
            rate, variance = min(float(trace.mean()), peak), float(trace.var())
        elif is_law(arrivals):
            arrivals = law = as_law(arrivals, "arrivals", nonnegative=True)
            trace, rate, variance, peak = np.empty(0), law.mean, law._variance, law._bounds[1]
            _check_scale(rate, "arrivals")
        else:
            raise TypeError(
                f"arrivals must be a number, a law or a Trace, not {check.show(arrivals)}; "
                "qcore.Trace(values) replays measured values in order"
            )
        if hasattr(service, "__len__") and not is_law(service) and len(service) > MAX_SERVERS:  # type: ignore[arg-type]
            raise ValueError(f"service lists more than the limit of {MAX_SERVERS:,} servers")
        laws = as_laws([service] if is_law(service) else service, "service", nonnegative=True)
        for index, server in enumerate(laws):
            _check_scale(server.mean, f"service[{index}]")
        failure = check.array(failure, "failure", ndim=(0, 1), low=0, high=1)
        if failure.ndim and len(failure) != len(laws):
            raise ValueError(f"failure has {len(failure)} entries, but service has {len(laws)}")
        if ((failure > 0) & (failure < RAREST_FAILURE)).any():
            raise ValueError(f"failure must be 0 or at least {RAREST_FAILURE:g}")
        self._set(
            arrivals=arrivals,
            service=laws,
            failure=check.frozen(np.full(len(laws), failure + 0.0)),
            _law=law,
            _trace=trace,
            _period=len(trace),
            _rate=rate,
            _variance=variance,
            _peak=peak,
            _service_rate=np.array([law.mean for law in laws]),
        )

    def _identity(self) -> object:
        return self._trace if self._period else self.arrivals, self.service, self.failure

    @cached_property
    def _samplers(self) -> Samplers:
        return Samplers([*self.service, self._law or Constant(0.0)])

    @cached_property
    def _hazard(self) -> Floats:
        """-log(1 - failure)."""
        return np.array([-draws.log1p(-p) if p < 1 else math.inf for p in self.failure])

    def _dropped(self, backlog: Floats, routed: Floats | float) -> Floats:
        """Each server's drop rate, p E[Q + A], from the means of its backlog and its new work.

        `backlog` has an entry a server, or its last two axes are the servers and the lanes.
        """
        failure = self.failure if backlog.ndim == 1 else self.failure[:, None]
        return failure * (backlog + routed)

    def _throughput(self, served: Floats) -> Floats:
        """From the (server, lane) means of what is served where the server does not fail."""
        return (1 - self.failure[:, None]) * served


def _check_scale(work: float, name: str) -> None:
    low, high = WORK_RANGE
    if work and not low <= work <= high:
        raise ValueError(f"{name} must be 0 or of a size from {low:g} to {high:g}, not {work:g}")


def as_system(system: object) -> System:
    return check.instance(system, "system", System, "a routing.System")
