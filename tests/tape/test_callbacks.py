"""What cannot be traced still gives the right answer, and says why it is slow."""

import contextlib
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qcore._sets import Ball, Box, Budget, Simplex
from qcore._tape import Traced, gradient, take, trace

BOX = Box([0.0, 0.0], [1.0, 1.0])
X = np.array([0.3, 0.6])
ROWS = np.random.default_rng(1).random((20, 2))


def branching(x, xi):
    return x[0] ** 3 * x[1] if xi[0] > 0.5 else math.exp(x[1] * xi[1])


def swallowing(x, xi):
    with contextlib.suppress(Exception):
        if xi[0] > 0.5:
            return x[0] ** 3 * x[1]
    return np.exp(x[1] * xi[1])


def twin(x, xi):
    return np.where(xi[0] > 0.5, x[0] ** 3 * x[1], np.exp(x[1] * xi[1]))


@pytest.mark.parametrize("function", [branching, swallowing])
def test_a_python_branch_is_never_frozen(function):
    with pytest.warns(UserWarning, match="loss runs as a slow.*np.where.*np.stack"):
        opaque = trace(function, "loss", [X], ROWS[0], BOX)
    traced = trace(twin, "loss", [X], ROWS[0], BOX)
    assert_allclose(opaque.program(2)(X, ROWS), traced.program(2)(X, ROWS), rtol=1e-4)
    assert_allclose(opaque.each(X, ROWS, 2, [1]), traced.each(X, ROWS, 2, [1]), atol=1e-4)
    through_kernel = opaque.program(1).machine().run(X, ROWS)
    assert_allclose(through_kernel, traced.program(1)(X, ROWS), rtol=1e-7)


def test_a_function_that_draws_its_own_numbers_is_refused():
    rng = np.random.default_rng(1)
    for function in (
        lambda x, xi: (x - X) * rng.random(),
        lambda x, xi: float(x[0]) * rng.random(),
    ):
        with pytest.raises(ValueError, match="loss must give the same result"):
            trace(function, "loss", [X], ROWS[0], BOX)


def test_a_function_that_treats_traced_arrays_differently_is_a_callback():
    with pytest.warns(UserWarning, match="does not repeat"):
        trace(lambda x, xi: x * isinstance(x, np.ndarray), "loss", [X], ROWS[0], BOX)


def test_a_tape_that_would_be_too_long_is_a_callback():
    matrix, x = np.ones((800, 800)), np.ones(800)
    with pytest.warns(UserWarning, match="longer than 500,000"):
        opaque = trace(lambda x: matrix @ x, "loss", [x], None, Box(0 * x, 2 * x))
    assert_allclose(opaque.program()(x), 800)


def test_too_many_derivatives_are_refused_after_a_small_part_of_the_work(monkeypatch):
    matrix, x, calls = np.random.default_rng(1).normal(size=(400, 20)), np.ones(20), []

    def layers(x):
        return np.cumsum(np.tile(np.tanh(matrix @ x).sum() * x, 100))

    def counted(*arguments):
        calls.append(1)
        return gradient(*arguments)

    monkeypatch.setattr("qcore._tape.derivatives.jacobians.gradient", counted)
    with pytest.raises(ValueError, match="loss has too many derivatives.*4,000,000 operations"):
        trace(layers, "loss", [x], None, Box(0 * x, 2 * x)).program(1)
    assert len(calls) < 40  # of 2,000


def test_a_given_jacobian_is_used_without_a_warning():
    def jacobian(x, xi):
        return [7.0, xi[0]]

    opaque = trace(branching, "loss", [X], ROWS[0], BOX, derivative=jacobian)
    assert not isinstance(opaque, Traced)
    assert_allclose(opaque.program(1)(X, ROWS)[1:], [7, ROWS[:, 0].mean()])
    with pytest.raises(ValueError, match=r"slope must return the shape \(2,\)"):
        trace(branching, "f", [X], ROWS[0], BOX, derivative=np.outer, derivative_name="slope")


@pytest.mark.parametrize(
    ("domain", "x", "direction"),
    [
        (BOX, [0, 1], [1, -2]),
        (Simplex(2), [1, 0], [-1, 1]),
        (Budget([0, 0], [1, 1], 1), [0.25, 0.75], [-1, 0.5]),
        (Ball([0, 0], 1), [0.6, 0.8], [-1, 0]),
    ],
)
def test_differences_stay_inside_the_domain(domain, x, direction):
    def guarded(x):
        assert_allclose(domain.project(x), x, atol=1e-14)
        return math.exp(x[0] + 3 * x[1])

    x = np.array(x, dtype=float)
    with pytest.warns(UserWarning, match="finite differences"):
        opaque = trace(guarded, "loss", [x], None, domain)
    slope = opaque.program(2)(x)[1:3] @ direction
    assert slope == pytest.approx(guarded(x) * np.dot([1, 3], direction), rel=1e-3)


def test_an_exception_passes_through_the_kernel():
    def fragile(x, xi):
        if x[0] > 0.5:
            raise ZeroDivisionError("mine")
        return x[0]

    with pytest.warns(UserWarning, match="callback"):
        machine = trace(fragile, "loss", [X], ROWS[0], BOX).program().machine()
    with pytest.raises(ZeroDivisionError, match="mine"):
        machine.run(np.ones(2), ROWS)


def test_a_fault_in_the_function_is_raised_as_numpy_raises_it():
    with pytest.raises(ValueError, match="could not be broadcast"):
        trace(lambda x, xi: x * np.ones(3), "loss", [X], ROWS[0], BOX)


@pytest.mark.parametrize("result", [None, "text", [], 1j, {}, [1.0, None]])
def test_a_result_that_is_not_numbers_is_refused(result):
    with pytest.raises(TypeError, match="loss must return"):
        trace(lambda x, xi: result, "loss", [X], ROWS[0], BOX)


@pytest.mark.parametrize("index", [0.5, np.nan, np.inf, "a", None])
def test_take_refuses_a_plain_index_that_is_not_whole(index):
    with pytest.raises((TypeError, ValueError), match="index must hold whole numbers"):
        take([1, 2], index)
