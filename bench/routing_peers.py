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
    """In single precision, with Poisson draws by table."""
    import jax
    import jax.numpy as jnp

    def draw(u, mean):
        if law == "exponential":
            return -mean * jnp.log1p(-u)
        steps = poisson.cdf(np.arange(18), mean).astype(np.float32)
        return sum((u > step).astype(jnp.float32) for step in steps)

    def slot(queue, u):
        held = queue + 0.5 * draw(u[0], 4.0)
        return jnp.maximum(held * (u[1:3] >= 0.1) - draw(u[3:], 3.0), 0), 0.1 * held.mean(1).sum()

    return jax.jit(lambda queue, uniforms: jax.lax.scan(slot, queue, uniforms))


def with_jax(law, slots, copies=1024, block=64):
    """NumPy makes the uniform numbers, since JAX's own generators are far slower on a processor."""
    rng, queue, drops = np.random.default_rng(1), np.zeros((2, copies), np.float32), []
    for _ in range(slots // (copies * block)):
        queue, dropped = _jax_scan(law)(queue, rng.random((block, 5, copies), np.float32))
        drops.append(np.asarray(dropped))
    return float(np.concatenate(drops)[WARM_UP:].mean())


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
