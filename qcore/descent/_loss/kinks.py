"""Curvature and optimality for a loss with kinks.

The average of such a loss is piecewise smooth, and second derivatives between its kinks miss all
the curvature that the kinks add. So curvature comes from central differences of the gradient, over
windows that hold a share of the kinks which shrinks like samples**(-1/3).
"""

from typing import NamedTuple

import numpy as np

from qcore._kernels.descent.laplacian import components
from qcore._types import Bools, Floats
from qcore.descent._loss.average import Average

# All are chosen values. Across a window the slope should change by
# _BANDWIDTH * samples**(-1/3) * (the deviation of one sample's slope), or by the slope if more.
_BANDWIDTH = 2
_TOO_LITTLE, _TOO_MUCH = 0.7, 1.4  # of that change
_STILL_GOOD = 0.25  # of its reach: how far x may move before a window is fitted anew
_SAME_SPREAD = 3  # reaches: how far it may move before the slopes' deviations are measured anew
_TRIALS = 40  # for one window
_WIDEST, _NARROWEST = 1e6, 1e-11  # a window's reach, over its variable's size
_BRACKETED = 1.2  # the ratio of too wide a reach to too narrow a one at which to settle
_RESCALING = 1e-2, 30  # the limits of the factor by which a trial changes the reach
_RETREAT = 0.1  # that factor where the slope is not finite
_LEAST_CHANGE = 1e-9  # keeps a division finite
_TRIALS_BEFORE_JUMP = 2  # after so many, a change that stays too large is a jump of the slope
_SHRINK_AT_JUMP = 30
_PROBES = 0.1, -0.1, 0.01, -0.01  # where to look for a jump of the loss, over a variable's size
_FALL_OVER_SLOPE = 2  # a fall of so many times what the slopes allow is a jump
CLEAR_FALL = 1e-12  # of the loss; a hundred times the allowance for rounding
_LEAST_NOISE = 1e-6  # of a variable's steepest slope
TINY = 1e-300  # keeps a quantity above 0
_NNLS_ITERATIONS = 100  # for each column


class Windows(NamedTuple):
    hessian: Floats
    reach: Floats  # half the width of each variable's window
    ends: Floats  # row j holds x[j] at the two ends of window j
    below: Floats  # row j is the gradient at the lower end of window j
    above: Floats
    noise: Floats  # the standard error of the gradient
    sharp: Bools  # the window holds a kink that many samples share


class _Window(NamedTuple):
    below: Floats
    above: Floats
    ends: Floats
    sharp: bool


class WindowFitter:
    """Fits windows along a search, and keeps what is still good of the last fit."""

    _windows: Windows
    _spread: Floats  # the deviation of one sample's slopes

    def __init__(self, average: Average, reach: Floats) -> None:
        self._average, self._reach = average, reach
        self._spread_at = self._good_at = np.full(len(reach), np.inf)

    def at(self, x: Floats, gradient: Floats, sizes: Floats) -> Windows:
        if (np.abs(x - self._good_at) <= _STILL_GOOD * self._reach).all():
            return self._windows
        if (np.abs(x - self._spread_at) > _SAME_SPREAD * self._reach).any():
            variances = self._average.moments(x, matrix=False).spread[1:]
            self._spread_at, self._spread = x, np.sqrt(np.nan_to_num(variances))
        count = len(self._average.rows)
        least = _BANDWIDTH * count ** (-1 / 3) * self._spread
        wanted = np.maximum(least, np.abs(gradient))
        fits = [
            _fit_on_own_terms(self._average, x, gradient, j, wanted[j], self._reach[j], sizes[j])
            for j in range(len(x))
        ]
        windows, reaches = zip(*fits, strict=True)
        below, above, ends, sharp = map(np.array, zip(*windows, strict=True))
        widths = ends[:, 1] - ends[:, 0]
        secants = (above - below) / np.where(widths > 0, widths, 1)[:, None]
        hessian, noise = (secants + secants.T) / 2, self._spread / np.sqrt(count)
        self._reach = np.array(reaches)
        self._windows = Windows(hessian, self._reach, ends, below, above, noise, sharp)
        held = (x <= self._average.lower) | (x >= self._average.upper)
        final = not sharp.any() and (held | (wanted == least)).all()
        self._good_at = x if final else np.full(len(x), np.inf)
        return self._windows


def _fit_on_own_terms(
    average: Average, x: Floats, gradient: Floats, j: int, wanted: float, reach: float, size: float
) -> tuple[_Window, float]:
    """As `_fit_window`, at the cost of the terms that read x[j]. The others' slopes are added."""
    near = average.near([j])
    window, reach = _fit_window(near, x, j, wanted, reach, size)
    if near is average:
        return window, reach
    felt = window.below != window.above
    felt[j] = False
    others = gradient - (near.slope(x) if felt.any() else window.below)
    others[j] = 0
    return window._replace(below=window.below + others, above=window.above + others), reach


def _fit_window(
    average: Average, x: Floats, j: int, wanted: float, reach: float, size: float
) -> tuple[_Window, float]:
    """Variable j's window and reach: by proportion until that is bracketed, then by bisection."""
    window = _Window(np.zeros(len(x)), np.zeros(len(x)), x[[j, j]], sharp=False)
    narrow, wide = 0.0, np.inf
    widest = min(average.upper[j] - average.lower[j], _WIDEST * size)
    for trial in range(_TRIALS):
        ends = np.array([x, x])
        ends[:, j] = max(x[j] - reach, average.lower[j]), min(x[j] + reach, average.upper[j])
        low, high = average.slope(ends[0]), average.slope(ends[1])
        finite = np.isfinite(low).all() and np.isfinite(high).all()
        change = abs(high[j] - low[j]) / wanted if finite and wanted else 1.0
        if finite and (change >= _TOO_LITTLE or wide == np.inf):
            window = _Window(low, high, ends[:, j], sharp=change > _TOO_MUCH)
        if not finite or change > _TOO_MUCH:
            wide = reach
        elif change < _TOO_LITTLE and reach < widest:
            narrow = reach
        else:
            break
        if wide < max(_BRACKETED * narrow, _NARROWEST * size):
            return window, wide
        factor = min(max(1 / max(change, _LEAST_CHANGE), _RESCALING[0]), _RESCALING[1])
        guess = reach * (factor if finite else _RETREAT)
        reach = np.sqrt(narrow * wide) if narrow and wide < np.inf else guess
        if not narrow and trial >= _TRIALS_BEFORE_JUMP and wide < np.inf:
            reach /= _SHRINK_AT_JUMP
    return window, reach


def jumps(average: Average, x: Floats, windows: Windows, sizes: Floats) -> bool:
    """Whether the loss falls nearby by far more than its slopes allow, as a jump makes it."""
    if not average.loss.function.stepped:
        return False
    for j in range(len(x)):
        terms = average.near([j])
        value = terms.value(x)
        for share in _PROBES:
            near = x.copy()
            near[j] = np.clip(x[j] + share * sizes[j], average.lower[j], average.upper[j])
            fall = value - terms.value(near) - CLEAR_FALL * abs(value)
            if fall > 0:
                slopes = windows.below[j, j], windows.above[j, j], terms.slope(near)[j]
                downhill = max(*(-np.sign(share) * slope for slope in slopes), 0)
                steep = fall > _FALL_OVER_SLOPE * abs(near[j] - x[j]) * downhill
                if steep and not average.crosses_a_pole(x, near):
                    return True
    return False


def gradient_sampling(
    average: Average, x: Floats, gradient: Floats, windows: Windows
) -> Floats | None:
    """A direction that descends for all the gradients nearby, or None if there is none.

    Newton's method can jam on a ridge that no axis follows. The direction is minus the shortest
    vector in the convex hull of those gradients plus the box's normal cone, in units of their
    noise. It counts as 0 if each entry is within one unit. Variables that no term joins each get
    their own combination of the gradients.
    """
    direction = np.zeros(len(x))
    labels = components(len(x), *map(np.ascontiguousarray, np.nonzero(windows.hessian)))
    for label in range(labels.max() + 1):
        group = np.flatnonzero(labels == label)
        among, eye = np.ix_(group, group), np.eye(len(group))
        slopes = np.vstack([gradient[group], windows.below[among], windows.above[among]])
        unit = np.maximum(windows.noise[group], _LEAST_NOISE * np.abs(slopes).max(axis=0)) + TINY
        normals = np.vstack([-eye[(x <= average.lower)[group]], eye[(x >= average.upper)[group]]])
        shortest = _shortest(slopes / unit, normals)
        if np.abs(shortest).max() > 1:
            direction[group] = -shortest / unit
    return direction if direction.any() else None


def _shortest(points: Floats, rays: Floats) -> Floats:
    """The shortest vector in the convex hull of the `points` plus the cone of the `rays`."""
    from scipy.optimize import nnls

    columns = np.vstack([points, rays]).T
    heavy = max(np.abs(columns).max(), 1.0)  # weighs the row that makes the weights sum to 1
    convex = np.r_[np.full(len(points), heavy), np.zeros(len(rays))]
    target, most = np.r_[np.zeros(len(columns)), heavy], _NNLS_ITERATIONS * len(convex)
    weights, _ = nnls(np.vstack([columns, convex]), target, maxiter=most)
    return np.asarray(columns @ weights / weights[: len(points)].sum())
