"""A run's figures, with every row's part in their errors, so that runs can be paired."""

import math
from typing import NamedTuple

from scipy.special import stdtrit

from qcore._stats import ratios
from qcore._stats.delay import Delay, Measured
from qcore._stats.estimate import Estimate
from qcore._types import Floats
from qcore.serving._report import SLO
from qcore.serving._simulation.error_bars import Findings


class Figure(NamedTuple):
    estimate: Estimate
    residuals: list[Floats]  # empty where the pool is overloaded

    def minus(self, other: "Figure") -> Estimate:
        """The difference, for runs on common random numbers."""
        mine, theirs = self.estimate, other.estimate
        gap = 0.0 if mine.mean == theirs.mean else mine.mean - theirs.mean
        if not self.residuals or [*map(len, self.residuals)] != [*map(len, other.residuals)]:
            return Estimate(gap, math.hypot(mine.stderr, theirs.stderr) * math.isfinite(gap))
        pairs = zip(self.residuals, other.residuals, strict=True)
        found = ratios.from_residuals(gap, [a - b for a, b in pairs])
        return ratios.widened(found, math.sqrt(self._rest() + other._rest()))

    def _rest(self) -> float:
        """The variance that the rows don't show, such as that from a cell's width."""
        shown = ratios.from_residuals(0.0, self.residuals).stderr
        return float(max(self.estimate.stderr**2 - shown**2, 0.0))


def quantile(delay: Delay, q: float) -> Figure:
    law = delay._law
    return Figure(law.quantile(q), law.quantile_residuals(q) if isinstance(law, Measured) else [])


def attainment(found: Findings, slo: SLO) -> Figure:
    law, share = getattr(found.report, slo._delay)._law, found.report.attainment(slo)
    if not isinstance(law, Measured):
        return Figure(share, [])
    return Figure(share, ratios.residuals(law.rows(slo._time), found.requests))


def margin(estimate: Estimate, level: float) -> float:
    """How far a one-sided bound that holds with probability `level` lies from the mean."""
    return float(stdtrit(min(estimate.dof, 1e9), level) * estimate.stderr)
