"""A loss, its stored samples, and their average, whole and block by block."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qcore._run.workers import stop_if_asked
from qcore._sets import ConvexSet
from qcore._stats.noise import Noise
from qcore._tape import Function
from qcore._types import Floats, Ints
from qcore.descent._method.settings import ROUNDING

# All chosen, to keep a chunk to some milliseconds. Seeds and sums follow them, and so the bits.
_DRAWN_NUMBERS = 2**16
_MOMENT_NUMBERS = 2**20
_MOMENT_VARIABLES = 100  # from so many on, the products of gradients cost more than the gradients
_LEAST_ROWS = 64


class Loss(NamedTuple):
    """What defines a `Problem`."""

    function: Function
    noise: Noise
    domain: ConvexSet
    x0: Floats
    blocks: tuple[Ints, ...]


class Samples:
    """Rows that are drawn as they are needed, and kept. A resumed run draws the same again."""

    def __init__(self, noise: Noise, most: int, seed: int, stream: int) -> None:
        self.noise, self.address = noise, (seed, stream)
        self.chunk, self.drawn = max(_DRAWN_NUMBERS // self.noise.width, _LEAST_ROWS), 0
        if self.noise.rows is None:
            self.rows = np.empty((most, self.noise.width), order="F")
        else:
            self.rows, self.drawn = self.noise.rows, most

    def first(self, count: int) -> Floats:
        while self.drawn < count:
            room = self.rows[self.drawn : self.drawn + self.chunk]
            room[:] = self.noise.draw(self.chunk, *self.address, self.drawn)[: len(room)]
            self.drawn += len(room)
        return self.rows[:count]


class NotFiniteError(ArithmeticError):
    """The loss or a derivative is NaN or infinite at a point that the search had accepted."""


class Average:
    """The model: the mean of the loss over `rows`."""

    def __init__(self, loss: Loss, rows: Floats) -> None:
        self.loss, self.rows = loss, rows
        self.lower, self.upper = loss.domain._bounds()
        self._means: dict[object, Callable[[Floats], Floats]] = {}

    def _mean(self, x: Floats, order: int, block: Ints | None = None) -> Floats:
        stop_if_asked()
        key = order, None if block is None else block.tobytes()
        if key not in self._means:
            program = self.loss.function.program(order, None if block is None else block.tolist())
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
        step = max(
            _MOMENT_NUMBERS // (1 + len(x)) // (1 + len(x) // _MOMENT_VARIABLES), _LEAST_ROWS
        )
        origin: Floats = np.zeros(1)
        sums: Floats = np.zeros(1)
        products: Floats = np.zeros(1)
        with np.errstate(all="ignore"):
            for at in range(0, len(self.rows), step):
                stop_if_asked()
                each = self.loss.function.each(x, self.rows[at : at + step], order, variables)
                origin = origin if at else each.mean(axis=0)
                each = each - origin
                sums, products = sums + each.sum(axis=0), products + each.T @ each
            count = len(self.rows)
            spread = (products - np.outer(sums, sums) / count) / max(count - 1, 1)
            return origin + sums / count, spread


class Blockwise:
    """What the kernel's block modes ask of a model. They hold x block after block, as `y`."""

    def __init__(self, average: Average, x: Floats) -> None:
        self.average, self.blocks = average, average.loss.blocks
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
        return self._value - self.average.value(self.x(trial)) + ROUNDING * abs(self._value)
