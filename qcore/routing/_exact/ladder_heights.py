"""The mean backlog of one queue whose arrivals or service are exponential.

Then the ladder heights of its random walk are exponential too, and one root gives the answer. The
equations use R(w) = E exp(-w X) - 1 + w E X in place of the Laplace transform, so that no digits
cancel when failures are rare.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from qcore._stats.laws import Exponential, Law, Poisson
from qcore._types import Floats

# Below this, expm1(-x) + x loses over two digits, and Taylor's series to x^8 is exact to rounding.
_SERIES_BELOW = 1e-2
_SERIES = [(-1) ** n / math.factorial(n) for n in range(8, 1, -1)]
# A root is sought by its logarithm, down to exp(-200) of its bound: far below RAREST_FAILURE.
_LOWEST_POWER = -200
_ROOT_TOLERANCE, _MOST_ITERATIONS = 1e-15, 500  # a few roundings; bisection would need 58 steps


def _remainder(x: Floats | float) -> Floats:
    """exp(-x) - 1 + x."""
    small = np.minimum(x, _SERIES_BELOW)
    series = np.polyval(_SERIES, small)
    return np.where(x < _SERIES_BELOW, series * small * small, np.expm1(-x) + x)


def _transform(law: Law, w: float) -> tuple[float, float]:
    """E exp(-w X), and R(w)."""
    if isinstance(law, Exponential):
        x = law.mean * w
        return 1 / (1 + x), x * (x / (1 + x))
    if isinstance(law, Poisson):
        x = -law.mean * math.expm1(-w)
        return math.exp(-x), float(_remainder(x) + law.mean * _remainder(w))
    if law._atoms is None:
        raise NotImplementedError(f"{law!r} is not exponential and has no short list of values")
    values, mass = law._atoms
    return float(mass @ np.exp(-w * values)), float(mass @ _remainder(w * values))


def _root(falling: Callable[[float], float], top: float) -> float:
    """In (0, top], to full relative precision."""
    if falling(top) >= 0:
        return top
    power = brentq(
        lambda u: falling(top * math.exp(u)),
        _LOWEST_POWER,
        0,
        xtol=_ROOT_TOLERANCE,
        maxiter=_MOST_ITERATIONS,
    )
    return top * math.exp(power)


def with_exponential_arrivals(mean: float, chance: float, service: Law, p: float) -> float:
    """The backlog is positive with probability σ = 1 - mean θ, and then exponential with rate θ.

    θ solves σ = (1 - p) (chance + (1 - chance) σ) E exp(-θ S).
    """
    z, skip = 1 - p, 1 - chance

    def balance(theta: float) -> float:
        rest = 1 - skip * mean * theta
        laplace, remainder = _transform(service, theta)
        if theta * service.mean > 1:
            return (1 - mean * theta - z * rest * laplace) / theta
        slope = z * service.mean * rest - mean * (p + z * chance)
        return (p - z * rest * remainder) / theta + slope

    theta = _root(balance, 1 / mean)
    sigma = 1 - mean * theta
    if sigma < 0.5:  # the difference has lost digits, which the equation itself gives back
        laplace = z * _transform(service, theta)[0]
        sigma = laplace * chance / (1 - laplace * skip)
    return sigma / theta


def with_exponential_service(
    arrivals: Law, scale: float, chance: float, mean: float, p: float
) -> float:
    """From the root w of (1 - p) E exp(-w A) = 1 - mean w; Pollaczek and Khinchine's for p = 0."""
    z, rate = 1 - p, chance * scale * arrivals.mean
    if p == 0:
        return chance * scale**2 * (arrivals._variance + arrivals.mean**2) / (2 * (mean - rate))

    def remainder(w: float) -> float:
        return chance * _transform(arrivals, scale * w)[1]

    w = _root(lambda w: (p - z * remainder(w)) / w - (mean - z * rate), 1 / mean)
    return z * remainder(w) / (w * p)
