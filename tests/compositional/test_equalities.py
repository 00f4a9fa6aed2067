"""Constraints with equal=True."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qcore
from qcore.compositional import Constraint, Problem, Tuner, minimize

TWO = [qcore.Exponential(2), qcore.Exponential(3)]


def on_a_line(level, outer=None, **options):
    """The shortest x with 2 x[0] + 3 x[1] = level, which is level * [2, 3] / 13."""
    line = Constraint(np.dot, outer or (lambda x, z: z - level), equal=True, **options)
    return Problem(
        np.dot, lambda x, y: x @ x, TWO, qcore.Box([-9, -9], 9), [1, -1], constraints=[line]
    )


@pytest.mark.parametrize("level", [13, -13])
def test_it_binds_from_either_side_with_the_right_errors(level):
    best = minimize(pickle.loads(pickle.dumps(on_a_line(level))), samples=10**4, rng=1)
    slopes = level * (np.eye(2) / 13 - 2 * np.outer([2, 3], [2, 3]) / 169)  # in the two means
    assert best.success
    assert_allclose(best.x_stderr, np.linalg.norm(slopes * [2, 3], axis=1) / 100, rtol=0.25)
    assert np.all(abs(best.x - level * np.array([2, 3]) / 13) < 4 * best.x_stderr)
    assert best.maxcv == abs(best.constraints.mean[0]) < 4 * best.constraints.stderr[0]


@pytest.mark.parametrize("level", [13, -13])
def test_streaming_and_the_tuner(level):
    given = {"outer": lambda x, z: float(z[0]) - level, "outer_gradient": lambda x, z: (0 * x, [1])}
    rows = np.random.default_rng(1).exponential([2, 3], (5000, 2))
    traced, callback = on_a_line(level), on_a_line(level, **given)
    best = minimize(traced, method="adaptive", rng=1)
    assert len(best.constraints) == 1
    for x in best.x, Tuner(traced).update(rows), Tuner(callback).update(rows):
        assert_allclose(x, level * np.array([2, 3]) / 13, rtol=0.08)
    short = [minimize(p, method="scgd", samples=200, rng=1).x for p in (traced, callback)]
    assert_allclose(*short)


@pytest.mark.parametrize("level", [99, -99])
def test_one_that_cannot_be_met(level):
    best = minimize(on_a_line(level), samples=10**4, rng=1)
    assert not best.success
    assert "constraint 0 is missed" in best.message
    assert best.maxcv == pytest.approx(99 - 45, abs=4 * best.constraints.stderr[0])


def test_balance_equations_with_one_too_many():
    """The stationary law of a cycle whose rates are means."""
    balance = Constraint(np.multiply, lambda x, z: z - np.roll(z, 1), equal=True)
    problem = Problem(
        np.multiply, lambda x, y: x[0], [*TWO, qcore.Exponential(6)], qcore.Simplex(3),
        constraints=[balance],
    )  # fmt: skip
    best = minimize(problem, samples=10**4, rng=1)
    assert best.success
    assert np.all(abs(best.x - np.array([3, 2, 1]) / 6) < 4 * best.x_stderr)


def test_a_circle_from_its_centre_and_confidence_for_the_inequality_alone():
    circle = Constraint(np.add, lambda x, z: x @ x - 1, equal=True)
    cap = Constraint(np.multiply, lambda x, z: z[1] - 1.5)
    problem = Problem(np.dot, lambda x, y: -y, TWO, x0=[0, 0], constraints=[circle, cap])
    best = minimize(problem, samples=10**4, confidence=0.999, rng=1)
    assert best.success
    assert best.x @ best.x == pytest.approx(1, abs=1e-8)
    assert 0.47 < best.x[1] < 0.5


def test_it_is_part_of_what_a_problem_is():
    below = Constraint(np.dot, lambda x, z: z - 13)
    same = Problem(
        np.dot, lambda x, y: x @ x, TWO, qcore.Box([-9, -9], 9), [1, -1], constraints=[below]
    )
    assert same != on_a_line(13)
    with pytest.raises(TypeError, match="equal must be"):
        Constraint(np.dot, np.add, equal=0.5)
