"""What `simulate` and `exact` return."""

import dataclasses
from typing import Any

from numpy.typing import NDArray

from qcore._run import result as _result
from qcore._stats.estimate import Estimate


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
