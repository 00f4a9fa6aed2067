"""The slot recursion as users of NumPy, JAX and Numba would write it. Each returns the drop rate.

The system is that of the yardsticks: two servers of mean 3 that fail with probability 0.1, under
arrivals of mean 4. With more such servers, the mean arrivals are 2 for each.
"""

import functools

import numpy as np
from numba import njit, uint64
from scipy.stats import poisson

from bench.yardsticks import _alias, _draw, _xoshiro

WARM_UP = 50
SLOPES, OFFSETS = np.array([1.0, 2.0]), np.array([0.0, 1.0])


def with_numpy(law, slots, copies=4096):
    rng, queue, dropped = np.random.default_rng(1), np.zeros((2, copies)), 0.0
    draw, length = getattr(rng, law), slots // copies
    for slot in range(WARM_UP + length):
        held = queue + 0.5 * draw(4.0, copies)
        dropped += 0.1 * held.sum() * (slot >= WARM_UP)
        queue = np.maximum(held * (rng.random(held.shape) >= 0.1) - draw(3.0, held.shape), 0)
    return dropped / (length * copies)


@functools.cache
def _jax_scan(law):
    """In single precision, with Poisson draws by table, and all draws made before the scan."""
    import jax
    import jax.numpy as jnp

    def draw(u, mean):
        if law == "exponential":
            return -mean * jnp.log(1 - u)
        steps = poisson.cdf(np.arange(18), mean).astype(np.float32)
        return sum((u > step).astype(jnp.float32) for step in steps)

    def slot(carry, row):
        (queue, total), (work, survives, service) = carry, row
        held = queue + work
        return (jnp.maximum(held * survives - service, 0), total + held), None

    def block(queue, bits):
        u = (bits >> 8).astype(jnp.float32) * 2.0**-24
        rows = 0.5 * draw(u[:, :1], 4.0), u[:, 1:3] >= 0.1, draw(u[:, 3:], 3.0)
        (queue, total), _ = jax.lax.scan(slot, (queue, 0 * queue), rows)
        return queue, 0.1 * total.mean(axis=1).sum() / len(bits)

    return jax.jit(block)


def with_jax(law, slots, copies=1024, block=64):
    """NumPy makes the random bits, since JAX's own generators are far slower on a processor."""
    source, queue, drops = np.random.SFC64(1), np.zeros((2, copies), np.float32), []
    for _ in range(slots // (copies * block)):
        bits = source.random_raw((block, 5, copies // 2)).view(np.uint32)
        queue, dropped = _jax_scan(law)(queue, bits)
        drops.append(float(dropped))  # waiting keeps JAX from working beside NumPy's thread
    return np.mean(drops[1:])  # the first block warms up


@njit
def _any_policy(rng, slots, policy):
    queue, dropped = np.zeros(2), 0.0
    for _ in range(slots):
        work = float(rng.poisson(4.0))
        if policy == "water-filling":
            gap = SLOPES[1] * (queue[1] + work) + OFFSETS[1] - SLOPES[0] * queue[0] - OFFSETS[0]
            first = min(max(gap / (SLOPES[0] + SLOPES[1]), 0.0), work)
        elif policy == "random split" or queue[0] == queue[1]:
            first = work * (rng.random() < 0.5)
        else:
            first = work * (queue[0] < queue[1])
        for i in range(2):
            held = queue[i] + (work - first if i else first)
            if rng.random() < 0.1:
                dropped, held = dropped + held, 0.0
            queue[i] = max(held - rng.poisson(3.0), 0.0)
    return dropped / slots


def with_numba(policy, slots):
    return _any_policy(np.random.default_rng(1), slots, policy)


@njit
def _plain_two_choices(rng, slots):
    queue, dropped = np.zeros(4), 0.0
    for _ in range(slots):
        work, first = rng.poisson(8.0), int(4 * rng.random())
        second = (first + 1 + int(3 * rng.random())) % 4
        queue[first if queue[first] <= queue[second] else second] += work
        for i in range(4):
            if rng.random() < 0.1:
                dropped, queue[i] = dropped + queue[i], 0.0
            queue[i] = max(queue[i] - rng.poisson(3.0), 0.0)
    return dropped / slots


def plain_two_choices(slots):
    return _plain_two_choices(np.random.default_rng(1), slots)


@njit(inline="always", fastmath=True)
def _random_split(queue, work, bits, slopes, offsets, widths, levels):
    queue[(bits * uint64(len(queue))) >> uint64(32)] += work


@njit(inline="always", fastmath=True)
def _two_choices(queue, work, bits, slopes, offsets, widths, levels):
    first = bits & uint64(3)
    second = (first + uint64(1) + (((bits >> uint64(2)) * uint64(3)) >> uint64(30))) & uint64(3)
    queue[first if queue[first] <= queue[second] else second] += work


@njit(inline="always", fastmath=True)
def _shortest_of_two(queue, work, bits, slopes, offsets, widths, levels):
    queue[uint64(queue[1] < queue[0]) | (uint64(queue[1] == queue[0]) & bits)] += work


@njit(inline="always", fastmath=True)
def _water_on_two(queue, work, bits, slopes, offsets, widths, levels):
    gap = SLOPES[1] * (queue[1] + work) + OFFSETS[1] - SLOPES[0] * queue[0] - OFFSETS[0]
    first = min(max(gap / (SLOPES[0] + SLOPES[1]), 0.0), work)
    queue[0] += first
    queue[1] += work - first


@njit(inline="always", fastmath=True)
def _water_on_many(queue, work, bits, slopes, offsets, widths, levels):
    """Newton's method from above, in loops over the servers that the compiler vectorises."""
    volume, total = work, 0.0
    for i in range(len(queue)):
        levels[i] = slopes[i] * queue[i] + offsets[i]
        volume += levels[i] * widths[i]
        total += widths[i]
    level, last = volume / total, 1e300
    while level < last:
        volume, total = work, 0.0
        for i in range(len(queue)):
            width = widths[i] * (levels[i] <= level)
            volume += levels[i] * width
            total += width
        level, last = min(volume / max(total, 1e-300), level), level
    for i in range(len(queue)):
        queue[i] += max(level - levels[i], 0.0) * widths[i]


@functools.cache
def _tuned_loop(route, servers):
    """As the yardsticks' tuned loop, compiled for one policy and number of servers."""

    @njit(fastmath=True, error_model="numpy")
    def loop(state, slots, arrivals, service, slopes):
        a, b, c, d = state[0], state[1], state[2], state[3]
        queue, levels, offsets = np.zeros(servers), np.zeros(servers), np.zeros(servers)
        widths, survives, dropped = 1 / slopes, np.array([0.0, 1.0]), 0.0
        for _ in range(slots):
            bits, a, b, c, d = _xoshiro(a, b, c, d)
            if servers > 4:
                work = -2.0 * servers * np.log(((bits >> uint64(32)) + 0.5) * 2.0**-32)
            else:
                work = _draw(bits >> uint64(32), arrivals[0], arrivals[1])
            route(queue, work, bits & uint64(0xFFFFFFFF), slopes, offsets, widths, levels)
            for i in range(servers):
                bits, a, b, c, d = _xoshiro(a, b, c, d)
                kept = queue[i] * survives[uint64(bits >> uint64(32) >= uint64(0.1 * 2**32))]
                dropped += queue[i] - kept
                queue[i] = max(kept - _draw(bits & uint64(0xFFFFFFFF), service[0], service[1]), 0.0)
        return dropped / slots

    return loop


_ROUTES = {
    "random split": _random_split,
    "shortest queue": _shortest_of_two,
    "water-filling": _water_on_two,
    "two choices": _two_choices,
    "water-filling on many": _water_on_many,
}


def tuned(policy, servers, slots):
    """On more than four servers the arrivals are exponential, and the slopes run from 1 to 2."""
    state = np.random.SeedSequence(1).generate_state(4, np.uint64)
    tables = _alias(2 * min(servers, 4)), _alias(3)
    return _tuned_loop(_ROUTES[policy], servers)(state, slots, *tables, np.linspace(1, 2, servers))
