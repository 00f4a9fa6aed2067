"""The best split, by making the servers' marginal drop rates equal.

The drop rate is a sum of convex functions, one for each server's weight. A stage gives the lanes a
grid of weights in a window round the present one, so that a single run measures each server's
marginal drop rate and its slope. A Newton step within the window follows. The window then shrinks
until the slope across it is only a few times the noise. At a kink it never is, and the window
closes on the kink. The last stages take most of the budget, and their Newton points are averaged.
Nothing here has a unit.
"""

import math

import numpy as np

from qcore._kernels import routing as kernel
from qcore._types import Floats, State
from qcore.routing._lanes import LANES
from qcore.routing._memory import outlook
from qcore.routing._policies import ConstantSplit, Split
from qcore.routing._probe import Search
from qcore.routing._system import System

_GRID = (2 * np.arange(LANES) + 1) / LANES - 1
_APPROACH, _AVERAGED = 24, 8  # stages
_APPROACH_SHARE = 0.2
_SIGNAL = 8  # the rise over half a window, in standard errors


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
    approach, averaged = _lengths(slots // (LANES * variants))
    radius = np.where(free, (weights + total / free.sum()) / 2, 0)
    state, last_grid = search.empty_queues(variants), None
    pooled, evidence = np.zeros(len(start)), np.zeros(len(start))
    lengths = approach + averaged
    for stage, length in enumerate(lengths):
        low, high = np.maximum(weights - radius, 0), np.minimum(weights + radius, 1)
        middle, half = (low + high) / 2, np.maximum((high - low) / 2, 1e-300)
        grid = middle[:, None] + half[:, None] * _GRID * (-1) ** np.arange(len(start))[:, None]
        memory = outlook(system, kind(weights)).memory
        if kind is ConstantSplit:
            state, drops, marginal = _pathwise(search, grid, last_grid, state, length, memory)
        else:
            state, drops, marginal = _coupled(search, grid, half, state, length, memory)
        marginal[1::2], last_grid = marginal[1::2, ::-1].copy(), grid

        level = marginal.mean(axis=1)
        rise = (marginal * _GRID).sum(axis=1) / (_GRID**2).sum()
        # From second differences, so that neither the slope nor a kink passes for noise.
        noise = np.sqrt((np.diff(marginal, 2, axis=1) ** 2).mean(axis=1) / (6 * LANES))
        # Once the windows have settled, the slopes of successive stages are pooled.
        keep = stage > len(approach)
        pooled, evidence = keep * pooled + rise * half, keep * evidence + half * half
        rise = np.where(free, pooled / np.maximum(evidence, 1e-300) * half, 0)
        slope = np.maximum(np.maximum(rise, 2 * noise), 1e-12) / half

        newton = weights.copy()
        newton[free] = _equalize(
            *(part[free] for part in (middle, level, slope, low, high)), total=total
        )
        at_edge = abs(newton - weights) >= 0.999 * radius
        weights += (newton - weights) / max(stage - len(approach) + 1, 1)
        following = lengths[min(stage + 1, len(lengths) - 1)]
        wanted = _SIGNAL * noise * math.sqrt(length / following) / np.maximum(rise, 1e-300)
        radius *= np.where(at_edge, 1.7, np.clip(wanted, 0.5, 1.3))
        radius = np.where(free, np.clip(radius, 1e-9, total), 0)
        if record:
            search.step(kind(weights), drops)
        if search.stopped:
            break
    return kind(weights)


def _drop_rate(system: System, backlog: Floats, grid: Floats) -> float:
    return float((system.failure * (backlog + grid * system._rate).mean(axis=1)).sum())


def _pathwise(
    search: Search, grid: Floats, last: Floats | None, state: State, length: int, memory: float
) -> tuple[State, float, Floats]:
    """The marginal drop rates over the mean arrivals, from the backlog's derivative."""
    system, queue = search.system, state["queue"].copy()
    if last is not None:  # move each backlog to where the new weight would have taken it
        queue[0, 0] = np.maximum(queue[0, 0] + queue[0, 1] * (grid - last), 0)
        queue[0, 1] *= queue[0, 0] > 0
    state = search.probe(
        kernel.GRADIENT, grid[None, None], {**state, "queue": queue}, length, memory
    )
    held, served, backlog = state["means"][0]
    p = system.failure[:, None]
    # An overloaded server that seldom fails would look cheap in a short stage. One more unit is
    # dropped unless it is served, and that shows at once.
    hidden = (grid * system._rate > system._service_rate[:, None]) & (p * length < 30)
    marginal = np.where(hidden, system._rate - (1 - p) * served, p * held) / system._rate
    return state, _drop_rate(system, backlog, grid), marginal


def _coupled(
    search: Search, grid: Floats, half: Floats, state: State, length: int, memory: float
) -> tuple[State, float, Floats]:
    """The same for a random split, from two runs that differ only in a few choices of server."""
    system, reach = search.system, np.maximum(half / 2, 1e-4)[:, None]
    ends = np.clip([grid - reach, grid + reach], 0, 1)
    variants = np.stack([np.zeros_like(ends), ends], axis=1)
    state = search.probe(kernel.RANDOM, variants, state, length, memory)
    less, more = state["means"]
    p, change = system.failure[:, None], (more - less) / ((ends[1] - ends[0]) * system._rate)
    hidden = (ends[1] * system._rate > system._service_rate[:, None]) & (p * length < 30)
    marginal = np.where(hidden, 1 - (1 - p) * change[1], p * (1 + change[0]))
    return state, _drop_rate(system, (less[0] + more[0]) / 2, grid), marginal


def _equalize(
    middle: Floats, level: Floats, slope: Floats, low: Floats, high: Floats, *, total: float
) -> Floats:
    """Weights in their windows that sum to `total`, where the fitted lines have one height."""

    def weights(height: float) -> Floats:
        return np.clip(middle + (height - level) / slope, low, high)

    heights = np.sort([*(level + slope * (low - middle)), *(level + slope * (high - middle))])
    below, above, first, last = low, high, -1, len(heights)
    while last - first > 1:  # between two neighbouring heights, the weights are linear
        between = (first + last) // 2
        if (trial := weights(heights[between])).sum() <= total:
            below, first = trial, between
        else:
            above, last = trial, between
    gap = above.sum() - below.sum()
    return below + (above - below) * (np.clip((total - below.sum()) / gap, 0, 1) if gap else 0)
