"""Jackson's open network."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qcore._types import Floats, Ints
from qcore.productform._exact.mmc import mean_length
from qcore.productform._labels import aligned, names_in
from qcore.productform._models.stations import (
    MAX_JOBS,
    Stations,
    checked_routing,
    reached,
    visit_ratios,
)
from qcore.productform._network import (
    checked_rates,
    most_listed,
    too_many_to_list,
)
from qcore.productform._topology import Links

_SATURATED = 0.9999  # chosen: a utilization at which a queue reaches some 10**5 jobs


class OpenNetwork(Stations):
    """Jobs that come from outside, visit some stations and leave (a Jackson network).

    Jobs enter station i at the rate `arrivals[i]`. One that leaves it goes to station j with
    probability `routing[i, j]`, and out of the network with what the row lacks of 1. Station i has
    `servers[i]` servers, each of which works at `rates[i]`; `numpy.inf` makes a delay station. A
    single number stands for every station. Every station must be able to keep up with its traffic.
    """

    __module__ = "qcore.productform"
    _fields = ("routing", "rates", "arrivals", "servers")
    _independent = _endless = True
    arrivals: Floats

    def __init__(
        self, routing: Any, rates: ArrayLike, arrivals: ArrayLike, servers: ArrayLike = 1
    ) -> None:
        matrix = checked_routing(routing, closed=False)
        self._set(_names=names_in(routing, rates))
        self._set(routing=matrix)
        self._describe(len(matrix), rates, servers)
        size = len(matrix)
        arrivals = aligned(arrivals, self._names, "arrivals", 0)
        arrivals = checked_rates(arrivals, "arrivals", size, positive=False)
        inflow, sums = float(arrivals.sum()), matrix.sum(axis=1)
        moves = np.pad(matrix, (0, 1))
        moves[:-1, -1] = np.where(sums < 1 - 1e-14, 1 - sums, 0)
        moves[:-1] /= moves[:-1].sum(axis=1, keepdims=True)
        moves[-1, :-1] = arrivals / (inflow or 1)
        graph = sparse.csr_array(moves)
        entered = reached(graph, size)
        trapped = entered & ~reached(graph.T, size)
        if trapped.any():
            raise ValueError(
                f"the network is unstable: routing never lets jobs leave from {self._name(trapped)}"
            )
        traffic = inflow * visit_ratios(moves, size, entered)[:-1]
        self._set(arrivals=arrivals, _visits=traffic, _moves=graph, _inflow=inflow)
        self._check_stable()

    def _check_stable(self) -> None:
        load, servers = self._alone
        over = load >= servers * (1 - 1e-12)
        if over.any():
            i = np.argmax(over)
            raise ValueError(
                f"the network is unstable at {self._name(over)}: {self._visits[i]:.6g} jobs reach "
                f"station {i} in a unit of time, and its rates and servers can finish "
                f"{self.rates[i] * servers[i]:.6g}"
            )
        if load.max() > MAX_JOBS:
            raise ValueError(f"arrivals and rates must keep a station's load below {MAX_JOBS:,}")

    def with_rates(self, rates: ArrayLike) -> Self:
        """The same network with the service rates `rates`, which must keep it stable."""
        other = super().with_rates(rates)
        other._check_stable()
        return other

    @property
    def _range(self) -> tuple[Floats, Floats]:
        return np.zeros(len(self.rates)), np.where(self._visits > 0, np.inf, 0)

    @property
    def _relaxation_time(self) -> float:
        return float(self._relaxation_times[self._visits > 0].max() if self._inflow else 1)

    def _list_states(self) -> Ints:
        """Those with few enough jobs, at each station and in all, that the rest hardly matter."""
        size = len(self.rates)
        for neglected in (1e-12, 1e-9, 1e-6):
            share = np.array([neglected / (2 * size)])
            longest = [int(queue.quantile(share)[0]) for queue in self._queues]
            if sum(longest) > most_listed(size):
                continue
            law = np.eye(1, sum(longest) + 1)[0]
            for queue in self._queues:
                law = queue.add_to(law)
            total = len(law) - 1 - np.searchsorted(np.cumsum(law[::-1]), neglected / 2)
            demand = np.column_stack([np.eye(size), np.ones(size)])
            links = Links(demand, np.array([*longest, total]))
            if links.count(most_listed(size)) <= most_listed(size):
                return links.states()
        raise too_many_to_list(size)

    def _relaxation_time_at(self, rates: Floats, occupancy: Floats) -> float:
        return float(self._relaxation_times_at(rates, occupancy)[-1])

    @property
    def _most_jobs(self) -> float:
        load, servers = self._alone
        return math.inf if (load / servers).max() > _SATURATED else float(load.max())

    def _solve(self, covariance: bool) -> dict[str, Any]:
        busy = self._visits / self.rates
        return {
            **self._solution(np.array(list(map(mean_length, busy, self.servers))), busy),
            "covariance": np.diag([law.variance() for law in self._queues]) if covariance else None,
            "log_normalizer": self._log_total,
        }

    @property
    def _critical_rates(self) -> Floats:
        return np.maximum(self._visits / np.minimum(self.servers, MAX_JOBS), 1e-100)
