"""SciPy's special functions, written in the tape's own operations.

So every back end runs them, and reverse mode differentiates them in each argument to any order,
even where SciPy has no derivative, as for the first argument of `gammainc`. The arguments are
traced arrays. tests/tape/test_special_functions.py holds each to SciPy's values.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from qcore._tape.tracing.tracer import seamless

# An argument z > 0 is raised by 10 through the recurrence. Stirling's series then errs by less than
# its first omitted term, B_16 / (240 * 10^15) = 3e-17.
_SHIFT = 10
_EVEN = np.arange(2.0, 16, 2)
_BERNOULLI = np.array([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6])

# Integrals of exp(-h), for a convex h, end where h reaches 36: exp(-36) = 2e-16. The number of
# Gauss-Legendre nodes and the two constants after it were fitted on a grid against SciPy.
_NEGLIGIBLE = 36
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(28)
_UPPER_FROM = 3  # the upper incomplete gamma function is integrated where x > a + 3
_HALLEY_STEPS = 4  # of ndtri
_EXP1_TERMS = 28  # 3^28 / (28 * 28!) = 3e-18
_FAR_TAIL = -30  # of log_ndtr: erfc holds out to -37, and the series errs here by 945 / 30^10
_HUGE = 1e150  # stands in for infinity where a square must stay finite
_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


def _horner(coefficients: Any, x: Any) -> Any:
    """The polynomial with these coefficients, the constant first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _integral(exponent: Callable[[Any], Any], end: Any) -> Any:
    """Of exp(exponent(v)) for v from 0 to `end`. The nodes lie along a new last axis."""
    return np.exp(exponent(end[..., None] * (_NODES + 1) / 2)) @ (_WEIGHTS / 2) * end


def _log_gamma(z: Any) -> Any:
    """For z > 0."""
    s = z + _SHIFT
    r = 1 / s
    series = r * _horner(_BERNOULLI / (_EVEN * (_EVEN - 1)), r * r)
    rising = np.prod((z[..., None] + np.arange(_SHIFT)) * r[..., None], axis=-1)
    return (z - 0.5) * np.log(s) - s + _LOG_ROOT_2PI + series - np.log(rising)


@seamless
def gammaln(x: Any) -> Any:
    reflected = _log_gamma(np.where(x < 0, 1 - x, np.minimum(x, 1 / np.finfo(float).tiny)))
    sine = abs(np.sin(np.pi * (x - np.rint(x))))
    return np.where(x < 0, np.log(np.pi / sine) - reflected, reflected)


def _gamma_sign(x: Any) -> Any:
    half = np.floor(x) / 2
    return np.where((x < 0) & (half != np.floor(half)), -1.0, 1.0)


@seamless
def _gamma(x: Any, power: float = 1) -> Any:
    return _gamma_sign(x) * np.exp(power * gammaln(x))


@seamless
def _digamma(x: Any) -> Any:
    z = np.where(x < 0, 1 - x, x)
    r = 1 / (z + _SHIFT)
    steps = np.sum(1 / (z[..., None] + np.arange(_SHIFT)), axis=-1)
    value = -np.log(r) - r / 2 - r * r * _horner(_BERNOULLI / _EVEN, r * r) - steps
    return np.where(x < 0, value - np.pi / np.tan(np.pi * (x - np.rint(x))), value)


@seamless
def polygamma(x: Any, order: int) -> Any:
    """The derivatives of the series for digamma. NaN for x < 0, unless the order is 0."""
    if not order:
        return _digamma(x)
    r = 1 / (x + _SHIFT + order)
    steps = np.sum((1 / (x[..., None] + np.arange(_SHIFT + order))) ** (order + 1), axis=-1)
    series = _horner(
        _BERNOULLI * special.poch(order + 1, _EVEN - 1) / special.gamma(_EVEN + 1), r * r
    )
    zeta = steps + r**order * (1 / order + r / 2 + r * r * series)
    return np.where(x < 0, np.nan, (-1) ** (order + 1) * math.factorial(order) * zeta)


def _betaln(a: Any, b: Any) -> Any:
    return gammaln(a) + gammaln(b) - gammaln(a + b)


@seamless
def _gamma_ratio(top: Any, *bottom: Any) -> Any:
    """Gamma(top) over the product of the others."""
    sign = math.prod(map(_gamma_sign, [top, *bottom]))
    return sign * np.exp(gammaln(top) - sum(map(gammaln, bottom)))


def _gamma_tail(a: Any, x: Any, side: Any) -> Any:
    """The integral of t^(a-1) exp(-t) beyond x, over x^a exp(-x): above x for `side` 1, else -1.

    With t = x exp(side v) the integrand is exp(-h(v)), for the convex h below. The end starts where
    h's parabola reaches _NEGLIGIBLE, and two of Newton's steps leave it just beyond where h does.
    """

    def h(v: Any, a: Any, x: Any, side: Any) -> Any:
        return x * (np.exp(side * v) - 1) - side * a * v

    slope = side * (x - a)
    end = 2 * _NEGLIGIBLE / (slope + np.sqrt(slope * slope + 2 * _NEGLIGIBLE * x))
    for _ in range(2):
        end = end - (h(end, a, x, side) - _NEGLIGIBLE) / (side * (x * np.exp(side * end) - a))
    return _integral(lambda v: -h(v, a[..., None], x[..., None], side[..., None]), end)


@seamless
def _incomplete_gamma(a: Any, x: Any, upper: bool) -> Any:
    """The tail that is the smaller, or nearly, is integrated, so it keeps its relative precision.

    For the lower one, the first terms of its series raise `a` until the integrand is steep.
    """
    x = np.minimum(x, _HUGE)
    above = x > a + _UPPER_FROM
    tail = _gamma_tail(np.where(above, a, a + _SHIFT), x, np.where(above, 1.0, -1.0))
    series = 1 + x * tail
    for k in range(_SHIFT - 1, 0, -1):
        series = 1 + x / (a + k) * series
    # x^a is taken apart where x is 0, so that the slope there is right.
    small = x < 1
    power = np.where(small, x, 1.0) ** a
    front = power * np.exp(a * np.log(np.where(small, 1.0, x)) - x - _log_gamma(a + 1))
    smaller = np.where((a < 0) | (x < 0), np.nan, front * np.where(above, a * tail, series))
    return np.where(above, *((smaller, 1 - smaller) if upper else (1 - smaller, smaller)))


@seamless
def _exp1(x: Any) -> Any:
    far = np.clip(x, _UPPER_FROM, _HUGE)
    tail = np.exp(-far) * _gamma_tail(np.zeros_like(x), far, np.ones_like(x))
    terms = [(-1) ** (k + 1) / (k * math.factorial(k)) for k in range(1, _EXP1_TERMS + 1)]
    return np.where(x > _UPPER_FROM, tail, x * _horner(terms, x) - np.euler_gamma - np.log(x))


@seamless
def _i0e(x: Any) -> Any:
    """The mean of exp(-2 |x| sin(t / 2)^2) for t from 0 to pi."""
    size = np.where(x < 0, -x, x)
    end = 2 * np.arcsin(np.sqrt(_NEGLIGIBLE / 2 / np.where(size > _NEGLIGIBLE, size, _NEGLIGIBLE)))
    end = np.where(size > _NEGLIGIBLE, end, np.pi)
    return _integral(lambda t: -2 * size[..., None] * np.sin(t / 2) ** 2, end) / np.pi


@seamless
def _i0(x: Any) -> Any:
    return _i0e(x) * np.exp(np.where(x < 0, -x, x))


@seamless
def _log_ndtr(x: Any) -> Any:
    tail = special.ndtr(np.where(x > 0, -x, x))
    series = _horner([1, -1, 3, -15, 105], 1 / (x * x))
    far = np.log(series / -x) - x * x / 2 - _LOG_ROOT_2PI
    return np.where(x > 0, np.log1p(-tail), np.where(x > _FAR_TAIL, np.log(tail), far))


@seamless
def _ndtri(p: Any) -> Any:
    """Halley's method on log(ndtr(x)) = log(tail), which is concave, from a bound below."""
    tail = np.where(p < 0.5, p, 1 - p)
    x = -np.sqrt(-2 * np.log(tail))
    for _ in range(_HALLEY_STEPS):
        share = special.ndtr(x)
        slope = np.exp(-x * x / 2 - _LOG_ROOT_2PI) / share
        newton = np.log(share / tail) / slope
        x = x - newton / (1 + newton * (x + slope) / 2)
    x = np.where(tail == 0, -np.inf, x)
    return np.where(p < 0.5, x, -x)


@seamless
def _entr(x: Any) -> Any:
    return np.where(x < 0, -np.inf, -special.xlogy(x, x))


@seamless
def _rel_entr(x: Any, y: Any) -> Any:
    return np.where((x < 0) | (y < 0), np.inf, special.xlogy(x, x) - special.xlogy(x, y))


@seamless
def _huber(delta: Any, r: Any) -> Any:
    value = np.where(abs(r) <= delta, r * r / 2, delta * (abs(r) - delta / 2))
    return np.where(delta < 0, np.inf, value)


#: By the names of SciPy's ufuncs.
SPECIAL_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "gammaln": gammaln,
    "loggamma": seamless(lambda x: np.where(x < 0, np.nan, gammaln(x))),
    "gamma": _gamma,
    "rgamma": lambda x: _gamma(x, power=-1),
    "psi": _digamma,
    "betaln": _betaln,
    "beta": lambda a, b: 1 / _gamma_ratio(a + b, a, b),
    "binom": lambda n, k: _gamma_ratio(n + 1, k + 1, n - k + 1),
    "poch": lambda z, m: _gamma_ratio(z + m, z),
    "gammainc": lambda a, x: _incomplete_gamma(a, x, upper=False),
    "gammaincc": lambda a, x: _incomplete_gamma(a, x, upper=True),
    "pdtr": lambda k, mean: special.gammaincc(np.floor(k) + 1, mean),
    "pdtrc": lambda k, mean: special.gammainc(np.floor(k) + 1, mean),
    "chdtr": lambda dof, x: special.gammainc(dof / 2, x / 2),
    "chdtrc": lambda dof, x: special.gammaincc(dof / 2, x / 2),
    "exp1": _exp1,
    "i0": _i0,
    "i0e": _i0e,
    "log_ndtr": _log_ndtr,
    "ndtri": _ndtri,
    "erfcinv": lambda y: _ndtri(y / 2) * -math.sqrt(0.5),
    "erfinv": lambda y: _ndtri((1 + y) / 2) * math.sqrt(0.5),
    "entr": _entr,
    "rel_entr": _rel_entr,
    "kl_div": lambda x, y: _rel_entr(x, y) - x + y,
    "huber": _huber,
}
