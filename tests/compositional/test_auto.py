"""The default method, on the examples and on problems with known answers."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import qcore
from qcore import Exponential
from qcore.compositional import Constraint, Problem, evaluate, examples, minimize
from tests.compositional import exact, models

TWO = [Exponential(2), Exponential(3)]


def close(best, optimum):
    return best.success and np.all(abs(best.x - optimum) <= 4 * best.x_stderr + 1e-6 * abs(best.x))


@pytest.mark.parametrize("name", exact.KNOWN)
def test_examples(name):
    problem, (start, _, limit) = getattr(examples, name)(), exact.KNOWN[name]
    assert getattr(exact, name)(problem.x0) == pytest.approx(start, abs=1e-9)
    best = minimize(problem, samples=20_000, rng=1)
    assert exact.gap(name, best.x) < 12 * 5 * limit  # one seed, against the median at 5 times more
    assert abs(best.fun - getattr(exact, name)(best.x)) < 4 * best.estimate.stderr
    assert best.x_stderr is None if name == "low_rank" else close(best, exact.OPTIMA[name])


def test_variants():
    tight = minimize(examples.ergodic_wireless(min_capacity=52), samples=20_000, rng=1)
    assert abs(exact.worst_capacity(tight.x) - 52) < 2 * tight.constraints.stderr[0]
    loose = minimize(examples.parallel_mg1(max_delay=0.1), rng=1)
    assert close(loose, [2.7763892, 4.7691885, 7.4544223])
    goodput = minimize(examples.outage_wireless(goodput=True), samples=20_000, rng=1)
    assert exact.outage_wireless(goodput.x, goodput=True) == pytest.approx(-12.537685, abs=2e-3)


@pytest.mark.parametrize("name", list(exact.KNOWN)[:5])
@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.filterwarnings("ignore:a few rare rows")  # blocking, in cloud_provisioning
def test_any_number_of_queues(name, count):
    problem = getattr(examples, name)(**{"classes" if "cloud" in name else "queues": count})
    best, start = minimize(problem, samples=2000, rng=1), evaluate(problem, problem.x0, rng=1)
    assert best.success
    assert len(best.x) in (count, count + 1, 2 * count)
    assert best.fun < start.objective.mean


def test_rows_beyond_the_buffer_still_help():
    best = minimize(examples.effective_capacity(), samples=1.6e6, rng=1)
    assert best.history["spent"][-5:].tolist() == [1e5, 2e5, 4e5, 8e5, 1.6e6]
    assert close(best, exact.OPTIMA["effective_capacity"])
    first = minimize(examples.effective_capacity(), samples=1e5, rng=1)
    assert_allclose(best.x_stderr, first.x_stderr / 4, rtol=0.05)


@pytest.mark.parametrize("factor", [1e-9, 1e-3, 1e3, 1e9])
@pytest.mark.parametrize("method", ["auto", "adaptive"])
def test_units_do_not_matter(factor, method):
    def solved(factor, units):
        problem = Problem(
            lambda x, xi: (x / units - xi) ** 2,
            lambda x, y: factor * np.log(y.sum()),
            TWO,
            qcore.Box(0, 20 * units),
            constraints=[Constraint(lambda x, xi: x / units @ xi, lambda x, z: (z - 10) / factor)],
        )
        return minimize(problem, samples=3000, method=method, rng=1).x / units

    assert_allclose(solved(factor, np.array([1e-6, 1e6])), solved(1, np.ones(2)), rtol=1e-5)


KNOWN = {
    "unbounded, far from its start": (
        (lambda x, xi: x / [5e5, 1e-6] - xi, lambda x, y: y @ y, TWO, None, [0, 0]),
        [1e6, 3e-6],
    ),
    "a box far too large": (
        (np.multiply, lambda x, y: np.sum(y + 1 / y), TWO, qcore.Box([1e-9] * 2, 1e9)),
        [1 / 2, 1 / 3],
    ),
    "kinks": (
        (np.minimum, lambda x, y: x.sum() - 4 * y.sum(), TWO, qcore.Box([0, 0], np.inf)),
        np.log(4) * np.array([2, 3]),
    ),
    "a ball": ((np.dot, lambda x, y: -y, TWO, qcore.Ball([0, 0], 13**0.5)), [2, 3]),
    "a polyhedron": (
        (np.subtract, lambda x, y: y @ y, TWO, qcore.Polyhedron([[1, 1], [-1, 0]], [1, 5])),
        [0, 1],
    ),
    "NaN on the boundary": (
        (np.dot, lambda x, y: y + x @ np.log(x), TWO, qcore.Simplex(2)),
        special.softmax([-2, -3]),
    ),
    "an infinite slope at the start": (
        (
            lambda x, xi: np.sqrt(x * xi),
            lambda x, y: -y.sum(),
            TWO,
            qcore.Budget(0, [1, 1], 1),
            [0, 0],
        ),
        [0.4, 0.6],
    ),
    "a pole inside the domain": (
        (
            lambda x, xi: xi / x,
            lambda x, y: np.sum(y / (1 - y) + 30 * x),
            TWO,
            qcore.Box(0.1, [40, 40]),
        ),
        [2 + (2 / 30) ** 0.5, 3 + (3 / 30) ** 0.5],
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_problems_with_known_answers(name):
    arguments, optimum = KNOWN[name]
    best = minimize(Problem(*arguments), samples=20_000, rng=1)
    assert close(best, optimum)
    assert np.all(best.x_stderr < 0.03 * np.maximum(abs(best.x), best.x.mean()))


@pytest.mark.parametrize("outer", [lambda x, y: abs(y).sum(), lambda x, y: abs(y).max()])
def test_a_minimum_on_a_kink_is_found_but_has_no_standard_error(outer):
    best = minimize(Problem(np.subtract, outer, TWO, x0=[0, 0]), samples=20_000, rng=1)
    assert_allclose(best.x, [2, 3], rtol=4 / 20_000**0.5)
    assert best.success
    assert best.x_stderr is None


def test_a_saddle_at_the_start_is_left():
    problem = Problem(lambda x, xi: x.prod() - xi, lambda x, y: y**2, [2], qcore.Box([-2, -2], 2))
    assert minimize(problem, samples=100, rng=1).x.prod() == pytest.approx(2)


def test_the_standard_error_of_a_mean_follows_the_observed_rows():
    rows = np.random.default_rng(1).normal(size=(500, 2))
    problem = Problem(lambda x, xi: (x - xi) ** 2, lambda x, y: y.sum(), rows, x0=[3, 3])
    best = minimize(problem, samples=10**7, rng=1)
    assert_allclose(best.x, rows.mean(axis=0), atol=1e-7)
    assert_allclose(best.x_stderr, 500**-0.5, rtol=0.25)
    assert best.estimate.stderr == pytest.approx(2 / 500**0.5, rel=0.25)
    streamed = minimize(problem, samples=10**5, method="adaptive", rng=1)
    assert streamed.estimate.stderr == pytest.approx(2 / 100**0.5, rel=0.35)


def test_the_estimate_is_not_flattered_by_the_fit():
    rows = np.random.default_rng(1).normal(size=(60, 31))
    problem = Problem(
        lambda x, xi: (xi[1:] @ x - xi[0]) ** 2, lambda x, y: y, rows, x0=np.zeros(30)
    )
    best = minimize(problem, rng=1)
    assert best.history["fun"][-1] < 0.8 < 1.3 < best.fun  # no x can do better than 1


def test_a_bound_that_noise_pushed_against_does_not_hide_the_error():
    rows = np.random.default_rng(1).normal(size=500)
    problem = Problem(np.subtract, lambda x, y: y**2, rows - rows.mean() - 0.02, qcore.Box(0, 1))
    best = minimize(problem, rng=1)
    assert best.x[0] == pytest.approx(0, abs=1e-12)
    assert best.x_stderr[0] == pytest.approx(500**-0.5, rel=0.3)


def test_error_bars_cover_on_observed_rows():
    errors = []
    for seed in range(18):
        problem, objective, optimum = models.stock(500, seed)
        best = minimize(problem, rng=seed)
        of_value = (best.fun - objective(best.x)) / best.estimate.stderr
        errors.append([of_value, *((best.x - optimum) / best.x_stderr)])
    assert_allclose(np.sqrt(np.mean(np.square(errors), axis=0)), 1, atol=3 / 36**0.5)


def test_confidence_backs_off_by_the_right_number_of_errors():
    rows = np.random.default_rng(1).exponential(size=4000)
    limit = Constraint(np.multiply, lambda x, z: z - 1)
    problem = Problem(np.multiply, lambda x, y: -x, rows, qcore.Box(0, 9), constraints=[limit])
    backed_off = 1 / minimize(problem, confidence=0.99, rng=1).x[0] - rows.mean()
    assert backed_off == pytest.approx(2.33 * stats.sem(rows), rel=0.2)


@pytest.mark.parametrize("method", ["auto", "adaptive", "nasa"])
def test_outer_noise(method):
    problem = Problem(
        np.multiply, lambda x, y, zeta: (y - zeta) ** 2, TWO[:1], qcore.Box(0, 9),
        outer_noise=TWO[1:],
    )  # fmt: skip
    best = minimize(
        problem, samples=2e5, method=method, rng=1, **{"beta": 10} if method == "nasa" else {}
    )
    error = 1.5 * (2 / 2e5) ** 0.5
    assert abs(best.x[0] - 1.5) < 6 * error
    assert abs(best.fun - 9) < 4 * best.estimate.stderr
    assert best.x_stderr is None or best.x_stderr[0] == pytest.approx(error, rel=0.25)


def test_a_callback_is_never_called_outside_the_domain():
    def inner(x, xi):
        assert math.hypot(*x) <= 1 + 1e-12
        return x @ xi

    with pytest.warns(UserWarning, match="inner runs as a slow Python callback"):
        problem = Problem(inner, lambda x, y: -y, TWO, qcore.Ball([0, 0], 1))
    assert close(minimize(problem, samples=300, rng=1), np.array([2, 3]) / 13**0.5)


def test_a_saddle_in_some_of_the_variables_is_left():
    product = Problem(
        lambda x, xi: [x[0] - xi, x[1] * x[2] - xi], lambda x, y: y @ y, [2], x0=np.zeros(3)
    )
    assert minimize(product, samples=100, rng=1).fun == pytest.approx(0, abs=1e-9)
    symmetric = Problem(np.multiply, lambda x, y: -y @ y, [2], qcore.Simplex(2))
    assert minimize(symmetric, samples=100, rng=1).fun == pytest.approx(-4)


def test_a_leap_to_an_infeasible_plateau_does_not_end_the_search():
    def late(x, xi):
        return special.expit(10 * (xi - x))

    rarely = Constraint(late, lambda x, z: z - 0.5)
    problem = Problem(
        late, lambda x, y: x, [stats.norm(20)], qcore.Box(0, 2000), constraints=[rarely]
    )
    assert close(minimize(problem, samples=2000, rng=1), 20)


def test_demand_in_whole_units_gives_no_standard_error():
    rows = np.random.default_rng(1).poisson(20, 100_000)
    problem = Problem(np.minimum, lambda x, y: 3 * x - 5 * y, rows[:199], qcore.Box(0, 100))
    assert minimize(problem, rng=1).x_stderr is None
    problem = Problem(
        np.minimum, lambda x, y: 3 * x - 5 * y, [qcore.Poisson(20)], qcore.Box(0, 100)
    )
    best = minimize(problem, rng=1)
    assert best.x[0] == pytest.approx(stats.poisson(20).ppf(0.4))
    assert best.x_stderr is None


def test_a_cost_that_is_not_random_is_exact_on_observed_rows():
    best = minimize(models.server(np.random.default_rng(1).exponential(size=300)), rng=1)
    assert best.fun == pytest.approx(best.x[0], rel=1e-12)
    assert best.x[0] == pytest.approx(models.LEAST_SPEED, abs=4 * best.x_stderr[0])


def test_folds_that_share_their_outer_noise_count_it_once():
    rows = np.random.default_rng(1).normal(size=100)
    problem = Problem(
        np.subtract, lambda x, y, zeta: y**2 + 100 * zeta, rows, x0=0, outer_noise=[stats.norm()]
    )
    error = minimize(problem, samples=1600, rng=1).estimate.stderr
    assert error == pytest.approx(100 / 400**0.5, rel=0.25)


def test_confidence_allows_for_a_convex_and_skewed_constraint():
    """The bootstrap-t limit of the wait, which holds to second order, just meets the constraint."""
    rng = np.random.default_rng(1)
    rows = rng.exponential(size=1000)
    speed = minimize(models.server(rows), confidence=0.95, rng=1).x[0]

    def wait(times):
        free, square = 1 - 8 * times.mean(-1, keepdims=True), np.mean(times**2, -1, keepdims=True)
        influence = times**2 / square + 8 * times / free
        return np.log(4 * square / free)[..., 0], stats.sem(influence, -1)

    (value, error), again = wait(rows / speed), wait(rng.choice(rows / speed, (2000, 1000)))
    needed = -np.quantile((again[0] - value) / again[1], 0.05)
    assert (np.log(0.5) - value) / error == pytest.approx(needed, rel=0.2)
    assert np.log(0.5) - value > 1.645 * error
