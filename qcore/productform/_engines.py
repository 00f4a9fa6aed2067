"""Picks the kernel that suits a model, and gives every kernel the same face.

A replica's state holds its `generator`, the chains' states `x` (a row a chain), `sums` (chain, row,
entry), `visits` (chain, listed state) and `events`. The choice of kernel rests on rough costs that
are the same on every machine, so it never changes a seed's answer.
"""

import abc
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qcore._kernels.common import draws
from qcore._kernels.productform import events
from qcore._kernels.productform import lockstep as lanes
from qcore._types import Floats, State, Words
from qcore.productform._census import Census
from qcore.productform._general import ProductForm
from qcore.productform._loss import ErlangLoss, Loss
from qcore.productform._network import Network
from qcore.productform._stations import ClosedNetwork, Stations

# The rows of `sums`. HITS / TRIALS is blocking, a station's busy servers, or how fast a general
# entry falls.
AREA, SQUARE, HITS, TRIALS = range(4)
LANES = 16
_RANGE = 2.0**31  # of a tick's draw
_NONE = np.zeros(0)


class Engine(abc.ABC):
    """It counts time in units of which `pace` make one of the model's."""

    chains = 1
    pace = 1.0
    seconds: float  # the rough cost of one unit of the model's time, on one chain

    def units(self, time: float) -> float:
        return time

    @abc.abstractmethod
    def advance(
        self, state: State, left: float, census: Census | None, trail: Floats, spacing: float
    ) -> tuple[float, int]:
        """One chunk of at most `left` units: the units covered, and the rows of `trail` filled."""


class Single(Engine):
    """One chain, from event to event."""

    def __init__(self, kernel: Callable[..., events.Chain], seconds: float) -> None:
        self.kernel, self.seconds = kernel, seconds

    def chain(self, state: State, census: Census | None) -> events.Chain:
        chain = self.kernel(state["generator"], state["x"][0])
        if census is not None:
            chain.count_states(state["visits"][0], *census.hashed)
        return chain

    def advance(
        self, state: State, left: float, census: Census | None, trail: Floats, spacing: float
    ) -> tuple[float, int]:
        chain = self.chain(state, census)
        covered, taken = chain.run(left, trail[0], state["due"], spacing)
        state["due"] = max(state["due"] + taken * spacing - covered, 0.0)
        state["sums"][0] += chain.sums
        state["events"] += chain.events
        return covered, taken


class _Listed(Single):
    def chain(self, state: State, census: Census | None) -> events.Chain:
        return self.kernel(state["generator"], state["x"][0], visits=state["visits"][0])


class _Lanes(Engine):
    """Sixteen uniformised chains, which count time in ticks."""

    chains = LANES

    def __init__(self, kernel: Callable[[], lanes.Lanes], pace: float, tick: float) -> None:
        self.kernel, self.pace, self.seconds = kernel, pace, pace * tick
        self.chunk = int(0.02 / tick / LANES)

    def units(self, time: float) -> float:
        return math.ceil(time * self.pace)

    def advance(
        self, state: State, left: float, census: Census | None, trail: Floats, spacing: float
    ) -> tuple[float, int]:
        ticks, taken = int(min(left, self.chunk)), 0
        if trail.shape[1]:  # end on a snapshot, so that the next chunk keeps the beat
            taken = min(trail.shape[1], ticks // int(spacing))
            ticks = taken * int(spacing) or ticks
        index = census.dense if census else None
        radix, ranks = index or (np.zeros(0, np.int32),) * 2
        visits = state["visits"] if index else np.zeros((LANES, 0))
        state["events"] += self.kernel().run(
            state["generator"], state["x"], state["sums"], ticks, radix, ranks, visits, trail,
            int(spacing),
        )  # fmt: skip
        state["sums"][:, TRIALS] += ticks
        return ticks, taken


def event_rate(model: Network) -> float:
    """Roughly how often the state changes."""
    if isinstance(model, Loss):
        return 2 * float((model._carried * model._service).sum())
    if isinstance(model, Stations):
        return float((model._alone[0] * model.rates).sum()) + model._inflow
    assert isinstance(model, ProductForm)
    first, rising = model._neighbours[0], model._metropolis[0]
    return float((model._law * rising[first[1:] - 1]).sum()) if len(rising) else 0.0


def retunable(model: Network) -> Single:
    """An engine whose kernel can change the rates by itself, and that no rates can stall."""
    rate = event_rate(model)
    if isinstance(model, Loss):
        links = model._links
        scale = _NONE if isinstance(model, ErlangLoss) else model._service
        tables = (links.routes, *links.users, model._arrival, model._service, scale)
        return Single(partial(_build, events.OpenClasses, tables), rate * 60e-9)
    if isinstance(model, Stations):
        moves = model._moves
        rows = np.split(moves.data, moves.indptr[1:-1])
        rising = np.concatenate([np.cumsum(row) for row in rows])
        routes = (moves.indptr.astype(np.int64), moves.indices.astype(np.int64), rising)
        kernel = partial(
            _build, events.Stations, (*routes, model.servers, model.rates, model._inflow)
        )
        return Single(kernel, rate * 50e-9)
    assert isinstance(model, ProductForm)
    listed = (model.A, model.b, *model._neighbours, *model._metropolis)
    return _Listed(partial(_build, events.Listed, listed), rate * 25e-9)


def _build(kind: Any, tables: tuple[Any, ...], generator: Words, x: Floats, **more: Any) -> Any:
    return kind(generator, x, *tables, **more)


def fastest(model: Network, length: float, chains: int, census: Census | None) -> Engine:
    """The cheapest engine for so many chains, each of the given length."""
    options: list[Engine | None] = []
    if isinstance(model, Loss):
        options.append(_live_calls(model))
    bounded = np.isfinite(model._range[1]).all()
    if chains % LANES == 0 and (census is None or (bounded and not isinstance(model, ProductForm))):
        ticking = _call_lanes(model) if isinstance(model, Loss) else _job_lanes(model)
        if ticking and 32 <= length * ticking.pace < 2**52 and (census is None or census.dense):
            options.append(ticking)
    best = min(filter(None, options), key=lambda engine: engine.seconds, default=None)
    return best if best and best.seconds < event_rate(model) * 100e-9 else retunable(model)


def _live_calls(model: Loss) -> Engine | None:
    arrival, service = model._arrival, model._service
    calls, quickest = float(model._carried.sum()), float(service.max())
    if not 0 < calls < 3e6:
        return None
    # Probes give a class that is seldom offered a fair number of trials all the same.
    weights = np.concatenate([arrival, np.maximum(arrival.mean() / 16 - arrival, 0)])
    weights = np.trim_zeros(weights, "b")
    cells = draws.alias_table(np.arange(len(weights), dtype=np.float64), weights).ravel()
    offered = float(weights.sum())
    keep = service / quickest if service.min() < quickest else _NONE
    stages, counts = model._links.stages
    cost = 6 * float((counts * arrival).sum() / arrival.sum())
    tables = (model._links.routes, stages, cells, offered, keep, quickest, int(cost))
    seconds = (offered + max(calls, 1) * quickest) * 25e-9  # it ticks in an empty system too
    return Single(partial(_build, events.LiveCalls, tables), seconds)


def _call_lanes(model: Loss) -> Engine | None:
    links = model._links
    if links.size > 32 or links.most.max() > 4000 or links.packed is None:
        return None
    service = model._service * (links.most > 0)
    total = float(model._arrival.sum()) + min(_most_departures(model), (links.most * service).sum())
    if total == 0:
        return None
    scale = (_RANGE - 2 - (links.most + 1).sum()) / total  # with room for rounding up
    if (service[service > 0] * scale < 256).any():
        return None
    kernel = partial(lanes.Calls, model._arrival * scale, service * scale, *links.packed)
    return _Lanes(kernel, _RANGE / scale, (0.5 + 0.7 * links.size) * 1e-9)


def _most_departures(model: Loss) -> float:
    """A bound on the total rate at which calls end: link prices that cover each class's rate."""
    links = model._links
    prices = np.zeros(len(links.capacity))
    for k in np.argsort(np.diff(links.first), kind="stable"):
        hops = slice(links.first[k], links.first[k + 1])
        link, need = links.link[hops], links.need[hops]
        short = model._service[k] - (prices[link] * need).sum()
        if short > 0 and links.most[k]:
            tightest = np.argmin(links.capacity[link] / need)
            prices[link[tightest]] += short / need[tightest]
    return float((prices * links.capacity).sum())


def _job_lanes(model: Network) -> Engine | None:
    if not isinstance(model, Stations) or len(model.rates) > 32 or not 0 < model._moves.nnz <= 64:
        return None
    load, servers = model._alone
    closed = isinstance(model, ClosedNetwork)
    jobs = model._range[1].max() if closed else load.max()
    if not 0 < jobs <= 10**6 or (not closed and (load / servers).max() > 0.9999):
        return None  # 32 bits might not hold the sums
    # Servers that are needed less than 1e-24 of the time would only add idle ticks.
    needed = [max(queue.quantile(np.array([1e-24]))[0], 1) for queue in model._queues]
    servers = np.minimum(np.minimum(servers, needed), model._range[1])
    moves = model._moves.tocoo()
    rate = np.append(model.rates, model._inflow)[moves.row] * moves.data
    most = np.append(servers, 1)[moves.row]
    scale = (_RANGE - 2 - most.sum()) / (rate * most).sum()
    if (model.rates * scale < 256).any():
        return None
    counts, source, target = (array.astype(np.int32) for array in (servers, moves.row, moves.col))
    kernel = partial(lanes.Jobs, counts, source, target, rate * scale)
    return _Lanes(kernel, _RANGE / scale, (0.5 + 0.3 * len(servers) + 0.4 * moves.nnz) * 1e-9)
