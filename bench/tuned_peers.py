"""More Numba loops that are tuned by hand, each hard-coded for one workload of the yardsticks."""

import numpy as np
from numba import njit, uint64

from bench.yardsticks import _xoshiro

TAIL, AREA = 7.69711747013105, 3.949659822581557e-3  # of an exponential ziggurat with 256 layers


def _ziggurat():
    """The right edge of each layer, from the base upwards."""
    edges = [AREA * np.exp(TAIL), TAIL]
    while len(edges) < 256:
        edges.append(-np.log(AREA / edges[-1] + np.exp(-edges[-1])))
    return np.array([*edges, 0.0])


EDGES = _ziggurat()


def _state():
    return np.random.SeedSequence(1).generate_state(4, np.uint64)


@njit(inline="always")
def _uniform(bits):
    return np.int64(bits >> uint64(32)) * 2.0**-32


@njit
def _off_the_core(x, layer):
    """The ziggurat's rare case."""
    if layer == 0:
        return TAIL + np.random.standard_exponential()  # noqa: NPY002
    low, high = np.exp(-EDGES[layer]), np.exp(-EDGES[layer + 1])
    if low + (high - low) * np.random.random() < np.exp(-x):  # noqa: NPY002
        return x
    return np.random.standard_exponential()  # noqa: NPY002


@njit(inline="always")
def _exponential(bits):
    layer = np.int64(bits & uint64(255))
    x = _uniform(bits) * EDGES[layer]
    return x if x < EDGES[layer + 1] else _off_the_core(x, layer)


@njit(inline="always")
def _serve(held, bits, survives):
    kept = held * survives[uint64(bits >> uint64(8) & uint64(2**24 - 1) >= uint64(0.1 * 2**24))]
    return max(kept - 3 * _exponential(bits), 0.0), held - kept


@njit(fastmath=True)
def _slots(state, slots):
    np.random.seed(1)  # noqa: NPY002 (Numba's own generator)
    a, b, c, d = state[0], state[1], state[2], state[3]
    first, second, dropped, survives = 0.0, 0.0, 0.0, np.array([0.0, 1.0])
    for _ in range(slots):
        bits, a, b, c, d = _xoshiro(a, b, c, d)
        share = 2 * _exponential(bits)
        bits, a, b, c, d = _xoshiro(a, b, c, d)
        first, lost = _serve(first + share, bits, survives)
        bits, a, b, c, d = _xoshiro(a, b, c, d)
        second, more = _serve(second + share, bits, survives)
        dropped += lost + more
    return dropped / slots


def tuned_exponential(slots):
    """The drop rate, with an inlined generator and ziggurat. One word serves and fails a server."""
    return _slots(_state(), slots)


@njit(fastmath=True)
def _erlang(state, horizon):
    a, b, c, d = state[0], state[1], state[2], state[3]
    rises = 8 / (8 + np.arange(11.0))
    cuts, visits = (rises * 2**32).astype(np.uint64), np.zeros(11)
    calls, clock, events = 0, 0.0, 0
    while clock < 8 * horizon:
        bits, a, b, c, d = _xoshiro(a, b, c, d)
        clock, events = clock + rises[calls], events + 1
        visits[calls] += rises[calls]
        calls = min(calls - 1 + 2 * (bits >> uint64(32) < cuts[calls]), 10)
    return events, visits[10:] / clock


@njit(fastmath=True)
def _three_links(state, horizon):
    a, b, c, d = state[0], state[1], state[2], state[3]
    n0 = n1 = n2 = n3 = events = 0
    clock = full0 = full1 = full2 = full3 = 0.0
    while clock < horizon:
        bits, a, b, c, d = _xoshiro(a, b, c, d)
        rate = 35 + n0 + n1 + n2 + n3
        pick, stay = np.int64(bits >> uint64(32)) * rate >> 32, 1 / rate
        fits0, fits1, fits2 = n0 + n3 < 20, n1 + n3 < 20, n2 + n3 < 20
        fits3 = fits0 & fits1 & fits2
        clock, events = clock + stay, events + 1
        full0, full1 = full0 + stay * (1 - fits0), full1 + stay * (1 - fits1)
        full2, full3 = full2 + stay * (1 - fits2), full3 + stay * (1 - fits3)
        e0, e1, e2 = pick >= 35 + n0, pick >= 35 + n0 + n1, pick >= 35 + n0 + n1 + n2
        n0 += ((pick < 10) & fits0) - (pick >= 35) + e0
        n1 += ((pick >= 10) & (pick < 20) & fits1) - e0 + e1
        n2 += ((pick >= 20) & (pick < 30) & fits2) - e1 + e2
        n3 += ((pick >= 30) & (pick < 35) & fits3) - e2
    return events, np.array([full0, full1, full2, full3]) / clock


@njit(fastmath=True)
def _three_links_counted(state, horizon):
    """Blocking follows from the frequencies, so the loop keeps nothing else."""
    a, b, c, d = state[0], state[1], state[2], state[3]
    n0 = n1 = n2 = n3 = events = 0
    clock, visits, stays = 0.0, np.zeros((21, 21, 21, 21), np.uint32), 1 / (35 + np.arange(81.0))
    while clock < horizon:
        bits, a, b, c, d = _xoshiro(a, b, c, d)
        calls = n0 + n1 + n2 + n3
        pick = np.int64(bits >> uint64(32)) * (35 + calls) >> 32
        fits0, fits1, fits2 = n0 + n3 < 20, n1 + n3 < 20, n2 + n3 < 20
        clock, events = clock + stays[uint64(calls)], events + 1
        visits[uint64(n0), uint64(n1), uint64(n2), uint64(n3)] += 1
        e0, e1, e2 = pick >= 35 + n0, pick >= 35 + n0 + n1, pick >= 35 + n0 + n1 + n2
        n0 += ((pick < 10) & fits0) - (pick >= 35) + e0
        n1 += ((pick >= 10) & (pick < 20) & fits1) - e0 + e1
        n2 += ((pick >= 20) & (pick < 30) & fits2) - e1 + e2
        n3 += ((pick >= 30) & (pick < 35) & fits0 & fits1 & fits2) - e2
    return events, visits


def tuned_frequencies(horizon, states):
    """Events, and the share of time in each of the three-link network's `states`."""
    events, visits = _three_links_counted(_state(), float(horizon))
    time = visits[tuple(states.T)] / (35 + states.sum(axis=1))
    return events, time / time.sum()


def tuned_loss(case, horizon):
    """Events and blocking, without a branch, and with each holding time replaced by its mean."""
    return {"Erlang loss": _erlang, "three links": _three_links}[case](_state(), float(horizon))


@njit
def sparse_loss(rng, horizon, classes, starts, links, capacity):
    """A large loss network as its best user would write it. Returns events and blocking.

    `classes` lists each class once for each erlang of its load. `starts` and `links` are the
    routes, as in CSR.
    """
    free, live = capacity.copy(), np.zeros(capacity.sum(), np.int32)
    arrived, blocked = np.zeros(len(starts) - 1), np.zeros(len(starts) - 1)
    offered, calls, clock, events = len(classes), 0, 0.0, 0
    while clock < horizon:
        clock, events = clock + 1 / (offered + calls), events + 1
        pick, change = int(rng.random() * (offered + calls)), 1
        if pick < offered:
            k, fits = classes[pick], True
            for j in range(starts[k], starts[k + 1]):
                fits &= free[links[j]] > 0
            arrived[k] += 1
            if not fits:
                blocked[k] += 1
                continue
            live[calls] = k
        else:
            k, change = live[pick - offered], -1
            live[pick - offered] = live[calls - 1]
        calls += change
        for j in range(starts[k], starts[k + 1]):
            free[links[j]] -= change
    return events, blocked.sum() / arrived.sum()
