"""Numba loops for networks with several classes."""

import numpy as np
from numba import njit, uint64

from bench.yardsticks import _xoshiro


@njit
def plain_mva(demand, population):
    """Mean-value analysis as the textbooks give it. Returns the mean jobs [class, station]."""
    classes, stations = demand.shape
    strides = np.ones(classes, np.int64)
    for c in range(classes - 2, -1, -1):
        strides[c] = strides[c + 1] * (population[c + 1] + 1)
    lengths = np.zeros((strides[0] * (population[0] + 1), stations))
    n, jobs = np.zeros(classes, np.int64), np.zeros((classes, stations))
    for point in range(1, len(lengths)):
        c = classes - 1
        while n[c] == population[c]:
            n[c], c = 0, c - 1
        n[c] += 1
        for c in range(classes):
            if n[c]:
                total = 0.0
                for k in range(stations):
                    jobs[c, k] = demand[c, k] * (1 + lengths[point - strides[c], k])
                    total += jobs[c, k]
                flow = n[c] / total
                for k in range(stations):
                    jobs[c, k] *= flow
                    lengths[point, k] += jobs[c, k]
    return jobs


@njit(inline="always")
def _index(bits, count):
    return np.int64(bits & uint64(2**32 - 1)) * count >> 32


@njit(fastmath=True)
def _uniformised(state, service, population, horizon):
    a, b, c, d = state[0], state[1], state[2], state[3]
    classes, stations = service.shape
    fastest = 1 / service.min()
    keep = (2**32 / (service * fastest)).astype(np.uint64)
    lists, count = np.zeros((stations, population.sum()), np.int64), np.zeros(stations, np.int64)
    for kind in range(classes):
        for job in range(population[kind]):
            lists[job % stations, count[job % stations]] = kind
            count[job % stations] += 1
    area, ticks, events = (
        np.zeros((classes, stations), np.int64),
        int(horizon * stations * fastest),
        0,
    )
    for tick in range(ticks):
        bits, a, b, c, d = _xoshiro(a, b, c, d)
        more, a, b, c, d = _xoshiro(a, b, c, d)
        k = _index(bits, stations)
        place = _index(bits >> uint64(32), count[k])
        kind = lists[k, place]
        if count[k] and more >> uint64(32) < keep[kind, k]:
            count[k] -= 1
            lists[k, place] = lists[k, count[k]]
            area[kind, k] += tick
            k = _index(more, stations)
            lists[k, count[k]] = kind
            count[k] += 1
            area[kind, k] -= tick
            events += 1
    for k in range(stations):
        for place in range(count[k]):
            area[lists[k, place], k] += ticks
    return events, area / ticks


def tuned_classes(service, population, horizon):
    """Events and mean jobs at single servers that all classes visit equally often.

    It is uniformised, with an inlined generator and no logarithm, and gives no error bars.
    """
    state = np.random.SeedSequence(1).generate_state(4, np.uint64)
    return _uniformised(state, service, population, float(horizon))


@njit(fastmath=True)
def gillespie_classes(rng, service, population, horizon):
    """The same by the direct method, with running rates for each station and lazy sums."""
    classes, stations = service.shape
    x, area = np.zeros((stations, classes)), np.zeros((classes, stations))
    speed = np.ascontiguousarray(1 / service.T)
    for c in range(classes):
        for job in range(population[c]):
            x[job % stations, c] += 1
    jobs, finishing = x.sum(axis=1), (x * speed).sum(axis=1)
    rate = finishing / np.maximum(jobs, 1)
    total, clock, events = rate.sum(), 0.0, 0
    while True:
        clock += rng.standard_exponential() / total
        if clock > horizon:
            break
        point, k, c = rng.random() * total, 0, 0
        while k < stations - 1 and point >= rate[k]:
            point, k = point - rate[k], k + 1
        point *= jobs[k]
        while c < classes - 1 and point >= x[k, c] * speed[k, c]:
            point, c = point - x[k, c] * speed[k, c], c + 1
        if x[k, c]:
            for step in range(-1, 2, 2):
                at = k if step < 0 else int(rng.random() * stations)
                x[at, c] += step
                jobs[at] += step
                finishing[at] += step * speed[at, c]
                area[c, at] -= step * clock
                new = finishing[at] / jobs[at] if jobs[at] else 0.0
                total, rate[at] = total + new - rate[at], new
            events += 1
    return events, area / horizon + x.T
