"""A convex quadratic programme on a box, by bounded-variable least squares."""

import numpy as np

from qcore._types import Floats

# Both are a few times the rounding error of a double.
_LEAST_EIGENVALUE = 1e-15  # as a share of the largest
_TOLERANCE = 1e-14


def box_minimum(gradient: Floats, matrix: Floats, low: Floats, high: Floats) -> Floats:
    """Minimise gradient @ d + d @ matrix @ d / 2 for low <= d <= high; low <= 0 <= high."""
    from scipy.optimize import lsq_linear

    move, free = np.zeros(len(gradient)), low < high
    if not free.any() or not gradient[free].any():
        return move
    values, vectors = np.linalg.eigh(matrix[np.ix_(free, free)])
    roots = np.sqrt(np.maximum(values, _LEAST_EIGENVALUE * values[-1]))
    target = -(gradient[free] @ vectors) / roots
    move[free] = vectors @ (target / roots)
    if ((move < low) | (move > high)).any():
        unit = np.abs(target).max()  # the solver's tolerance is absolute
        bounds = low[free] / unit, high[free] / unit
        found = lsq_linear(
            (vectors * roots).T, target / unit, bounds, method="bvls", tol=_TOLERANCE
        )
        at_bounds = [found.active_mask < 0, found.active_mask > 0]
        move[free] = np.select(at_bounds, [low[free], high[free]], found.x * unit)
    return np.clip(move, low, high)
