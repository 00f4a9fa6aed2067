"""The traffic and the servers."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._errors import warn
from qcore._kernels.common import draws
from qcore._model import Model
from qcore._stats.laws import Constant, Law, LawLike, as_law, as_laws, is_law
from qcore._stats.modulated import Modulated
from qcore._stats.samplers import Samplers
from qcore._types import Floats, Ints
from qcore.routing._bursts import Bursts
from qcore.traces import Trace

MAX_SERVERS = 10_000  # chosen: the kernel then takes about 130 MB a thread
# Within these, squares of backlogs neither overflow nor vanish.
WORK_RANGE = 1e-100, 1e100
RAREST_FAILURE = 1e-30  # chosen, so that the same holds of work / failure, an overloaded backlog
LARGEST_AMOUNT = 1e150  # of a backlog or a slot's work that a user passes: its square is finite
ROUNDING = 1e-12  # chosen: amounts of work whose ratio is this close to 1 count as equal


class System(Model):
    """Work that arrives in slots, and servers that fail.

    `arrivals` is the work of a slot: a number, a law, `Modulated` laws, or a `Trace`, which is
    replayed in order. `service` lists the most that each server serves in a slot, as numbers or
    laws. `failure` is each server's probability of failing in a slot, or one probability for all.
    `names` label the servers in frames. They are the keys of `service` if that is a dict or a
    Series, and `failure` may then be one too.

    In each slot, work arrives and is routed; a server that fails drops all that it holds, the new
    work included; then the others serve.
    """

    __module__ = "qcore.routing"
    _fields = ("arrivals", "service", "failure")
    _labels = ("names",)
    arrivals: Law | Modulated | Trace
    service: tuple[Law, ...]
    failure: Floats
    names: tuple[Hashable, ...] | None
    _law: Law | None  # of the arrivals, unless they are a trace
    _bursts: Bursts | None  # that law, if it is modulated
    _trace: Floats  # empty where they follow a law
    _period: int  # the trace's length
    _rate: float  # the arrivals' mean, variance and largest value
    _variance: float
    _peak: float
    _service_rate: Floats

    def __init__(
        self,
        arrivals: LawLike | Modulated | Trace,
        service: Sequence[LawLike] | Mapping[Any, LawLike] | ArrayLike,
        failure: ArrayLike | Mapping[Any, float],
        *,
        names: Sequence[Hashable] | None = None,
    ) -> None:
        service, failure, names = by_name(service, failure, names, "failure")
        law: Law | None
        bursts = Bursts(arrivals) if isinstance(arrivals, Modulated) else None
        if isinstance(arrivals, Trace):
            law, trace = None, arrivals.values
            peak = float(trace.max())
            _check_scale(peak, "arrivals")
            rate, variance = min(float(trace.mean()), peak), float(trace.var())
        elif bursts or is_law(arrivals):
            law = bursts or as_law(arrivals, "arrivals", nonnegative=True)
            arrivals = arrivals if bursts else law
            trace, rate, variance, peak = np.empty(0), law.mean, law._variance, law._bounds[1]
            _check_scale(rate, "arrivals")
        else:
            raise TypeError(
                f"arrivals must be a number, a law or a Trace, not {check.show(arrivals)}; "
                "log.trace(slot) cuts Requests into slots, and qcore.Trace(values) replays "
                "measured values in order"
            )
        if hasattr(service, "__len__") and not is_law(service) and len(service) > MAX_SERVERS:
            raise ValueError(f"service lists more than the limit of {MAX_SERVERS:,} servers")
        laws = as_laws([service] if is_law(service) else service, "service", nonnegative=True)
        for index, server in enumerate(laws):
            _check_scale(server.mean, f"service[{index}]")
        failure = check.array(failure, "failure", ndim=(0, 1), low=0, high=1)
        if failure.ndim and len(failure) != len(laws):
            raise ValueError(f"failure has {len(failure)} entries, but service has {len(laws)}")
        if ((failure > 0) & (failure < RAREST_FAILURE)).any():
            raise ValueError(f"failure must be 0 or at least {RAREST_FAILURE:g}")
        if names is not None and len(names) != len(laws):
            raise ValueError(f"names has {len(names)} entries, but service has {len(laws)}")
        self._set(
            names=names,
            _bursts=bursts,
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
        arrivals = self._bursts.laws if self._bursts else [self._law or Constant(0.0)]
        return Samplers([*self.service, *arrivals])

    @property
    def _independent(self) -> bool:
        """Whether each slot's arrivals are a fresh draw from one law."""
        return not self._period and self._bursts is None

    def _positions(self, quantiles: Floats) -> Ints:
        """Where lanes begin: in the trace, or in the states of modulated arrivals."""
        if self._bursts:
            return self._bursts.states(quantiles)
        return np.minimum(quantiles * self._period, max(self._period - 1, 0)).astype(np.int64)

    @cached_property
    def _hazard(self) -> Floats:
        """-log(1 - failure)."""
        return np.array([-draws.log1p(-p) if p < 1 else math.inf for p in self.failure])

    def _dropped(self, backlog: Floats, routed: Floats | float) -> Floats:
        """Each server's drop rate, p E[Q + A], from the means of its backlog and its new work.

        `backlog` has an entry per server, or its last two axes are the servers and the lanes.
        """
        failure = self.failure if backlog.ndim == 1 else self.failure[:, None]
        return failure * (backlog + routed)

    def _throughput(self, served: Floats) -> Floats:
        """From the (server, lane) means of what is served where the server does not fail."""
        return (1 - self.failure[:, None]) * served


def by_name(
    service: Any, failure: Any, names: Any, called: str
) -> tuple[Any, Any, tuple[Hashable, ...] | None]:
    """Take the keys off a dict or a Series of `service`, and put `failure` in their order."""
    if hasattr(service, "keys") and hasattr(service, "items"):
        pairs = list(service.items())
        keys, service = [key for key, _ in pairs], [law for _, law in pairs]
        unique = len(set(keys)) == len(keys)
        if names is None and unique and keys != list(range(len(keys))):
            names = keys
        if hasattr(failure, "keys") and unique and set(failure.keys()) == set(keys):
            failure = [failure[key] for key in keys]
    if isinstance(failure, Mapping):
        raise ValueError(f"{called} may be a dict only if service is one with the same keys")
    if names is None:
        return service, failure, None
    try:
        if isinstance(names, str) or len(set(names)) != len(names):
            raise TypeError
    except TypeError:
        raise TypeError(
            f"names must be a list of distinct names, not {check.show(names)}"
        ) from None
    return service, failure, tuple(names)


def labels_of(*values: Any) -> tuple[tuple[Hashable, ...], ...]:
    """The index of each value that is a Series."""
    return tuple(tuple(value.keys()) for value in values if hasattr(value, "keys"))


def check_order(orders: Iterable[tuple[Hashable, ...]], system: System, name: str) -> None:
    """A policy's parameters go by position, which the labels of a Series may contradict."""
    for labels in orders:
        if system.names and labels != system.names and set(labels) == set(system.names):
            warn(
                f"{name} is read by position, but its labels come in the order "
                f"{check.show(labels)}, and the servers in the order {check.show(system.names)}: "
                "reorder the Series with .loc[list(system.names)]"
            )


def _check_scale(work: float, name: str) -> None:
    low, high = WORK_RANGE
    if work and not low <= work <= high:
        raise ValueError(f"{name} must be 0 or of a size from {low:g} to {high:g}, not {work:g}")


def as_system(system: object) -> System:
    return check.instance(system, "system", System, "a routing.System")
