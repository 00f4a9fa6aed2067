"""Sums over rows, cut into shards whose results are added in order, whoever computes them."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qcore._run.workers import stop_if_asked
from qcore._tape import Function
from qcore._types import Floats
from qcore.descent._method.team import Team

_T = TypeVar("_T")
Block = tuple[int, ...] | None  # the variables to differentiate in; None for all

# All are chosen. The first three fix the order of each sum, and so the bits.
_SHARD_WORK = 2e6  # nanoseconds of a gradient's tape, so that calls from Python cost little
_ROWS_PER_VARIABLE = 8  # at the least, so that a shard's Hessian is small beside its rows
_PIECE_NUMBERS = 2**17  # of results row by row, which then stay in the cache
_TASK_NUMBERS = 2**20  # of the rows that a worker gets at once: 8 MB, below what Dask warns of
_LEAST_ROWS = 512


class Moments(NamedTuple):
    """Of some columns over the rows."""

    size: int
    mean: Floats
    products: Floats  # summed about the mean: a matrix, or only its diagonal
    lowest: Floats  # these two only with the matrix
    highest: Floats

    @classmethod
    def of(cls, values: Floats, *, matrix: bool) -> "Moments":
        mean = values.mean(axis=0)
        centred = values - mean
        if not matrix:
            return cls(len(values), mean, np.einsum("ij,ij->j", centred, centred), mean, mean)
        return cls(len(values), mean, centred.T @ centred, values.min(axis=0), values.max(axis=0))

    def merged(self, other: "Moments") -> "Moments":
        """By the formula of Chan, Golub and LeVeque."""
        size, shift = self.size + other.size, other.mean - self.mean
        between = np.outer(shift, shift) if self.products.ndim == 2 else shift * shift
        return Moments(
            size,
            self.mean + shift * (other.size / size),
            self.products + other.products + between * (self.size * other.size / size),
            np.minimum(self.lowest, other.lowest),
            np.maximum(self.highest, other.highest),
        )

    @property
    def spread(self) -> Floats:
        """The covariance of one row, or its diagonal."""
        return self.products / max(self.size - 1, 1)


class Shard:
    """A function on a run of rows. One thread at a time may use it."""

    def __init__(self, function: Function, rows: Floats) -> None:
        self.function, self.rows = function, rows
        self._means: dict[tuple[int, Block], Callable[[Floats], Floats]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Shard, (self.function, self.rows)

    def mean(self, x: Floats, order: int, block: Block) -> Floats:
        if (order, block) not in self._means:
            self._means[order, block] = self.function.program(order, block).over(self.rows)
        return self._means[order, block](x)

    def each(self, x: Floats, order: int, block: Block) -> Iterator[Floats]:
        """A row of results for each row, a piece at a time."""
        step = max(_PIECE_NUMBERS // (1 + order * len(x if block is None else block)), _LEAST_ROWS)
        for at in range(0, len(self.rows), step):
            stop_if_asked()
            yield self.function.each(x, self.rows[at : at + step], order, block)

    def moments(self, x: Floats, block: Block, matrix: bool) -> Moments:
        """Of the loss and its gradient."""
        with np.errstate(all="ignore"):
            return merge(Moments.of(piece, matrix=matrix) for piece in self.each(x, 1, block))


def merge(parts: Iterator[Moments]) -> Moments:
    total = next(parts)
    with np.errstate(all="ignore"):
        for part in parts:
            total = total.merged(part)
    return total


class Shards:
    """With a `team`, a traced function's rows are cut by its cost alone, and dealt out."""

    def __init__(self, function: Function, rows: Floats, team: Team | None) -> None:
        size = len(rows)
        if team is not None and function.has_tape and size > _LEAST_ROWS:
            blocks = max(
                _SHARD_WORK / function.program(1).cost, _ROWS_PER_VARIABLE * function.inputs
            )
            size = math.ceil(blocks / _LEAST_ROWS) * _LEAST_ROWS
        self.all = [Shard(function, rows[at : at + size]) for at in range(0, len(rows), size)]
        self.shares = [len(shard.rows) / len(rows) for shard in self.all]
        self._team, self._tasks = team, list[object]()
        if team is not None and len(self.all) > 1 and (team.pool.borrowed or team.threads > 1):
            most = min(_TASK_NUMBERS // self.all[0].rows.size, len(self.all) // team.pool.size())
            step = max(most, 1) if team.pool.borrowed else 1
            runs = (self.all[at : at + step] for at in range(0, len(self.all), step))
            self._tasks = [team.pool.share(run) for run in runs]

    def map(self, method: Callable[..., _T], *arguments: Any) -> Iterator[_T]:
        """`method(shard, *arguments)` for each shard in turn."""
        if self._team is None or not self._tasks:
            for shard in self.all:
                stop_if_asked()
                yield method(shard, *arguments)
        else:
            for results in self._team.on_workers(partial(_task, method, arguments), self._tasks):
                yield from results


def _task(method: Callable[..., _T], arguments: tuple[Any, ...], shards: list[Shard]) -> list[_T]:
    return [method(shard, *arguments) for shard in shards]
