import numpy as np
import pytest
from scipy import stats

import qcore
from qcore.compositional import Problem, evaluate, examples
from tests.compositional import exact


def test_objective_and_constraints_agree_with_exact_values():
    x = np.array([2.0, 4, 6])
    found = evaluate(examples.parallel_mg1(), x, samples=3e6, rng=1)
    assert abs(found.objective.mean - exact.parallel_mg1(x)) < 4 * found.objective.stderr < 4e-3
    missed = found.constraints.mean - (exact.mg1_waits(x) - 0.05)
    assert np.all(abs(missed) < 4 * found.constraints.stderr)


def test_observed_rows_are_used_once():
    rows = np.random.default_rng(1).exponential(size=1000)
    problem = Problem(np.multiply, lambda x, y: np.log(y), rows, x0=1)
    found = evaluate(problem, 2, samples=10**6, rng=1).objective
    assert found.mean == pytest.approx(np.log(2 * rows.mean()), rel=1e-12)
    assert found.stderr == pytest.approx(stats.sem(rows) / rows.mean(), rel=0.2)


def test_the_interval_holds_where_the_slope_is_zero():
    problem = Problem(np.subtract, lambda x, y: y @ y, [stats.norm()] * 40, x0=np.zeros(40))
    found = evaluate(problem, problem.x0, samples=1000, rng=1).objective
    assert found.interval()[0] < 0 < found.mean  # the delta method would be 3 errors off


def test_what_is_not_random_has_no_error():
    found = evaluate(Problem(np.add, lambda x, y: y, [0.1], x0=1), 0.2, samples=1024).objective
    assert found.mean == pytest.approx(0.3)
    assert found.stderr < 1e-15


def test_a_point_outside_the_domain_is_refused_and_nan_is_announced():
    problem = Problem(np.subtract, lambda x, y: np.log(y), [qcore.Poisson(5)], qcore.Box(0, 1))
    with pytest.raises(ValueError, match="x must lie in the domain"):
        evaluate(problem, 1.1)
    with pytest.warns(UserWarning, match="not finite"):
        evaluate(problem, 1, samples=100, rng=1)
