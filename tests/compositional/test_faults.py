"""Bad models and bad arguments."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import qcore
from qcore.compositional import Constraint, Problem, Tuner, evaluate, examples, minimize
from qcore.compositional._diagnostics.jumps import warn_of_jumps
from tests.compositional import models

PARTS = {
    "inner": np.subtract,
    "outer": lambda x, y: y @ y,
    "noise": [qcore.Exponential(3)],
    "domain": qcore.Box(0, 9),
    "x0": [1],
}
PROBLEM = Problem(**PARTS)
METHODS = {"auto": {}, "adaptive": {}, "scgd": {"diminishing": True}, "nasa": {"beta": 3}}


@pytest.mark.parametrize("method", METHODS)
def test_an_objective_that_turns_nan(method):
    problem = Problem(**{**PARTS, "outer": lambda x, y: np.where(x > 2, np.nan, y**2)})
    best = minimize(problem, samples=2000, method=method, rng=1, **METHODS[method])
    assert not best.success
    assert f"not finite at step {best.nit + 1:,}" in best.message.replace(
        " (or lies across a pole from x0)", ""
    )
    assert 1 <= best.x[0] <= 2
    assert np.isfinite(best.fun)


@pytest.mark.parametrize("method", METHODS)
def test_an_objective_that_raises(method):
    def outer(x, y):
        if x[0] > 2:
            raise ZeroDivisionError("mine")
        return y @ y

    problem = Problem(**{**PARTS, "outer": outer}, outer_gradient=lambda x, y: (0 * x, 2 * y))
    with pytest.raises(ZeroDivisionError, match="mine"):
        minimize(problem, samples=2000, method=method, rng=1, **METHODS[method])


@pytest.mark.parametrize("method", ["auto", "adaptive", "scgd"])
def test_constraints_that_cannot_be_met(method):
    wish = Constraint(np.multiply, lambda x, z: 30 - z)
    best = minimize(Problem(**PARTS, constraints=[wish]), samples=20_000, method=method, rng=1)
    assert not best.success
    assert "constraint 0 is missed" in best.message
    error = 4 * best.constraints.stderr[0]
    assert abs(best.maxcv - (30 - 3 * best.x[0])) < error
    assert method == "scgd" or abs(best.maxcv - 3) < error


def test_an_objective_with_no_minimum():
    best = minimize(Problem(np.multiply, lambda x, y: -y, [2], x0=1), samples=100)
    assert not best.success
    assert "no minimum" in best.message


def test_an_indicator_gets_a_warning_but_a_continuous_choice_does_not():
    with pytest.warns(UserWarning, match="jumps as x moves"):
        Tuner(Problem(**{**PARTS, "inner": lambda x, xi: x * (xi > x)}))
    Tuner(Problem(**{**PARTS, "inner": lambda x, xi: (x - xi) * (xi > x)}))


def test_a_search_over_a_jump_is_no_success():
    def sale(x, xi):
        return x if xi[0] > x[0] else 0

    far = {"inner": lambda x, xi: xi + 500 > x, "domain": qcore.Box(0, np.inf)}
    callback = {"inner": sale, "inner_jacobian": lambda x, xi: 1.0 * (xi > x)}
    for change in far, callback:
        with pytest.warns(UserWarning, match="jumps as x moves"):
            best = minimize(Problem(**{**PARTS, **change}), samples=20, rng=1)
        assert not best.success
        assert best.x_stderr is None


@pytest.mark.parametrize("steep", [np.log, np.reciprocal, np.cbrt, lambda a: np.tanh(1e5 * a - 9)])
@pytest.mark.parametrize("upper", [9, np.inf])
def test_what_is_only_steep_is_no_jump(steep, upper):
    def inner(x, xi):
        return np.where(x > 4, steep(x), steep(x) + (x - 4) * xi)

    problem = Problem(**{**PARTS, "inner": inner, "domain": qcore.Box(0, upper)})
    assert problem._inner.stepped
    assert not warn_of_jumps(problem)


def test_an_overloaded_queue_is_not_passed_off_as_an_answer():
    work = [qcore.Exponential(1)]
    best = minimize(models.server(work), method="scgd", step=1e3, samples=2000, rng=1)
    assert best.x[0] < 8
    assert not best.success
    assert "across a pole" in best.message
    with pytest.warns(UserWarning, match="across a pole"):
        Tuner(models.server(work), method="scgd", step=1e3).update(np.ones(100))
    with pytest.warns(UserWarning, match="start at a stable x0"):
        minimize(models.server(work, x0=5), samples=100, rng=1)


def test_steps_that_stop_far_short_are_no_success():
    def lots(x0):
        problem = Problem(
            lambda x, xi: 1e12 * xi / x + x, lambda x, y: y, [qcore.Exponential(1)],
            qcore.Box(0, np.inf), x0,
        )  # fmt: skip
        return minimize(problem, method="adaptive", samples=5000, rng=1)

    far, near = lots(1), lots(2e6)
    assert far.x[0] < 1e5
    assert not far.success
    assert "stopped short" in far.message
    assert near.success
    assert near.x[0] == pytest.approx(1e6, rel=0.1)


def test_a_start_that_is_not_finite_is_named():
    best = minimize(Problem(**{**PARTS, "outer": lambda x, y: np.log(y)}), samples=100, rng=1)
    assert not best.success
    assert "not finite at x0" in best.message


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"inner": 3}, "inner must be a function"),
        ({"outer": lambda x, y: [y, y]}, "outer must return one number"),
        ({"x0": [1, 2]}, "x0 has 2 entries"),
        ({"x0": [np.nan]}, "x0 must be finite"),
        ({"domain": (0, 1)}, "domain must be a set"),
        ({"domain": None, "x0": None}, "domain or x0"),
        ({"constraints": [len]}, r"constraints\[0\] must be"),
        ({"outer_noise": "wind"}, "outer_noise must be"),
    ],
)
def test_a_bad_problem_is_refused(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Problem(**{**PARTS, **change})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton"}, "method must be one of"),
        ({"beta": 2}, "'auto' has no option 'beta'"),
        ({"method": "nasa", "step": 2}, "'nasa' has no option 'step'"),
        ({"method": "scgd", "confidence": 0.9}, "no option 'confidence'"),
        ({"method": "scgd", "preset": "feasible"}, "needs a positive margin"),
        ({"method": "nasa", "beta": 0}, "beta must be"),
        ({"method": "nasa", "samples": 64, "batch": 64}, "samples is too small"),
        ({"method": "nasa", "samples": 1e12, "batch": 1e11}, "batch must be at most"),
        ({"confidence": 95}, "confidence must be"),
        ({"samples": 2.5}, "samples must be a whole number"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(PROBLEM, **options)


def test_every_form_of_the_same_rows_gives_the_same_result():
    rows = np.random.default_rng(1).integers(9, size=(40, 2))
    wide = np.repeat(rows.astype(float), 2, axis=1)
    wide.flags.writeable = False
    forms = [rows.astype(np.int32), rows.tolist(), pd.DataFrame(rows), wide[:, ::2]]
    results = [
        minimize(Problem(np.subtract, PARTS["outer"], form, x0=pd.Series([0, 0])), rng=1).to_dict()
        for form in forms
    ]
    assert len(set(map(json.dumps, results))) == 1
    assert_array_equal(forms[0], rows)


NUMBERS = st.floats() | st.integers(-3, 200) | st.sampled_from([1e-300, 1e300, 10**400])
ODD = st.recursive(
    NUMBERS | st.none() | st.booleans() | st.text(max_size=2) | st.just(1j),
    lambda inner: st.lists(inner, max_size=3) | st.lists(st.floats(), max_size=12).map(np.array),
    max_leaves=4,
)


def refused_or(call, name):
    """Return the call's answer, or None after an error that names the argument."""
    try:
        return call()
    except (TypeError, ValueError) as error:
        assert name in str(error)
        return None


def honest(best):
    return best is None or (
        np.isfinite(best.x).all() and (np.isfinite(best.fun) or not best.success)
    )


@pytest.mark.parametrize("name", ["x0", "noise", "domain", "constraints"])
@given(value=ODD)
def test_odd_parts(name, value):
    parts = {**PARTS, "inner": lambda x, xi: x - xi[0], name: value}
    problem = refused_or(lambda: Problem(**parts), name)
    assert problem is None or honest(refused_or(lambda: minimize(problem, samples=20, rng=1), name))


@pytest.mark.parametrize(
    ("method", "name"),
    [("auto", "confidence"), ("adaptive", "batch"), ("nasa", "beta"), ("asa", "a")]
    + [("scgd", name) for name in ("step", "margin", "cap", "preset", "diminishing")],
)
@given(value=ODD)
def test_odd_options(method, name, value):
    options = {"samples": 50, "method": method, "rng": 1, name: value}
    assert honest(refused_or(lambda: minimize(PROBLEM, **options), name))


@given(ODD)
def test_odd_rows_and_points(value):
    tuner = Tuner(PROBLEM, method="scgd")
    refused_or(lambda: tuner.update(value), "rows")
    assert 0 <= tuner.x[0] <= 9
    found = refused_or(lambda: evaluate(PROBLEM, value, samples=4, rng=1), "x")
    assert found is None or np.isfinite(found.objective.mean)


@pytest.mark.parametrize(
    ("name", "keyword"),
    [("parallel_mg1", "capacity"), ("cloud_provisioning", "spacing"), ("low_rank", "rank")],
)
@given(value=ODD.filter(lambda value: not isinstance(value, int)))
def test_odd_parameters_of_examples(name, keyword, value):
    problem = refused_or(lambda: getattr(examples, name)(**{keyword: value}), keyword)
    assert problem is None or np.isfinite(problem.x0).all()
