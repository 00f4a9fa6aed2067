"""A network of stations with several classes of jobs."""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, xlogy

from qcore import _checks as check
from qcore._stats.estimate import Estimate
from qcore._types import Bools, Floats, Ints
from qcore.productform._averages import TimeAverages, batch_ratio, scaled
from qcore.productform._engines import AREA, HITS, ChainState, Engine, EventEngine
from qcore.productform._exact import bcmp, mean_value
from qcore.productform._exact.lattice import Lattice
from qcore.productform._labels import aligned
from qcore.productform._models import traffic
from qcore.productform._models.stations import MAX_STATIONS, Queueing
from qcore.productform._network import checked_rates, most_listed, too_many_to_list
from qcore.productform._report import Report
from qcore.productform._simulation import class_engines
from qcore.productform._topology import Links

MAX_CELLS = 100_000  # chosen: classes times stations
MAX_CLASSES = 1000  # chosen: the tilt solves a dense system of the closed chains
MAX_POPULATION = 10**7  # chosen: of all closed chains, and the open load
_WARM_UP = 6  # chosen: services, which leave exp(-6) of the start
_BY_CELL = ("occupancy", "blocking", "throughput", "utilization", "response_time")


class MultiClassNetwork(Queueing):
    """Stations that serve several classes of jobs: closed, open or mixed (a BCMP network).

    `service[class, station]` is the mean time of one visit, and `visits[class, station]` the mean
    number of visits in one pass. Each class has either a `population` that circulates for ever, or
    a rate of `arrivals`. A station has `servers` servers, and `numpy.inf` makes it a delay. A
    single number stands for all.

    `routing[class, station, station]` may replace `visits`. What a row lacks of 1 leaves the
    network; `arrivals` enter station 0, or are given as `[class, station]`. With
    `routing[class, station, class, station]`, jobs switch classes. Classes that turn into each
    other form a chain, whose population is the sum of theirs.

    `service` may be a DataFrame or a dict of dicts. Reports then keep its names, and the other
    arguments may go by them. `rates`, which `optimize` tunes, holds each station's speed, which
    divides its service times.

    A station shares its servers equally among its jobs, and then any law of service will do. One
    that serves first come, first served is the same only if all its classes have one exponential
    law.
    """

    __module__ = "qcore.productform"
    _fields = ("service", "visits", "population", "arrivals", "servers", "routing", "rates")
    _labels = ("_names", "_classes")
    _classes: tuple[Any, ...] | None
    service: Floats
    visits: Floats
    population: Ints
    arrivals: Floats
    routing: Floats | None
    _chains: bcmp.Chains

    def __init__(
        self,
        service: Any,
        visits: Any = 1,
        *,
        population: Any = 0,
        arrivals: Any = 0,
        servers: Any = 1,
        routing: Any = None,
        rates: Any = 1,
    ) -> None:
        labels = traffic.Labels.of(service)
        times = _checked_table(labels.table(service, "service"), "service", None)
        classes, stations = shape = times.shape
        self._set(service=times, _names=labels.stations, _classes=labels.classes)
        self._describe(stations, rates, servers)
        jobs = aligned(population, labels.classes, "population", 0)
        jobs = check.integers(jobs, "population", size=classes, high=MAX_POPULATION)
        if jobs.sum() > MAX_POPULATION:
            raise ValueError(f"population must add up to at most {MAX_POPULATION:,}")
        if routing is not None:
            if not (np.isscalar(visits) and visits == 1):
                raise ValueError("give visits or routing, not both: routing decides the visits")
            routing = traffic.checked_class_routing(routing, shape, labels)
        arrivals = _checked_arrivals(arrivals, shape, labels, routing is not None)
        entering = arrivals if arrivals.ndim == 2 else np.outer(arrivals, np.eye(1, stations))
        self._set(population=jobs, arrivals=arrivals, routing=routing)
        chains, chain = traffic.chains_of(routing, classes), np.zeros(classes, np.int64)
        visits = _checked_table(labels.table(visits, "visits"), "visits", shape).copy()
        for r, members in enumerate(chains):
            if jobs[members].any() == entering[members].any():
                has = "both a population and" if jobs[members].any() else "neither a population nor"
                raise ValueError(f"{labels.name(members)} has {has} arrivals: give it one of them")
            if routing is not None:
                visits[members] = traffic.chain_visits(routing, members, entering[members], labels)
            if not (visits[members] * times[members]).any():
                raise ValueError(f"{labels.name(members)} has no service at any station it visits")
            chain[members] = r
        total = np.bincount(chain, jobs).astype(np.int64)
        inflow = np.bincount(chain, entering.sum(axis=1)).astype(np.float64)
        self._set(visits=check.frozen(visits), _chains=bcmp.Chains(chain, total, inflow))
        closed = total > 0
        self._set(_scale_free=bool(closed.all()), _endless=not closed.all())
        self._check_stable()

    def _rebuild(self, **fields: Any) -> None:
        super()._rebuild(**(fields if fields["routing"] is None else fields | {"visits": 1}))

    def _identity(self) -> object:
        """Visits that were solved for are rounded differently on other machines."""
        solved = () if self.routing is None else ("visits",)
        return [getattr(self, name) for name in self._fields if name not in solved]

    def with_rates(self, rates: ArrayLike) -> Self:
        """The same network with the speeds `rates`, which must keep it stable."""
        kept = ("_chains", "_scale_free", "_endless")
        other = self._variant(kept, rates=self._new_rates(rates, positive=True))
        other._check_stable()
        return other

    def _check_stable(self) -> None:
        loads = self._parts.demand * (self._parts.row < 0)[:, np.newaxis]
        load = loads.sum(axis=0)
        if (over := load >= self.servers * (1 - 1e-12)).any():
            k = int(np.argmax(over))
            largest = traffic.Labels(self._classes, None).name(loads[:, [k]].argmax(axis=0))
            raise ValueError(
                f"the network is unstable at {self._name(np.array([k]))}: the open classes, above "
                f"all {largest}, bring a load of {load[k]:.6g}, which must be below "
                f"servers={self.servers[k]:g}"
            )
        if load.sum() > MAX_POPULATION:
            raise ValueError(f"arrivals must keep the load at most {MAX_POPULATION:,} servers")

    # The shape

    @cached_property
    def _parts(self) -> bcmp.Classes:
        return bcmp.Classes(self.service, self.visits, self._chains, self.rates, self.servers)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.service.shape

    def _totals(self, values: Any) -> Any:
        if np.shape(values)[-1] == len(self.rates):
            return values
        return values.reshape(*values.shape[:-1], *self._shape).sum(axis=-2)

    @property
    def _range(self) -> tuple[Floats, Floats]:
        return self._parts.least, self._parts.most

    @cached_property
    def _entry_range(self) -> tuple[Floats, Floats]:
        least, most = self._parts.bounds(self._parts.demand > 0, self._chains.chain)
        return least.ravel(), most.ravel()

    def _entries(self, values: Any, name: str) -> Any:
        if np.ndim(values) == 1 or (
            isinstance(values, dict) and set(values) == set(self._names or ())
        ):
            return super()._entries(values, name)
        return traffic.Labels(self._classes, self._names).table(values, name)

    def _out_of_reach(self, target: Floats) -> Bools:
        jobs, total = self._chains.population.sum(), target.sum()
        balanced = total > jobs if self._endless else math.isclose(total, jobs, rel_tol=1e-3)
        return super()._out_of_reach(target) | (not balanced)

    def _log_weights(self, states: Any) -> Floats:
        jobs = self._totals(states)
        busy = np.minimum(jobs, self.servers)
        shared = gammaln(jobs + 1) - gammaln(busy + 1) - xlogy(jobs - busy, np.maximum(busy, 1))
        own = xlogy(states, self._parts.demand.ravel()) - gammaln(states + 1)
        return np.asarray(shared.sum(axis=1) + own.sum(axis=1))

    def _list_states(self) -> Ints:
        """With open classes, those with so few open jobs in all that the rest hardly matter."""
        if not self._endless:
            if (states := self._states_up_to(0)) is None:
                raise too_many_to_list(self._size)
            return states
        listed, missed, jobs = None, 1.0, 4
        while missed > 1e-10 and (states := self._states_up_to(jobs)) is not None:
            listed, jobs = states, math.ceil(1.25 * jobs)
            missed = 1 - np.exp(self._log_weights(states) - self._means.log_normalizer).sum()
        if listed is None or missed > 1e-6:
            raise too_many_to_list(self._size)
        return listed

    def _states_up_to(self, open_jobs: int) -> Ints | None:
        """As a loss network with a link for each closed chain, whose last cell takes the rest."""
        cells = np.flatnonzero(self._parts.demand)
        link = np.repeat(
            self._parts.row % (len(self._parts.demands.population) + 1), len(self.rates)
        )[cells]
        capacity = np.append(self._parts.demands.population, open_jobs)
        last = [np.flatnonzero(link == r)[-1] for r in range(len(capacity) - 1)]
        free = np.delete(np.arange(len(cells)), last)
        demand, counts = np.eye(len(capacity), dtype=np.int64)[link[free]], np.zeros((1, 0), int)
        if len(free):
            links = Links(demand, capacity)
            if links.count(most_listed(self._size)) > most_listed(self._size):
                return None
            counts = links.states()
        states = np.zeros((len(counts), self._size), np.int64)
        states[:, cells[free]], states[:, cells[last]] = (
            counts,
            (capacity - counts @ demand)[:, :-1],
        )
        return states

    # The exact solution

    @cached_property
    def _means(self) -> bcmp.Means:
        network = self._parts.demands
        return mean_value.solve(network) if mean_value.suits(network) else Lattice(network).means()

    def _solve(self, covariance: bool) -> dict[str, Any]:
        lattice = Lattice(self._parts.demands, len(self.rates)) if covariance else None
        jobs = self._parts.demand * self._means.jobs[self._parts.row]
        flow = self._parts.flows(self._means.throughput)[self._chains.chain]
        throughput = flow[:, np.newaxis] * self.visits
        matrix = None
        if lattice:
            row, station = (
                np.repeat(self._parts.row, len(self.rates)),
                np.arange(self._size) % len(self.rates),
            )
            pairs = lattice.pairs()[station[:, np.newaxis], station, row[:, np.newaxis], row]
            matrix = pairs * np.outer(self._parts.demand, self._parts.demand) - np.outer(jobs, jobs)
            matrix = (matrix + matrix.T) / 2 + np.diag(jobs.ravel())
        return {
            "occupancy": jobs,
            "blocking": np.zeros_like(jobs),
            "throughput": throughput,
            "utilization": throughput * self._busy_time,
            "response_time": jobs / np.where(throughput > 0, throughput, 1),
            "system_throughput": flow,
            "system_time": jobs.sum(axis=1) / flow,
            "covariance": matrix,
            "log_normalizer": self._means.log_normalizer,
        }

    @property
    def _busy_time(self) -> Floats:
        """What a visit adds to a server's busy time, or at a delay to the jobs there."""
        return self.service / self.rates / np.where(self.servers < np.inf, self.servers, 1)

    def _report(self, **fields: Any) -> Report:
        shapes = dict.fromkeys(_BY_CELL, self._shape) | {"covariance": self._shape * 2}
        for name, shape in shapes.items():
            if (found := fields.get(name)) is not None:
                mean, stderr = found.mean.reshape(shape), found.stderr.reshape(shape)
                fields[name] = Estimate(mean, stderr, dof=found.dof)
        if fields["states"] is not None:
            fields["states"] = fields["states"].reshape(-1, *self._shape)
        axes = zip((self._classes, self._names), self._shape, strict=True)
        names = tuple(given or tuple(range(size)) for given, size in axes)
        return Report(**fields, _names=names, _undefined=self._undefined)

    # Simulation

    @cached_property
    def _traffic(self) -> class_engines.Traffic:
        return class_engines.Traffic(self._parts, self.rates)

    @property
    def _event_rate(self) -> float:
        return self._traffic.event_rate

    def _event_engine(self) -> EventEngine:
        return class_engines.SharedStations(self._traffic)

    def _lockstep_engine(self) -> Engine | None:
        return class_engines.exchanges(self._traffic)

    def _first_states(self, count: int, *address: int) -> Floats:
        return self._traffic.first_states(count, *address)

    @property
    def _relaxation_time(self) -> float:
        """The longest service where a refresh leaves jobs alone, or else anywhere."""
        servers = self._parts.demands.servers
        times = (self.service * (self._parts.demand > 0)).max(axis=0) / self.rates
        several = (servers > 1) & (servers < np.inf)
        return float(times[several].max() if several.any() else times.max())

    @property
    def _starts_stationary(self) -> bool:  # type: ignore[override]
        return not (
            (self._parts.demands.servers > 1) & (self._parts.demands.servers < np.inf)
        ).any()

    @property
    def _warm_up(self) -> float:
        return 0.0 if self._starts_stationary else _WARM_UP * self._relaxation_time

    def _batch(self, state: ChainState) -> Floats:
        """Each cell's area, then each chain's events."""
        hits = state["sums"][:, HITS].reshape(-1, *self._shape).sum(axis=2)
        return np.hstack([state["sums"][:, AREA], self._parts.by_chain(hits.T).T])

    def _occupancy(self, averages: TimeAverages, mean: Floats, stderr: Floats) -> Estimate:
        """Of the cells, or of the stations."""
        least, most = self._entry_range if len(mean) == self._size else self._range
        stay = self.service / self.rates * self._traffic.tilt.stretch
        floor = averages.episode(stay.ravel() if len(mean) == self._size else stay.max(axis=0))
        return averages.bounded(mean, stderr * (least < most), most, floor * (least < most))

    def _tuned_occupancy(self, averages: TimeAverages) -> Estimate:
        time, sums = averages.batches
        return self._occupancy(averages, *batch_ratio(self._totals(sums[:, : self._size]), time))

    def _estimates(self, averages: TimeAverages) -> dict[str, Estimate]:
        """Passes are counted over the whole chain, which is far less noisy than cell by cell."""
        time, sums = averages.batches
        area, passes = (
            sums[:, : self._size],
            (sums[:, self._size :] / self._traffic.moves)[:, self._chains.chain],
        )
        occupancy = self._occupancy(averages, averages.mean[AREA], averages.stderr[AREA])
        one = 2 / averages.time / self._traffic.moves[self._chains.chain]
        flow = averages.bounded(*batch_ratio(passes, time), np.inf, one)
        by_cell = flow[np.repeat(np.arange(len(flow)), len(self.rates))]
        throughput = scaled(by_cell, self.visits.ravel())
        unseen = np.sqrt(np.maximum(occupancy.stderr**2 - averages.stderr[AREA] ** 2, 0))

        def stay(area: Floats, visits: Floats, unseen: Floats, least: Floats, waits: Any) -> Any:
            """Little's law. Where no job waits, it is the service itself."""
            mean, stderr = batch_ratio(area, visits)
            rate = visits.sum(axis=0) / averages.time
            rare = np.divide(unseen, rate, out=np.full(len(rate), np.inf), where=rate > 0)
            stderr = np.where(waits, np.hypot(stderr, rare), 0)
            return Estimate(np.maximum(mean * waits, least), stderr, dof=len(area) - 1)

        alone = self.service / self.rates * (self.visits > 0)
        waits = (self._parts.demand > 0) & (self._parts.demands.servers < np.inf)
        visits = np.repeat(passes, len(self.rates), axis=1) * self.visits.ravel()
        by_class = area.reshape(-1, *self._shape).sum(axis=2)
        missed = np.sqrt((unseen.reshape(self._shape) ** 2).sum(axis=1))
        missed *= (
            np.bincount(self._chains.chain)[self._chains.chain] + (self._parts.row < 0) > 1
        )  # else it is N
        return {
            "occupancy": occupancy,
            "blocking": Estimate(np.zeros(self._size)),
            "throughput": throughput,
            "utilization": scaled(throughput, self._busy_time.ravel()),
            "response_time": stay(area, visits, unseen, alone.ravel(), waits.ravel()),
            "system_throughput": flow,
            "system_time": stay(
                by_class, passes, missed, (alone * self.visits).sum(axis=1), waits.any(axis=1)
            ),
        }

    # Tuning

    def _relaxation_time_at(self, rates: Floats, occupancy: Floats) -> float:
        longest = (self.service * (self.visits > 0)).max(axis=0)
        times = self._relaxation_times_at(rates / np.maximum(longest, 1e-100), occupancy)
        return float(times[-2:][0] if self._scale_free and times[-2:][0] > 1e-90 else times[-1])

    @property
    def _critical_rates(self) -> Floats | None:
        work = self._parts.demands.load * self.rates / np.minimum(self.servers, MAX_POPULATION)
        return np.maximum(work, 1e-100) if self._endless else None

    def _distance_to_instability(self, occupancy: Floats) -> Floats:
        """At a single server, open jobs = (1 + closed jobs) load / (1 - load)."""
        closed = self._parts.demands.population @ (self._parts.demands.closed > 0)
        distance = np.log1p((self.servers + closed) / np.maximum(occupancy - closed, 1e-9))
        return np.where(self._parts.demands.load > 0, distance, np.inf)


def _checked_table(values: object, name: str, shape: tuple[int, int] | None) -> Floats:
    table = check.array(values, name, ndim=2 if shape is None else (0, 1, 2), low=0, high=1e15)
    if (table[table > 0] < 1e-15).any():
        raise ValueError(f"{name} must be 0 or at least 1e-15")
    if shape is None:
        if table.size > MAX_CELLS or len(table) > MAX_CLASSES or table.shape[1] > MAX_STATIONS:
            raise ValueError(
                f"{name} must have at most {MAX_CLASSES:,} classes, {MAX_STATIONS:,} stations and "
                f"{MAX_CELLS:,} entries, but its shape is {table.shape}"
            )
        return table
    if table.shape != shape[2 - table.ndim :]:
        raise ValueError(
            f"{name} must be [class, station], as service is: {shape}, not {table.shape}"
        )
    return np.broadcast_to(table, shape)


def _checked_arrivals(
    arrivals: Any, shape: tuple[int, int], labels: traffic.Labels, routed: bool
) -> Floats:
    nested = isinstance(arrivals, dict) and any(isinstance(row, dict) for row in arrivals.values())
    if nested or hasattr(arrivals, "columns"):
        arrivals = labels.table(arrivals, "arrivals")
    rates = check.array(
        aligned(arrivals, labels.classes, "arrivals", 0), "arrivals", ndim=(0, 1, 2)
    )
    if rates.ndim < 2:
        return checked_rates(rates, "arrivals", shape[0], positive=False)
    if not routed:
        raise ValueError("arrivals must have one rate for each class, unless there is routing")
    return check.frozen(_checked_table(rates, "arrivals", shape).copy())
