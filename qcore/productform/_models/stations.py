"""Networks of stations between which jobs move at random."""

import abc
import math
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csgraph

from qcore import _checks as check
from qcore._kernels.productform import events, lockstep
from qcore._stats.estimate import Estimate
from qcore._stats.seeds import numpy_generator
from qcore._types import Bools, Floats
from qcore.productform._averages import (
    HITS_AREA,
    TimeAverages,
    scaled,
)
from qcore.productform._engines import (
    AREA,
    DRAW_RANGE,
    HITS,
    LEAST_LENGTH,
    MAX_LOCKSTEP_ENTRIES,
    Engine,
    EventEngine,
    LockstepEngine,
)
from qcore.productform._exact.mmc import QueueLaw, log_weight
from qcore.productform._labels import aligned, names_in
from qcore.productform._network import (
    Network,
    checked_rates,
)

MAX_STATIONS = 3000  # chosen: the traffic equations are solved densely
MAX_JOBS = 10**9  # the population, a station's servers and its load
ROUNDING = 1e-6  # by which a row of the routing matrix may miss 1, as in single precision
# Rough costs. They are chosen, and are part of what a seed's answer depends on.
_EVENT_SECONDS = 50e-9
_TICK_NS, _STATION_NS, _ROUTE_NS = 0.5, 0.3, 0.4  # in lockstep: a tick, and each part of it
_MOST_ROUTES = 64  # ROUTES in lockstep.pyx
_MOST_IN_LOCKSTEP = 10**6  # jobs: 128 ticks of sixteen times as many fit in 31 bits
_NEVER = 1e-24  # chosen: a share of the time that no run can see


class Queueing(Network):
    """Stations at which jobs wait for `servers`, whose speeds are the rates."""

    _sign = -1
    _noun = "station"
    _undefined: ClassVar[tuple[str, ...]] = ("blocking",)
    _has_queues = True
    servers: Any

    def _describe(self, size: int, rates: ArrayLike, servers: ArrayLike) -> None:
        if self._names and len(self._names) != size:
            self._set(_names=None)
        rates = aligned(rates, self._names, "rates")
        servers = aligned(servers, self._names, "servers", 1)
        counts = check.array(servers, "servers", size=size, low=1, infinite=True)
        check.integers(counts[counts < np.inf], "servers", high=MAX_JOBS, empty=True)
        rates = checked_rates(rates, "rates", size, positive=True)
        self._set(rates=rates, servers=counts)

    def _relaxation_times_at(self, rates: Floats, occupancy: Floats) -> Floats:
        """The same in rising order, from 1 / (1 - utilization) = 1 + occupancy in M/M/1."""
        return np.sort((1 + occupancy / self.servers) ** 2 / rates)

    def _typical_variance(self, occupancy: Floats | float) -> Floats:
        """Between a geometric law's, for one server, and Poisson's, for many."""
        above, room = self._margins(occupancy)
        return np.asarray(np.minimum(above * (1 + above / self.servers), room * (1 + room)))

    def _distance_to_instability(self, occupancy: Floats) -> Floats | float:
        """In M/M/1, -log(utilization) = log(1 + 1 / occupancy)."""
        return np.asarray(np.log1p(self.servers / np.maximum(occupancy, 1e-9)))


class Stations(Queueing):
    """Station i gets `_visits[i]` jobs in some unit of time.

    `_moves` has a last row for arrivals and a last column for departures, and no others.
    """

    routing: Floats
    servers: Floats
    _visits: Floats
    _moves: Any
    _inflow: float

    def with_rates(self, rates: ArrayLike) -> Self:
        """The same network with the service rates `rates`."""
        new = self._new_rates(rates, positive=True)
        return self._variant(("_visits", "_moves", "_inflow"), rates=new)

    @property
    def _alone(self) -> tuple[Floats, Floats]:
        """Loads and servers of independent queues that have this law, perhaps given their sum."""
        return self._visits / self.rates, self.servers

    @cached_property
    def _queues(self) -> list[QueueLaw]:
        if np.sqrt(self._alone[0]).sum() > 2e6:  # each table has about 26 sqrt(load) entries
            raise ValueError("the model has too many stations with millions of busy servers")
        return [QueueLaw(load, servers) for load, servers in zip(*self._alone, strict=True)]

    @property
    def _relaxation_times(self) -> Floats:
        """The time in which each station, on its own, would forget its state."""
        load, servers = self._alone
        return np.asarray(1 / self.rates / np.minimum(1, (np.sqrt(servers) - np.sqrt(load)) ** 2))

    def _draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Independent states from the stationary law, a row each."""
        return np.column_stack([queue.quantile(1 - rng.random(count)) for queue in self._queues])

    def _log_weights(self, states: Any) -> Floats:
        columns = zip(states.T, self._visits / self.rates, self.servers, strict=True)
        return np.asarray(sum(log_weight(*column) for column in columns))

    def _solution(self, occupancy: Floats, busy: Floats) -> dict[str, Any]:
        """What follows from the mean jobs and busy servers, by Little's law."""
        stretch = np.divide(occupancy, busy, out=np.ones_like(busy), where=busy > 0)
        return {
            "occupancy": occupancy,
            "blocking": np.zeros_like(busy),
            "throughput": busy * self.rates,
            "utilization": busy / np.where(self.servers < np.inf, self.servers, 1),
            "response_time": stretch / self.rates,
        }

    @property
    def _log_total(self) -> float:
        return math.fsum(queue.log_total for queue in self._queues)

    @property
    def _event_rate(self) -> float:
        return float((self._alone[0] * self.rates).sum()) + self._inflow

    def _event_engine(self) -> EventEngine:
        moves = self._moves
        rising = np.concatenate(
            [np.cumsum(row) for row in np.split(moves.data, moves.indptr[1:-1])]
        )
        kernel = partial(
            events.Stations,
            {
                "first": moves.indptr.astype(np.int64),
                "target": moves.indices.astype(np.int64),
                "rising": rising,
                "servers": self.servers,
                "rates": self.rates,
                "inflow": self._inflow,
            },
        )
        return EventEngine(kernel, self._event_rate * _EVENT_SECONDS)

    @property
    @abc.abstractmethod
    def _most_jobs(self) -> float:
        """The order of the most jobs that a station will hold."""

    def _lockstep_engine(self) -> Engine | None:
        if len(self.rates) > MAX_LOCKSTEP_ENTRIES or not 0 < self._moves.nnz <= _MOST_ROUTES:
            return None
        if not 0 < self._most_jobs <= _MOST_IN_LOCKSTEP:
            return None
        # Servers that are never needed would only add idle ticks.
        needed = [max(queue.quantile(np.array([_NEVER]))[0], 1) for queue in self._queues]
        servers = np.minimum(np.minimum(self._alone[1], needed), self._range[1])
        moves = self._moves.tocoo()
        rate = np.append(self.rates, self._inflow)[moves.row] * moves.data
        most = np.append(servers, 1)[moves.row]
        scale = (DRAW_RANGE - 2 - most.sum()) / (rate * most).sum()
        if (self.rates * scale < LEAST_LENGTH).any():
            return None
        kernel = partial(
            lockstep.Jobs,
            {
                "servers": servers.astype(np.int32),
                "source": moves.row.astype(np.int32),
                "target": moves.col.astype(np.int32),
                "length": rate * scale,
            },
        )
        tick = _TICK_NS + _STATION_NS * len(servers) + _ROUTE_NS * moves.nnz
        return LockstepEngine(kernel, DRAW_RANGE / scale, tick * 1e-9)

    def _first_states(self, count: int, *address: int) -> Floats:
        return self._draw(numpy_generator(*address), count)

    def _estimates(self, averages: TimeAverages) -> dict[str, Estimate]:
        least, most = self._range
        floor = averages.episode(
            np.minimum(self._relaxation_times, self._relaxation_time + 1 / self.rates)
        )
        floor *= least < most
        servers = np.minimum(self.servers, most)
        busy = averages.bounded(averages.mean[HITS], averages.stderr[HITS], servers, floor)
        stretch, stderr = averages.ratio(AREA, HITS, HITS_AREA, 1)
        queues = servers < most
        missed = np.minimum(floor / np.maximum(busy.mean, 1e-100), 1)
        waiting = averages.bounded(stretch - 1, stderr * queues, np.inf, missed * queues)
        return {
            "occupancy": averages.bounded(averages.mean[AREA], averages.stderr[AREA], most, floor),
            "blocking": Estimate(np.zeros_like(floor)),
            "throughput": scaled(busy, self.rates),
            "utilization": scaled(busy, 1 / np.where(self.servers < np.inf, self.servers, 1)),
            "response_time": scaled(waiting, 1 / self.rates, plus=1),
        }


def checked_routing(routing: Any, closed: bool) -> Floats:
    shape, names = getattr(routing, "shape", ()), names_in(routing)
    if names and set(names) == set(names_in(routing, axis="columns") or ()):
        routing = routing[list(names)]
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
    if matrix.min() < 0 or matrix.max() > 1 + ROUNDING:
        odd = matrix.min() if matrix.min() < 0 else matrix.max()
        raise ValueError(f"{fault}: it holds {odd:g}, which is no probability")
    sums = matrix.sum(axis=1)
    wrong = np.flatnonzero((abs(sums - 1) if closed else sums - 1) > ROUNDING)
    if wrong.size:
        wanted = "1" if closed else "at most 1"
        raise ValueError(f"{fault}: row {wrong[0]} sums to {sums[wrong[0]]:.10g}, not to {wanted}")
    return matrix


def reached(graph: Any, start: int) -> Bools:
    reached = np.zeros(graph.shape[0], bool)
    reached[csgraph.breadth_first_order(graph, start, return_predecessors=False)] = True
    return reached


def visit_ratios(moves: Floats, start: int, among: Bools) -> Floats:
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
