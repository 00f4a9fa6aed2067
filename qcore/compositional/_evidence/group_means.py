"""Means of a function over many rows, by groups, in bounded memory and on any workers."""

import math
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np

from qcore._run.job import Job
from qcore._run.session import Session
from qcore._stats.noise import Drawn
from qcore._tape import Function
from qcore._types import Floats
from qcore.compositional._evidence.supply import Supply

# All chosen. They cut the rows into blocks, and so decide which draws a seed gives.
_BLOCK_TIME = 3e7  # nanoseconds, between two chances for Ctrl-C
_BLOCK_NUMBERS = 2**17  # a megabyte, which stays in the cache between drawing and use
_WIDE_BLOCK = 2048  # rows, however wide: fewer would not repay the calls around them
_BLOCKS_A_REPLICA = 16  # enough to repay sending a task to a worker
_MAX_REPLICAS = 4096


class Groups(NamedTuple):
    """The mean of each group of rows, and their sizes."""

    means: Floats
    sizes: Floats

    @property
    def mean(self) -> Floats:
        # Taken about the first group, so that what never varies comes out exactly.
        with np.errstate(all="ignore"):
            spread = self.sizes @ (self.means - self.means[0]) / self.sizes.sum()
            exact = np.where(np.isfinite(spread), self.means[0] + spread, self.means.sum(axis=0))
        return np.asarray(exact)


class _Sums(TypedDict):
    sums: Floats  # of the results, with a row for each group


class _Replica(_Sums):
    next: int  # the first row still to do
    end: int
    done: NotRequired[bool]


class _GroupSums(Job[_Replica, _Sums]):
    def __init__(
        self, function: Function, order: int, point: Floats, supply: Supply, edges: list[int]
    ) -> None:
        self._function, self._order, self._point = function, order, point
        self._supply, self._edges = supply, edges
        cached = max(_BLOCK_NUMBERS // function.columns, _WIDE_BLOCK)
        self._block = max(min(int(_BLOCK_TIME / function.program(order).cost), cached), 1)
        blocks = math.ceil((edges[-1] - edges[0]) / self._block)
        self._span = self._block * max(_BLOCKS_A_REPLICA, -(-blocks // _MAX_REPLICAS))
        self.replicas = -(-(edges[-1] - edges[0]) // self._span)
        # The span follows the tape's cost, so another release may cut other replicas.
        self.key: tuple[object, ...] = function.name, order, point, supply.stream, edges, self._span
        if supply.series:
            self.key = *self.key, "in order"

    def start(self, index: int) -> _Replica:
        start = self._edges[0] + index * self._span
        outputs = self._function.size * (1 + self._order * len(self._point))
        sums = np.zeros((len(self._edges) - 1, outputs))
        return {"next": start, "end": min(start + self._span, self._edges[-1]), "sums": sums}

    def advance(self, state: _Replica) -> float:
        start, end = state["next"], min(state["next"] + self._block, state["end"])
        rows, machine = self._supply.take(start, end), self._function.program(self._order).machine()
        cuts = np.clip(self._edges, start, end) - start
        groups = np.flatnonzero(np.diff(cuts))
        spans = np.column_stack([cuts[groups], cuts[groups + 1]])
        with np.errstate(all="ignore"):
            means = machine.run_many(np.tile(self._point, (len(groups), 1)), rows, spans)
            state["sums"][groups] += np.diff(spans) * means
        state["next"], state["done"] = end, end == state["end"]
        return float(end - start)

    def merge(self, total: _Sums | None, summary: _Sums) -> _Sums:
        with np.errstate(all="ignore"):
            return {"sums": summary["sums"] + (total["sums"] if total else 0)}


def group_means(
    session: Session | None,
    function: Function,
    order: int,
    point: Floats,
    supply: Supply,
    groups: int,
    start: int = 0,
) -> Groups:
    """Average a function's results over the supply's rows from `start`, in nearly equal groups.

    Without a session the work is neither shared, shown nor stored.
    """
    edges = [start + (supply.size - start) * k // groups for k in range(groups + 1)]
    job = _GroupSums(function, order, np.ascontiguousarray(point), supply, edges)
    # The user's own Python functions need not pickle, nor be safe in threads.
    local = job.replicas == 1 or not function.has_tape or isinstance(supply.noise, Drawn)
    with Session("", {}, rng=0) as private:
        sums = (session or private).run(job, local=local)["sums"]
    sizes = np.diff(edges).astype(float)
    return Groups(sums / sizes[:, None], sizes)
