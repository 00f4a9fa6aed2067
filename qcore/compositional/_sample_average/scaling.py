"""Diagonal scaling, which makes SLSQP indifferent to units.

SLSQP starts from a unit Hessian and stops on absolute tolerances. With c the curvature along a
variable, the scale sqrt(unit / c) makes that curvature 1 in the objective's `unit`.
"""

import statistics
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qcore._types import Floats
from qcore.compositional._region import Region

#: The objective followed by the constraints, and their Jacobian.
Model = Callable[[Floats], tuple[Floats, Floats]]
#: The objective's gradient in a cheaper likeness of a model, for measuring its curvature.
Sketch = Callable[[Floats], Floats]

# All chosen.
SECANT = 0.01  # of a variable's size
_LEAST_SECANT = 1e-5  # likewise: where the domain leaves less, no curvature is measured
_UPHILL = 4  # the secant goes uphill where the domain leaves this many times more room there
_FREE_RANGE = 4  # sizes or widths: the range of a variable without bounds
_FIRST_STEP = 0.25  # of a variable's range, at the most
_ROUNDING = 1e-12  # of the objective: the least unit
_LOPSIDED = 1e-5  # of the median unit: what matters less is lost in the tolerance
_TINY = 0.01  # of its size: a smaller variable may have a scale of its own
_SHARPER = 10  # it has, if the curvature at its own scale is this many times that at its size,
_FELT = 1e-9  # and changes a result by this share at least


class Point(NamedTuple):
    x: Floats
    values: Floats
    jacobian: Floats

    def finite(self) -> bool:
        return bool(np.isfinite(self.values).all() and np.isfinite(self.jacobian).all())


class Scaling(NamedTuple):
    sizes: Floats  # a large move of each variable
    scales: Floats  # of the variables
    unit: float  # of the objective
    lopsided: bool  # whether some variable matters far less than the others


def local_sizes(region: Region, model: Model, x: Floats) -> Floats:
    """Return the region's sizes, but |x| for a variable whose start was of quite another scale.

    Such a variable looks like 0 but for rounding. It is told from that by two secants of the
    Jacobian: over a share of its own magnitude, and over that share of its supposed size.
    """
    sizes = region.sizes(x)
    tiny = (abs(x) < _TINY * sizes) & (x != 0) & (region.lower < x) & (x < region.upper)
    if not tiny.any():
        return sizes
    values, jacobian = model(x)
    for i in np.flatnonzero(tiny):
        secants = []
        for step in SECANT * x[i], SECANT * np.copysign(sizes[i], x[i]):
            near = x.copy()
            near[i] += step
            there = model(region.domain._project(near, sizes**2))
            secants.append(abs((there[1] - jacobian)[:, i] / step))
        fine, coarse = secants
        felt = fine * x[i] ** 2 > _FELT * np.fmax(abs(values), abs(there[0] - values))
        if np.any(felt & ~(fine <= _SHARPER * coarse)):
            sizes[i] = abs(x[i])
    return sizes


def scaling_at(
    region: Region, sketch: Sketch, start: Point, sizes: Floats, *, by_least: bool
) -> Scaling:
    """The unit is what a large move of one variable does to the objective: c * move^2.

    It is the median over the variables, or with `by_least` the least, where they are lopsided.
    """
    x, value, slopes = start.x, start.values[0], abs(start.jacobian[0])
    ranges = _ranges(region, sizes)
    curvatures = np.fmax(
        _curvatures(region, sketch, x, sizes), curvature_floor(region, sizes, slopes)
    )
    moves = np.fmax(sizes, np.fmin(slopes / curvatures, ranges))
    effects = (curvatures * moves**2)[curvatures > 0]
    usual = statistics.median(effects.tolist()) if len(effects) else 1.0
    least = max(effects.min(initial=usual), _ROUNDING * abs(value))
    lopsided = least < _LOPSIDED * usual
    unit = least if by_least and lopsided else usual
    scales = np.where(curvatures > 0, np.minimum(np.sqrt(unit / curvatures), ranges), sizes)
    return Scaling(sizes, scales, unit, lopsided)


def curvature_floor(region: Region, sizes: Floats, gradient: Floats) -> Floats:
    """Curvature counts as at least what keeps a first step within bounds."""
    return abs(gradient) / _FIRST_STEP / _ranges(region, sizes)


def _ranges(region: Region, sizes: Floats) -> Floats:
    return np.where(region.bounded, region.widths, _FREE_RANGE * np.fmax(sizes, region.widths))


def row_lengths(rows: Floats) -> Floats:
    """Return the 1-norm of each row, or 1 for a row of zeros."""
    lengths = abs(rows).sum(axis=1)
    return np.where(lengths > 0, lengths, 1.0)


def _curvatures(region: Region, sketch: Sketch, x: Floats, sizes: Floats) -> Floats:
    """Secants of the objective's gradient, one a variable, downhill where the domain allows."""
    curvatures, slopes = np.zeros(len(x)), sketch(x)
    steps = np.diag(np.where(slopes > 0, -SECANT, SECANT) * sizes)
    down, up = (region.domain._project(x + sign * steps, sizes**2) - x for sign in (1, -1))
    for i in range(len(x)):
        move = down[i] if abs(down[i, i]) >= abs(up[i, i]) / _UPHILL else up[i]
        if abs(move[i]) > _LEAST_SECANT * sizes[i]:
            near = np.clip(x + move, region.lower, region.upper)
            curvatures[i] = abs((sketch(near) - slopes) @ move) / move[i] ** 2
    return np.where(np.isfinite(curvatures), curvatures, 0)
