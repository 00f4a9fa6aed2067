"""Projected Newton steps on a loss's average, whatever the units."""

import math

import numpy as np

from qcore._types import Bools, Floats
from qcore.descent._loss.average import Average
from qcore.descent._loss.kinks import (
    CLEAR_FALL,
    TINY,
    WindowFitter,
    Windows,
    gradient_sampling,
    jumps,
)
from qcore.descent._method.box_qp import box_minimum
from qcore.descent._method.settings import ROUNDING

# All are chosen values. A variable's size is the larger of its own and a typical one: that of its
# start, else of its box, else 1. These are in units of sizes:
_FIRST_REACH = 0.1  # of a window across kinks
_FLAT_STEP = 10  # the longest step where the loss is flat
_TINY_STEP = 1e-11  # after which no other is taken
_SETTLED_STEP = 1e-7  # about the root of the rounding error, so the loss can't show its gain
_UNBOUNDED = 1e50
_RESCALED = 1e-4  # a variable that stalls below this takes its own size as typical, and goes on
_SMALLEST_TYPICAL = 1e-20  # of the first one, which ends that for a variable that tends to 0

_WIDEST_TYPICAL = 1e6  # a wider box says nothing about a variable's size
_LEAST_EIGENVALUE = 1e-12  # of the Hessian with a unit diagonal
_NEGATIVE_CURVATURE = 1e-8  # of the largest eigenvalue, to count as a way off a saddle point
_PAST_BOUND = 1 + 1e-12  # stretches a step to a bound, so that clipping lands exactly on it
_SLOW = 10  # progress is slow if the promised decrease falls by less than this factor
_NOISE_SHARE = 1e-3  # then, among kinks, this share of the squared sampling error will do
_SETTLED_PROMISE = 1e6  # allowances for rounding: a smaller promise may go unmet at a minimum
_ARMIJO = 0.1  # the share of the promised decrease that a step must deliver
_HALVINGS = 60  # enough for any step to vanish beside x
_STRETCH_GAIN = 0.6  # a quadratic delivers half of the promise; with more, the step is doubled
_STRETCH_PROMISE = 1e3  # allowances for rounding, below which that gain means nothing
_DOUBLINGS = 7
_STILL_FALLING = 1e-3  # of the loss here and at the start: a promise too large for a minimum

_STUCK = "no step lowers the loss, though its slope is not 0"
_POLE = "the loss seems to have no minimum: it falls without end towards a pole near x"
_JUMPS = (
    "the loss does not follow its slope near x: if it jumps, as a comparison makes it, "
    "smooth it with scipy.special.expit"
)


class Newton:
    """Takes steps from `x`, and keeps the last point at which all was finite."""

    def __init__(self, average: Average, x: Floats) -> None:
        self.average = average
        self._wary = False  # whether each step is checked for a pole
        self._begin(x)

    def _begin(self, x: Floats) -> None:
        average, self.x = self.average, x.copy()
        start, width = np.abs(average.loss.x0), average.upper - average.lower
        bounded = (width > 0) & (width < np.inf)
        self.typical = np.where(
            start > 0, start, np.where(bounded, np.minimum(width, _WIDEST_TYPICAL), 1.0)
        )
        self._fitter, self.promise = WindowFitter(average, _FIRST_REACH * self.sizes()), math.inf
        self.windows: Windows | None = None
        self._least_typical = _SMALLEST_TYPICAL * self.typical

    def sizes(self) -> Floats:
        return np.maximum(np.abs(self.x), self.typical)

    def expand(self) -> None:
        smooth = self.average.loss.function.smooth
        self.value, self.gradient, self.hessian = self.average.expand(self.x, 1 + smooth)
        if not smooth:
            self.windows = self._fitter.at(self.x, self.gradient, self.sizes())
            self.hessian = self.windows.hessian

    def inside(self) -> Bools:
        return (self.average.lower < self.x) & (self.x < self.average.upper)

    def run(self, steps: int) -> str:
        """Return why `x` is no minimum, or nothing.

        A formula means nothing beyond a pole. So if the search ends across one from the problem's
        start, it begins again there, and this time checks each step.
        """
        fault, start = self._descend(steps), self.average.loss.x0
        if not self._wary and self.average.crosses_a_pole(start, self.x):
            self._begin(start)
            self._wary = True
            fault = self._descend(steps)
        return fault or (_POLE if self._still_falling() else "")

    def _rescale(self) -> bool:
        """Shrink the typical size of variables that are far below it; whether there are any."""
        own = np.maximum(np.abs(self.x), 0 if self.windows is None else self.windows.reach)
        scale = np.maximum(own, self._least_typical)
        small = (self.x != 0) & (scale < _RESCALED * self.typical)
        self.typical = np.where(small, scale, self.typical)
        return bool(small.any())

    def _still_falling(self) -> bool:
        """Whether the steps vanished although the last one promised much."""
        if self.promise <= _STILL_FALLING * abs(self.value) or self.windows is not None:
            return False
        return self.promise > _STILL_FALLING * abs(self.average.value(self.average.loss.x0)) > 0

    def _descend(self, steps: int) -> str:
        passed = False  # for a minimum at a coarser scale, so only rounding can block a step
        for _ in range(steps):
            self.expand()
            if self._step():
                if np.abs(self.x / self.typical).max() > _UNBOUNDED:
                    return "the loss seems to have no minimum: x grows without end"
                continue
            if self._rescale():
                passed = self.settled
                continue
            if self.windows is None:
                direction = self._negative_curvature()
            else:
                direction = gradient_sampling(self.average, self.x, self.gradient, self.windows)
            if self.windows is not None and jumps(self.average, self.x, self.windows, self.sizes()):
                return _JUMPS
            if direction is None:
                return "" if self.settled or passed else _STUCK
            direction = direction / np.abs(direction / self.sizes()).max()
            if not (self._armijo(direction, 0) or self._armijo(-direction, 0)):
                return "" if self.windows is None else _JUMPS
        return f"no minimum was reached in {steps} Newton steps: the loss may have none"

    def _step(self) -> bool:
        """Take a step, and return whether another is worth taking."""
        average, x, gradient, sizes = self.average, self.x, self.gradient, self.sizes()
        at_lower, at_upper = x <= average.lower, x >= average.upper
        free = ~((at_lower & (gradient >= 0)) | (at_upper & (gradient <= 0)))
        self.settled = True
        if not gradient[free].any():
            self.promise = 0
            return False
        move, units = self._direction(free)
        promise, rounding = -float(gradient @ move), ROUNDING * abs(self.value)
        enough = rounding
        slow, self.promise = promise > self.promise / _SLOW, promise
        if self.windows is not None and slow:
            enough += _NOISE_SHARE * float(np.sum((self.windows.noise[free] * units) ** 2))
        moved = self._armijo(move, promise, rounding)
        self.settled = moved or self.windows is not None or promise <= _SETTLED_PROMISE * rounding
        tiny = np.abs((self.x - x) / sizes).max() <= _TINY_STEP
        self.settled |= np.abs(move / sizes).max() <= _SETTLED_STEP
        return moved and promise > enough and not tiny

    def _direction(self, free: Bools) -> tuple[Floats, Floats]:
        """Newton's step within the box, and the units that give the Hessian a unit diagonal.

        Eigenvalues count by their absolute values, so that the step descends on any loss.
        """
        average, x, gradient = self.average, self.x, self.gradient
        least = np.abs(gradient) / (_FLAT_STEP * self.sizes())
        curvature = np.maximum(np.abs(np.diag(self.hessian)), least)
        units = 1 / np.sqrt(np.where(curvature > 0, curvature, 1))[free]
        scaled = self.hessian[np.ix_(free, free)] * np.outer(units, units)
        np.fill_diagonal(scaled, np.where(np.diag(scaled) < 0, -1, 1))
        low, high = (average.lower - x)[free] / units, (average.upper - x)[free] / units
        pull = gradient[free] * units
        found, coupled = np.clip(-pull, low, high), np.count_nonzero(scaled, axis=1) > 1
        if coupled.any():
            values, vectors = np.linalg.eigh(scaled[np.ix_(coupled, coupled)])
            matrix = (vectors * np.maximum(np.abs(values), _LEAST_EIGENVALUE)) @ vectors.T
            found[coupled] = box_minimum(pull[coupled], matrix, low[coupled], high[coupled])
        move = np.zeros(len(x))
        move[free] = found * units * np.where((found <= low) | (found >= high), _PAST_BOUND, 1)
        return move, units

    def _armijo(self, move: Floats, promise: float, rounding: float | None = None) -> bool:
        """The Armijo rule. Without `rounding`, the loss must fall by clearly more than that."""
        slack = -CLEAR_FALL * abs(self.value) - TINY if rounding is None else rounding
        for halvings in range(_HALVINGS):
            length = 0.5**halvings
            trial = np.clip(self.x + length * move, self.average.lower, self.average.upper)
            if np.array_equal(trial, self.x):
                break
            fall = self.value - self.average.value(trial)
            if fall + slack >= _ARMIJO * length * promise:
                if not halvings and fall > _STRETCH_GAIN * promise > _STRETCH_PROMISE * abs(slack):
                    trial = self._stretch(move, trial)
                if self._allowed(trial):
                    self.x = trial
                    return True
        return False

    def _allowed(self, trial: Floats) -> bool:
        if self._wary and self.average.crosses_a_pole(self.x, trial):
            return False
        return bool(np.isfinite(self.average.slope(trial)).all())

    def _stretch(self, move: Floats, best: Floats) -> Floats:
        """Double a step that gained more than a quadratic would, as on an exponential's flank."""
        average, lowest = self.average, self.average.value(best)
        for doublings in range(1, _DOUBLINGS + 1):
            trial = np.clip(self.x + 2**doublings * move, average.lower, average.upper)
            value = average.value(trial)
            if not value < lowest or not self._allowed(trial):
                break
            best, lowest = trial, value
        return best

    def _negative_curvature(self) -> Floats | None:
        """A direction of negative curvature, which leads off a saddle point."""
        free, sizes = self.inside() | (self.gradient == 0), self.sizes()
        if not free.any():
            return None
        values, vectors = np.linalg.eigh(
            (self.hessian * np.outer(sizes, sizes))[np.ix_(free, free)]
        )
        direction = np.zeros(len(free))
        direction[free] = vectors[:, 0]
        return direction * sizes if values[0] < -_NEGATIVE_CURVATURE * abs(values[-1]) else None
