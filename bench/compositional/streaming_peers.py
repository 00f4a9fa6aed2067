"""The tracking step as each contender's best user would write it."""

import functools

import numpy as np
from scipy import stats

import qcore
from bench.compositional.peers import LONGEST, PHI, PSI, SPEED, UPPER
from qcore import compositional

# XLA compiles a loop as one kernel only if a step touches few bytes. This raises that limit.
FUSED = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"
SCGD_STEP = 100  # with the paper's 1, no contender would come near the optimum


def moments(x, xi, numpy=np):
    return numpy.concatenate([x * xi, x * xi**2])


def cost(x, y, numpy=np):
    wait = y[3:] / (2 * SPEED**2 * (1 - y[:3] / SPEED))
    return numpy.sum(PHI * wait - PSI * numpy.log(y[:3]))


def nasa_case():
    """The NASA case of yardsticks.py."""
    lengths = [stats.uniform(10, longest - 10) for longest in LONGEST]
    return compositional.Problem(moments, cost, lengths, qcore.Box(0.1, UPPER), np.ones(3))


def scgd_sizes(steps):
    """Those of the balanced preset with `step=SCGD_STEP`: of x, and of the means."""
    return SCGD_STEP * steps**-0.9167, steps**-0.5


@functools.cache
def _jax_scan(method, steps):
    """A compiled scan with automatic gradients. Its noise is drawn in bulk."""
    import jax
    import jax.numpy as jnp

    tau, (alpha, beta) = steps**-0.5, scgd_sizes(steps)
    outer_slope = jax.grad(lambda y: cost(None, y, jnp))

    def nasa(carry, xi):
        x, z, u = carry
        x = x + tau * (jnp.clip(x - z, 0.1, UPPER) - x)
        g, pull = jax.vjp(lambda x: moments(x, xi, jnp), x)
        return (x, z + tau * (pull(outer_slope(u))[0] - z), u + tau * (g - u)), None

    def scgd(carry, xi):
        x, y = carry
        g, pull = jax.vjp(lambda x: moments(x, xi, jnp), x)
        y = y + beta * (g - y)
        return (jnp.clip(x - alpha * pull(outer_slope(y))[0], 0.1, UPPER), y), None

    @jax.jit
    def run(key):
        rows = 10 + (LONGEST - 10) * jax.random.uniform(key, (steps, 3))
        x, means = jnp.ones(3), moments(jnp.ones(3), rows[0], jnp)
        if method == "nasa":
            return jax.lax.scan(nasa, (x, jnp.zeros(3), means), rows)[0][0]
        return jax.lax.scan(scgd, (x, means), rows)[0][0]

    return run


def jax_scan(method, steps, double):
    import jax

    with jax.enable_x64(double):
        return np.asarray(_jax_scan(method, steps)(jax.random.key(1)))


@functools.cache
def _numba_scgd():
    """As NASA in yardsticks.py: gradients by hand, and the problem's numbers compiled in."""
    from numba import njit

    @njit
    def run(rng, steps, alpha, beta):
        x, first = np.ones(3), (10 + LONGEST) / 2
        second = first**2
        for _ in range(steps):
            for i in range(3):
                length = 10 + (LONGEST[i] - 10) * rng.random()
                first[i] += beta * (x[i] * length - first[i])
                second[i] += beta * (x[i] * length * length - second[i])
                slack = 1 / (1 - first[i] / SPEED[i])
                weight = PHI[i] * slack / (2 * SPEED[i] * SPEED[i])
                slope = weight * second[i] * slack / SPEED[i] - PSI[i] / first[i]
                x[i] = min(max(x[i] - alpha * (slope + weight * length) * length, 0.1), UPPER[i])
        return x

    return run


def numba_scgd(steps):
    return _numba_scgd()(np.random.default_rng(1), steps, *scgd_sizes(steps))


@functools.cache
def _numba_batches():
    """NASA needs only the two moments of a batch."""
    from numba import njit

    @njit(fastmath=True)
    def run(rng, steps, batch):
        x, z, first, tau = np.ones(3), np.zeros(3), (10 + LONGEST) / 2, steps**-0.5
        second = first**2
        for _ in range(steps):
            for i in range(3):
                mean = square = 0.0
                for _ in range(batch):
                    length = 10 + (LONGEST[i] - 10) * rng.random()
                    mean, square = mean + length, square + length * length
                mean, square = mean / batch, square / batch
                x[i] += tau * (min(max(x[i] - z[i], 0.1), UPPER[i]) - x[i])
                slack = 1 / (1 - first[i] / SPEED[i])
                weight = PHI[i] * slack / (2 * SPEED[i] * SPEED[i])
                slope = weight * second[i] * slack / SPEED[i] - PSI[i] / first[i]
                z[i] += tau * (slope * mean + weight * square - z[i])
                first[i] += tau * (x[i] * mean - first[i])
                second[i] += tau * (x[i] * square - second[i])
        return x

    return run


def numba_batches(samples, batch):
    return _numba_batches()(np.random.default_rng(1), samples // batch, batch)
