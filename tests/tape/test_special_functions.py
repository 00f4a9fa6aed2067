"""Special functions, laws and linear algebra on the tape, against SciPy's own."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats
from scipy.special import logsumexp as imported_early

from qcore._run.fingerprint import fingerprint, released_fingerprint
from qcore._sets import Box
from qcore._tape import join, trace
from qcore._tape.functions.opaque import Opaque

WIDE = np.geomspace(1e-8, 1e8, 161)
SIGNED = np.r_[-np.geomspace(1e-3, 90.3, 40), 0, np.geomspace(1e-3, 160, 60)]
SHARES = np.r_[0, np.geomspace(1e-290, 0.5, 90), np.linspace(0.01, 1, 100), -1, 2]
SOME = np.geomspace(0.01, 300, 23)
GRIDS = {
    "gammaln": [np.r_[WIDE, SIGNED, -3, 1e200]],
    "loggamma": [SIGNED],
    "gamma": [SIGNED],
    "rgamma": [np.r_[SIGNED, -2]],
    "psi": [np.r_[WIDE, SIGNED]],
    "betaln": [SOME, SOME],
    "beta": [SOME, SOME],
    "poch": [SOME, [0, 0.5, 3]],
    "binom": [[0.5, 4, 50], [0, 2.5, 7]],
    "gammainc": [np.geomspace(1e-2, 1e4, 50), np.r_[0, np.geomspace(1e-6, 2e4, 300), np.inf, -1]],
    "gammaincc": [np.geomspace(1e-2, 1e4, 50), np.r_[0, np.geomspace(1e-6, 2e4, 300), np.inf]],
    "pdtr": [[0, 3, 40.5], SOME],
    "pdtrc": [[0, 3, 40.5], SOME],
    "chdtr": [SOME, SOME],
    "chdtrc": [SOME, SOME],
    "exp1": [WIDE],
    "i0": [SIGNED],
    "i0e": [np.r_[WIDE, SIGNED]],
    "log_ndtr": [np.r_[SIGNED, -WIDE]],
    "ndtri": [SHARES],
    "erfcinv": [2 * SHARES],
    "erfinv": [np.linspace(-1, 1, 41)],
    "entr": [SIGNED],
    "rel_entr": [[0, 0.3, 2, -1], [0, 0.1, 5]],
    "kl_div": [[0, 0.3, 2], [0.1, 5]],
    "huber": [[0.5, 2], SIGNED],
    "xlog1py": [[0, 2], [-1, 0.3]],
}


def traced(function, x, row=None):
    return trace(function, "f", [x], row, Box(np.full(len(x), -np.inf), np.inf))


def assert_slopes(tape, function, x):
    """The tape's Jacobian and Hessian are the differences of the function and of that Jacobian."""
    size, steps = tape.size, np.diag(1e-5 * np.maximum(abs(x), 0.1))
    results = tape.program(2)(x)
    assert_allclose(results[:size], np.ravel(function(x)), rtol=1e-10, atol=1e-13)
    levels = [lambda x: np.ravel(function(x)), lambda x: tape.program(1)(x)[size:]]
    slopes = [np.transpose([(f(x + h) - f(x - h)) / (2 * h.sum()) for h in steps]) for f in levels]
    expected = np.concatenate([part.ravel() for part in slopes])
    assert_allclose(results[size:], expected, rtol=1e-5, atol=1e-7 * abs(expected).max())


@pytest.mark.parametrize("name", GRIDS)
def test_values_and_slopes(name):
    function = getattr(special, name)
    points = np.column_stack([axis.ravel() for axis in np.meshgrid(*GRIDS[name])]).astype(float)
    x = np.array([2.3, 0.7])[-points.shape[1] :]
    tape = traced(lambda x: function(*x), x)
    assert tape.smooth == (not name.startswith("pdtr"))
    near_a_root = 1e-14 if name in ("gammaln", "loggamma", "betaln", "ndtri", "erfinv") else 1e-290
    near_a_root = 1e-14 if name == "erfcinv" else near_a_root
    assert_allclose(tape.at(points)[:, 0], function(*points.T), rtol=1e-9, atol=near_a_root)
    assert_slopes(tape, lambda x: function(*x), x)


@pytest.mark.parametrize("x", [(40, 30), (40, 43), (40, 60), (1, 1), (0.3, 5), (2000, 1990)])
def test_slopes_of_the_incomplete_gamma_function_on_both_sides(x):
    x = np.array(x, float)
    assert_slopes(traced(lambda x: special.gammaincc(*x), x), lambda x: special.gammaincc(*x), x)


LAWS = {
    "norm": (), "logistic": (), "expon": (), "rayleigh": (), "uniform": (), "weibull_min": (1.7,),
    "pareto": (2.5,), "lomax": (2.5,), "lognorm": (0.8,), "gamma": (2.5,), "erlang": (3,),
    "chi2": (3,), "beta": (2, 3.5), "t": (4,), "poisson": (2.5,), "geom": (0.3,), "binom": (5, 0.3),
}  # fmt: skip


@pytest.mark.parametrize("name", LAWS)
def test_laws(name):
    dist, discrete = getattr(stats, name), name in ("poisson", "geom", "binom")
    law = dist(*LAWS[name], loc=1) if discrete else dist(*LAWS[name], loc=1, scale=2)
    methods = ["pmf", "logpmf"] if discrete else ["pdf", "logpdf"]
    if name not in ("beta", "t", "binom"):
        methods += ["cdf", "sf", "logcdf", "logsf"]
    if list(LAWS).index(name) <= list(LAWS).index("lognorm"):
        methods += ["ppf", "isf"]
    points = np.array([-3, 0, 0.2, 0.9, 1, 1.5, 2, 3, 4, 6, 9.0])

    def every(x):
        return [getattr(law, method)(x) for method in methods]

    found = traced(every, np.array([0.5])).at(points[:, None])
    assert_allclose(found.T, every(points), rtol=1e-10, atol=1e-14)


PHI = stats.norm.cdf
A = np.array([[0, 1, 0.2], [2, -1, 0.5], [0.3, 0.1, -3]])


def positive(x):
    return A @ A.T + np.diag(x) + np.outer(x, x)


def in_a_closure():
    from scipy.special import softmax

    return lambda x: softmax(np.outer(x, x), axis=0)


SMOOTH = {
    "logsumexp": lambda x: special.logsumexp([x, 900 * x], axis=1, b=[1, 2, 3]),
    "imported early": lambda x: imported_early(np.array([x[0], x[1] * x[2]])),
    "in a closure": in_a_closure(),
    "a method bound early": lambda x: PHI(np.sinc(np.linspace(0, x[0], 3)) * x),
    "log_softmax": lambda x: special.log_softmax(x),
    "factorial": lambda x: special.factorial(x) * special.comb(x + 4, x),
    "polygamma": lambda x: [special.polygamma(n, x) for n in (0, 1, 4)],
    "a law's parameters": lambda x: stats.norm(x[0], scale=x[1]).cdf(2) * stats.poisson.pmf(3, 2),
    "solve": lambda x: np.linalg.solve(A * x, x**2),
    "a constant matrix": lambda x: linalg.solve(A, np.outer(x, x)),
    "np.array of entries": lambda x: np.linalg.solve(np.array([[x[0], 1], [x[1], -x[2]]]), [1, 2]),
    "inv": lambda x: np.linalg.inv(A + np.diag(x)) @ linalg.inv(A * x),
    "det": lambda x: [np.linalg.det(A * x), np.linalg.slogdet(A + np.diag(x))[1]],
    "cholesky": lambda x: [np.linalg.cholesky(positive(x)), linalg.cholesky(positive(x))],
    "matrix_power": lambda x: [np.linalg.matrix_power(A * x, n) for n in (-2, 0, 5)],
    "expm": lambda x: linalg.expm(np.array([[-x[0], x[0]], [9 * x[1], -9 * x[1]]]) * x[2]),
}
KINKED = {
    "quantiles": lambda x: np.r_[np.quantile(x, [0.1, 1]), np.percentile(A * x, 70, axis=1)],
    "median": lambda x: [np.median(np.outer(x, x[:2])), np.ptp(x)],
    "searchsorted": lambda x: x[np.searchsorted([1, 1.5], x)],
    "nan_to_num": lambda x: [np.nansum(np.log(x - 1)), np.nan_to_num(np.sqrt(1 - x), nan=2).sum()],
}


@pytest.mark.parametrize("name", [*SMOOTH, *KINKED])
def test_calls(name):
    function, x = {**SMOOTH, **KINKED}[name], np.array([1.1, 0.6, 1.7])
    tape = traced(function, x)
    assert tape.smooth == (name in SMOOTH)
    with np.errstate(invalid="ignore"):
        assert_slopes(tape, function, x)


def test_a_kink_in_an_argument_still_counts():
    assert not traced(lambda x: special.gammaln(abs(x)), np.ones(1)).smooth


def test_the_sign_of_a_determinant_is_a_divisor():
    divisors = traced(
        lambda x: np.linalg.solve(np.eye(2) - x * [[0, 1], [1, 0]], [1, 1]), np.zeros(1)
    )
    signs = [np.sign(divisors.divisors()(np.array([x]))).prod() for x in (0.0, 0.9, 1.1)]
    assert signs == [1, 1, -1]


def test_stand_ins_leave_no_trace():
    def names():
        return special.logsumexp, imported_early, np.linalg.solve, stats.rv_continuous.cdf

    before = names()
    for function in lambda x: stats.cauchy.cdf(x), lambda x: math.exp(imported_early(x)):
        with pytest.warns(UserWarning, match="law cauchy|plain number"):
            traced(function, np.ones(2))
    assert names() == before


def test_files_of_the_first_release_know_it_as_the_callback_that_it_was():
    def function(x):
        return special.gammaln(x)

    x, reads = np.ones(1), np.zeros(1, int)
    then = Opaque.probed("f", function, ("", None), [x], None, Box(0, 9))
    now, plain = traced(function, x), traced(np.exp, x)
    assert fingerprint(now) != released_fingerprint(now) == fingerprint(then)
    both = [join("f", [(first, reads), (plain, reads)], 1) for first in (now, then)]
    assert released_fingerprint(both[0]) == fingerprint(both[1])
