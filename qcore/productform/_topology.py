"""Classes that share links: the shape of a loss model, apart from its rates."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qcore._kernels.productform import exact as productform_exact
from qcore._types import Bools, Floats, Ints
from qcore.productform._listing import Int32s
from qcore.productform._network import most_listed, too_many_to_list

_STAGE = 6  # STAGE in events.pyx
_BLOCK = 1 << 18  # chosen: cells in one block of states
WORDS = 32  # as in events.pyx
_WORD_BITS = 31  # the sign bit stays clear
_MOST_PACKED = 4096  # chosen: classes whose rows of words fill 512 kB, a common second cache


class Packed(NamedTuple):
    """A link's field counts its used units, so that one too many carries into its guard bit."""

    need: Int32s  # [class, word]
    empty: Int32s
    guard: Int32s


class Links:
    """Hop h says that class `owner[h]` needs `need[h]` units of `link[h]`. Hops go by class."""

    def __init__(self, demand: Any, capacity: Ints) -> None:
        matrix = sparse.csr_array(demand)
        self.size = int(matrix.shape[0])
        self.capacity = capacity
        self.first: Ints = matrix.indptr.astype(np.int64)
        self.link: Ints = matrix.indices.astype(np.int64)
        # Any need above the capacity has the same effect, and this one is small.
        self.need: Ints = np.minimum(matrix.data, capacity[self.link] + 1).astype(np.int64)
        self.owner: Ints = np.repeat(np.arange(self.size), np.diff(self.first))
        self.most = self.least_on_route(capacity[self.link] // self.need, np.inf)

    def least_on_route(self, by_hop: Floats | Ints, otherwise: float) -> Floats:
        least = np.full(self.size, float(otherwise))
        np.minimum.at(least, self.owner, by_hop.astype(np.float64))
        return least

    def most_on_route(self, by_hop: Floats) -> Floats:
        return 0 - self.least_on_route(-by_hop, 0)

    def used(self, calls: Floats) -> Floats:
        """The units that so many calls of each class would take on each link."""
        used = np.bincount(self.link, self.need * calls[self.owner], len(self.capacity))
        return used.astype(np.float64)

    @cached_property
    def matrix(self) -> Any:
        return sparse.csr_array((self.need, self.link, self.first), (self.size, len(self.capacity)))

    @property
    def routes(self) -> "productform_exact.RouteTable":
        return {
            "first": self.first,
            "link": self.link,
            "need": self.need,
            "capacity": self.capacity,
        }

    @cached_property
    def stages(self) -> tuple[Int32s, Ints]:
        """The routes as rows of Stage (see csrc/productform/calls.pxi), and each class's count."""
        order = np.lexsort((self.need, self.owner))
        need, hops = self.need[order], np.arange(len(order))
        new_class = np.diff(self.owner, prepend=-1) > 0
        new_need = new_class | (np.diff(need, prepend=0) != 0)
        column = (hops - np.maximum.accumulate(hops * new_need)) % _STAGE
        opens = np.flatnonzero(column == 0)
        later = ~new_class[opens]
        row = np.where(later, self.size - 1 + np.cumsum(later), self.owner[opens])
        table = np.zeros((self.size + later.sum(), 2 + _STAGE), np.int32)
        table[:, 2:] = len(self.capacity) + np.arange(_STAGE)
        table[row, 0], table[row[:-1], 1] = need[opens], (row * later)[1:]
        table[row[np.cumsum(column == 0) - 1], 2 + column] = self.link[order]
        return table, np.bincount(self.owner[opens], minlength=self.size)

    @cached_property
    def users(self) -> tuple[Ints, Ints, Ints]:
        """The hops by link, largest need first, as each link's first hop, the classes and needs."""
        order = np.lexsort((-self.need, self.link))
        start = np.searchsorted(self.link[order], np.arange(len(self.capacity) + 1))
        return start, self.owner[order], self.need[order]

    @cached_property
    def in_two_words(self) -> Packed | None:
        return self._packed(2)

    @cached_property
    def in_registers(self) -> Packed | None:
        return self._packed(WORDS) if self.size <= _MOST_PACKED else None

    def _packed(self, words: int) -> Packed | None:
        """The links as bit fields of so many words, by first fit, if they fit."""
        largest = np.zeros_like(self.capacity)
        np.maximum.at(largest, self.link, self.need)
        links = np.flatnonzero(largest)
        if len(links) > words * _WORD_BITS // 2:
            return None
        word, shift = np.zeros((2, len(largest)), np.int64)
        filled, (empty, guard) = [0] * words, np.zeros((2, words), np.int32)
        for link in links:
            capacity = int(self.capacity[link])
            bits = max(capacity, int(largest[link])).bit_length()
            at = next((w for w in range(words) if filled[w] + bits < _WORD_BITS), None)
            if at is None:
                return None
            word[link], shift[link] = at, filled[at]
            empty[at] += ((1 << bits) - 1 - capacity) << filled[at]
            guard[at] += 1 << bits << filled[at]
            filled[at] += bits + 1
        need = np.zeros((self.size, words), np.int32)
        np.add.at(need, (self.owner, word[self.link]), self.need << shift[self.link])
        return Packed(need, empty, guard)

    def _walker(self) -> productform_exact.Routes:
        return productform_exact.Routes(self.routes)

    def count(self, limit: int) -> int:
        """The number of states, or more than `limit`."""
        # Some states are easy to count: one class at a time, or each within an even share.
        even = self.capacity // np.maximum(self.used(np.ones(self.size)), 1)
        box = np.log1p(self.least_on_route(even[self.link], np.inf)).sum()
        if self.most.sum() >= limit or box > np.log(limit + 1):
            return limit + 1
        return 1 + self._walker().advance(np.zeros(self.size, np.int32), limit)

    def blocks(self) -> Iterator[Int32s]:
        """Every state, in lexicographic order. Count them first."""
        routes, x = self._walker(), np.zeros(self.size, np.int32)
        yield x[np.newaxis].copy()
        rows = max(_BLOCK // self.size, 1)
        while True:
            block = np.empty((rows, self.size), np.int32)
            filled = routes.advance(x, rows, block)
            if filled:
                yield block[:filled]
            if filled < rows:
                return

    def states(self) -> Ints:
        if self.count(most_listed(self.size)) > most_listed(self.size):
            raise too_many_to_list(self.size)
        return np.concatenate(list(self.blocks()), dtype=np.int64)

    def blocked(self, states: Any) -> Bools:
        """Whether each class lacks room in each state."""
        marks = np.empty(states.shape, np.uint8)
        counts = np.minimum(states, 2**31 - 1)  # only a class without a route can have more
        self._walker().mark_blocked(np.ascontiguousarray(counts, np.int32), marks)
        return marks.view(np.bool_)
