"""What a simulation found, and the objective to hold it against."""

from dataclasses import dataclass, field
from typing import Any

from qcore import _checks as check
from qcore._durations import Duration, spell, time_span
from qcore._model import Model
from qcore._run import result as _result
from qcore._stats import ratios
from qcore._stats.delay import Delay, Measured
from qcore._stats.estimate import Estimate
from qcore._types import Floats


class SLO(Model):
    """A service-level objective: the share `quantile` of all requests is served within `latency`.

    A lost request is a miss. With `wait` in place of `latency`, that share must start within it, as
    in a call centre's service level. Times are seconds, or text such as "500ms".
    """

    __module__ = "qcore.serving"
    _fields = ("latency", "quantile", "wait")
    latency: float | None
    wait: float | None
    quantile: float
    _delay: str  # which of the two is given
    _time: float

    def __init__(
        self,
        latency: "Duration | None" = None,
        quantile: float = 0.99,
        *,
        wait: "Duration | None" = None,
    ) -> None:
        given = {k: v for k, v in {"latency": latency, "wait": wait}.items() if v is not None}
        if len(given) != 1:
            raise ValueError("give exactly one of latency and wait")
        ((name, value),) = given.items()
        time, quantile = time_span(value, name), check.number(quantile, "quantile")
        if not 0 < quantile < 1:
            raise ValueError(f"quantile must lie between 0 and 1, as 0.99 does, not {quantile:g}")
        self._set(**{"latency": None, "wait": None, name: time})
        self._set(quantile=quantile, _delay=name, _time=time)

    def __str__(self) -> str:
        verb = "served" if self.wait is None else "started"
        within = f"within {spell(self._time)}" if self._time else "at once"
        return f"{100 * self.quantile:.10g}% {verb} {within}"


def as_slo(slo: object) -> SLO:
    return check.instance(slo, "slo", SLO, 'a serving.SLO, such as SLO(latency="500ms")')


@dataclass(frozen=True, repr=False, eq=False)
class Report(_result.Report):
    """What `simulate` returns.

    `latency` runs from a request's first arrival to its answer, and `wait` to the start of the
    attempt that succeeded. Each is a `Delay` of the requests that were served.

    `served`, `refused`, `crashed`, `abandoned` and `timed_out` are shares of all requests, by their
    last attempts, and `lost` is all but the first. `attempts` is the mean number per request.
    `utilization` is the share of each server's capacity in use, wasted work included. `requests`
    is the number measured. An `overloaded` pool has no long-run latency, and meets no objective.
    """

    __module__ = "qcore.serving"
    latency: Delay
    wait: Delay
    served: Estimate
    lost: Estimate
    refused: Estimate
    crashed: Estimate
    abandoned: Estimate
    timed_out: Estimate
    attempts: Estimate
    utilization: Estimate
    requests: int
    overloaded: bool
    _requests: list[Floats] = field(default_factory=list)  # in each row of the delays' tables
    _unseen: float = 0.0  # the error in a share from crashes too rare to have been seen
    _names: list[Any] = field(default_factory=list)

    def attainment(self, slo: SLO) -> Estimate:
        """The share of all requests that meet the time of `slo`. Lost requests count as misses."""
        law = getattr(self, as_slo(slo)._delay)._law
        if not isinstance(law, Measured):
            return Estimate(0.0)
        return ratios.widened(law.share(slo._time, self._requests), self._unseen)

    def _labels_of(self, field: str) -> list[Any] | None:
        return [self._names] if field == "utilization" else None
