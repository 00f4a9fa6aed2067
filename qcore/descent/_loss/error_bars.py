"""Error bars at the minimum of a loss's average.

Over the variables that no bound holds, x has the covariance inverse(H) S inverse(H), where H is the
Hessian and S the covariance of the mean gradient: the sandwich formula. For dependent rows, S comes
from the slow waves of the gradient's series.
"""

import math

import numpy as np

from qcore._stats.dependence import DRIFT, STRETCHES, replicates
from qcore._stats.tails import SKEWED, heavy_tail
from qcore._types import Floats
from qcore.descent._loss.average import Average
from qcore.descent._loss.kinks import Windows
from qcore.descent._loss.newton import Newton
from qcore.descent._loss.shards import Moments
from qcore.descent._method.error_bars import Errors, widening

_SIGNIFICANT = 2  # standard errors of a slope, about a 95% interval
_COUPLED = 3  # standard errors; chosen higher, since every other variable is tested
_FLAT = 1e-11  # chosen: an eigenvalue of the Hessian with a unit diagonal that counts as 0
_SUSPECTS = 4  # chosen: the columns whose tails are fitted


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
    if windows is not None:
        for j in np.flatnonzero(free & windows.sharp):
            if not _holds_like_a_bound(windows, int(j), noise):
                return Errors(None, f"x[{j}] lies on a kink that many samples share", 0, doubts)
            free[j] = False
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
    return Errors(errors * widening(dof), "", float(np.trace(pulled)) / 2, doubts, dof)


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


def _heavy_tail(average: Average, x: Floats, moments: Moments) -> str:
    """A mean's skewness is at most its largest deviation over the root of its sum of squares, so
    only columns in which that share is large need a look."""
    largest = np.maximum(moments.highest - moments.mean, moments.mean - moments.lowest)
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(largest / np.sqrt(np.diag(moments.products)), posinf=0)
    suspects = [column for column in np.argsort(-shares)[:_SUSPECTS] if shares[column] >= SKEWED]
    if not suspects:
        return ""
    return heavy_tail(np.concatenate([piece[:, suspects] for piece in average.each(x, 1)]))


def _holds_like_a_bound(windows: Windows, j: int, noise: Floats) -> bool:
    """Whether the loss clearly rises on both sides of x[j]'s kink, which no other slope feels."""
    sides = min(-windows.below[j, j], windows.above[j, j])
    across = np.delete(np.abs(windows.above[j] - windows.below[j]) - _COUPLED * noise, j)
    return not (sides < _SIGNIFICANT * noise[j] or across.max(initial=0) > 0)


def _inverse(hessian: Floats) -> Floats | None:
    """None unless it is positive definite."""
    units = 1 / np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), math.inf))
    values, vectors = np.linalg.eigh(hessian * np.outer(units, units))
    if values[0] <= _FLAT:
        return None
    return np.asarray((vectors / values) @ vectors.T * np.outer(units, units))
