"""How the kernels find a state's row in the list of states."""

import math
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qcore._kernels.productform import events
from qcore._stats.seeds import numpy_generator

Int32s: TypeAlias = NDArray[np.int32]

_MOST_CODES = 1 << 22  # chosen: a table of 16 MB
_MOST_DENSE = 1 << 18  # states, since each of sixteen lanes keeps its own counts


class Listing:
    """The listed states. Row `len(states)` stands for all that are not listed.

    `walked` says that the kernel moves from row to row, and so needs no table to find them.
    """

    def __init__(self, states: Any, walked: bool) -> None:
        self.states, self.walked = states, walked

    @cached_property
    def hashed(self) -> "events.HashTable":
        """Weights that make a 64-bit key of a state, the states' keys, and a table of those."""
        rng = numpy_generator(0)
        while True:
            weights = rng.integers(2**64, size=self.states.shape[1], dtype=np.uint64)
            keys = self.states.view(np.uint64) @ weights
            if np.diff(np.sort(keys)).all():
                bits = len(keys).bit_length() + 1
                return {"weights": weights, "keys": keys, "slots": events.hash_table(keys, bits)}

    @cached_property
    def dense(self) -> tuple[Int32s, Int32s, Int32s] | None:
        """A mixed radix, each state's number in it and each number's row, if those are few."""
        shape = [int(column.max()) + 1 for column in self.states.T]
        codes = math.prod(shape)
        if codes > _MOST_CODES or len(self.states) > _MOST_DENSE:
            return None
        radix = codes // np.cumprod(shape)
        ranks = np.full(codes, len(self.states), np.int32)
        numbers = self.states @ radix
        ranks[numbers] = np.arange(len(self.states))
        return radix.astype(np.int32), numbers.astype(np.int32), ranks
