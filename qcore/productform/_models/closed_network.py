"""Gordon and Newell's closed network."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import brentq

from qcore import _checks as check
from qcore._types import Bools, Floats, Ints
from qcore.productform._exact import convolution
from qcore.productform._exact.mmc import mean_length
from qcore.productform._labels import names_in
from qcore.productform._models.stations import (
    MAX_JOBS,
    Stations,
    checked_routing,
    reached,
    visit_ratios,
)
from qcore.productform._network import most_listed, too_many_to_list
from qcore.productform._topology import Links


class ClosedNetwork(Stations):
    """A fixed `population` of jobs that circulate for ever (a Gordon-Newell network).

    A job that leaves station i goes to station j with probability `routing[i, j]`. Station i has
    `servers[i]` servers, each of which works at `rates[i]`; `numpy.inf` makes a delay station. A
    single number stands for every station.
    """

    __module__ = "qcore.productform"
    _fields = ("routing", "rates", "population", "servers")
    _scale_free = True
    population: int

    def __init__(
        self, routing: Any, rates: ArrayLike, population: int, servers: ArrayLike = 1
    ) -> None:
        matrix = checked_routing(routing, closed=True)
        self._set(_names=names_in(routing, rates))
        self._set(routing=matrix)
        self._describe(len(matrix), rates, servers)
        self._set(population=check.count(population, "population", low=0, high=MAX_JOBS))
        moves = np.pad(matrix / matrix.sum(axis=1, keepdims=True), (0, 1))
        graph = sparse.csr_array(moves)
        joined = reached(graph, 0) & reached(graph.T, 0)
        if not joined[:-1].all():
            raise ValueError(
                "routing must lead from every station to every other, but jobs can't go both ways "
                f"between station 0 and {self._name(~joined[:-1])}"
            )
        self._set(_visits=visit_ratios(moves, 0, joined)[:-1], _moves=graph, _inflow=0.0)

    @cached_property
    def _tilt(self) -> float:
        """The throughput of station 0 at which independent queues hold about the population.

        The network's law is theirs given that sum, so no probability that matters can underflow.
        """
        work, servers = self._visits / self.rates, self._useful_servers
        jobs = max(self.population, 0.5)
        highest = min(jobs / work.sum() * 2, (servers / work).min() * (1 - 0.1 / jobs))

        def excess(log_share: float) -> float:
            loads = work * (highest * math.exp(log_share))
            return sum(map(mean_length, loads.tolist(), servers.tolist())) - jobs

        return float(highest * math.exp(brentq(excess, -20, 0, xtol=0.01 / jobs)))

    @property
    def _useful_servers(self) -> Floats:
        return np.where(self.servers >= self.population, np.inf, self.servers)

    @property
    def _alone(self) -> tuple[Floats, Floats]:
        return self._visits / self.rates * self._tilt, self._useful_servers

    @property
    def _range(self) -> tuple[Floats, Floats]:
        most = np.full(len(self.rates), float(self.population))
        return most * (len(most) == 1), most

    @property
    def _relaxation_time(self) -> float:
        # The slowest station only holds the jobs that the others leave.
        return float(np.sort(self._relaxation_times)[-2:][0])

    def _draw(self, rng: np.random.Generator, count: int) -> Floats:
        """The widest queue takes the jobs that the others leave, as often as it would hold them."""
        widest = int(np.argmax([queue.variance() for queue in self._queues]))
        queue, kept = self._queues[widest], np.empty((0, len(self.rates)))
        while len(kept) < count:
            states = super()._draw(rng, 4 * count)
            states[:, widest] += self.population - states.sum(axis=1)
            chance = queue.mass(states[:, widest].astype(np.int64)) / queue.head.max()
            kept = np.concatenate([kept, states[rng.random(len(states)) < chance]])
        return kept[:count]

    def _list_states(self) -> Ints:
        size = len(self.rates)
        if size == 1:
            return np.array([[self.population]])
        if math.comb(self.population + size - 1, size - 1) > most_listed(size):
            raise too_many_to_list(size)
        others = Links(np.ones((size - 1, 1)), np.array([self.population])).states()
        return np.column_stack([others, self.population - others.sum(axis=1)])

    def _out_of_reach(self, target: Floats) -> Bools:
        unbalanced = not math.isclose(target.sum(), self.population, rel_tol=1e-3)
        return super()._out_of_reach(target) | unbalanced

    def _relaxation_time_at(self, rates: Floats, occupancy: Floats) -> float:
        return float(self._relaxation_times_at(rates, occupancy)[-2:][0])

    def _distance_to_instability(self, occupancy: Floats) -> float:
        return math.inf

    @property
    def _most_jobs(self) -> float:
        return self.population

    def _solve(self, covariance: bool) -> dict[str, Any]:
        queues = convolution.Queues(self._queues, self.servers, self.population)
        convolution.check_work(queues, covariance)
        occupancy, busy, chance = convolution.closed_means(queues, None)
        untilted = math.log(chance) - self.population * math.log(self._tilt)
        return {
            **self._solution(occupancy, busy),
            "covariance": convolution.closed_covariance(queues) if covariance else None,
            "log_normalizer": self._log_total + untilted,
        }
