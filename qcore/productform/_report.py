"""What `simulate` and `exact` return."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from qcore._frames import Labels, long_frame
from qcore._run import result as _result
from qcore._stats.estimate import Estimate

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, repr=False)
class Report(_result.Report):
    """Long-run averages. Each Estimate has one entry for each class, node or station.

    `occupancy` is the mean number of calls or jobs. `blocking` is the chance that an arrival is
    turned away, and `throughput` counts the calls or jobs that finish in a unit of time. Stations
    add `utilization`, the busy share of a server (at a delay station, the mean number of jobs), and
    `response_time`, the mean length of a visit.

    On request, `covariance` is that of the occupancies at one moment, and `frequencies` holds the
    share of time in each row of `states`; `simulate` and `exact` list the same rows.

    `simulate` gives the `time` and the `events` that it measured, without the warm-up. `exact`
    gives `log_normalizer`, the logarithm of the sum of all states' weights. What is absent is None.
    A model that turns nobody away has a `blocking` of 0, which is neither printed nor tabulated.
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
    _names: tuple[tuple[Any, ...], ...] | None = None  # the user's, along each axis of `occupancy`
    _undefined: tuple[str, ...] = ()

    def _measured(self) -> dict[str, Any]:
        return {name: value for name, value in self._shown().items() if name not in self._undefined}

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
