"""Error bars at the minimum of a loss's average.

Over the variables that no bound holds, x has the covariance inverse(H) S inverse(H) / n, where H is
the Hessian and S the covariance of one sample's gradient: the sandwich formula.
"""

import math

import numpy as np

from qcore._types import Floats
from qcore.descent._loss.kinks import Windows
from qcore.descent._loss.newton import Newton

_SIGNIFICANT = 2  # standard errors of a slope, about a 95% interval
_COUPLED = 3  # standard errors; chosen higher, since every other variable is tested
_FLAT = 1e-11  # chosen: an eigenvalue of the Hessian with a unit diagonal that counts as 0


def standard_errors(minimum: Newton) -> tuple[Floats | None, str]:
    """Those of x, or why the formula does not hold."""
    minimum.expand()
    average, windows, free = minimum.average, minimum.windows, minimum.inside()
    count = len(average.rows)
    spread = average.moments(minimum.x, 1)[1][1:, 1:] / count
    if count < 2 + free.sum() or not np.isfinite(spread).all():
        return None, "there are too few samples, or their gradients are too large"
    noise = np.sqrt(np.maximum(np.diag(spread), 0))
    if windows is not None:
        for j in np.flatnonzero(free & windows.sharp):
            if not _holds_like_a_bound(windows, int(j), noise):
                return None, f"x[{j}] lies on a kink that many samples share"
            free[j] = False
    # A bound that only just holds might not hold for other samples, so its variable counts.
    movable = average.lower < average.upper
    free |= ~minimum.inside() & movable & (np.abs(minimum.gradient) < _SIGNIFICANT * noise)
    errors = np.zeros(len(free))
    if free.any():
        variances = _sandwich(minimum.hessian[np.ix_(free, free)], spread[np.ix_(free, free)])
        if variances is None:
            return None, "the loss is flat in some direction, so other points are as good"
        errors[free] = np.sqrt(np.maximum(variances, 0))
    return errors, ""


def _holds_like_a_bound(windows: Windows, j: int, noise: Floats) -> bool:
    """Whether the loss clearly rises on both sides of x[j]'s kink, which no other slope feels."""
    sides = min(-windows.below[j, j], windows.above[j, j])
    across = np.delete(np.abs(windows.above[j] - windows.below[j]) - _COUPLED * noise, j)
    return not (sides < _SIGNIFICANT * noise[j] or across.max(initial=0) > 0)


def _sandwich(hessian: Floats, spread: Floats) -> Floats | None:
    """The diagonal of inverse(hessian) spread inverse(hessian), or None if that is singular."""
    units = 1 / np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), math.inf))
    values, vectors = np.linalg.eigh(hessian * np.outer(units, units))
    if values[0] <= _FLAT:
        return None
    inverse = (vectors / values) @ vectors.T * np.outer(units, units)
    return np.asarray(np.einsum("ij,ij->i", inverse @ spread, inverse))
