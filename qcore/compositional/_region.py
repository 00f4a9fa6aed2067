"""A problem's domain and start, with the scales that make its solvers indifferent to units."""

import numpy as np

from qcore import _checks as check
from qcore._sets import ConvexSet
from qcore._types import Bools, Floats

# All chosen, as shares of a typical value or of the way to the middle.
_ZERO = 1e-12  # a smaller variable is 0 but for rounding
_BELOW_TYPICAL = 100  # a variable that passes 0 keeps at least its typical size over this
_INSET = 1e-9  # of corners, since a function may fail on the very boundary


class Region:
    """`x0` is projected on the domain, and by default is the middle of its bounds."""

    def __init__(self, domain: ConvexSet, x0: Floats | None) -> None:
        self.domain = domain
        self.lower, self.upper = lower, upper = domain._bounds()
        self._least = abs(np.clip(0, lower, upper))
        self.bounded: Bools = np.isfinite(lower) & np.isfinite(upper)
        with np.errstate(all="ignore"):
            widths = upper - lower
            inside = np.clip(0, lower + 1, np.maximum(upper - 1, lower + 1))
            self.middle = domain.project(np.where(np.isfinite(widths), lower + widths / 2, inside))
        start = self.middle if x0 is None else x0
        if len(start) != domain._size:
            raise ValueError(f"x0 has {len(start)} entries, but domain has {domain._size}")
        self.x0 = start = check.frozen(domain.project(start))
        guess = np.where(start != 0, abs(start), 1.0)
        #: Of the domain, or a guess from x0 where it is unbounded.
        self.widths: Floats = np.where(np.isfinite(widths) & (widths > 0), widths, guess)

    def sizes(self, x: Floats) -> Floats:
        """Return how far each variable must move for that to be a large move, near `x`."""
        typical = np.where(self.x0 != 0, abs(self.x0), np.minimum(self.widths, 1))
        # A variable of one sign is a magnitude, and may be far below its start. Another may be
        # small by chance.
        magnitude = ((self.lower >= 0) | (self.upper <= 0)) & (abs(x) > _ZERO * typical)
        magnitude |= (self._least > 0) & (
            abs(x) > 2 * self._least
        )  # its bound says that it is no 0
        sizes = np.where(magnitude, abs(x), np.maximum(abs(x), typical / _BELOW_TYPICAL))
        return np.asarray(np.where(self.bounded, np.minimum(sizes, self.widths), sizes))

    def corners(self, count: int, reach: float) -> Floats:
        """Return pairs of points across the domain, or `reach` widths out where it has no end."""
        far = reach * self.widths
        lower = np.where(np.isfinite(self.lower), self.lower, self.x0 - far)
        upper = np.where(np.isfinite(self.upper), self.upper, self.x0 + far)
        rising = np.random.default_rng(0).random((count, len(lower))) < 0.5
        rising[::2] = True
        ends = self.domain._project(np.where(np.stack([rising, ~rising], axis=1), lower, upper))
        return ends + _INSET * (self.middle - ends)


class Faces:
    """The domain's inequalities beyond its bounds: values at most 0, and their Jacobian."""

    def __init__(self, domain: ConvexSet) -> None:
        self._matrix, self._limits = domain._inequalities()
        #: The rows of its equalities.
        self.level = domain._equalities()[0]
        self._balls = [ball for ball in domain._balls() if ball[2] > 0]

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        values, rows = self._matrix @ x - self._limits, self._matrix
        for where, center, radius in self._balls:
            rows = np.vstack([rows, np.zeros(len(x))])
            rows[-1, where] = (x[where] - center) / radius
            values = np.append(values, radius * (rows[-1] @ rows[-1] - 1) / 2)
        return values, rows
