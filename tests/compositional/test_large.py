"""The default method above 200 variables, which has gradients alone."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import qcore
from qcore.compositional import Constraint, Problem, minimize
from qcore.compositional._gradient_only import search
from tests.compositional import large

N = 210
NOISE = [qcore.Exponential(1)] * N


@pytest.fixture
def small_buffer(monkeypatch):
    monkeypatch.setattr(search, "_capacity", lambda function: 100)


@pytest.mark.parametrize("name", large.CASES)
def test_the_gap_is_near_the_sample_averages_far_beyond_the_buffer(name, small_buffer):
    problem, gap, limit = large.CASES[name](N)
    best = minimize(problem, samples=15_000, rng=1)
    assert best.success
    assert best.x_stderr is None
    assert best.history["spent"][1] == 8 * N
    assert abs(gap(best.x)) < (4 if name == "chain" else 2) * limit / 15_000  # few slow modes


def test_observed_rows_and_a_random_outer_function(small_buffer):
    rows = np.random.default_rng(1).normal(size=(5000, N))
    problem = Problem(
        np.subtract, lambda x, y, zeta: np.sum((y - zeta) ** 2), rows, x0=np.zeros(N),
        outer_noise=NOISE,
    )  # fmt: skip
    best = minimize(problem, samples=4000, rng=1)
    assert np.std(best.x - 1) == pytest.approx((2 / 4000) ** 0.5, rel=0.2)
    assert abs(best.fun - N - np.sum((best.x - 1) ** 2)) < 4 * best.estimate.stderr


def test_many_constraints_on_differences():
    """From a corner every probe leads inwards, where equal steps would cancel."""
    pairs = Constraint(np.subtract, lambda x, z: x[::2] - x[1::2], equal=True)
    rows = np.random.default_rng(1).normal(np.resize([1, 3], N), size=(500, N))
    domain = qcore.Box(np.zeros(N), 9)
    problem = Problem(np.subtract, lambda x, y: y @ y, rows, domain, np.zeros(N), constraints=pairs)
    best = minimize(problem, rng=1)
    assert best.success
    assert np.all(abs(best.x - 2) < 5 / 800**0.5)


def test_a_stopped_search_resumes_to_the_same_bits(tmp_path, small_buffer):
    def stop(result):
        raise StopIteration

    problem, options = large.servers(N).problem, {"samples": 5000, "rng": 1}
    assert not minimize(problem, callback=stop, checkpoint=tmp_path / "run", **options).success
    resumed = minimize(problem, checkpoint=tmp_path / "run", workers=2, **options)
    assert_array_equal(resumed.x, minimize(problem, **options).x)


FAULTS = {
    "no minimum": {"outer": lambda x, y: -y.sum(), "domain": None},
    "not finite at x0": {"outer": lambda x, y: np.log(-y).sum()},
    "stalled": {"outer": lambda x, y: abs(y - 3).max()},
    "is missed": {"constraints": [Constraint(np.multiply, lambda x, z: 10 - x)]},
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(message):
    parts = {"outer": large.total, "domain": qcore.Box(np.zeros(N), 9), **FAULTS[message]}
    best = minimize(Problem(np.multiply, noise=NOISE, x0=np.ones(N), **parts), samples=90, rng=1)
    assert not best.success
    assert message in best.message


def test_where_few_rows_carry_the_gradient_all_are_passed_over(small_buffer):
    problem, gap, limit = large.cvar(N, tail=0.25)
    best = minimize(problem, samples=10_000, rng=1)
    assert best.success
    assert list(best.history["spent"]) == [0, 8 * (N + 1), 10_000]
    assert gap(best.x) < 1.5 * limit / 10_000


def test_variables_far_below_their_start():
    domain = qcore.Box(np.full(N, 1e-30), np.inf)
    problem = Problem(
        lambda x, xi: np.log(x) + 1e-13 * xi / x, large.total, NOISE, domain, np.ones(N)
    )
    best = minimize(problem, samples=1000, rng=1)
    assert best.success
    assert np.all(abs(best.x / 1e-13 - 1) < 5 / 1000**0.5)
