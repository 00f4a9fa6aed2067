"""Mean-value analysis, for networks whose closed chains meet only single servers and delays."""

import math

import numpy as np

from qcore._kernels.productform import multiclass
from qcore._types import Floats, Ints
from qcore.productform._exact.bcmp import Demands, Means, log_totals, refusal, stretches

# Chosen so that an answer takes some seconds and 400 MB at most.
MAX_WORK = 10**10  # lattice points times chains times stations
_MAX_RING = 5 * 10**7
_CHUNK_WORK, _CHUNK_COUNTS = 5 * 10**7, 10**6  # in one call of the kernel
_LANES = 8  # of the widest vector


def suits(network: Demands) -> bool:
    servers = network.servers[network.closed.any(axis=0)]
    return bool(((servers == 1) | (servers == np.inf)).all())


def solve(network: Demands) -> Means:
    """Open classes only slow a single server down, by the factor 1 - their load."""
    closed, population, load, servers = network
    stretch, log_normalizer = stretches(load, servers), log_totals(load, servers)
    if not len(population):
        return Means(np.zeros(0), stretch[np.newaxis], log_normalizer)
    queues = np.flatnonzero((servers == 1) & closed.any(axis=0))
    delay = closed[:, servers == np.inf].sum(axis=1)
    flow, waiting, log_closed = _recursion(closed[:, queues] * stretch[queues], delay, population)
    jobs = np.vstack([np.outer(flow, np.ones(len(load))), stretch])
    jobs[:-1, queues] = waiting / np.where(waiting > 0, closed[:, queues], 1)
    jobs[-1, queues] *= 1 + waiting.sum(axis=0)
    return Means(flow, jobs, log_normalizer + log_closed)


def _recursion(demand: Floats, delay: Floats, population: Ints) -> tuple[Floats, Floats, float]:
    """The throughputs, the mean jobs and log G, which is -sum log X along any path up to them."""
    chains, stations = demand.shape
    # The kernel keeps one slice across the largest chain, and its lanes run over the next largest.
    # An empty chain stands in for that if there is only one.
    demand, delay = np.pad(demand, ((0, 1), (0, not stations))), np.append(delay, 1)
    population = np.append(population, 0)
    order = np.argsort(-population, kind="stable")[: max(chains, 2)]
    order[[0, 1]] = order[[1, 0]]
    most, *others = population[order].tolist()
    points, width = math.prod(n + 1 for n in others), most + 2 * _LANES
    per_step = (most + _LANES) * len(order) * demand.shape[1]
    slab = points // (others[0] + 1)
    if (points + most) * per_step > MAX_WORK or (slab + 1) * width * demand.shape[1] > _MAX_RING:
        raise refusal()
    sizes = np.array(others) + 1
    strides = points // np.cumprod(sizes)
    chunk = min(max(min(_CHUNK_WORK // per_step, _CHUNK_COUNTS // len(order)), 1), points + most)
    path, jobs = np.empty((chunk, len(order))), np.empty((len(order), demand.shape[1]))
    recursion: multiclass.Recursion = {
        "demand": demand[order],
        "delay": delay[order],
        "most": most,
        "own": np.maximum(most - np.arange(width), 0.0),
        "points": points,
        "lag": np.append(1, strides),
        "ring": np.ones((slab + 1, demand.shape[1], width)),
        "path": path,
        "jobs": jobs,
    }
    # The path fills one chain after another.
    raised = np.repeat(np.arange(len(order)), population[order])
    reached, log_total = np.cumsum(recursion["lag"][raised]), 0.0
    for start in range(0, points + most, chunk):
        stop = min(start + chunk, points + most)
        numbers = np.arange(start - most, stop + _LANES)
        counts = np.zeros((len(order), len(numbers)))
        counts[1:] = numbers // strides[:, np.newaxis] % sizes[:, np.newaxis]
        counts[:, (numbers < 0) | (numbers >= points)] = 0
        multiclass.mean_values(recursion, counts, start, stop)
        part = slice(*np.searchsorted(reached, [start, stop]))
        log_total -= float(np.log(path[reached[part] - start, raised[part]]).sum())
    back = np.argsort(order)[:chains]
    return path[stop - 1 - start, back], jobs[back, :stations], log_total
