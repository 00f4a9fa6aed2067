"""A loss, its stored samples, and their average, whole and block by block."""

import dataclasses
import math
from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np

from qcore import _checks as check
from qcore._run.result import Result
from qcore._sets import ConvexSet
from qcore._stats.noise import Noise
from qcore._tape import Function, crosses_a_pole
from qcore._types import Floats, Ints
from qcore.descent._loss.shards import Block, Moments, Shard, Shards, merge
from qcore.descent._loss.terms import Terms
from qcore.descent._method.error_bars import Errors
from qcore.descent._method.settings import ROUNDING
from qcore.descent._method.team import Team

# Chosen: a chunk is some milliseconds, yet a wide one has rows enough to pay for a call of each
# column's law, up to 32 MB. Each chunk has its own seed, so these fix the bits.
_DRAWN_NUMBERS = 2**16
_LEAST_ROWS = 8192
_MOST_NUMBERS = 2**22
_POLE_COLUMNS = 4  # chosen: the rows at both ends of so many columns are searched for poles


@dataclasses.dataclass(frozen=True)
class Loss:
    """An expected loss to minimise, and the workers for its sums."""

    function: Function
    terms: Terms
    noise: Noise
    domain: ConvexSet
    x0: Floats
    blocks: tuple[Ints, ...]
    team: Team

    sign: ClassVar[int] = 1  # the objective that users see is the loss times this
    # The share of its distance to a lower bound that a step of the baseline must leave.
    caution: ClassVar[float] = 0

    def complete(self, result: Result, minimum: Floats, average: "Average", errors: Errors) -> None:
        """Add to the result what this kind of problem reports."""


class Samples:
    """Rows that are drawn as they are needed, and kept. A resumed run draws the same again."""

    def __init__(self, noise: Noise, most: int, seed: int, stream: int) -> None:
        self.noise, self.address = noise, (seed, stream)
        least = min(_LEAST_ROWS, _MOST_NUMBERS // noise.width + 1)
        self.chunk, self.drawn = max(_DRAWN_NUMBERS // noise.width, least), 0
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
    """The model: the mean over `rows` of the loss, or of a `part` of its terms."""

    def __init__(self, loss: Loss, rows: Floats, part: Function | None = None) -> None:
        self.loss, self.rows = loss, rows
        self.lower, self.upper = loss.domain._bounds()
        self._shards = Shards(part or loss.function, rows, None if part else loss.team)
        self._parts: dict[Function, Average] = {}
        self._last: dict[tuple[int, Block], tuple[bytes, Floats]] = {}

    def near(self, variables: list[int]) -> "Average":
        """An average that changes as this one does, while only these variables move."""
        part = self.loss.terms.near(variables)
        if part is self.loss.function:
            return self
        if part not in self._parts:
            self._parts[part] = Average(self.loss, self.rows, part)
        return self._parts[part]

    def _mean(self, x: Floats, order: int, block: Block = None) -> Floats:
        """A search often asks again at the point that it has just tried."""
        key, point = (order, block), x.tobytes()
        if key not in self._last or self._last[key][0] != point:
            self._last[key] = point, check.frozen(self._summed(x, order, block))
        return self._last[key][1]

    def _summed(self, x: Floats, order: int, block: Block) -> Floats:
        means, shares = self._shards.map(Shard.mean, x, order, block), self._shards.shares
        if len(shares) == 1:
            return next(means)
        with np.errstate(all="ignore"):
            return np.asarray(sum(mean * share for mean, share in zip(means, shares, strict=True)))

    def value(self, x: Floats) -> float:
        """NaN for anything that is not finite, so that no search accepts the point."""
        value = float(self._mean(x, 0)[0])
        return value if math.isfinite(value) else math.nan

    def slope(self, x: Floats) -> Floats:
        return self._mean(x, 1)[1:]

    def expand(self, x: Floats, order: int, block: Block = None) -> tuple[float, Floats, Floats]:
        """The value, the gradient and, at order 2, the Hessian. An infinite slope is refused."""
        out, size = self._mean(x, order, block), len(x if block is None else block)
        if not np.isfinite(out[: 1 + size]).all():
            raise NotFiniteError
        hessian = np.nan_to_num(out[1 + size :], posinf=0, neginf=0).reshape(-1, size)
        return float(out[0]), out[1 : 1 + size].copy(), hessian

    def moments(self, x: Floats, block: Block = None, *, matrix: bool = True) -> Moments:
        """Of the loss and its gradient. Without `matrix`, covariances are left out."""
        return merge(self._shards.map(Shard.moments, x, block, matrix))

    def each(self, x: Floats, order: int, block: Block = None) -> Iterator[Floats]:
        """The loss and, at order 1, its gradient for each row, a piece at a time."""
        for shard in self._shards.all:
            yield from shard.each(x, order, block)

    def crosses_a_pole(self, start: Floats, end: Floats) -> bool:
        """Judged on a few extreme rows: a pole of one row's loss is a pole of the mean."""
        if not self.loss.terms.may_have_poles or np.array_equal(start, end):
            return False
        at, rows = self.loss.function.at, self._extreme_rows
        return crosses_a_pole(lambda line: np.hstack([at(line, row) for row in rows]), start, end)

    @cached_property
    def _extreme_rows(self) -> Floats:
        columns = self.rows[:, :_POLE_COLUMNS]
        return np.take(self.rows, np.union1d(columns.argmin(axis=0), columns.argmax(axis=0)), 0)

    def values(self, x: Floats) -> Floats:
        return np.concatenate(list(self.each(x, 0)))[:, 0]


class Blockwise:
    """What the kernel's block modes ask of a model. They hold x block after block, as `y`."""

    def __init__(self, average: Average, x: Floats) -> None:
        self.average, self.blocks = average, [tuple(b.tolist()) for b in average.loss.blocks]
        self.order = np.concatenate(self.blocks)
        self.y, self._value = x[self.order], math.nan

    def x(self, y: Floats | None = None) -> Floats:
        x = np.empty_like(self.y)
        x[self.order] = self.y if y is None else y
        return x

    def _near(self, i: int) -> Average:
        return self.average.near(list(self.blocks[i]))

    def derivatives(self, i: int, curvature: bool) -> tuple[Floats, Floats]:
        block = self.blocks[i]
        self._value, gradient, hessian = self._near(i).expand(self.x(), 1 + curvature, block)
        return gradient, hessian

    def covariance(self, i: int) -> Floats:
        spread = self._near(i).moments(self.x(), self.blocks[i]).spread[1:, 1:]
        return np.nan_to_num(spread, posinf=0, neginf=0)

    def decrease(self, i: int, trial: Floats) -> float:
        """Where block i has moved since `derivatives`, or for a negative i, all blocks."""
        average = self.average if i < 0 else self._near(i)
        before = average.value(self.x()) if i < 0 else self._value
        return before - average.value(self.x(trial)) + ROUNDING * abs(before)
