"""The sets, against non-negative least squares, SLSQP and optimality conditions."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from qcore._sets import Ball, Box, Budget, Polyhedron, Product, Simplex

INF = np.inf
TRIANGLE = Polyhedron([[-1, 0], [0, -1], [1, 2]], [0, 0, 2])
SETS = [
    Box([0, -INF, 1], [1, 2, 1]),
    Simplex(4, 2),
    Budget([0.1, 0.1, -INF], [5, INF, 9], 3),
    Ball([1, 2, 3], 0.5),
    TRIANGLE,
    Polyhedron([[1, 1, 1], [-2, -2, -2], [1, -1, 0]], [1, -2, 0]),
    Product(Simplex(2), Product(Box(0, 1), Ball([0, 0], 1)), TRIANGLE, Budget(0, [1, 1], 1)),
]


def assert_nearest(rows, limits, x, z, scale):
    """z is feasible, and (x - z) / scale is a non-negative mix of the normals active there."""
    slack = limits - rows @ z
    assert slack.min() > -1e-9
    active = np.vstack([rows[slack < 1e-8], np.zeros(len(x))])
    pull = (x - z) / scale
    assert optimize.nnls(active.T, pull, maxiter=10**4)[1] <= 1e-7 * (1 + np.linalg.norm(pull))


@pytest.mark.parametrize("domain", SETS, ids=lambda domain: type(domain).__name__)
@pytest.mark.parametrize("scaled", [False, True])
def test_projection_agrees_with_slsqp_on_the_description(domain, scaled):
    rng = np.random.default_rng(1)
    (a, b), (c, d) = domain._inequalities(), domain._equalities()
    constraints = [optimize.LinearConstraint(a, ub=b)] if len(a) else []
    constraints += [optimize.LinearConstraint(c, d, d)] if len(c) else []
    constraints += [
        {"type": "ineq", "fun": lambda z, w, m, r: r**2 - np.sum((z[w] - m) ** 2), "args": ball}
        for ball in domain._balls()
    ]
    for _ in range(5):
        x = 3 * rng.normal(size=domain._size)
        scale = np.exp(rng.normal(size=domain._size) * scaled)
        expected = optimize.minimize(
            lambda z, x, scale: (np.sum((z - x) ** 2 / scale), 2 * (z - x) / scale),
            np.clip(0, *domain._bounds()),
            args=(x, scale),
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(*domain._bounds()),
            constraints=constraints,
            tol=1e-13,
        ).x
        found = domain._project(x, scale) if scaled else domain.project(x)
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("size", [1, 2, 3, 10, 200])
def test_sums_meet_the_optimality_conditions(size):
    rng = np.random.default_rng(size)
    eye, ones = np.eye(size), np.ones((1, size))
    for _ in range(1000 // (size + 10)):
        lower = rng.integers(-2, 2, size).astype(float)
        upper = lower + rng.choice([0, 1, 2, INF], size)
        total = lower.sum() + rng.integers(size + 1)
        x, scale = np.round(3 * rng.normal(size=size), 1), np.exp(3 * rng.normal(size=size))
        z = Budget(lower, upper, total)._project(x, scale)
        assert_nearest(np.vstack([eye, -eye, ones]), np.r_[upper, -lower, total], x, z, scale)
        z = Simplex(size, 2)._project(x, scale)
        assert_nearest(np.vstack([-eye, ones, -ones]), np.r_[0 * x, 2, -2], x, z, scale)


@pytest.mark.parametrize("degenerate", [False, True])
def test_polyhedra_meet_the_optimality_conditions(degenerate):
    rng = np.random.default_rng(2)
    for _ in range(400):
        size, count = rng.integers(1, 9), rng.integers(1, 20)
        if degenerate:  # many rows through one corner, with repeats, bounds and equalities
            rows, slack = rng.integers(-1, 2, (count, size)), rng.random(count) < 0.3
        else:
            rows, slack = rng.normal(size=(count, size)), rng.random(count)
        rows = np.vstack([rows, np.diag(rng.integers(-1, 2, size))]).astype(float)
        limits = rows @ (rng.normal(size=size) * rng.integers(2)) + np.r_[slack, np.zeros(size)]
        x, scale = 5 * rng.normal(size=size), np.exp(2 * rng.normal(size=size))
        assert_nearest(rows, limits, x, Polyhedron(rows, limits)._project(x, scale), scale)


def test_polyhedra_are_refused_exactly_when_a_linear_programme_finds_them_empty():
    rng = np.random.default_rng(3)
    refused = 0
    for _ in range(60):
        rows, limits = rng.normal(size=(7, 3)), rng.normal(size=7)
        if optimize.linprog(np.zeros(3), rows, limits, bounds=(None, None)).status == 2:
            refused += 1
            with pytest.raises(ValueError, match="empty"):
                Polyhedron(rows, limits)
        else:
            assert (rows @ Polyhedron(rows, limits).project([0, 0, 0]) <= limits + 1e-9).all()
    assert 10 < refused < 50


def test_a_thousand_variables():
    rng = np.random.default_rng(4)
    x, scale, eye = rng.normal(size=1000), np.exp(rng.normal(size=1000)), np.eye(1000)
    general = Polyhedron(np.vstack([eye, -eye, np.ones(1000)]), np.r_[[1] * 1000, [0] * 1000, 50])
    budget = Budget(np.zeros(1000), 1, 50)
    np.testing.assert_allclose(general._project(x, scale), budget._project(x, scale), atol=1e-12)
    np.testing.assert_allclose(general._bounds(), budget._bounds())
    z = Ball(np.zeros(1000), 2)._project(x, scale)
    assert np.linalg.norm(z) == pytest.approx(2, rel=1e-14)
    multiplier = (x - z) / scale / z
    np.testing.assert_allclose(multiplier, multiplier[0], rtol=1e-10)


@pytest.mark.parametrize("far", [1e8, 1e17, 1e150, 1e300])
def test_far_points_land_on_the_set(far):
    np.testing.assert_allclose(Simplex(3).project([far, 0, far]), [0.5, 0, 0.5])
    np.testing.assert_allclose(Budget(0, [INF, INF], 1).project([far, 3]), [1, 0])
    np.testing.assert_allclose(Ball([0, 0], 5).project([3 * far, 4 * far]), [3, 4])
    corner = TRIANGLE.project([far, far])  # as exact as the input's own rounding, but inside
    np.testing.assert_allclose(corner, [2, 0], atol=1e-14 * far)
    assert (TRIANGLE.A @ corner <= TRIANGLE.b + 1e-12).all()


@given(st.sampled_from(SETS), st.data())
def test_projecting_twice_changes_nothing(domain, data):
    x = data.draw(st.lists(st.floats(-1e6, 1e6), min_size=domain._size, max_size=domain._size))
    z = domain.project(x)
    lower, upper = domain._bounds()
    assert ((lower - 1e-9 <= z) & (z <= upper + 1e-9)).all()
    np.testing.assert_allclose(domain.project(z), z, atol=1e-8)


@pytest.mark.parametrize("domain", SETS, ids=lambda domain: type(domain).__name__)
def test_sets_are_values(domain):
    copy = pickle.loads(pickle.dumps(domain))
    assert copy == domain != Box(5, 6)
    assert hash(copy) == hash(domain)
    assert eval(repr(domain), globals() | {"inf": INF}) == domain
    with pytest.raises(AttributeError):
        domain.lower = 0
    points = np.arange(2.0 * domain._size).reshape(-1, 2).T
    points.flags.writeable = False
    np.testing.assert_array_equal(domain.project(points), [domain.project(p) for p in points])
    assert np.isnan(domain._project(np.full(domain._size, np.nan))).all()


def test_bounding_boxes():
    np.testing.assert_allclose(TRIANGLE._bounds(), [[0, 0], [2, 1]])
    diamond = Polyhedron([[1, 1], [1, -1], [-1, 1], [-1, -1]], [1, 1, 1, 1])
    np.testing.assert_allclose(diamond._bounds(), [[-1, -1], [1, 1]])
    np.testing.assert_allclose(Budget([1, 2], INF, 10)._bounds(), [[1, 2], [8, 9]])
    np.testing.assert_allclose(Budget([1, -INF], INF, 10)._bounds(), [[1, -INF], [INF, 9]])


def test_a_budget_spent_up_to_rounding_is_one_point():
    np.testing.assert_allclose(Budget([0.1, 0.2], 1, 0.3).project([1, 1]), [0.1, 0.2])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Box([0, 2], [1, 1]), r"lower\[1\].*empty"),
        (lambda: Box(INF, INF), "empty"),
        (lambda: Box([0, 0], [1, 1, 1]), "lower has 2"),
        (lambda: Box([np.nan], [1]), "lower"),
        (lambda: Box([], []), "lower"),
        (lambda: Box([0], ["a"]), "upper"),
        (lambda: Simplex(0), "size"),
        (lambda: Simplex(10**12), "size"),
        (lambda: Simplex(2, -1), "total"),
        (lambda: Budget([1, 1], 2, 1.9), "empty"),
        (lambda: Ball([0], -1), "radius"),
        (lambda: Ball([INF], 1), "center"),
        (lambda: Polyhedron([[1], [-1]], [0, -1]), "empty"),
        (lambda: Polyhedron([[0, 0]], [-1]), "empty"),
        (lambda: Polyhedron([[1, 1], [-1, -1]], [1, -1.000001]), "empty"),
        (lambda: Polyhedron([[1, 1]], [1, 2]), "one row for each"),
        (lambda: Product(), "sets"),
        (lambda: Product([0, 1]), "sets"),
        (lambda: Simplex(2).project([1, 2, 3]), "x must have 2"),
        (lambda: Simplex(2).project([1, np.nan]), "x"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
