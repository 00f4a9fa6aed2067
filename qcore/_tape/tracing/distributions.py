"""The densities and distribution functions of common laws of scipy.stats, on traced arrays."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from qcore._tape.tracing.recording import Recording
from qcore._tape.tracing.tracer import lift, seamless

_Formula = Callable[..., Any]
_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


class _Law(NamedTuple):
    """Formulas in the standardised variable and the shapes, which hold within the support."""

    logpdf: _Formula  # or logpmf
    cdf: _Formula | None = None
    sf: _Formula | None = None
    ppf: _Formula | None = None
    isf: _Formula | None = None
    low: float = 0
    high: float = math.inf
    logcdf: _Formula | None = None
    logsf: _Formula | None = None


def _by_hazard(logpdf: _Formula, hazard: _Formula, inverse: _Formula, low: float = 0) -> _Law:
    """The law whose survival function is exp(-hazard)."""
    return _Law(
        logpdf,
        lambda x, *shapes: -np.expm1(-hazard(x, *shapes)),
        lambda x, *shapes: np.exp(-hazard(x, *shapes)),
        lambda q, *shapes: inverse(-np.log1p(-q), *shapes),
        lambda q, *shapes: inverse(-np.log(q), *shapes),
        low,
        logsf=lambda x, *shapes: -hazard(x, *shapes),
    )


def _symmetric(logpdf: _Formula, cdf: _Formula, ppf: _Formula, logcdf: _Formula) -> _Law:
    return _Law(
        logpdf, cdf, lambda x: cdf(-x), ppf, lambda q: -ppf(q), -math.inf,
        logcdf=logcdf, logsf=lambda x: logcdf(-x),
    )  # fmt: skip


def _gamma_logpdf(x: Any, a: Any) -> Any:
    return special.xlogy(a - 1, x) - x - special.gammaln(a)


_GAMMA = _Law(
    _gamma_logpdf, lambda x, a: special.gammainc(a, x), lambda x, a: special.gammaincc(a, x)
)

_LAWS = {
    "norm": _symmetric(
        lambda x: -x * x / 2 - _LOG_ROOT_2PI, special.ndtr, special.ndtri, special.log_ndtr
    ),
    "logistic": _symmetric(
        lambda x: 2 * special.log_expit(x) - x, special.expit, special.logit, special.log_expit
    ),
    "expon": _by_hazard(np.negative, np.positive, np.positive),
    "rayleigh": _by_hazard(
        lambda x: np.log(x) - x * x / 2, lambda x: x * x / 2, lambda h: np.sqrt(2 * h)
    ),
    "weibull_min": _by_hazard(
        lambda x, c: np.log(c) + special.xlogy(c - 1, x) - x**c, np.power, lambda h, c: h ** (1 / c)
    ),
    "pareto": _by_hazard(
        lambda x, b: np.log(b) - (b + 1) * np.log(x),
        lambda x, b: b * np.log(x),
        lambda h, b: np.exp(h / b),
        low=1,
    ),
    "lomax": _by_hazard(
        lambda x, c: np.log(c) - (c + 1) * np.log1p(x),
        lambda x, c: c * np.log1p(x),
        lambda h, c: np.expm1(h / c),
    ),
    "lognorm": _Law(
        lambda x, s: np.where(
            x == 0, -np.inf, -((np.log(x) / s) ** 2) / 2 - np.log(s * x) - _LOG_ROOT_2PI
        ),
        lambda x, s: special.ndtr(np.log(x) / s),
        lambda x, s: special.ndtr(-np.log(x) / s),
        lambda q, s: np.exp(s * special.ndtri(q)),
        lambda q, s: np.exp(-s * special.ndtri(q)),
    ),
    "uniform": _Law(
        np.zeros_like, np.positive, lambda x: 1 - x, np.positive, lambda q: 1 - q, high=1
    ),
    "gamma": _GAMMA,
    "erlang": _GAMMA,
    "chi2": _Law(
        lambda x, df: _gamma_logpdf(x / 2, df / 2) - math.log(2),
        lambda x, df: special.chdtr(df, x),
        lambda x, df: special.chdtrc(df, x),
    ),
    "beta": _Law(
        lambda x, a, b: special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b),
        high=1,
    ),
    "t": _Law(
        lambda x, df: (
            -(df + 1) / 2 * np.log1p(x * x / df) - np.log(df) / 2 - special.betaln(df / 2, 0.5)
        ),
        low=-math.inf,
    ),
    "poisson": _Law(lambda k, mu: _gamma_logpdf(mu, k + 1), special.pdtr, special.pdtrc),
    "geom": _Law(
        lambda k, p: special.xlog1py(k - 1, -p) + np.log(p),
        lambda k, p: -np.expm1(k * np.log1p(-p)),
        lambda k, p: (1 - p) ** k,
        low=1,
    ),
    "binom": _Law(
        lambda k, n, p: np.where(
            k > n,
            -np.inf,
            special.xlogy(k, p)
            + special.xlog1py(n - k, -p)
            - special.betaln(k + 1, n - k + 1)
            - np.log(n + 1),
        )
    ),
}

#: The methods of a law that are traced.
METHODS = ("pdf", "logpdf", "pmf", "logpmf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf")


def record_method(
    method: str, graph: Recording, dist: Any, x: Any, *args: Any, **named: Any
) -> Any:
    """Record `dist.method(x, *shapes, loc, scale)`."""
    from scipy import stats

    # A user's own law may bear any name.
    if dist.name not in _LAWS or type(dist) is not type(getattr(stats, dist.name)):
        graph.refuse(f"it calls the law {dist.name}, which a tape cannot hold")
    law, discrete = _LAWS[dist.name], isinstance(dist, stats.rv_discrete)
    names = [*(dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1, **dict(zip(names, args, strict=False)), **named}
    x, *shapes, loc, scale = (lift(graph, value) for value in (x, *map(given.__getitem__, names)))
    method = method.replace("pmf", "pdf")
    if not method.endswith("pdf") and getattr(law, method.removeprefix("log")) is None:
        graph.refuse(f"it calls {dist.name}.{method}, which a tape cannot hold")
    if method in ("ppf", "isf"):
        value = loc + scale * getattr(law, method)(x, *shapes)
        value = _where_valid(value, x, 1 - x)
    elif method.endswith("pdf"):
        value = _log_density(law, discrete, (x - loc) / scale, shapes) - np.log(scale)
        value = np.exp(value) if method == "pdf" else value
    else:
        z = np.floor(x - loc) if discrete else (x - loc) / scale
        value = _probability(law, method, z, shapes)
    return _where_valid(value, scale, *shapes)


@seamless
def _where_valid(value: Any, *not_negative: Any) -> Any:
    for each in not_negative:
        value = np.where(each < 0, np.nan, value)
    return value


def _within(law: _Law, z: Any, value: Any, below: float, above: float) -> Any:
    value = value if law.low == -math.inf else np.where(z < law.low, below, value)
    return value if law.high == math.inf else np.where(z > law.high, above, value)


def _log_density(law: _Law, discrete: bool, z: Any, shapes: list[Any]) -> Any:
    value = _within(law, z, law.logpdf(z, *shapes), -np.inf, -np.inf)
    return np.where(z == np.floor(z), value, -np.inf) if discrete else value


def _probability(law: _Law, method: str, z: Any, shapes: list[Any]) -> Any:
    formula = getattr(law, method)
    if formula is None:
        return np.log(_probability(law, method.removeprefix("log"), z, shapes))
    never, always = (-np.inf, 0.0) if method.startswith("log") else (0.0, 1.0)
    ends = (never, always) if method.endswith("cdf") else (always, never)
    return _within(law, z, formula(z, *shapes), *ends)
