"""Projected Newton steps on a loss's average, whatever the units, and the error bars there."""

import math

import numpy as np

from qcore._types import Bools, Floats
from qcore.descent._averages import Average
from qcore.descent._kinks import Windows, jumps, survey, way_down
from qcore.descent._settings import box_minimum

_JUMPS = (
    "the loss does not follow its slope near x: if it jumps, as a comparison makes it, "
    "smooth it with scipy.special.expit"
)


class Polisher:
    """Takes steps from `x`, and keeps the last point at which all was finite."""

    def __init__(self, average: Average, x: Floats) -> None:
        self.average, self.x = average, x.copy()
        start, width = np.abs(average.problem.x0), average.upper - average.lower
        bounded = (width > 0) & (width < np.inf)
        self.typical = np.where(start > 0, start, np.where(bounded, np.minimum(width, 1e6), 1.0))
        self.reach, self.promise = 0.1 * self.sizes(), math.inf
        self.windows: Windows | None = None

    def sizes(self) -> Floats:
        return np.maximum(np.abs(self.x), self.typical)

    def expand(self) -> None:
        smooth = self.average.problem._loss.smooth
        self.value, self.gradient, self.hessian = self.average.expand(self.x, 1 + smooth)
        if not smooth:
            self.windows = survey(self.average, self.x, self.gradient, self.reach, self.sizes())
            self.hessian, self.reach = self.windows.hessian, self.windows.reach

    def inside(self) -> Bools:
        return (self.average.lower < self.x) & (self.x < self.average.upper)

    def run(self, steps: int) -> str:
        """Return why `x` is no minimum, or nothing."""
        for _ in range(steps):
            self.expand()
            if self._newton():
                if np.abs(self.x / self.typical).max() > 1e50:
                    return "the loss seems to have no minimum: x grows without end"
                continue
            if self.windows is None:
                direction = self._downhill_curve()
            else:
                direction = way_down(self.average, self.x, self.gradient, self.windows)
            if self.windows is not None and jumps(self.average, self.x, self.windows, self.sizes()):
                return _JUMPS
            if direction is None:
                return "" if self.settled else "no step lowers the loss, though its slope is not 0"
            direction = direction / np.abs(direction / self.sizes()).max()
            if not (self._search(direction, 0) or self._search(-direction, 0)):
                return "" if self.windows is None else _JUMPS
        return f"no minimum was reached in {steps} Newton steps: the loss may have none"

    def _newton(self) -> bool:
        """Take a step, and return whether another is worth taking."""
        average, x, gradient, sizes = self.average, self.x, self.gradient, self.sizes()
        pressed = ((x <= average.lower) & (gradient >= 0)) | (
            (x >= average.upper) & (gradient <= 0)
        )
        free, move = ~pressed, np.zeros(len(x))
        self.settled = True
        if not gradient[free].any():
            return False
        # Where the loss is flat, a step may go ten times as far as the variable's size.
        curvature = np.maximum(np.abs(np.diag(self.hessian)), np.abs(gradient) / (10 * sizes))
        units = 1 / np.sqrt(np.where(curvature > 0, curvature, 1))[free]
        scaled = self.hessian[np.ix_(free, free)] * np.outer(units, units)
        np.fill_diagonal(scaled, np.where(np.diag(scaled) < 0, -1, 1))
        values, vectors = np.linalg.eigh(scaled)
        matrix = (vectors * np.maximum(np.abs(values), 1e-12)) @ vectors.T
        low, high = (average.lower - x)[free] / units, (average.upper - x)[free] / units
        found = box_minimum(gradient[free] * units, matrix, low, high)
        move[free] = found * units * np.where((found <= low) | (found >= high), 1 + 1e-12, 1)
        promise, rounding = -float(gradient @ move), 1e-14 * abs(self.value)
        enough = rounding
        # Among kinks, progress soon slows: then a small share of the sampling error will do.
        slow, self.promise = promise > self.promise / 10, promise
        if self.windows is not None and slow:
            enough += 1e-3 * float(np.sum((self.windows.noise[free] * units) ** 2))
        moved = self._search(move, promise, rounding)
        self.settled = moved or self.windows is not None or promise <= 1e6 * rounding
        tiny = np.abs((self.x - x) / sizes).max() <= 1e-11
        self.settled |= np.abs(move / sizes).max() <= 1e-7
        return moved and promise > enough and not tiny

    def _search(self, move: Floats, promise: float, rounding: float | None = None) -> bool:
        """The Armijo rule. Without `rounding`, the loss must fall by clearly more than that."""
        slack = -1e-12 * abs(self.value) - 1e-300 if rounding is None else rounding
        for halvings in range(60):
            length = 0.5**halvings
            trial = np.clip(self.x + length * move, self.average.lower, self.average.upper)
            if np.array_equal(trial, self.x):
                break
            fall = self.value - self.average.value(trial)
            if fall + slack >= 0.1 * length * promise:
                if not halvings and fall > 0.6 * promise > 1e3 * abs(slack):
                    trial = self._stretch(move, trial)
                if np.isfinite(self.average.slope(trial)).all():
                    self.x = trial
                    return True
        return False

    def _stretch(self, move: Floats, best: Floats) -> Floats:
        """Double a step that gained more than a quadratic would, as on an exponential's flank."""
        average, lowest = self.average, self.average.value(best)
        for doublings in range(1, 8):
            trial = np.clip(self.x + 2**doublings * move, average.lower, average.upper)
            value = average.value(trial)
            if not value < lowest or not np.isfinite(average.slope(trial)).all():
                break
            best, lowest = trial, value
        return best

    def _downhill_curve(self) -> Floats | None:
        """A direction of negative curvature, which leads off a saddle point."""
        free, sizes = self.inside() | (self.gradient == 0), self.sizes()
        if not free.any():
            return None
        values, vectors = np.linalg.eigh(
            (self.hessian * np.outer(sizes, sizes))[np.ix_(free, free)]
        )
        direction = np.zeros(len(free))
        direction[free] = vectors[:, 0]
        return direction * sizes if values[0] < -1e-8 * abs(values[-1]) else None

    def standard_errors(self) -> tuple[Floats | None, str]:
        """The sandwich formula at a minimum, or why it does not hold."""
        self.expand()
        count, free, windows = len(self.average.rows), self.inside(), self.windows
        spread = self.average.moments(self.x, 1)[1][1:, 1:] / count
        if count < 2 + free.sum() or not np.isfinite(spread).all():
            return None, "there are too few samples, or their gradients are too large"
        noise = np.sqrt(np.maximum(np.diag(spread), 0))
        if windows is not None:
            for j in np.flatnonzero(free & windows.sharp):  # such a kink holds x like a bound
                sides = min(-windows.below[j, j], windows.above[j, j])
                across = np.delete(np.abs(windows.above[j] - windows.below[j]) - 3 * noise, j)
                if sides < 2 * noise[j] or across.max(initial=0) > 0:
                    return None, f"x[{j}] lies on a kink that many samples share"
                free[j] = False
        # A bound that only just holds might not hold for other samples, so its variable counts.
        movable = self.average.lower < self.average.upper
        free |= ~self.inside() & movable & (np.abs(self.gradient) < 2 * noise)
        errors = np.zeros(len(free))
        if not free.any():
            return errors, ""
        hessian = self.hessian[np.ix_(free, free)]
        units = 1 / np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), math.inf))
        values, vectors = np.linalg.eigh(hessian * np.outer(units, units))
        if values[0] <= 1e-11:
            return None, "the loss is flat in some direction, so other points are as good"
        inverse = (vectors / values) @ vectors.T * np.outer(units, units)
        variances = np.einsum("ij,ij->i", inverse @ spread[np.ix_(free, free)], inverse)
        errors[free] = np.sqrt(np.maximum(variances, 0))
        return errors, ""
