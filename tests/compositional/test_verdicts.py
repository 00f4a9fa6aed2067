"""Each kind of problem on which an error bar or `success` could lie."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import qcore
from qcore.compositional import Constraint, Problem, evaluate, minimize
from qcore.compositional._sample_average import search
from tests.processes import autoregression

CALLBACK = pytest.mark.filterwarnings("ignore:.*slow Python callback")


def square(x, xi):
    return (x - xi) ** 2


def total(x, y):
    return y.sum()


@pytest.mark.parametrize(
    ("count", "options"), [(4000, {}), (4000, {"samples": 2000}), (150_000, {})], ids=str
)
def test_errors_of_dependent_rows_are_those_of_their_process(count, options):
    """An autoregression's mean has (1 + r) / (1 - r) times the variance of independent rows'."""
    found = []
    for seed in range(5):
        rows = autoregression(np.random.default_rng(seed), count)
        problem = Problem(square, total, rows, x0=3)
        best = minimize(problem, rng=seed, **options)
        level = evaluate(Problem(np.add, total, rows, x0=3), 0, rng=seed, **options).objective
        found.append([best.x_stderr[0], level.stderr])
    assert_allclose(np.mean(found, axis=0), math.sqrt(19 / count), rtol=0.3)


@pytest.mark.parametrize("method", ["auto", "adaptive"])
def test_the_final_check_allows_for_dependence(method):
    rows = autoregression(np.random.default_rng(1), 40_000)
    best = minimize(Problem(square, total, rows, x0=3), method=method, rng=1)
    checked = 40_000 if method == "auto" else 8000  # the squares have r = 0.81, and a variance of 2
    assert best.estimate.stderr == pytest.approx(math.sqrt(2 * 1.81 / 0.19 / checked), rel=0.3)


def test_confidence_allows_for_dependence():
    rows = autoregression(np.random.default_rng(1), 20_000)
    above = Constraint(np.subtract, lambda x, z: -z)
    problem = Problem(np.add, lambda x, y: x, rows, qcore.Box(-9, 9), constraints=[above])
    margin = minimize(problem, confidence=0.95, rng=1).x[0] - rows.mean()
    assert margin == pytest.approx(1.645 * math.sqrt(19 / 20_000), rel=0.25)


def test_sorted_rows_get_a_warning_but_an_unused_clock_changes_little():
    values = np.random.default_rng(1).normal(size=1000)
    with pytest.warns(UserWarning, match="drift.*shuffle") as caught:
        minimize(Problem(square, total, np.sort(values), x0=3), rng=1)
    assert len(caught) == 1
    rows = np.column_stack([values, np.arange(1000)])
    best = minimize(Problem(lambda x, xi: square(x, xi[0]), total, rows, x0=3), rng=1)
    assert best.x_stderr[0] == pytest.approx(stats.sem(values), rel=0.2)


@pytest.mark.parametrize("law", [stats.lognorm(1.5), stats.pareto(2.5), stats.pareto(1.8)])
def test_a_heavy_tail_gets_one_warning(law):
    problem = Problem(
        lambda rate, time: [time, time**2],
        lambda rate, y: rate * y[1] / (1 - rate * y[0]) - 5 * np.log(rate),
        [law], qcore.Box(1e-4, 0.1), 0.01,
    )  # fmt: skip
    for call in minimize, lambda *args, **options: evaluate(*args, 0.01, **options):
        with pytest.warns(UserWarning, match="a few rare rows") as caught:
            call(problem, samples=20_000, rng=1)
        assert len(caught) == 1


def test_a_heavy_tail_that_the_model_caps_gets_none():
    problem = Problem(lambda x, xi: square(x, np.minimum(xi, 9)), total, [stats.pareto(1)], x0=1)
    assert minimize(problem, rng=1).x[0] == pytest.approx(1 + math.log(9), rel=0.02)


@pytest.mark.parametrize("tail", [0.01, 1e-4])
def test_a_quantile_with_few_rows_beyond_it_gets_a_warning(tail):
    problem = Problem(
        lambda x, xi: np.maximum(xi - x, 0), lambda x, y: x + y / tail, [stats.expon()], x0=1
    )
    with pytest.warns(UserWarning, match="a few rare rows, under 10"):
        minimize(problem, samples=500, rng=1)


def cost(speed, work):
    return speed + 20 * work / (speed - work)


OVERLOADS = {
    "outer callback": (lambda x, xi: xi, lambda x, y: cost(float(x[0]), y[0])),
    "inner callback": (lambda x, xi: cost(float(x[0]), 30) + 0 * xi, total),
    "traced inner": (lambda x, xi: cost(x, 30) + 0 * xi, total),
}


@CALLBACK
@pytest.mark.parametrize("name", OVERLOADS)
def test_no_pole_is_crossed_in_silence(name):
    problem = Problem(*OVERLOADS[name], [stats.uniform(29, 2)], qcore.Box(1, 900), 800)
    best = minimize(problem, samples=100, rng=1)
    assert best.success
    assert best.x[0] == pytest.approx(30 + 600**0.5, rel=0.01)
    leaping = minimize(problem, samples=100, method="scgd", step=1e5, rng=1)
    assert leaping.x[0] < 29
    assert "across a pole" in leaping.message


@pytest.mark.parametrize(
    "wall", [lambda d: np.tan(np.pi / 2 * (1 - d)), special.gamma, lambda d: d**-6 / 1e5]
)
def test_nor_is_a_traced_pole_that_is_no_division(wall):
    problem = Problem(np.multiply, lambda x, y: wall(1 - y) - 100 * y, [1], qcore.Box(0, 4), 0.1)
    best, grid = minimize(problem, samples=10, rng=1), np.linspace(0, 0.99, 10_000)
    assert best.success
    assert best.x[0] == pytest.approx(grid[np.argmin(wall(1 - grid) - 100 * grid)], abs=1e-3)


def likelihood(x, xi):
    return np.log(x[1]) + (xi[0] - x[0]) ** 2 / x[1]


@pytest.mark.parametrize("unit", [1e-3, 1e-6, 1e-9, 1e6])
@pytest.mark.parametrize("least", [0, 1e-30])
def test_a_variance_far_from_the_scale_of_its_start(unit, least):
    rows = unit * np.random.default_rng(1).normal(2, 0.3, 1000)
    domain = qcore.Box([-np.inf, least], np.inf)
    best = minimize(Problem(likelihood, total, rows, domain, [0, 1]), rng=1)
    assert best.success
    assert_allclose(best.x, [rows.mean(), rows.var()], rtol=1e-3)
    assert_allclose(best.x_stderr, [stats.sem(rows), rows.var() * (2 / 1000) ** 0.5], rtol=0.3)


def test_a_tiny_location_under_a_robust_loss():
    rows = np.random.default_rng(1).normal(3e-9, 1e-9, 1000)
    problem = Problem(lambda x, xi: np.hypot(x - xi, 1e-9), total, rows, x0=1)
    best = minimize(problem, rng=1)
    assert abs(best.x[0] - 3e-9) < 4 * best.x_stderr[0] < 2e-10


@CALLBACK
def test_finite_differences_follow_a_tiny_variable():
    rows = np.random.default_rng(1).exponential(1e-13, 30)

    def loss(x, xi):
        return math.log(x[0]) + xi[0] / x[0] if x[0] else math.inf

    best = minimize(Problem(loss, total, rows, qcore.Box(0, np.inf), 1), rng=1)
    assert best.x[0] == pytest.approx(rows.mean(), rel=1e-3, abs=0)


def test_a_solver_that_stops_short_is_found_out(monkeypatch):
    solve = search.solve

    def short(*arguments, **options):
        found = solve(*arguments, **options)
        return found._replace(x=found.x * 1.1)

    monkeypatch.setattr(search, "solve", short)
    best = minimize(Problem(square, total, [qcore.Exponential(1)], x0=3), rng=1)
    assert not best.success
    assert "not settled" in best.message


@pytest.mark.parametrize("size", [1, 1e6, 1e12])
def test_a_constraint_met_to_rounding_is_met(size):
    def on_a_line(x, xi):
        return size * (1.1 - x[0] * x[1] / 0.7)

    for seed in range(4):
        problem = Problem(
            np.multiply, total, [qcore.Exponential(1)] * 2, qcore.Box([0.1, 0.1], 9),
            constraints=[Constraint(on_a_line, lambda x, z: z)],
        )  # fmt: skip
        assert minimize(problem, samples=200, rng=seed).success
    unmet = Constraint(lambda x, xi: size * (30.001 - x), lambda x, z: z)
    problem = Problem(square, total, [1], qcore.Box(1, 30), constraints=[unmet])
    assert "missed" in minimize(problem, samples=200, rng=1).message
