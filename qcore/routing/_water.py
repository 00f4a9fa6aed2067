"""Tuning water-filling: one step of policy improvement on a split, then gradient steps.

A stage runs two copies of every lane on common random numbers, with the lane's own random change to
the settings added in one and subtracted in the other. That gives a slope in 64 directions at once,
whatever the number of servers.
"""

import math

import numpy as np
from scipy.special import logsumexp

from qcore._kernels.routing import slots as kernel
from qcore._stats.laws import Law
from qcore._stats.seeds import numpy_generator
from qcore._types import Floats, State
from qcore.routing._lanes import LANES, for_all_lanes
from qcore.routing._memory import outlook
from qcore.routing._policies import ConstantSplit, WaterFilling, water_settings
from qcore.routing._probe import Search
from qcore.routing._system import System

_POINTS = 256
_NUDGE = 0.1  # in log slope, and in units of a typical batch for the offsets
_FIRST_STEP = 0.4
_MOST_STAGES, _FEWEST_STAGES = 120, 12
_CONTESTS = 4  # the last runs, which pick among the start and the tuned settings


def _points(source: Law | Floats, mean: float, rng: np.random.Generator) -> Floats:
    """Equally likely values that stand for a law or a trace, with the same mean."""
    values = np.sort(source._sample(rng, 16 * _POINTS) if isinstance(source, Law) else source)
    edges = np.linspace(0, len(values), _POINTS + 1)
    running = np.interp(edges, np.arange(len(values) + 1), np.append(0, np.cumsum(values)))
    return (
        np.diff(running) * (_POINTS * mean / running[-1]) if running[-1] else np.full(_POINTS, mean)
    )


def improve(system: System, weights: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Slopes θ with (1 - p) E exp(θ (S - aA)) = 1, and offsets -log(1 - p)."""
    source = system.arrivals if isinstance(system.arrivals, Law) else system._trace
    work = weights[:, None] * _points(source, system._rate, rng)
    service = np.array([_points(law, law.mean, rng) for law in system.service])
    # A server that never fails, or always does, is treated as the nearest that has a root.
    hazard = system._hazard
    hazard = np.clip(hazard, min(hazard[hazard > 0].min(initial=1), 1) / 10, 5)
    scale = np.maximum(system._service_rate, system._rate / len(weights))
    low, high = np.log(hazard / scale / 10), np.log(10 / scale)
    for _ in range(14):
        middle = (low + high) / 2
        theta = np.exp(middle)[:, None]
        growth = logsumexp(theta * service, axis=1) + logsumexp(-theta * work, axis=1)
        above = growth - 2 * math.log(_POINTS) > hazard
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    # Overload makes θ large, but water-filling would relieve that server: keep it in sight.
    slopes = np.minimum(np.exp(high), np.sqrt(2 * hazard) / scale * 3)
    return np.maximum(slopes, slopes.max() * 1e-5), hazard


def tune(search: Search, split: ConstantSplit, cap: float) -> WaterFilling:
    """Spends the rest of the budget. Servers that never fail stay within the utilisation `cap`."""
    system, servers = search.system, len(split.weights)
    rng = numpy_generator(*search.address())
    slopes, offsets = improve(system, split.weights, rng)
    variance = min(system._variance, 100 * system._rate**2)
    batch = math.sqrt(system._rate**2 + variance) / servers
    typical = math.exp(np.log(slopes).mean()) * batch + offsets.std()

    def settings(x: Floats) -> tuple[Floats, Floats]:
        """x[0] is the change in log slope and x[1] that in offset, with lanes on the last axis."""
        return slopes[:, None] * np.exp(x[0]), offsets[:, None] + typical * x[1]

    def policy(x: Floats) -> WaterFilling:
        return WaterFilling(*(part[:, 0] for part in settings(x[..., None])))

    def run(points: Floats, before: State, length: int) -> tuple[State, Floats, Floats]:
        """Each point's drop rates, and the utilisation beyond the cap, by lane."""
        variants = np.array([water_settings(*settings(point)) for point in points])
        queue = np.repeat(before["queue"][:1], len(points), axis=0)
        after = search.probe(kernel.WATER, variants, {**before, "queue": queue}, length, memory)
        backlog, _, routed = after["means"].transpose(1, 0, 2, 3)
        p = system.failure[:, None]
        # What is left at the end will be dropped in part, and that counts against a short run.
        slope, offset = slopes[:, None], offsets[:, None]
        left = after["queue"][:, 0]
        doomed = left + np.exp(-offset) * np.expm1(-slope * left) / slope
        drops = (p * (backlog + routed) + (p > 0) * doomed / length).sum(axis=1)
        excess = (routed - cap * system._service_rate[:, None]) / system._rate
        return after, drops, np.where(p == 0, excess, -1.0)

    x = np.zeros((2, servers))
    memory = outlook(system, policy(x)).memory
    lane_slots = (search.budget - search.spent) // LANES
    stages = int(np.clip(0.4 * lane_slots / (8 * memory + 32), _FEWEST_STAGES, _MOST_STAGES))
    length = int(0.4 * lane_slots / stages)
    if length < 1 or search.stopped:
        return policy(x)

    state, momentum, size, tail = search.empty_queues(1), np.zeros_like(x), np.zeros_like(x), []
    for stage in range(stages):
        nudge = _NUDGE * rng.choice([-1.0, 1.0], (2, servers, LANES))
        state, drops, excess = run(x[..., None] + np.array([nudge, -nudge]), state, length)
        over = excess.mean(axis=(0, 2)) > 0
        # Follow the constraints while any is broken, and the drop rate otherwise.
        cost = excess[:, over].sum(axis=1) if over.any() else drops
        change = cost[0] - cost[1]
        gradient = (nudge * change).mean(axis=-1) / max(
            _NUDGE * math.sqrt((change**2).mean()), 1e-300
        )
        gradient[1] -= 0.1 * over  # which acts even where all the work goes to that server
        momentum += (gradient - momentum) * 0.5
        size += (gradient**2 - size) * max(0.1, 1 / (stage + 1))
        rate = _FIRST_STEP * (1 - stage / stages) / np.sqrt(size + size.mean() + 1e-300)
        x = x - rate * momentum
        x[0] = np.clip(x[0], -4, 4)
        if stage >= stages * 0.6:
            tail.append(x)
        search.step(policy(x), float(drops.mean()))
        if search.stopped:
            return policy(x)

    x = np.mean(tail, axis=0)
    length = (search.budget - search.spent) // (LANES * 2 * _CONTESTS)
    if length < 1:
        return policy(x)
    if not system.failure.all():
        for _ in range(2 * _CONTESTS):
            state, _, excess = run(for_all_lanes(x)[None], state, length)
            reach = excess[0].mean(axis=1) + excess[0].std(axis=1) / math.sqrt(LANES)
            if (reach <= 0).all():
                break
            x[1] += (reach > 0) * np.minimum(0.05 + 10 * reach, 1) * (1 + abs(x[1]).max())
        return policy(x)
    _, drops, _ = run(for_all_lanes(np.array([x, 0 * x])), state, length * _CONTESTS)
    return policy(x if drops[0].mean() <= drops[1].mean() else 0 * x)
