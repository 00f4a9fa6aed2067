"""Time averages of independent chains, from which each model makes its estimates."""

from typing import Any, NotRequired, TypedDict

import numpy as np

from qcore._stats import moments
from qcore._stats.estimate import Estimate
from qcore._types import Floats

# Two more rows, HITS + TRIALS and HITS + AREA, from whose variances come the covariances that a
# ratio's error needs.
HITS_TRIALS, HITS_AREA = 4, 5
# Chosen: a variance that rests on n episodes is widened by 1 + _FEW_EPISODES / n.
_FEW_EPISODES = 6
# That allowance goes as the squared skewness of the sum, which is E[X^3] E[X] / E[X^2]^2 / sqrt(n)
# for episodes X. This is 1.5 for an exponential length, and 2.5 for its square, such as the waiting
# that is done within a busy period.
_SQUARED = (2.5 / 1.5) ** 2 - 1


class Totals(TypedDict):
    """What finished chains add up to."""

    moments: dict[str, moments.Moments]  # "sums"; perhaps visits, means, within, outer and looks
    events: float
    warmed: float  # the sum over the chains of warm-up times length
    seen: Any  # where the kernel walks over listed states, whether each was reached; else False
    batches: NotRequired[Floats]  # for each group of chains, its time and then `Network._batch`
    groups: NotRequired[Floats]  # in a final check: sums over groups of chains, for the jackknife
    chains: NotRequired[int]


class TimeAverages:
    """`mean` and `stderr` have a row for each of AREA to HITS_AREA, and a column for each entry."""

    def __init__(self, total: Totals) -> None:
        self.total = total
        sums = moments.estimate(total["moments"]["sums"])
        self.mean, self.stderr = sums.mean.reshape(6, -1), sums.stderr.reshape(6, -1)
        self.dof = sums.dof
        self.time = float(total["moments"]["sums"]["weight"])
        self.length = self.time / (self.dof + 1)
        self.warm_up = total["warmed"] / self.time

    @property
    def batches(self) -> tuple[Floats, Floats]:
        """A column with each group's time, and the model's batch summed over that time."""
        return self.total["batches"][:, :1], self.total["batches"][:, 1:]

    def episode(self, duration: Any) -> Any:
        """What two spells of that mean duration add to a time average."""
        return 2 * np.minimum(duration, self.length) / self.time

    def bounded(
        self, mean: Floats, stderr: Floats, most: Any, floor: Any, extra: Any = 0
    ) -> Estimate:
        """An average from 0 to `most`, with allowance for having seen few of its episodes.

        Near a bound, the scatter of the chains is itself a poor guess, and 0 if nothing happened.
        So it grows by as much as the episodes are few, and by `floor`, which fades as they add up.
        """
        mean = np.clip(mean, 0, most)
        count = episodes(np.minimum(mean, most - mean), stderr, floor)
        widened = np.hypot(stderr * np.sqrt(1 + _FEW_EPISODES / np.maximum(count, 1)), extra)
        return Estimate(mean, np.hypot(widened, floor / (1 + count / 2)), dof=self.dof)

    def ratio(self, top: int, bottom: int, both: int, otherwise: Any) -> tuple[Floats, Floats]:
        seen = self.mean[bottom] > 0
        divisor = np.where(seen, self.mean[bottom], 1)
        ratio = np.where(seen, self.mean[top] / divisor, otherwise)
        above, below, joint = self.stderr[[top, bottom, both]] ** 2
        variance = above - ratio * (joint - above - below) + ratio**2 * below
        return ratio, np.sqrt(np.maximum(variance, 0)) / divisor


def batch_ratio(top: Floats, bottom: Floats) -> tuple[Floats, Floats]:
    """The ratio of the sums over the rows in each column, or 0 over 0, and its standard error."""
    total = np.where(bottom.any(axis=0), bottom.sum(axis=0), np.inf)
    ratio = top.sum(axis=0) / total
    squares = (((top - ratio * bottom) / total) ** 2).sum(axis=0)
    return ratio, np.sqrt(squares * len(top) / (len(top) - 1))


def episodes(distance: Floats, stderr: Floats, floor: Any) -> Floats:
    """About how many independent episodes took an average so far from its bound."""
    ratio = distance / np.maximum(np.hypot(stderr, 1e-6 * floor), 1e-140)
    return np.asarray(np.minimum(ratio, 1e9) ** 2)


def skew_of_waiting(mean: Floats, stderr: Floats) -> Floats:
    """The `extra` error of a sum of waits, which is more skewed than a share of time."""
    count = np.maximum(episodes(mean, stderr, 0), 1)
    return np.asarray(stderr * np.sqrt(_SQUARED * _FEW_EPISODES / count))


def scaled(estimate: Estimate, factor: Any, plus: Any = 0) -> Estimate:
    return Estimate((estimate.mean + plus) * factor, estimate.stderr * factor, dof=estimate.dof)
