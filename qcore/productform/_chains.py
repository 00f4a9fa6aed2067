"""Independent chains of one model as a job for the runner, and how many to use."""

import abc
import math
from typing import NamedTuple

import numpy as np

from qcore import _checks as check
from qcore._kernels.productform import events as productform_events
from qcore._run.job import Job
from qcore._stats.seeds import generator_state, numpy_generator
from qcore._types import Floats, State
from qcore.productform import _engines
from qcore.productform._census import Census
from qcore.productform._general import ProductForm
from qcore.productform._loss import Loss
from qcore.productform._network import Network
from qcore.productform._stations import Stations

_TRAIL = 1 << 18  # cells of snapshots in one chunk


class Plan(NamedTuple):
    """Each of `chains` chains warms up for `warm_up`, and is then measured for `length`."""

    chains: int
    length: float
    warm_up: float


def check_horizon(model: Network, time: object) -> float:
    time = check.number(time, "time", low=1e-100, high=1e100, positive=True)
    if time * _engines.event_rate(model) > check.MAX_BUDGET:
        raise ValueError(f"time={time:g} would take over {check.MAX_BUDGET:g} events: lower it")
    return time


def usual_warm_up(model: Network) -> float:
    """What a chain needs unless it mixes slowly. Only loss models start out of equilibrium."""
    if not isinstance(model, Loss) or not model._carried.any():
        return 0.0
    # In a large system, the start lies more standard deviations from the mean.
    return model._memory * (6 + int(model._carried.max()).bit_length() / 3)


def plan(model: Network, time: float, census: Census | None) -> Plan:
    """Few chains for a short run, so that each can warm up; many for a long one, for a cluster."""
    usual = usual_warm_up(model)
    if usual:
        chains = 8 if time < 16 * usual else 16 if time < 512 * usual else 32
    else:
        chains = 32 if census else 64
    if census and len(census.states) > max(time * _engines.event_rate(model) / 1000, 10**4):
        chains = min(chains, 16)  # each has a table to clear and add up
    if time * _engines.event_rate(model) > 1e7:
        engine = _engines.fastest(model, time / chains, chains, census)
        work = time * engine.seconds / (1 + (len(census.states) if census else 0) / 1e4)
        replicas = max(min(work / 0.05, 16), min(work / 2, 1024))
        most = time / (2000 * usual) if usual else math.inf
        chains = max(chains, int(min(replicas * engine.chains, most)) // 32 * 32)
    length = time / chains
    # A longer run can afford a longer warm-up. Models mix slowly only under overload.
    crowded = isinstance(model, Loss) and model._carried.sum() < 0.7 * model._load.sum()
    warm_up = max(usual, math.sqrt(usual * length) / (2 if crowded else 5))
    return Plan(chains, length, min(length, warm_up))


def first_states(model: Network, count: int, *address: int) -> Floats:
    """From the stationary law where that is easy, and otherwise scattered widely about it."""
    if isinstance(model, Loss):
        x, generator = np.zeros((count, model._links.size)), generator_state(*address, 0)
        for row in x:
            productform_events.Links(generator, row, *model._links.routes).scatter(model._load)
        return x
    rng = numpy_generator(*address)
    if isinstance(model, Stations):
        return model._draw(rng, count)
    assert isinstance(model, ProductForm)
    rising = np.cumsum(model._law)
    return np.asarray(np.searchsorted(rising, rng.random((count, 1)) * rising[-1]), np.float64)


class Chains(Job[State, State]):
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
        census: Census | None = None,
        snapshots: float = 0,
        blocked: bool = False,
        starts: Floats | None = None,
    ) -> None:
        self.model, self.plan, self.address, self.starts = model, plan, address, starts
        if starts is None and not isinstance(model, Loss):  # these cost no more than a single one
            self.starts = first_states(model, plan.chains, *address)
        self.census, self.snapshots, self.blocked = census, snapshots, blocked
        self.engine = engine = _engines.fastest(model, plan.length, plan.chains, census)
        self.replicas = plan.chains // engine.chains
        self.length = engine.units(plan.length)
        self.listed = isinstance(model, ProductForm)  # then the visits give the covariance
        self.spacing = 1.0
        if snapshots:
            size = len(model.rates)
            events = max(4, size, size * size / 150)  # that cost about as much as a snapshot
            rate = _engines.event_rate(model)
            if not blocked:  # occupancies change more slowly than blocking does
                events = max(events, min(rate * model._memory / 4, 64))
            affordable = plan.length * rate / events
            self.spacing = engine.units(plan.length / max(min(snapshots, affordable), 16))

    def start(self, index: int) -> State:
        chains, size = self.engine.chains, len(self.model.rates)
        generator = generator_state(*self.address, index)
        if self.starts is None:
            x = first_states(self.model, chains, *self.address, index)
        else:
            x = self.starts[(index * chains + np.arange(chains)) % len(self.starts)]
        listed = len(self.census.states) if self.census else 0
        if isinstance(self.model, ProductForm):
            listed = len(self.model.A)
        state = {
            "generator": generator,
            "x": x,
            "warm_up": self.engine.units(self.plan.warm_up),
            "left": self.length,
            "sums": np.zeros((chains, 4, size)),
            "visits": np.zeros((chains, listed + 1)),
            "events": 0.0,
            "due": self.spacing / 2,
        }
        if self.snapshots and not self.listed:
            features = size * (1 + self.blocked)
            state.update(origin=x.copy(), taken=0, first=np.zeros((chains, features)))
            state.update(second=np.zeros((chains, features, size)))
        return state

    def advance(self, state: State) -> float:
        chains, size = self.engine.chains, len(self.model.rates)
        if state["warm_up"] > 0:
            scratch = {**state, "sums": np.zeros_like(state["sums"])}
            trail = np.empty((chains, 0, size))
            state["warm_up"] -= self.engine.advance(scratch, state["warm_up"], None, trail, 1)[0]
            if state["warm_up"] > 0:
                return 0.0
        rows = min(_TRAIL // (chains * size), state["left"] / self.spacing) + 2
        trail = np.empty((chains, int(rows) if "origin" in state else 0, size))
        covered, taken = self.engine.advance(state, state["left"], self.census, trail, self.spacing)
        if taken:
            self._add_snapshots(state, trail[:, :taken])
        state["left"] -= covered
        state["done"] = state["left"] <= 0
        return covered / self.length * self.plan.length * chains

    def _add_snapshots(self, state: State, trail: Floats) -> None:
        # These are sums of small whole numbers, so no machine's BLAS rounds them.
        features = offsets = trail - state["origin"][:, np.newaxis]
        if self.blocked:
            assert isinstance(self.model, Loss)
            marks = self.model._links.blocked(trail.reshape(-1, trail.shape[2]))
            features = np.concatenate([offsets, marks.reshape(trail.shape)], axis=2)
        state["taken"] += trail.shape[1]
        state["first"] += np.ones(trail.shape[1]) @ features
        state["second"] += features.transpose(0, 2, 1) @ offsets

    def spread(self, state: State) -> tuple[Floats, Floats]:
        """Each chain's mean features, and their covariance with its state about its own means."""
        size = len(self.model.rates)
        if isinstance(self.model, ProductForm):
            shares = state["visits"][0, :-1] / self.length
            mean = np.einsum("s,sk->k", shares, self.model.A)
            offsets = self.model.A - mean
            return mean[None], np.einsum("s,sj,sk->jk", shares, offsets, offsets)[None]
        means = state["first"] / state["taken"]
        within = state["second"] / state["taken"] - means[:, :, None] * means[:, None, :size]
        means[:, :size] += state["origin"]
        return means, within

    @abc.abstractmethod
    def summary(self, state: State) -> State: ...
