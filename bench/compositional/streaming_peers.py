"""The tracking step as each contender's best user would write it."""

import functools

import numpy as np
from scipy import stats

import qcore
from bench.compositional.peers import LONGEST, PHI, PSI, SPEED, UPPER
from qcore import compositional

# XLA compiles a loop as one kernel only if a step touches few bytes. This raises that limit.
FUSED = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"


def moments(x, xi, numpy=np):
    return numpy.concatenate([x * xi, x * xi**2])


def cost(x, y, numpy=np):
    wait = y[3:] / (2 * SPEED**2 * (1 - y[:3] / SPEED))
    return numpy.sum(PHI * wait - PSI * numpy.log(y[:3]))


def nasa_case():
    """The NASA case of yardsticks.py."""
    lengths = [stats.uniform(10, longest - 10) for longest in LONGEST]
    return compositional.Problem(moments, cost, lengths, qcore.Box(0.1, UPPER), np.ones(3))


@functools.cache
def _jax_nasa(steps):
    """A compiled scan with automatic gradients. Its noise is drawn in bulk."""
    import jax
    import jax.numpy as jnp

    tau = steps**-0.5

    def step(carry, xi):
        x, z, u = carry
        x = x + tau * (jnp.clip(x - z, 0.1, UPPER) - x)
        g, pull = jax.vjp(lambda x: moments(x, xi, jnp), x)
        (slope,) = pull(jax.grad(lambda y: cost(x, y, jnp))(u))
        return (x, z + tau * (slope - z), u + tau * (g - u)), None

    @jax.jit
    def run(key):
        rows = 10 + (LONGEST - 10) * jax.random.uniform(key, (steps, 3))
        start = jnp.ones(3), jnp.zeros(3), moments(jnp.ones(3), rows[0], jnp)
        return jax.lax.scan(step, start, rows)[0][0]

    return run


def jax_nasa(steps, double):
    import jax

    with jax.enable_x64(double):
        return np.asarray(_jax_nasa(steps)(jax.random.key(1)))
