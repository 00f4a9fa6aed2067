"""Ratios of sums, such as a share of all requests, with errors from the scatter of rows.

A row is an independent replica or a long block of a log, and holds sums over it. With
R = sum y_i / sum x_i and the residuals r_i = (y_i - R x_i) / sum x_i, the variance of R is
n / (n - 1) sum r_i**2 (Cochran, "Sampling Techniques", the ratio estimator).

One run may be cut into rows in several ways, each of which shows one source of doubt. So the
functions take a list of tables, whose sums agree and whose variances add.
"""

import math
from collections.abc import Sequence

import numpy as np

from qcore._stats.estimate import Estimate
from qcore._types import Floats

# A sum of skewness g moves one end of its 95% interval out by g (2 z**2 + 1) / 6 errors (Johnson,
# "Modified t Tests and Confidence Intervals for Asymmetrical Populations"), and Student's law moves
# both by (z**3 + z) / (4 dof). With z = 1.96, they agree where 1 / dof is g times this.
_PER_SKEWNESS = 0.61


def ratio(tops: Sequence[Floats], bottoms: Sequence[Floats]) -> Estimate:
    """sum(top) / sum(bottom). A top may have columns."""
    return from_residuals(tops[0].sum(axis=0) / bottoms[0].sum(), residuals(tops, bottoms))


def residuals(tops: Sequence[Floats], bottoms: Sequence[Floats]) -> list[Floats]:
    """Each row's part in the ratio's error. Those of a paired difference are their differences."""
    return [
        (top - np.multiply.outer(bottom, top.sum(axis=0) / bottom.sum())) / bottom.sum()
        for top, bottom in zip(tops, bottoms, strict=True)
    ]


def from_residuals(mean: Floats | float, tables: Sequence[Floats]) -> Estimate:
    """The degrees of freedom are Satterthwaite's, 2 variance**2 / Var(variance).

    The rows' fourth powers give Var(variance). So where a few rows make most of the scatter, as
    rare crashes and bursts do, there are as few as 2, and the interval widens. Such rows
    are skewed too, so a run that misses the worst understates both the ratio and its error. The
    skewness of the first table, that of the replicas, takes away more degrees.
    """
    variance, doubt = np.zeros(np.shape(mean)), np.zeros(np.shape(mean))
    scale = max((float(np.abs(table).max()) for table in tables), default=0.0) or 1.0
    for table in tables:
        rows, squares = len(table), (table / scale) ** 2
        if rows > 1:
            part = squares.sum(axis=0) * (rows / (rows - 1))
            seen = (squares * squares).sum(axis=0) - squares.sum(axis=0) ** 2 / rows
            variance += part
            doubt += np.maximum(seen, 2 * part * part / (rows - 1))
    # Columns share one number of degrees, which those with the largest errors decide.
    dof = 2 * float(np.sum(variance**2) / doubt.sum()) if doubt.any() else math.inf
    if doubt.any() and len(tables[0]) > 1:
        replicas = tables[0] / scale
        cubes = np.abs((replicas * replicas * replicas).sum(axis=0)).sum()
        skewness = float(cubes / np.sum(variance * np.sqrt(variance)))
        dof = max(1 / (1 / dof + _PER_SKEWNESS * skewness), min(dof, 2))
    return Estimate._of(mean, scale * np.sqrt(variance), dof)


def widened(found: Estimate, stderr: float) -> Estimate:
    """With one more independent error, whose size is known."""
    total = math.hypot(found.stderr, stderr)
    share = (found.stderr / total) ** 4 if total else 1.0
    return Estimate._of(found.mean, total, found.dof / share if share else math.inf)
