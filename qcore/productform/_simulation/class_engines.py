"""The two engines of a network with several classes. Both refresh the state at even intervals.

A busy station's queue takes of the order of its length squared in services to forget itself. The
refresh (csrc/productform/refresh.pxi) keeps the stationary law and does that at once, so every time
average stays unbiased, and its error falls far sooner.
"""

import abc
import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from qcore._kernels.productform import events, multiclass
from qcore._stats.seeds import generator_state, numpy_generator
from qcore._types import Floats
from qcore.productform._engines import CHUNK_SECONDS, HITS, LANES, ChainState, Engine, EventEngine
from qcore.productform._exact.bcmp import Classes, Tilt, tilt
from qcore.productform._exact.mmc import poisson_reach
from qcore.productform._listing import Listing

# Rough costs in seconds. They are chosen, and are part of what a seed's answer depends on.
_EVENT, _CLASS = 50e-9, 3e-9
_TICK, _TICK_CLASS = 0.6e-9, 0.3e-9
_JOB, _STATION, _PRODUCT = 8e-9, 60e-9, 0.3e-9  # the parts of a refresh
_LEAST_INTERVAL = 400e-6  # between refreshes, on all of an engine's chains: Python's turn is 10%
# These are chosen too.
_MOVING = 0.25  # time spent on events for each unit of time spent on refreshes
_BURN_IN = 16  # refreshes of a first state, of which each forgets about half of the last
_MOST_SNAPSHOTS = 8  # between two refreshes
_MOST_LEAPFROG_STEPS = 1000
_MOST_JOBS = 4096  # in lockstep, where a place's chance is right to 2^-23: to 0.05% of itself
_LEAST_CHANCE = 2**14  # in 2^31, so that rounding changes it by 3e-5 at most
_MOST_CHANCES = 10**6  # pairs times classes
_TURNS, _LEAST_TICKS, _AMPLE_TICKS = 4, 64, 2048  # of a pair on average, and of a sweep


class Traffic:
    """The kernels' view of a network, in which a job picks its next cell by the cells' visits.

    That gives the same stationary law, and the same rate of services everywhere, as any routing.
    """

    def __init__(self, classes: Classes, rates: Floats) -> None:
        self.classes, self.rates, network = classes, rates, classes.demands
        # In single precision, so that the machine's rounding does not decide a run's plan.
        self.tilt = Tilt(*(part.astype(np.float32).astype(np.float64) for part in tilt(network)))
        flow = np.append(self.tilt.throughput, 1)[classes.row, np.newaxis]
        self.jobs: Floats = classes.demand * flow * self.tilt.stretch  # roughly
        self.visits: Floats = classes.visits * (classes.demand > 0)
        # By chain: the events of one pass, which are its services and any arrival.
        self.moves: Floats = classes.by_chain(self.visits.sum(axis=1)) + (classes.inflow > 0)
        self.event_rate = float((classes.flows(self.tilt.throughput) * self.moves).sum())
        self.finishing = np.divide(
            1, classes.service, np.zeros_like(self.visits), where=self.visits > 0
        )

    @cached_property
    def cells(self) -> "multiclass.Cells":
        classes, stations = self.classes, len(self.rates)
        opened = np.flatnonzero(classes.inflow)
        chain = np.append(np.repeat(classes.chain, stations), opened)
        visits = np.append(self.visits, np.ones(len(opened)))
        target = np.flatnonzero(visits)[np.argsort(chain[visits > 0], kind="stable")]
        first = np.searchsorted(chain[target], np.arange(len(classes.inflow) + 1))
        sums = [np.cumsum(part) for part in np.split(visits[target], first[1:-1])]
        return {
            "chain": chain,
            "service": np.append(self.finishing, classes.inflow[opened]),
            "servers": np.append(classes.demands.servers, np.ones(len(opened))),
            "first": first,
            "target": target,
            "rising": np.concatenate([part / part[-1] for part in sums]),
        }

    @cached_property
    def law(self) -> "multiclass.Law":
        classes, network = self.classes, self.classes.demands
        slack = 1 - network.load / network.servers
        closed = classes.by_chain(classes.demand) * (classes.population > 0)[:, np.newaxis]
        # The error in the energy grows as stations * step^4. A queue of n jobs swings with the
        # period 2 pi sqrt(n), and a quarter of that forgets its length. So shorter queues take
        # shorter steps.
        step = min(0.5, 1 / math.sqrt(math.sqrt(len(slack))))
        swing = np.sqrt(self.tilt.stretch * slack)
        steps = min(math.ceil(2 * swing.max() / step), _MOST_LEAPFROG_STEPS)
        return {
            "demand": classes.demand.ravel(),
            "closed_demand": closed / (network.servers * slack),
            "delay": closed[:, network.servers == np.inf].sum(axis=1),
            "population": classes.population.astype(np.float64),
            "slack": slack,
            "steps": steps,
            "step": np.pad(np.minimum(2 * swing / steps, step), (0, -len(swing) % 8)),
        }

    @property
    def refresh_seconds(self) -> float:
        servers, cells = self.classes.demands.servers, self.jobs.size
        held = np.minimum(servers - 1, self.tilt.load)[servers < np.inf].sum()
        placed = min(self.jobs.sum(), 16 * cells) + cells + 3 * held
        products = self.law["steps"] * (len(servers) + 8) * (len(self.moves) + 2)
        return float(placed * _JOB + len(servers) * _STATION + products * _PRODUCT)

    def first_states(self, count: int, *address: int) -> Floats:
        """Drawn about the rough means, and then refreshed until they have forgotten those."""
        rng, x = numpy_generator(*address), np.zeros((count, *self.jobs.shape))
        for r, jobs in enumerate(self.classes.population):
            means = self.jobs[self.classes.chain == r]
            drawn = (
                rng.multinomial(jobs, (means / means.sum()).ravel(), count)
                if jobs
                else rng.poisson(means.ravel(), (count, means.size))
            )
            x[:, self.classes.chain == r] = drawn.reshape(count, *means.shape)
        state = {"generator": generator_state(*address, 0, 0), "x": x.reshape(count, -1)}
        multiclass.Refresh(self.cells, self.law).run(state, _BURN_IN)
        return x.reshape(count, -1)


class _Refreshing(Engine):
    def _schedule(self, traffic: Traffic) -> None:
        self.refresh = partial(multiclass.Refresh, traffic.cells, traffic.law)
        cost = traffic.refresh_seconds
        moving = max(_MOVING * cost, _LEAST_INTERVAL / self.chains - cost)
        self.interval = self.units(moving / self.seconds)
        self.least_spacing = self.interval / _MOST_SNAPSHOTS
        self.runs = math.ceil(CHUNK_SECONDS / (self.chains * (moving + cost)))

    @abc.abstractmethod
    def _runner(self, state: ChainState, listing: Listing | None) -> Callable[[float], float]:
        """A function that advances the state by at most so many units, and returns how many."""

    def advance(
        self, state: ChainState, left: float, listing: Listing | None, trail: Floats, spacing: float
    ) -> tuple[float, int]:
        refresh, run = self.refresh(), self._runner(state, listing)
        remaining, taken = left, 0
        fresh, due = state.get("fresh", 0.0), state["due"] if trail.shape[1] else math.inf
        for _ in range(self.runs):
            if fresh <= 0:
                refresh.run(state, 1)
                fresh = self.interval
            covered = run(min(remaining, fresh, due))
            remaining, fresh, due = remaining - covered, fresh - covered, due - covered
            if due <= 0:
                trail[:, taken], taken, due = state["x"], taken + 1, spacing
            if remaining <= 0 or 0 < trail.shape[1] == taken:
                break
        state["fresh"], state["due"] = fresh, due if trail.shape[1] else 0.0
        return left - remaining, taken


class SharedStations(_Refreshing, EventEngine):
    """One chain, from event to event."""

    def __init__(self, traffic: Traffic) -> None:
        kernel = partial(events.SharedStations, traffic.cells, traffic.rates)
        super().__init__(kernel, traffic.event_rate * (_EVENT + len(traffic.jobs) * _CLASS))
        self._schedule(traffic)

    def _runner(self, state: ChainState, listing: Listing | None) -> Callable[[float], float]:
        none = np.empty((1, 0, state["x"].shape[1]))
        return lambda time: EventEngine.advance(self, state, time, listing, none, 1)[0]


class Exchanges(_Refreshing):
    """Sixteen chains in lockstep, which count time in sweeps over the pairs of stations."""

    chains = LANES
    counts_states = False

    def __init__(self, traffic: Traffic, sweep: "multiclass.Sweep", pace: float) -> None:
        self.sweep, self.pace = sweep, pace
        self.seconds = pace * len(sweep["order"]) * (_TICK + _TICK_CLASS * len(traffic.jobs))
        # A job that comes back to its own station changes nothing, so it counts by its chance.
        visits = np.column_stack([traffic.visits, sweep["outside"]]) / traffic.moves[:, np.newaxis]
        self.events_per_move = 1 / (visits * (1 - visits)).sum(axis=1)
        self._schedule(traffic)

    def units(self, time: float) -> float:
        return math.ceil(time * self.pace)

    def _runner(self, state: ChainState, listing: Listing | None) -> Callable[[float], float]:
        def run(units: float) -> float:
            moved = np.zeros((LANES, len(self.events_per_move)))
            multiclass.exchanges(self.sweep, state, math.ceil(units), moved)
            moved *= self.events_per_move
            state["sums"][:, HITS, :: state["x"].shape[1] // moved.shape[1]] += moved * self.pace
            state["events"] += float(moved.sum())
            return math.ceil(units)

        return run


def exchanges(traffic: Traffic) -> Exchanges | None:
    """For a network without class switching, in which every class has somewhere to go."""
    classes, stations = traffic.jobs.shape
    inflow = traffic.classes.inflow
    large = traffic.jobs.sum() > _MOST_JOBS or classes * stations**2 > 2 * _MOST_CHANCES
    if large or not np.array_equal(traffic.classes.chain, np.arange(classes)):
        return None
    onward = np.column_stack([traffic.visits, inflow > 0]) / traffic.moves[:, np.newaxis]
    if ((onward > 0).sum(axis=1) < 2).any():
        return None
    # Servers that are all but never needed would only add idle ticks.
    needed = np.ceil([load + poisson_reach(load) for load in traffic.tilt.load])
    servers = np.minimum(traffic.classes.demands.servers, np.minimum(needed, traffic.classes.most))
    servers = np.append(servers, np.count_nonzero(inflow))
    rate = np.column_stack([traffic.finishing * traffic.rates, inflow]) * servers
    here, there = np.triu_indices(stations + 1, 1)
    flows = np.stack([rate[:, here] * onward[:, there], rate[:, there] * onward[:, here]]).T
    bound = flows.max(axis=1).sum(axis=1)
    here, there, flows, bound = (part[bound > 0] for part in (here, there, flows, bound))
    ticks = max(min(_TURNS * len(bound), max(_AMPLE_TICKS, len(bound))), _LEAST_TICKS)
    pace = math.fsum(bound) / ticks
    turns = np.floor(bound / pace * (1 + 1e-6)).astype(np.int64) + 1
    chances = np.round(flows * (2.0**31 / pace / turns)[:, np.newaxis, np.newaxis])
    if (chances[flows > 0] < _LEAST_CHANCE).any():
        return None
    pair = np.repeat(np.arange(len(turns)), turns)
    turn = np.arange(len(pair)) - np.repeat(np.cumsum(turns) - turns, turns)
    phase = numpy_generator(0).random(len(turns))  # spreads each pair's turns over the sweep
    order = pair[np.argsort((turn + phase[pair]) / turns[pair], kind="stable")]
    columns = [here, there, there + (there == stations), servers[here], servers[there]]
    pairs = np.column_stack([*columns, chances.reshape(len(turns), -1)])
    sweep: multiclass.Sweep = {
        "pairs": np.ascontiguousarray(pairs, np.int32),
        "order": order.astype(np.int32),
        "outside": (inflow > 0).astype(np.int32),
    }
    return Exchanges(traffic, sweep, pace)
