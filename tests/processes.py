"""Synthetic stationary series with a mean of 0, each as `function(rng, n)`."""

import numpy as np
from scipy import signal


def autoregression(rng, n, correlation=0.9):
    """Normal, with a variance of 1."""
    shocks = rng.normal(size=n)
    shocks[1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], shocks)


def waits(rng, n, load=0.6):
    """Of successive jobs in an M/M/1 queue, by Lindley's recursion."""
    walk = np.cumsum(rng.exponential(load, n + 500) - rng.exponential(1, n + 500))
    return (walk - np.minimum.accumulate(np.minimum(walk, 0)))[500:] - load**2 / (1 - load)


def bursts(rng, n):
    """Poisson counts, whose mean changes between 5 and 8 every 50 rows on average."""
    return rng.poisson(5 + 3 * ((np.cumsum(rng.random(n) < 1 / 50) + rng.integers(2)) % 2)) - 6.5


def two_scales(rng, n):
    """White noise that hides a slow and weaker part."""
    return rng.normal(size=n) + 0.35 * autoregression(rng, n, 0.98)


PROCESSES = {f.__name__: f for f in (autoregression, waits, bursts, two_scales)}
