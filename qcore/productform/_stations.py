"""Networks of stations between which jobs move at random."""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse import csgraph

from qcore import _checks as check
from qcore._types import Bools, Floats, Ints
from qcore.productform._links import Links
from qcore.productform._network import Network, checked_rates, most_listed, too_many_to_list
from qcore.productform._queues import Queue, log_weight, mean_length

MAX_STATIONS = 3000
MAX_JOBS = 10**9  # the population, a station's servers and its load
_ROUNDING = 1e-6  # by which a row of the routing matrix may miss 1


class Stations(Network):
    """Station i gets `_visits[i]` jobs in some unit of time.

    `_moves` has a last row for arrivals and a last column for departures, and no others.
    """

    _sign = -1
    _noun = "station"
    routing: Floats
    servers: Floats
    _visits: Floats
    _moves: Any
    _inflow: float

    def _describe(self, routing: Floats, rates: ArrayLike, servers: ArrayLike) -> None:
        size = len(routing)
        counts = check.array(servers, "servers", size=size, low=1, infinite=True)
        check.integers(counts[counts < np.inf], "servers", high=MAX_JOBS, empty=True)
        rates = checked_rates(rates, "rates", size, positive=True)
        self._set(routing=routing, rates=rates, servers=counts)

    def with_rates(self, rates: ArrayLike) -> Self:
        """The same network with the service rates `rates`."""
        new = checked_rates(rates, "rates", len(self.rates), positive=True)
        return self._variant(("_visits", "_moves", "_inflow"), rates=new)

    @property
    def _alone(self) -> tuple[Floats, Floats]:
        """Loads and servers of independent queues that have this law, perhaps given their sum."""
        return self._visits / self.rates, self.servers

    @cached_property
    def _queues(self) -> list[Queue]:
        if np.sqrt(self._alone[0]).sum() > 2e6:  # each table has about 26 sqrt(load) entries
            raise ValueError("the model has too many stations with millions of busy servers")
        return [Queue(load, servers) for load, servers in zip(*self._alone, strict=True)]

    @property
    def _settling(self) -> Floats:
        """The time in which each station, on its own, would forget its state."""
        load, servers = self._alone
        return np.asarray(1 / self.rates / np.minimum(1, (np.sqrt(servers) - np.sqrt(load)) ** 2))

    def _memory_at(self, rates: Floats, occupancy: Floats) -> float:
        times = np.sort((1 + occupancy / self.servers) ** 2 / rates)
        return float(times[-2:][0] if isinstance(self, ClosedNetwork) else times[-1])

    def _draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Independent states from the stationary law, a row each."""
        return np.column_stack([queue.quantile(1 - rng.random(count)) for queue in self._queues])

    def _log_weights(self, states: Any) -> Floats:
        columns = zip(states.T, self._visits / self.rates, self.servers, strict=True)
        return np.asarray(sum(log_weight(*column) for column in columns))


def _checked_routing(routing: Any, closed: bool) -> Floats:
    shape = getattr(routing, "shape", ())
    if max(shape, default=0) > MAX_STATIONS:
        raise ValueError(f"routing must have at most {MAX_STATIONS:,} stations, not {max(shape):,}")
    matrix = check.array(
        routing.toarray() if hasattr(routing, "toarray") else routing, "routing", ndim=2
    )
    if matrix.shape[0] != matrix.shape[1] or len(matrix) > MAX_STATIONS:
        raise ValueError(
            f"routing must be square, with up to {MAX_STATIONS:,} rows, but is {matrix.shape}"
        )
    fault = "routing is not stochastic" if closed else "routing is not stochastic or substochastic"
    if matrix.min() < 0 or matrix.max() > 1 + _ROUNDING:
        odd = matrix.min() if matrix.min() < 0 else matrix.max()
        raise ValueError(f"{fault}: it holds {odd:g}, which is no probability")
    sums = matrix.sum(axis=1)
    wrong = np.flatnonzero((abs(sums - 1) if closed else sums - 1) > _ROUNDING)
    if wrong.size:
        wanted = "1" if closed else "at most 1"
        raise ValueError(f"{fault}: row {wrong[0]} sums to {sums[wrong[0]]:.10g}, not to {wanted}")
    return matrix


def _reached(graph: Any, start: int) -> Bools:
    reached = np.zeros(graph.shape[0], bool)
    reached[csgraph.breadth_first_order(graph, start, return_predecessors=False)] = True
    return reached


def _visits(moves: Floats, start: int, among: Bools) -> Floats:
    """The mean number of visits to each place between two to `start`."""
    others = np.flatnonzero(among & (np.arange(len(moves)) != start))
    balance = -moves
    np.fill_diagonal(balance, 0)
    np.fill_diagonal(balance, -balance.sum(axis=1))  # 1 - p_ii would lose a rare way out
    visits = np.zeros(len(moves))
    visits[start] = 1
    try:
        visits[others] = np.linalg.solve(balance[np.ix_(others, others)].T, moves[start, others])
    except np.linalg.LinAlgError:
        visits[others] = np.inf
    if not ((visits[among] > 1e-60) & (visits[among] < 1e60)).all():
        raise ValueError("routing visits some stations too seldom or too often to compute with")
    return visits


class ClosedNetwork(Stations):
    """A fixed `population` of jobs that circulate for ever (a Gordon-Newell network).

    A job that leaves station i goes to station j with probability `routing[i, j]`. Station i has
    `servers[i]` servers, each of which works at `rates[i]`; `numpy.inf` makes a delay station. A
    single number stands for every station.
    """

    __module__ = "qcore.productform"
    _fields = ("routing", "rates", "population", "servers")
    population: int

    def __init__(
        self, routing: Any, rates: ArrayLike, population: int, servers: ArrayLike = 1
    ) -> None:
        matrix = _checked_routing(routing, closed=True)
        self._describe(matrix, rates, servers)
        self._set(population=check.count(population, "population", low=0, high=MAX_JOBS))
        moves = np.pad(matrix / matrix.sum(axis=1, keepdims=True), (0, 1))
        graph = sparse.csr_array(moves)
        joined = _reached(graph, 0) & _reached(graph.T, 0)
        if not joined[:-1].all():
            raise ValueError(
                "routing must lead from every station to every other, but jobs can't go both ways "
                f"between station 0 and {self._name(~joined[:-1])}"
            )
        self._set(_visits=_visits(moves, 0, joined)[:-1], _moves=graph, _inflow=0.0)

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
    def _memory(self) -> float:
        # The slowest station only holds the jobs that the others leave.
        return float(np.sort(self._settling)[-2:][0])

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


class OpenNetwork(Stations):
    """Jobs that come from outside, visit some stations and leave (a Jackson network).

    Jobs enter station i at the rate `arrivals[i]`. One that leaves it goes to station j with
    probability `routing[i, j]`, and out of the network with what the row lacks of 1. Station i has
    `servers[i]` servers, each of which works at `rates[i]`; `numpy.inf` makes a delay station. A
    single number stands for every station. Every station must be able to keep up with its traffic.
    """

    __module__ = "qcore.productform"
    _fields = ("routing", "rates", "arrivals", "servers")
    arrivals: Floats

    def __init__(
        self, routing: Any, rates: ArrayLike, arrivals: ArrayLike, servers: ArrayLike = 1
    ) -> None:
        matrix = _checked_routing(routing, closed=False)
        self._describe(matrix, rates, servers)
        size = len(matrix)
        arrivals = checked_rates(arrivals, "arrivals", size, positive=False)
        inflow, sums = float(arrivals.sum()), matrix.sum(axis=1)
        moves = np.pad(matrix, (0, 1))
        moves[:-1, -1] = np.where(sums < 1 - 1e-14, 1 - sums, 0)
        moves[:-1] /= moves[:-1].sum(axis=1, keepdims=True)
        moves[-1, :-1] = arrivals / (inflow or 1)
        graph = sparse.csr_array(moves)
        entered = _reached(graph, size)
        trapped = entered & ~_reached(graph.T, size)
        if trapped.any():
            raise ValueError(
                f"the network is unstable: routing never lets jobs leave from {self._name(trapped)}"
            )
        traffic = inflow * _visits(moves, size, entered)[:-1]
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
    def _memory(self) -> float:
        return float(self._settling[self._visits > 0].max() if self._inflow else 1)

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
