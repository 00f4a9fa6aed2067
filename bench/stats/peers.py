"""Numba loops for the slots' case with lognormal arrivals and gamma service."""

import numpy as np
from numba import njit, uint64

from bench.tuned_peers import _exponential, _state
from bench.yardsticks import _xoshiro


@njit
def _plain_skewed(rng, slots):
    queue, dropped = np.zeros(2), 0.0
    for _ in range(slots):
        work = rng.lognormal(np.log(4) - 0.5, 1.0)
        for i in range(2):
            held = queue[i] + work / 2
            if rng.random() < 0.1:
                dropped, held = dropped + held, 0.0
            queue[i] = max(held - rng.gamma(2.0, 1.5), 0.0)
    return dropped / slots


@njit(inline="always")
def _serve(held, first, second, survives):
    """A gamma law of shape 2 is the sum of two exponential ones."""
    kept = held * survives[uint64(first >> uint64(8) & uint64(2**24 - 1) >= uint64(0.1 * 2**24))]
    return max(kept - 1.5 * (_exponential(first) + _exponential(second)), 0.0), held - kept


@njit(fastmath=True)
def _tuned_skewed(state, shares, one, other):
    a, b, c, d = state[0], state[1], state[2], state[3]
    dropped, survives = 0.0, np.array([0.0, 1.0])
    for share in shares:
        first, a, b, c, d = _xoshiro(a, b, c, d)
        second, a, b, c, d = _xoshiro(a, b, c, d)
        one, lost = _serve(one + share, first, second, survives)
        first, a, b, c, d = _xoshiro(a, b, c, d)
        second, a, b, c, d = _xoshiro(a, b, c, d)
        other, more = _serve(other + share, first, second, survives)
        dropped += lost + more
    state[0], state[1], state[2], state[3] = a, b, c, d
    return dropped, one, other


@njit
def _fill_normal(rng, out):
    for i in range(len(out)):
        out[i] = rng.standard_normal() + (np.log(2) - 0.5)


def plain_skewed(slots):
    """The drop rate, about 0.820."""
    return _plain_skewed(np.random.default_rng(1), slots)


def tuned_skewed(slots):
    """With an inlined generator and ziggurat, and NumPy's vector `exp` on blocks of arrivals."""
    rng, state, shares = np.random.Generator(np.random.SFC64(1)), _state(), np.empty(2**14, "f4")
    total = one = other = 0.0
    for _ in range(slots // len(shares)):
        _fill_normal(rng, shares)
        dropped, one, other = _tuned_skewed(state, np.exp(shares, out=shares), one, other)
        total += dropped
    return total / slots
