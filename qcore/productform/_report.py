"""What `simulate` and `exact` return."""

import dataclasses
import sys
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from qcore._display import table
from qcore._durations import Duration, time_span
from qcore._frames import Labels, long_frame
from qcore._run import result as _result
from qcore._stats.delay import Delay, Measured
from qcore._stats.estimate import Estimate
from qcore._types import Floats

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, repr=False)
class Report(_result.Report):
    """Long-run averages. Each Estimate has one entry for each class, node or station.

    `occupancy` is the mean number of calls or jobs. `blocking` is the chance that an arrival is
    turned away, and `throughput` counts the calls or jobs that finish in a unit of time. Stations
    add `utilization`, the busy share of a server (at a delay station, the mean number of jobs), and
    `response_time`, the mean length of a visit.

    A MultiClassNetwork's fields are [class, station]. It adds each class's `system_throughput`, in
    passes per unit of time, and `system_time`, the time of one pass. A Queue adds `abandonment`,
    the share of arrivals that give up, and `wait`, the law of the wait of those who are served.

    On request, `covariance` is that of the occupancies at one moment, and `frequencies` holds the
    share of time in each row of `states`; `simulate` and `exact` list the same rows.

    `simulate` gives the `time` and the `events` that it measured, without the warm-up. `exact`
    gives `log_normalizer`, the logarithm of the sum of all states' weights. What is absent is None.
    Networks of stations and a ProductForm have a `blocking` of 0, neither printed nor tabulated.
    """

    __module__ = "qcore.productform"

    occupancy: Estimate
    blocking: Estimate
    throughput: Estimate
    utilization: Estimate | None = None
    response_time: Estimate | None = None
    covariance: Estimate | None = None
    states: NDArray[Any] | None = None
    frequencies: Estimate | None = None
    time: float | None = None
    events: int | None = None
    log_normalizer: float | None = None
    system_throughput: Estimate | None = None
    system_time: Estimate | None = None
    abandonment: Estimate | None = None
    wait: Delay | None = None
    _arrivals: list[Floats] | None = None  # in each row of a simulated wait's tables
    _names: tuple[tuple[Any, ...], ...] | None = None  # the user's, along each axis of `occupancy`
    _undefined: tuple[str, ...] = ()

    def service_level(self, t: Duration) -> Estimate:
        """For a Queue, the share of all arrivals whose service starts within `t`, inclusive.

        Those who are turned away or give up count as misses.
        """
        if self.wait is None or self.abandonment is None:
            raise ValueError("service_level needs the report of a Queue")
        time = time_span(t, "t", infinite=True)
        losses = self.blocking[0], self.abandonment[0]
        if self._arrivals is None or not isinstance(self.wait._law, Measured):
            served = max(1 - losses[0].mean - losses[1].mean, 0)
            share = self.wait.within(time).mean
            return Estimate(share * served, losses[0].stderr, dof=losses[0].dof)
        found = self.wait._law.share(min(time, sys.float_info.max), self._arrivals)
        # Losses that were seldom seen are in no row.
        rare = max(loss.stderr * (loss.mean < 3 * loss.stderr) for loss in losses)
        return Estimate(found.mean, max(found.stderr, rare), dof=found.dof)

    def _measured(self) -> dict[str, Any]:
        return {name: value for name, value in self._shown().items() if name not in self._undefined}

    def __repr__(self) -> str:
        """The user's names head the figures, which follow their order."""
        axes = self._names or ()
        titles = ("classes", "stations") if len(axes) == 2 else ("names",)
        named = {
            title: list(names)
            for title, names in zip(titles, axes, strict=False)
            if names != tuple(range(len(names)))
        }
        return table(type(self).__name__, named | self._measured())

    def _labels_of(self, field: str) -> Labels:
        if field == "frequencies" and self.states is not None:
            return [list(map(tuple, self.states.reshape(len(self.states), -1).tolist()))]
        axes = np.ndim(getattr(getattr(self, field, None), "mean", 0))
        return (self._names * 2)[:axes] if self._names else None

    def to_frame(self) -> "pd.DataFrame":
        """One row for each number, indexed by the `quantity` and what it is `of`.

        That is a class, node or station by the user's name, and for a frequency the state. The
        columns are `mean`, `stderr`, and the 95% interval from `low` to `high`.
        """
        fields = {name: value for name, value in self._measured().items() if name != "states"}
        return long_frame(fields, self._labels_of)
