"""How the kernels find a state's row in the list of states."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from qcore._kernels.productform import events as productform_events
from qcore._stats.seeds import numpy_generator
from qcore._types import Words
from qcore.productform._links import Int32s

_MOST_CODES = 1 << 22
_MOST_DENSE = 1 << 18  # states, since each of sixteen lanes keeps its own counts


class Census:
    """The listed states. Row `len(states)` stands for all that are not listed."""

    def __init__(self, states: Any) -> None:
        self.states = states

    @cached_property
    def hashed(self) -> tuple[Words, Words, Int32s]:
        """Weights that make a 64-bit key of a state, the states' keys, and a table of those."""
        rng = numpy_generator(0)
        while True:
            weights = rng.integers(2**64, size=self.states.shape[1], dtype=np.uint64)
            keys = self.states.view(np.uint64) @ weights
            if np.diff(np.sort(keys)).all():
                bits = len(keys).bit_length() + 1
                return weights, keys, productform_events.hash_table(keys, bits)

    @cached_property
    def dense(self) -> tuple[Int32s, Int32s] | None:
        """A mixed radix and the row of each number in it, if such a table is small."""
        shape = [int(column.max()) + 1 for column in self.states.T]
        codes = math.prod(shape)
        if codes > _MOST_CODES or len(self.states) > _MOST_DENSE:
            return None
        radix = codes // np.cumprod(shape)
        ranks = np.full(codes, len(self.states), np.int32)
        ranks[self.states @ radix] = np.arange(len(self.states))
        return radix.astype(np.int32), ranks
