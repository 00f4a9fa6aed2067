"""Error bars at the minimum of a loss's average.

Over the variables that no bound holds, x has the covariance inverse(H) S inverse(H), where H is the
Hessian and S the covariance of the mean gradient: the sandwich formula. For dependent rows, S comes
from the slow waves of the gradient's series. Among kinks H is noisy too, as it rests on the rows in
a window, and Satterthwaite's degrees of freedom allow for that.
"""

import math

import numpy as np

from qcore._stats.dependence import DRIFT, STRETCHES, replicates
from qcore._stats.tails import SKEWED, heavy_tail
from qcore._types import Bools, Floats
from qcore.descent._loss.average import Average
from qcore.descent._loss.kinks import Windows
from qcore.descent._loss.newton import Newton
from qcore.descent._loss.shards import Moments
from qcore.descent._method.error_bars import Errors, widening

_SIGNIFICANT = 2  # standard errors of a slope, about a 95% interval
_COUPLED = 3  # standard errors; chosen higher, since every other variable is tested
_FLAT = 1e-11  # chosen: an eigenvalue of the Hessian with a unit diagonal that counts as 0
_SUSPECTS = 4  # chosen: the columns whose tails are fitted
_MANY_ROWS = 400  # in a window: with so many, its noise widens an error bar by under 1%
# Chosen: a slope's noise is unknown if it rests on fewer rows, in a window of under this share.
_FEW_ROWS, _FEW_SHARE = 3, 0.1
_RARE = (
    "x[{}] is decided by one or two extreme samples, as a quantile beyond their range is, so it "
    "may be far off, and so may the estimate of the loss. Use more samples"
)


def standard_errors(minimum: Newton) -> Errors:
    minimum.expand()
    average, windows, free = minimum.average, minimum.windows, minimum.inside()
    count, moments = len(average.rows), average.moments(minimum.x)
    spread, dof, drifts = moments.spread[1:, 1:] / count, math.inf, False
    if count < 2 + free.sum() or not np.isfinite(spread).all():
        return Errors(None, "there are too few samples, or their gradients are too large")
    if average.loss.noise.dependent:
        shifts, drifts = replicates(_stretches(average, minimum.x, moments.mean)[:, 1:])
        spread, dof = shifts.T @ shifts / len(shifts), len(shifts)
    doubts = tuple(filter(None, [DRIFT * drifts, _heavy_tail(average, minimum.x, moments)]))
    noise = np.sqrt(np.maximum(np.diag(spread), 0))
    factors = np.full(len(free), widening(dof))
    if windows is not None:
        carriers = _carriers(moments)[1:]
        for j in _doubtful(windows, moments, free):
            rows, ends_noise = _window_rows(minimum, windows, j)
            deciding = rows if windows.sharp[j] else carriers[j]
            if deciding < _FEW_ROWS and rows < _FEW_SHARE * count:
                rare = _RARE.format(j)
                return Errors(None, f"too few samples decide x[{j}]", 0, (*doubts, rare))
            if not windows.sharp[j]:
                # The secant's relative variance, which is that of the error bar, is 1 / (2 dof).
                inverse_dof = 1 / dof + 2 * (1 / rows - 1 / count)
                factors[j] = widening(max(1 / inverse_dof, 1)) if inverse_dof > 0 else 1
            elif _holds_like_a_bound(windows, j, noise, max(ends_noise, noise[j])):
                free[j] = False
            else:
                return Errors(None, f"x[{j}] lies on a kink that many samples share", 0, doubts)
    # A bound that only just holds might not hold for other samples, so its variable counts.
    movable = average.lower < average.upper
    free |= ~minimum.inside() & movable & (np.abs(minimum.gradient) < _SIGNIFICANT * noise)
    errors, among = np.zeros(len(free)), np.ix_(free, free)
    if not free.any():
        return Errors(errors, "", 0, doubts)
    inverse = _inverse(minimum.hessian[among])
    if inverse is None:
        flat = "the loss is flat in some direction, so other points are as good"
        return Errors(None, flat, 0, doubts)
    pulled = inverse @ spread[among]
    errors[free] = np.sqrt(np.maximum(np.einsum("ij,ij->i", pulled, inverse), 0))
    return Errors(errors * factors, "", float(np.trace(pulled)) / 2, doubts, dof)


def _stretches(average: Average, x: Floats, mean: Floats) -> Floats:
    """The loss and its gradient less their `mean`, averaged over equal stretches of the rows."""
    rows, done = len(average.rows), 0
    sums = np.zeros((min(rows, STRETCHES), len(mean)))
    for piece in average.each(x, 1):
        stretch = np.arange(done, done + len(piece)) * len(sums) // rows
        which, firsts = np.unique(stretch, return_index=True)
        sums[which] += np.add.reduceat(piece - mean, firsts)
        done += len(piece)
    return sums * (len(sums) / rows)


def _carriers(moments: Moments) -> Floats:
    """How many rows as extreme as the most extreme would give each column's sum of squares."""
    largest = np.maximum(moments.highest - moments.mean, moments.mean - moments.lowest)
    varies = moments.highest > moments.lowest
    with np.errstate(all="ignore"):
        return np.where(varies, np.nan_to_num(np.diag(moments.products) / largest**2), 0)


def _heavy_tail(average: Average, x: Floats, moments: Moments) -> str:
    """A mean's skewness is at most 1 over the root of its carriers, so few columns need a look."""
    carriers = _carriers(moments)
    ranked = (column for column in np.argsort(carriers) if 0 < carriers[column] <= SKEWED**-2)
    suspects = list(ranked)[:_SUSPECTS]
    if not suspects:
        return ""
    return heavy_tail(np.concatenate([piece[:, suspects] for piece in average.each(x, 1)]))


def _doubtful(windows: Windows, moments: Moments, free: Bools) -> list[int]:
    """The variables whose window is sharp, or may hold few rows, if each adds a slope's range."""
    changes = np.abs(np.diag(windows.above) - np.diag(windows.below)) * moments.size
    ranges = (moments.highest - moments.lowest)[1:]
    many = (changes > _MANY_ROWS * ranges) & (ranges > 0)
    return [int(j) for j in np.flatnonzero(free & (windows.sharp | ~many))]


def _window_rows(minimum: Newton, windows: Windows, j: int) -> tuple[float, float]:
    """How many rows change x[j]'s slope across its window, as Kish's effective sample size, and
    the larger standard error of that slope at the two ends."""
    terms, ends = minimum.average.near([j]), np.array([minimum.x, minimum.x])
    ends[:, j] = windows.ends[j]
    low, high = (np.concatenate(list(terms.each(end, 1, (j,))))[:, 1] for end in ends)
    changes = np.abs(high - low)
    if not changes.any():
        return len(changes), 0.0
    changes /= changes.max()
    noise = max(low.std(), high.std()) / math.sqrt(len(changes))
    return float(changes.sum() ** 2 / (changes @ changes)), float(noise)


def _holds_like_a_bound(windows: Windows, j: int, noise: Floats, own_noise: float) -> bool:
    """Whether the loss clearly rises on both sides of x[j]'s kink, which no other slope feels."""
    sides = min(-windows.below[j, j], windows.above[j, j])
    across = np.delete(np.abs(windows.above[j] - windows.below[j]) - _COUPLED * noise, j)
    return not (sides < _SIGNIFICANT * own_noise or across.max(initial=0) > 0)


def _inverse(hessian: Floats) -> Floats | None:
    """None unless it is positive definite."""
    units = 1 / np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), math.inf))
    values, vectors = np.linalg.eigh(hessian * np.outer(units, units))
    if values[0] <= _FLAT:
        return None
    return np.asarray((vectors / values) @ vectors.T * np.outer(units, units))
