"""The best split, by making the servers' marginal drop rates equal.

The drop rate is a sum of convex functions, one for each server's weight. A stage gives the lanes a
grid of weights in a window round the present one, so that a single run measures each server's
marginal drop rate and its slope. A Newton step within the window follows. The window then shrinks
until the slope across it is only a few times the noise. At a kink it never is: there the
measured curve replaces its line, and the window closes on the kink. The last stages take most of
the budget, and their Newton points are averaged. Nothing here has a unit.
"""

import math

import numpy as np

from qcore._kernels.routing import slots as kernel
from qcore._stats.seeds import numpy_generator
from qcore._types import Bools, Floats, State
from qcore.routing._lanes import LANES, for_all_lanes
from qcore.routing._memory import diffusion, outlook
from qcore.routing._policies import ConstantSplit, RandomSplit, Split
from qcore.routing._probe import Search
from qcore.routing._system import System

_GRID = (2 * np.arange(LANES) + 1) / LANES - 1
_APPROACH, _AVERAGED = 24, 8  # stages
_APPROACH_SHARE = 0.2
_FORGETTING = 0.7
_SIGNAL = 4  # the rise over half a window, in standard errors


def _lengths(slots: int) -> tuple[list[int], list[int]]:
    """Slots a lane, for the stages of the approach and for the averaged ones."""
    growing = 1.12 ** np.arange(_APPROACH)
    approach = [n for n in (growing * (_APPROACH_SHARE * slots / growing.sum())).astype(int) if n]
    stages = min(_AVERAGED, slots - sum(approach))
    return list(map(int, approach)), [int(slots - sum(approach)) // max(stages, 1)] * stages


def best_split(
    search: Search, kind: type[Split], start: Floats, slots: int, *, record: bool
) -> Split:
    """Moves weight between the servers that fail. `record` puts the steps in the history."""
    free = search.system.failure > 0
    system, weights, total = search.system, start.copy(), float(start[free].sum())
    variants = 1 if kind is ConstantSplit else 2
    # Stages that see only part of a trace can mislead. Then the start gets a last word.
    contest = slots // (10 * LANES) if slots < 10 * LANES * len(system._trace) else 0
    approach, averaged = _lengths((slots // LANES - 2 * contest) // variants)
    radius = np.where(free, (weights + total / free.sum()) / 2, 0)
    state, last_grid = search.empty_queues(variants), None
    pooled, evidence = np.zeros(len(start)), np.zeros(len(start))
    lengths, last_edge = approach + averaged, np.zeros(len(start))
    for stage, length in enumerate(lengths):
        low, high = np.maximum(weights - radius, 0), np.minimum(weights + radius, 1)
        middle, half = (low + high) / 2, np.maximum((high - low) / 2, 1e-300)
        grid = middle[:, None] + half[:, None] * _GRID
        memory = outlook(system, kind(weights)).memory
        if kind is ConstantSplit:
            state, drops, marginal = _pathwise(search, grid, last_grid, state, length, memory)
        else:
            state, drops, marginal = _coupled(search, grid, half, state, length, memory)
        last_grid = grid

        level = marginal.mean(axis=1)
        rise = (marginal * _GRID).sum(axis=1) / (_GRID**2).sum()
        # From second differences, so that neither the slope nor a kink passes for noise.
        bends = abs(np.diff(marginal, 2, axis=1))
        floor = 1e-9 * abs(level) + 1e-40  # so that a flat, exact line keeps its window
        noise = np.maximum(np.sqrt((bends**2).mean(axis=1) / (6 * LANES)), floor)
        misfit = (marginal - rise[:, None] * _GRID).std(axis=1)
        kinked = (rise > 6 * noise) & (misfit > 3 * np.median(bends, axis=1))
        # Earlier stages lend their slope for as long as the new one agrees with it.
        keep = _FORGETTING * (abs(rise - pooled / np.maximum(evidence, 1e-300) * half) < 5 * noise)
        pooled, evidence = keep * pooled + length * rise * half, keep * evidence + length * half**2
        rise = pooled / np.maximum(evidence, 1e-300) * half
        slope = np.maximum(rise, 2 * noise)
        curve = np.where(kinked[:, None], marginal, level[:, None] + slope[:, None] * _GRID)
        cell = np.where(kinked, floor, 2 * slope / LANES)

        newton = weights.copy()
        newton[free] = _equalize(curve[free], cell[free], low[free], high[free], total)
        edge = np.sign(newton - weights) * (abs(newton - weights) >= 0.99 * radius)
        weights += (newton - weights) / max(stage - len(approach) + 1, 1)
        following = lengths[min(stage + 1, len(lengths) - 1)]
        wanted = _SIGNAL * noise * math.sqrt(length / following) / np.maximum(rise, floor)
        radius *= np.where(edge, np.where(edge == last_edge, 2, 1), np.clip(wanted, 0.5, 1.3))
        last_edge = edge
        radius = np.where(free, np.clip(radius, 1e-9, total), 0)
        if record:
            search.step(kind(weights), drops)
        if search.stopped:
            return kind(weights)
    if contest:
        settings = np.array([for_all_lanes(kind(w)._settings(len(w))) for w in (start, weights)])
        before = {**state, "queue": np.repeat(state["queue"][:1], 2, axis=0)}
        means = search.probe(kind._mode, settings, before, contest, memory)["means"]
        first, last = (
            _drop_rate(system, w[:, None], backlog, served, contest)
            for w, (backlog, served, _) in zip((start, weights), means, strict=True)
        )
        if first < last:
            return kind(start)
    return kind(weights)


def _hidden(system: System, grid: Floats, length: int) -> Bools:
    """Overloaded servers that seldom fail, whose drops a short stage would not see.

    They drop whatever they don't serve, and that shows at once.
    """
    overloaded = grid * system._rate > system._service_rate[:, None]
    return overloaded & (system.failure[:, None] * length < 30)


def _drop_rate(
    system: System, grid: Floats, backlog: Floats, served: Floats | None, length: int
) -> float:
    p, routed = system.failure[:, None], grid * system._rate
    drops = p * (backlog + routed)
    if served is not None:
        drops = np.where(_hidden(system, grid, length), routed - (1 - p) * served, drops)
    return float(drops.mean(axis=1).sum())


def _settle(
    system: System,
    kind: type[Split],
    grid: Floats,
    queue: Floats,
    length: int,
    address: tuple[int, int],
) -> Floats:
    """Queues too slow to follow their weight within a stage restart from the diffusion's law.

    There, a backlog's derivative is the mean arrivals times the backlog's expected age.
    """
    if len(system._trace):
        return queue
    memory, mean, speed = diffusion(system, kind, grid)
    slow = (memory > length / 4) & (memory > 4) & (system.failure > 0)[:, None]
    if not slow.any():
        return queue
    # Evenly spread quantiles, in an order that is unrelated to the grid's.
    order = (np.arange(LANES) * 39 + numpy_generator(*address).integers(LANES)) % LANES
    backlog = mean * -np.log((order + 0.5) / LANES)
    return np.where(slow, [backlog, backlog * system._rate / np.maximum(speed, 1e-300)], queue)


def _pathwise(
    search: Search, grid: Floats, last: Floats | None, state: State, length: int, memory: float
) -> tuple[State, float, Floats]:
    """The marginal drop rates over the mean arrivals, from the backlog's derivative."""
    system, queue = search.system, state["queue"][0].copy()
    if last is not None:  # move each backlog to where the new weight would have taken it
        queue[0] = np.maximum(queue[0] + queue[1] * (grid - last), 0)
        queue[1] *= queue[0] > 0
    state = {
        **state,
        "queue": [_settle(system, ConstantSplit, grid, queue, length, search.address())],
    }
    state = search.probe(kernel.GRADIENT, grid[None, None], state, length, memory)
    held, served, backlog = state["means"][0]
    p = system.failure[:, None]
    marginal = np.where(_hidden(system, grid, length), system._rate - (1 - p) * served, p * held)
    return state, _drop_rate(system, grid, backlog, None, length), marginal / system._rate


def _coupled(
    search: Search, grid: Floats, half: Floats, state: State, length: int, memory: float
) -> tuple[State, float, Floats]:
    """The same for a random split, from two runs that differ only in a few choices of server."""
    system, reach = search.system, np.maximum(half / 2, 1e-4)[:, None]
    ends = np.clip([grid - reach, grid + reach], 0, 1)
    variants = np.stack([np.zeros_like(ends), ends], axis=1)
    address = search.address()
    queues = [
        _settle(system, RandomSplit, end, queue, length, address)
        for end, queue in zip(ends, state["queue"], strict=True)
    ]
    state = search.probe(kernel.RANDOM, variants, {**state, "queue": queues}, length, memory)
    less, more = state["means"]
    p, change = system.failure[:, None], (more - less) / ((ends[1] - ends[0]) * system._rate)
    hidden = _hidden(system, ends[1], length)
    marginal = np.where(hidden, 1 - (1 - p) * change[1], p * (1 + change[0]))
    backlog, served, _ = (less + more) / 2
    return state, _drop_rate(system, grid, backlog, served, length), marginal


def _equalize(curve: Floats, cell: Floats, low: Floats, high: Floats, total: float) -> Floats:
    """Weights in their windows that sum to `total`, where all curves have one height.

    A server takes the share of its window in which its curve is below that height. Each point of
    the curve stands for a ramp that rises by `cell`.
    """
    feet = curve - cell[:, None] / 2

    def weights(height: float) -> Floats:
        below: Floats = np.clip((height - feet) / cell[:, None], 0, 1).mean(axis=1)
        return low + (high - low) * below

    heights = np.sort([feet, feet + cell[:, None]], axis=None)
    below, above, first, last = low, high, -1, len(heights)
    while last - first > 1:  # between two neighbouring heights, the weights are linear
        between = (first + last) // 2
        if (trial := weights(heights[between])).sum() <= total:
            below, first = trial, between
        else:
            above, last = trial, between
    gap = above.sum() - below.sum()
    return below + (above - below) * (np.clip((total - below.sum()) / gap, 0, 1) if gap else 0)
