"""Numba loops for M/M/10 at load 0.9, and for a pool of 8 behind nginx's least connections."""

import heapq

import numpy as np
from numba import njit

POOL, RING = np.array([4.0, 4, 2, 2, 1, 1, 1, 1]), 1024


@njit
def _plain_central(rng, requests):
    free, wait, now = np.zeros(10), np.empty(requests), 0.0
    for j in range(requests):
        now += rng.standard_exponential() / 9
        k = np.argmin(free)
        start = max(now, free[k])
        wait[j], free[k] = start - now, start + rng.standard_exponential()
    return wait


@njit(inline="always")
def _least(head, tail, credit):
    lowest, best, total = np.inf, -1, 0.0
    for k in range(len(POOL)):
        lowest = min(lowest, (tail[k] - head[k]) / POOL[k])
    for k in range(len(POOL)):
        if (tail[k] - head[k]) / POOL[k] == lowest:
            credit[k] += POOL[k]
            total += POOL[k]
            if best < 0 or credit[k] > credit[best]:
                best = k
    credit[best] -= total
    return best


@njit
def _plain_pool(rng, requests):
    ends, head, tail = np.zeros((8, RING)), np.zeros(8, np.int64), np.zeros(8, np.int64)
    free, credit, latency, now = np.zeros(8), np.zeros(8), np.empty(requests), 0.0
    for j in range(requests):
        now += rng.standard_exponential() / 12.8
        for k in range(8):
            while head[k] < tail[k] and ends[k, head[k] % RING] <= now:
                head[k] += 1
        k = _least(head, tail, credit)
        free[k] = max(now, free[k]) + rng.lognormal(-0.5, 1.0) / POOL[k]
        ends[k, tail[k] % RING], latency[j] = free[k], free[k] - now
        tail[k] += 1
    return latency


@njit
def _event_pool(rng, requests):
    born, head, tail = np.zeros((8, RING)), np.zeros(8, np.int64), np.zeros(8, np.int64)
    credit, latency, done, events = np.zeros(8), np.empty(requests), 0, [(0.0, -1)]
    while done < requests:
        now, k = heapq.heappop(events)
        if k < 0:
            heapq.heappush(events, (now + rng.standard_exponential() / 12.8, -1))
            k = _least(head, tail, credit)
            born[k, tail[k] % RING] = now
            tail[k] += 1
            begins = tail[k] - head[k] == 1
        else:
            latency[done], done = now - born[k, head[k] % RING], done + 1
            head[k] += 1
            begins = tail[k] > head[k]
        if begins:
            heapq.heappush(events, (now + rng.lognormal(-0.5, 1.0) / POOL[k], k))
    return latency


def plain_central(requests):
    """The 99th percentile of the wait in M/M/10, 4.2028 in the long run."""
    return np.quantile(_plain_central(np.random.default_rng(1), requests), 0.99)


def plain_pool(requests):
    """The 99th percentile of the pool's latency, about 4.82. No event list, so no failures."""
    return np.quantile(_plain_pool(np.random.default_rng(1), requests), 0.99)


def event_pool(requests):
    """The same from a heap of events, as failures, timeouts and retries would need."""
    return np.quantile(_event_pool(np.random.default_rng(1), requests), 0.99)
