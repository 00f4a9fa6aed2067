"""Where the tuning of water-filling starts: one step of policy improvement on a constant split.

Under the split a, one more unit on a backlog x is dropped with probability about
1 - (1 - p) exp(-θx), where θ > 0 solves (1 - p) E exp(θ (S - aA)) = 1. To send each unit where that
is least is water-filling, with the slopes θ and the offsets -log(1 - p).
"""

import math

import numpy as np
from scipy.special import logsumexp

from qcore._stats.laws import Law
from qcore._types import Floats
from qcore.routing._system import System

# All chosen. The search moves on from this start, so a rough one will do.
_POINTS = 256  # that stand for a law
_DRAWS_A_POINT = 16
_BISECTIONS = 14  # of log θ
_BRACKET = 10  # θ is sought from hazard / 10 to 10, in units of 1 / service
# A server that never fails, or always does, has no root. It counts as one that fails so many times
# as seldom as any other, or as one with this hazard (p = 0.993).
_SAFER, _LARGEST_HAZARD = 10, 5
# Overload makes θ large, but water-filling would relieve that server. So θ is at most so many times
# sqrt(2 hazard) / service, which is its size at full load.
_STEEPEST = 3
_FLATTEST = 1e-5  # of the steepest slope, which leaves the search room within SLOPE_RATIO
_SLOWEST = 1e-6  # of the fastest service, likewise


def improve(system: System, weights: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The slopes and the offsets."""
    arrivals = system._trace if system._law is None else _draws(system._law, rng)
    work = weights[:, None] * _points(arrivals, system._rate)
    service = np.array([_points(_draws(law, rng), law.mean) for law in system.service])
    hazard = system._hazard
    hazard = np.clip(hazard, hazard[hazard > 0].min(initial=1) / _SAFER, _LARGEST_HAZARD)
    scale = np.maximum(system._service_rate, system._rate / len(weights))
    low, high = np.log(hazard / scale / _BRACKET), np.log(_BRACKET / scale)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        theta = np.exp(middle)[:, None]
        growth = logsumexp(theta * service, axis=1) + logsumexp(-theta * work, axis=1)
        above = growth - 2 * math.log(_POINTS) > hazard
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    slopes = np.minimum(np.exp(high), np.sqrt(2 * hazard) / scale * _STEEPEST)
    return np.maximum(slopes, slopes.max() * _FLATTEST), hazard


def least_wait(system: System) -> tuple[Floats, Floats]:
    """Slopes and offsets that level the servers' waits, for where routing changes no drops."""
    service = system._service_rate
    return 1 / np.maximum(service, _SLOWEST * service.max() or 1.0), np.zeros(len(service))


def _draws(law: Law, rng: np.random.Generator) -> Floats:
    return law._sample(rng, _DRAWS_A_POINT * _POINTS)


def _points(values: Floats, mean: float) -> Floats:
    """Equally likely points that stand for the values, scaled to the given mean."""
    edges = np.linspace(0, len(values), _POINTS + 1)
    sums = np.append(0, np.cumsum(np.sort(values)))
    running = np.interp(edges, np.arange(len(values) + 1), sums)
    if not running[-1]:
        return np.full(_POINTS, mean)
    points: Floats = np.diff(running) * (_POINTS * mean / running[-1])
    return points
