"""Any product-form law on listed states."""

from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph
from scipy.special import logsumexp

from qcore import _checks as check
from qcore._kernels.productform import events
from qcore._stats.estimate import Estimate
from qcore._stats.seeds import numpy_generator
from qcore._types import Floats, Ints
from qcore.productform._averages import TimeAverages, scaled
from qcore.productform._engines import AREA, HITS, EventEngine
from qcore.productform._labels import aligned, names_in
from qcore.productform._network import Network, checked_pairs, checked_rates, most_listed

_EVENT_SECONDS = 25e-9  # a rough cost, chosen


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
    _undefined = ("blocking",)
    _least_target = -np.inf
    A: Floats
    b: Floats
    moves: Ints
    _graph: "events.StateGraph"

    def __init__(self, A: ArrayLike, b: ArrayLike, rates: ArrayLike, moves: Any) -> None:
        self._set(_names=names_in(A, axis="columns") or names_in(rates))
        rates = aligned(rates, self._names, "rates")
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
            _graph={
                "rows": rows,
                "offsets": offsets,
                "first": graph.indptr.astype(np.int64),
                "target": graph.indices.astype(np.int64),
            },
        )

    def with_rates(self, rates: ArrayLike) -> Self:
        """The same states and moves with other `rates`."""
        new = self._new_rates(rates, positive=True)
        return self._variant(("_graph",), rates=new)

    @cached_property
    def _metropolis(self) -> tuple[Floats, Floats]:
        """Each state's cumulative rates of moving, and the rates at which its entries fall."""
        return events.metropolis(self._graph, self.rates)

    @cached_property
    def _law(self) -> Floats:
        logs = self._log_weights(self.A)
        weights: Floats = np.exp(logs - logs.max())
        return weights / float(weights.sum())

    @property
    def _range(self) -> tuple[Floats, Floats]:
        return self.A.min(axis=0), self.A.max(axis=0)

    @property
    def _relaxation_time(self) -> float:
        return 2.0  # a move towards the likelier state takes 1

    def _list_states(self) -> Floats:
        return self.A

    def _log_weights(self, states: Any) -> Floats:
        return np.asarray(states @ np.log(self.rates) + self.b)

    def _solve(self, covariance: bool) -> dict[str, Any]:
        law = self._law
        occupancy = law @ self.A
        offsets = self.A - occupancy
        return {
            "occupancy": occupancy,
            "blocking": np.zeros_like(occupancy),
            "throughput": law @ self._metropolis[1],
            "covariance": (offsets.T * law) @ offsets if covariance else None,
            "log_normalizer": logsumexp(self._log_weights(self.A)),
        }

    @property
    def _event_rate(self) -> float:
        first, rising = self._graph["first"], self._metropolis[0]
        return float((self._law * rising[first[1:] - 1]).sum()) if len(rising) else 0.0

    def _event_engine(self) -> EventEngine:
        kernel = partial(events.Listed, self._graph, *self._metropolis)
        return EventEngine(kernel, self._event_rate * _EVENT_SECONDS)

    @property
    def _walked(self) -> Floats:
        return self.A

    def _first_states(self, count: int, *address: int) -> Floats:
        rising = np.cumsum(self._law)
        points = numpy_generator(*address).random((count, 1)) * rising[-1]
        return np.asarray(np.searchsorted(rising, points), np.float64)

    def _estimates(self, averages: TimeAverages) -> dict[str, Estimate]:
        """What the states that no chain reached would have added is part of the error."""
        result = {"blocking": Estimate(np.zeros(len(self.rates)))}
        unseen = ~averages.total["seen"]
        for name, row, values in (
            ("occupancy", AREA, self.A),
            ("throughput", HITS, self._metropolis[1]),
        ):
            missed = np.einsum("s,sk->k", self._law[unseen], values[unseen] - averages.mean[row])
            stderr = np.hypot(averages.stderr[row], missed)
            least, most = values.min(axis=0), values.max(axis=0)
            floor = averages.episode(1) * np.minimum(most - least, 1)
            above = averages.bounded(averages.mean[row] - least, stderr, most - least, floor)
            result[name] = scaled(above, 1, plus=least)
        return result

    def _missed_covariance(self, averages: TimeAverages, means: Floats, matrix: Floats) -> Any:
        unseen = ~averages.total["seen"]
        offsets = self.A[unseen] - means
        return np.einsum("s,sj,sk->jk", self._law[unseen], offsets, offsets)

    def _typical_variance(self, occupancy: Floats | float) -> Floats:
        """A binomial law's."""
        (above, room), (least, most) = self._margins(occupancy), self._range
        return np.asarray(above * room / np.maximum(most - least, 1))
