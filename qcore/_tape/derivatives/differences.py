"""Finite differences that never leave the domain."""

from collections.abc import Callable

import numpy as np

from qcore._sets import ConvexSet
from qcore._types import Floats

# Chosen: a direction in which the projected steps keep less than this share of the longest one
# counts as blocked, since dividing by what is left would only magnify rounding.
_BLOCKED = 1e-4


class Stencil:
    """Pairs of points around `point`, one pair a coordinate, each within `steps` of it.

    The first coordinates must stay in `domain`, and the others are free. A step that would leave
    the domain is projected back, so it follows a feasible direction. Across an equality there is
    no such direction, and the slope there comes out as 0.
    """

    def __init__(self, point: Floats, steps: Floats, domain: ConvexSet) -> None:
        size = domain._size
        self.points = point + np.vstack([np.diag(steps), -np.diag(steps)])
        self.points[:, :size] = domain._project(self.points[:, :size], steps[:size] ** 2)
        moves = (self.points[: len(point)] - self.points[len(point) :]) / steps
        self._solver = np.linalg.pinv(moves, _BLOCKED) / steps[:, None]

    def slopes(self, function: Callable[[Floats], Floats]) -> Floats:
        """Return the Jacobian of a function whose values are vectors."""
        values = np.array([function(point) for point in self.points])
        half = len(values) // 2
        with np.errstate(all="ignore"):
            return np.asarray((self._solver @ (values[:half] - values[half:])).T)
