"""Independent chains of one model as a job for the runner, and how many to use."""

import abc
import math
from typing import NamedTuple

import numpy as np

from qcore import _checks as check
from qcore._run.job import Job, Summary
from qcore._stats.seeds import generator_state
from qcore._types import Floats
from qcore.productform._engines import LANES, ChainState, Engine
from qcore.productform._listing import Listing
from qcore.productform._network import Network

_TRAIL = 1 << 18  # chosen: cells of snapshots in one chunk
_LEAST_TICKS = 32  # chosen: rounding a chain up to whole ticks then adds at most 3%
_MOST_TICKS = 2**52  # a float counts them exactly
_EVENT_SECONDS = 100e-9  # chosen: what an event may cost before the event engine is preferred
# The rest are chosen too.
_SHORT, _AMPLE = 16, 512  # warm-ups in a run, from which it has 16 and 32 chains
_THRIFT, _OVERLOADED_THRIFT = 5, 2  # a warm-up is at least sqrt(usual * length) over this
_SMALL_TABLE, _EVENTS_PER_STATE = 10**4, 1000  # when tables of frequencies cost next to nothing
_LONG_RUN = 1e7  # events, from which a run is cut up for workers
_REPLICAS = (0.05, 16), (2, 1024)  # seconds that a replica should take, and the most of that size
_WARM_UPS = 2000  # that a chain's length must hold before it is cut up further
_PRODUCTS_PER_EVENT = 150  # multiplications of a snapshot's outer product that cost as much
_MOST_APART, _LEAST_SNAPSHOTS = 64, 16  # events between snapshots; snapshots of a chain


class Plan(NamedTuple):
    """Each of `chains` chains warms up for `warm_up`, and is then measured for `length`."""

    chains: int
    length: float
    warm_up: float


def check_horizon(model: Network, time: object) -> float:
    time = check.number(time, "time", low=1e-100, high=1e100, positive=True)
    if time * model._event_rate > check.MAX_BUDGET:
        raise ValueError(f"time={time:g} would take over {check.MAX_BUDGET:g} events: lower it")
    return time


def fastest(model: Network, length: float, chains: int, listing: Listing | None) -> Engine:
    """The cheapest engine for so many chains, each of the given length."""
    options = [model._uniformized_engine()]
    if chains % LANES == 0 and (listing is None or np.isfinite(model._range[1]).all()):
        ticking = model._lockstep_engine()
        suits = ticking and _LEAST_TICKS <= length * ticking.pace < _MOST_TICKS
        if suits and (listing is None or (listing.dense and ticking and ticking.counts_states)):
            options.append(ticking)
    best = min(filter(None, options), key=lambda engine: engine.seconds, default=None)
    worthwhile = best and best.seconds < model._event_rate * _EVENT_SECONDS
    return best if best and worthwhile else model._event_engine()


def plan(model: Network, time: float, listing: Listing | None) -> Plan:
    """Few chains for a short run, so that each can warm up; many for a long one, for a cluster."""
    chains = _least_chains(model, time, listing)
    if time * model._event_rate > _LONG_RUN:
        chains = max(chains, _chains_to_share(model, time, chains, listing))
    length, usual = time / chains, model._warm_up
    # A longer run can afford a longer warm-up.
    longer = math.sqrt(usual * length) / (_OVERLOADED_THRIFT if model._overloaded else _THRIFT)
    return Plan(chains, length, min(length, max(usual, longer)))


def _least_chains(model: Network, time: float, listing: Listing | None) -> int:
    if usual := model._warm_up:
        chains = 8 if time < _SHORT * usual else 16 if time < _AMPLE * usual else 32
    else:
        chains = 32 if listing else 64
    affordable = max(time * model._event_rate / _EVENTS_PER_STATE, _SMALL_TABLE)
    if listing and len(listing.states) > affordable:
        return min(chains, LANES)  # each has a table to clear and add up
    return chains


def _chains_to_share(model: Network, time: float, chains: int, listing: Listing | None) -> int:
    engine = fastest(model, time / chains, chains, listing)
    work = time * engine.seconds / (1 + (len(listing.states) if listing else 0) / _SMALL_TABLE)
    replicas = max(min(work / seconds, most) for seconds, most in _REPLICAS)
    most = time / (_WARM_UPS * model._warm_up) if model._warm_up else math.inf
    return int(min(replicas * engine.chains, most)) // 32 * 32


class Chains(Job[ChainState, Summary]):
    """A subclass says what a finished replica contributes.

    With `snapshots`, each chain looks at its state up to that many times, evenly spaced, for the
    covariance; with `blocked`, for the covariance of being blocked with the state as well.
    `starts` holds states to carry on from.
    """

    def __init__(
        self,
        model: Network,
        plan: Plan,
        address: tuple[int, ...],
        *,
        listing: Listing | None = None,
        snapshots: float = 0,
        blocked: bool = False,
        starts: Floats | None = None,
    ) -> None:
        self.model, self.plan, self.address = model, plan, address
        self.starts = model._first_states(plan.chains, *address) if starts is None else starts
        self.listing, self.snapshots, self.blocked = listing, snapshots, blocked
        self.engine = engine = fastest(model, plan.length, plan.chains, listing)
        self.replicas = plan.chains // engine.chains
        self.length = engine.units(plan.length)
        self.listed = model._walked is not None  # then the visits give the covariance
        self.spacing = 1.0
        if snapshots:
            size, rate = model._size, model._event_rate
            # So many events cost as much as a snapshot.
            apart = max(4, size, size * size / _PRODUCTS_PER_EVENT)
            if not blocked:  # occupancies change more slowly than blocking does
                apart = max(apart, min(rate * model._relaxation_time / 4, _MOST_APART))
            affordable = min(
                plan.length * rate / apart, self.length / (engine.least_spacing or 1e-100)
            )
            count = max(min(snapshots, affordable), _LEAST_SNAPSHOTS)
            self.spacing = engine.units(plan.length / count)

    def columns(self, values: Floats) -> Floats:
        """What the features' covariance is with, from states along the last axis."""
        return values

    def start(self, index: int) -> ChainState:
        chains, size = self.engine.chains, self.model._size
        generator = generator_state(*self.address, index)
        x = self.starts[(index * chains + np.arange(chains)) % len(self.starts)]
        listed = len(self.listing.states) if self.listing else 0
        if self.model._walked is not None:
            listed = len(self.model._walked)
        state: ChainState = {
            "generator": generator,
            "x": x,
            "warm_up": self.engine.units(self.plan.warm_up),
            "left": self.length,
            "sums": np.zeros((chains, 4, size)),
            "visits": np.zeros((chains, listed + 1)),
            "events": 0.0,
            "due": self.spacing / 2,
        }
        if self.engine.tallies:
            state["tally"] = np.zeros((chains, self.engine.tallies))
        if self.snapshots and not self.listed:
            features = size * (1 + self.blocked)
            state["origin"], state["taken"] = x.copy(), 0
            state["first"] = np.zeros((chains, features))
            state["second"] = np.zeros((chains, features, self.columns(x).shape[1]))
        return state

    def advance(self, state: ChainState) -> float:
        chains, size = self.engine.chains, self.model._size
        if state["warm_up"] > 0:
            scratch: ChainState = {**state, "sums": np.zeros_like(state["sums"])}
            trail = np.empty((chains, 0, size))
            state["warm_up"] -= self.engine.advance(scratch, state["warm_up"], None, trail, 1)[0]
            if state["warm_up"] > 0:
                return 0.0
        rows = min(_TRAIL // (chains * size), state["left"] / self.spacing) + 2
        trail = np.empty((chains, int(rows) if "origin" in state else 0, size))
        covered, taken = self.engine.advance(
            state, state["left"], self.listing, trail, self.spacing
        )
        if taken:
            self._add_snapshots(state, trail[:, :taken])
        state["left"] -= covered
        state["done"] = state["left"] <= 0
        return covered / self.length * self.plan.length * chains

    def _add_snapshots(self, state: ChainState, trail: Floats) -> None:
        # These are sums of small whole numbers, so no machine's BLAS rounds them.
        features = offsets = trail - state["origin"][:, np.newaxis]
        if self.blocked:
            marks = self.model._blocked(trail.reshape(-1, trail.shape[2]))
            features = np.concatenate([offsets, marks.reshape(trail.shape)], axis=2)
        state["taken"] += trail.shape[1]
        state["first"] += np.ones(trail.shape[1]) @ features
        state["second"] += features.transpose(0, 2, 1) @ self.columns(offsets)

    def spread(self, state: ChainState) -> tuple[Floats, Floats]:
        """Each chain's mean features, and their covariance with its state about its own means."""
        size = self.model._size
        if (states := self.model._walked) is not None:
            shares = state["visits"][0, :-1] / self.length
            mean = np.einsum("s,sk->k", shares, states)
            offsets = states - mean
            return mean[None], np.einsum("s,sj,sk->jk", shares, offsets, offsets)[None]
        means = state["first"] / state["taken"]
        columns = self.columns(means[:, :size])
        within = state["second"] / state["taken"] - means[:, :, None] * columns[:, None]
        means[:, :size] += state["origin"]
        return means, within

    @abc.abstractmethod
    def summary(self, state: ChainState) -> Summary: ...
