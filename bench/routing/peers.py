"""The slot recursion as users of NumPy, JAX and Numba would write it. Each returns the drop rate.

The system is that of the yardsticks: two servers of mean 3 that fail with probability 0.1, under
arrivals of mean 4.
"""

import functools

import numpy as np
from numba import njit
from scipy.stats import poisson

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
