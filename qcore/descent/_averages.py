"""The average of a loss over stored samples, whole and block by block."""

import math
from collections.abc import Callable

import numpy as np

from qcore._run.workers import stop_if_asked
from qcore._types import Floats, Ints
from qcore.descent._problem import Problem


class NotFiniteError(ArithmeticError):
    """The loss or a derivative is NaN or infinite at a point that the search had accepted."""


class Average:
    """The model: the mean of the loss over `rows`."""

    def __init__(self, problem: Problem, rows: Floats) -> None:
        self.problem, self.rows = problem, rows
        self.lower, self.upper = problem.domain._bounds()
        self._means: dict[object, Callable[[Floats], Floats]] = {}

    def _mean(self, x: Floats, order: int, block: Ints | None = None) -> Floats:
        stop_if_asked()
        key = order, None if block is None else block.tobytes()
        if key not in self._means:
            program = self.problem._loss.program(order, None if block is None else block.tolist())
            self._means[key] = program.over(self.rows)
        return self._means[key](x)

    def value(self, x: Floats) -> float:
        """NaN for anything that is not finite, so that no search accepts the point."""
        value = float(self._mean(x, 0)[0])
        return value if math.isfinite(value) else math.nan

    def slope(self, x: Floats) -> Floats:
        return self._mean(x, 1)[1:]

    def expand(
        self, x: Floats, order: int, block: Ints | None = None
    ) -> tuple[float, Floats, Floats]:
        """The value, the gradient and, at order 2, the Hessian. An infinite slope is refused."""
        out, size = self._mean(x, order, block), len(x if block is None else block)
        if not np.isfinite(out[: 1 + size]).all():
            raise NotFiniteError
        hessian = np.nan_to_num(out[1 + size :], posinf=0, neginf=0).reshape(-1, size)
        return float(out[0]), out[1 : 1 + size], hessian

    def moments(self, x: Floats, order: int, block: Ints | None = None) -> tuple[Floats, Floats]:
        """The mean and covariance over the samples of the loss and, at order 1, its gradient."""
        variables = None if block is None else block.tolist()
        step = max(2**20 // (1 + len(x)) // (1 + len(x) // 100), 64)
        origin: Floats = np.zeros(1)
        sums: Floats = np.zeros(1)
        products: Floats = np.zeros(1)
        with np.errstate(all="ignore"):
            for at in range(0, len(self.rows), step):
                stop_if_asked()
                each = self.problem._loss.each(x, self.rows[at : at + step], order, variables)
                origin = origin if at else each.mean(axis=0)
                each = each - origin
                sums, products = sums + each.sum(axis=0), products + each.T @ each
            count = len(self.rows)
            spread = (products - np.outer(sums, sums) / count) / max(count - 1, 1)
            return origin + sums / count, spread


class Blockwise:
    """What the kernel's block modes ask of a model. They hold x block after block, as `y`."""

    def __init__(self, average: Average, x: Floats) -> None:
        self.average, self.blocks = average, average.problem.blocks
        self.order = np.concatenate(self.blocks)
        self.y, self._value = x[self.order], math.nan

    def x(self, y: Floats | None = None) -> Floats:
        x = np.empty_like(self.y)
        x[self.order] = self.y if y is None else y
        return x

    def derivatives(self, i: int, curvature: bool) -> tuple[Floats, Floats]:
        self._value, gradient, hessian = self.average.expand(
            self.x(), 1 + curvature, self.blocks[i]
        )
        return gradient, hessian

    def covariance(self, i: int) -> Floats:
        spread = self.average.moments(self.x(), 1, self.blocks[i])[1][1:, 1:]
        return np.nan_to_num(spread, posinf=0, neginf=0)

    def decrease(self, trial: Floats) -> float:
        return self._value - self.average.value(self.x(trial)) + 1e-14 * abs(self._value)
