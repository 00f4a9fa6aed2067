"""Any product-form law on listed states."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from qcore import _checks as check
from qcore._kernels.productform import events as productform_events
from qcore._types import Floats, Ints
from qcore.productform._network import Network, checked_pairs, checked_rates, most_listed


class ProductForm(Network):
    """The law proportional to `exp(A @ log(rates) + b)`, with a row of `A` for each state.

    `b` has a number for each state, and `rates` a positive one for each column of `A`. The
    occupancies are the means of those columns. `moves` holds pairs of state numbers, which must
    connect all states. The chain takes each pair both ways: from x to y at the Metropolis rate
    min(1, P(y) / P(x)).
    """

    __module__ = "qcore.productform"
    _fields = ("A", "b", "rates", "moves")
    _noun = "entry"
    A: Floats
    b: Floats
    moves: Ints
    _neighbours: tuple[Ints, Ints]

    def __init__(self, A: ArrayLike, b: ArrayLike, rates: ArrayLike, moves: Any) -> None:
        rows = check.array(A, "A", ndim=(1, 2), low=-1e15, high=1e15)
        rows = rows.reshape(len(rows), -1)
        states, size = rows.shape
        if states > most_listed(size):
            raise ValueError(f"A must have at most {most_listed(size):,} rows, not {states:,}")
        offsets = check.array(b, "b", size=states, low=-1e15, high=1e15)
        pairs = checked_pairs(moves, "moves", states, "state")
        ends = np.concatenate([pairs, pairs[:, ::-1]])
        graph = sparse.csr_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), (states, states))
        parts, part = csgraph.connected_components(graph)
        if parts > 1:
            apart = np.argmax(part != part[0])
            raise ValueError(f"moves must connect all states, but none lead from 0 to {apart}")
        self._set(
            A=rows,
            b=offsets,
            rates=checked_rates(rates, "rates", size, positive=True),
            moves=pairs,
            _neighbours=(graph.indptr.astype(np.int64), graph.indices.astype(np.int64)),
        )

    def with_rates(self, rates: ArrayLike) -> Self:
        """The same states and moves with other `rates`."""
        new = checked_rates(rates, "rates", len(self.rates), positive=True)
        return self._variant(("_neighbours",), rates=new)

    @cached_property
    def _metropolis(self) -> tuple[Floats, Floats]:
        """Each state's cumulative rates of moving, and the rates at which its entries fall."""
        return productform_events.metropolis(self.A, self.b, self.rates, *self._neighbours)

    @cached_property
    def _law(self) -> Floats:
        logs = self._log_weights(self.A)
        weights: Floats = np.exp(logs - logs.max())
        return weights / float(weights.sum())

    @property
    def _range(self) -> tuple[Floats, Floats]:
        return self.A.min(axis=0), self.A.max(axis=0)

    @property
    def _memory(self) -> float:
        return 2.0  # a move towards the likelier state takes 1

    def _list_states(self) -> Floats:
        return self.A

    def _log_weights(self, states: Any) -> Floats:
        return np.asarray(states @ np.log(self.rates) + self.b)
