"""Curvature and optimality for a loss with kinks.

The average of such a loss is smooth only when seen from a distance: between its kinks, second
derivatives miss all that they add. So curvature comes from differences of the gradient, over
windows that hold a share of the kinks which shrinks like samples**(-1/3).
"""

from typing import NamedTuple

import numpy as np

from qcore._types import Bools, Floats
from qcore.descent._averages import Average


class Windows(NamedTuple):
    hessian: Floats
    reach: Floats  # half the width of each variable's window
    below: Floats  # row j is the gradient at the lower end of window j
    above: Floats
    noise: Floats  # the standard error of the gradient
    sharp: Bools  # the window holds a kink that many samples share


def survey(average: Average, x: Floats, gradient: Floats, reach: Floats, sizes: Floats) -> Windows:
    """Fit each window, starting from `reach`, so that the slope changes enough across it."""
    count, size = len(average.rows), len(x)
    spread = np.sqrt(np.maximum(np.nan_to_num(np.diag(average.moments(x, 1)[1])[1:]), 0))
    wanted = np.maximum(2 * count ** (-1 / 3) * spread, np.abs(gradient))
    below, above, widths, reach = (
        np.zeros((size, size)),
        np.zeros((size, size)),
        sizes.copy(),
        reach.copy(),
    )
    sharp = np.zeros(size, bool)
    for j in range(size):
        narrow, wide = 0.0, np.inf
        widest = min(average.upper[j] - average.lower[j], 1e6 * sizes[j])
        for _ in range(40):
            ends = np.array([x, x])
            ends[:, j] = np.clip(x[j] + [-reach[j], reach[j]], average.lower[j], average.upper[j])
            low, high = average.slope(ends[0]), average.slope(ends[1])
            finite = np.isfinite(low).all() and np.isfinite(high).all()
            change = abs(high[j] - low[j]) / wanted[j] if finite and wanted[j] else 1.0
            if finite and (change >= 0.7 or wide == np.inf):
                below[j], above[j], widths[j] = low, high, ends[1, j] - ends[0, j]
                sharp[j] = change > 1.4
            if not finite or change > 1.4:
                wide = reach[j]
            elif change < 0.7 and reach[j] < widest:
                narrow = reach[j]
            else:
                break
            if wide < max(1.2 * narrow, 1e-11 * sizes[j]):
                reach[j] = wide
                break
            guess = reach[j] * (min(max(1 / max(change, 1e-9), 1e-2), 30) if finite else 0.1)
            reach[j] = np.sqrt(narrow * wide) if narrow and wide < np.inf else guess
            if not narrow and _ >= 2 and wide < np.inf:  # a jump does not shrink with the window
                reach[j] /= 30
    secants = (above - below) / np.where(widths > 0, widths, 1)[:, None]
    return Windows((secants + secants.T) / 2, reach, below, above, spread / np.sqrt(count), sharp)


def jumps(average: Average, x: Floats, windows: Windows, sizes: Floats) -> bool:
    """Whether the loss falls nearby by far more than its slopes allow, as a jump makes it."""
    value = average.value(x)
    for j in range(len(x)):
        for share in (0.1, -0.1, 0.01, -0.01):
            near = x.copy()
            near[j] = np.clip(x[j] + share * sizes[j], average.lower[j], average.upper[j])
            fall = value - average.value(near) - 1e-12 * abs(value)
            if fall > 0:
                slopes = windows.below[j, j], windows.above[j, j], average.slope(near)[j]
                downhill = max(*(-np.sign(share) * slope for slope in slopes), 0)
                if fall > 2 * abs(near[j] - x[j]) * downhill:
                    return True
    return False


def way_down(average: Average, x: Floats, gradient: Floats, windows: Windows) -> Floats | None:
    """A direction that descends for all the gradients nearby, or None if there is none.

    Newton's method can jam on a ridge that no axis follows. The shortest mix of the gradients from
    both its sides points along it, as in gradient sampling.
    """
    from scipy.optimize import nnls

    slopes = np.vstack([gradient, windows.below, windows.above])
    unit = np.maximum(windows.noise, 1e-6 * np.abs(slopes).max(axis=0)) + 1e-300
    eye = np.eye(len(x))
    walls = np.vstack([-eye[x <= average.lower], eye[x >= average.upper]])
    scaled = np.vstack([slopes / unit, walls]).T
    heavy = max(np.abs(scaled).max(), 1.0)  # this row keeps the mix from vanishing
    convex = np.r_[np.full(len(slopes), heavy), np.zeros(len(walls))]
    weights, _ = nnls(np.vstack([scaled, convex]), np.r_[0 * x, heavy], maxiter=100 * len(convex))
    shortest = scaled @ weights / weights[: len(slopes)].sum()
    return None if np.abs(shortest).max() <= 1 else -shortest / unit
