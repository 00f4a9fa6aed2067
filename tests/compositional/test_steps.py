"""Each tracking kernel against a plain NumPy loop on the same rows, with derivatives by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qcore
from qcore.compositional import Constraint, Problem, Tuner, examples, minimize
from tests.compositional import exact

DOMAIN = qcore.Budget([0.1, 0.2], [2, 3], 2.5)
X0 = np.array([1.0, 1.2])
ROWS = np.random.default_rng(1).uniform(0.5, 1.5, (600, 2))


@pytest.fixture(params=["kernel", "jit"])
def either_path(request):
    if request.param == "jit":
        request.getfixturevalue("compiling")


@pytest.fixture(params=["kernel", "jit", "callback"])
def callback(request):
    """A callback never compiles, so there are three paths in all."""
    if request.param == "jit":
        request.getfixturevalue("compiling")
    return request.param == "callback"


def g(x, xi):
    return np.stack([x[0] * xi[0] + x[1], np.exp(-x[1] * xi[1])])


def dg(x, xi):
    return np.array([[xi[0], 1], [0, -xi[1] * np.exp(-x[1] * xi[1])]])


def f(x, y):
    return (y[0] - 3) ** 2 / 4 + y[0] * y[1] + x[0] ** 2 / 2


def df(x, y):
    return np.array([x[0], 0]), np.array([(y[0] - 3) / 2 + y[1], y[0]])


def h(x, xi):
    return x * xi


def q(x, z):
    return np.stack([z[1] ** 2 - 1, z[0] + x[1] - 1.5])


def mean(function, x, rows):
    return np.mean([function(x, row) for row in rows], axis=0)


def slope(x, y, rows):
    in_x, in_y = df(x, y)
    return in_x + in_y @ mean(dg, x, rows)


def constraint_slopes(z, rows):
    return np.array([[0, 2 * z[1]], [1, 0]]) * rows.mean(axis=0) + [[0, 0], [0, 1]]


def problem_of(constrained=False, callback=False, outer=f):
    def opaque(function):
        return lambda *vectors: function(*(np.array(v, dtype=float) for v in vectors))

    given = {"inner_jacobian": dg, "outer_gradient": df} if callback else {}
    inner, outer = (opaque(g), opaque(outer)) if callback else (g, outer)
    constraints = [Constraint(h, q)] if constrained else []
    return Problem(inner, outer, ROWS, DOMAIN, X0, constraints=constraints, **given)


def tuned(problem, **options):
    tuner = Tuner(problem, samples=len(ROWS), rng=1, **options)
    for part in np.split(ROWS, [1, 2, 40, 41, 333]):
        tuner.update(part)
    return tuner


def last_half(iterates):
    return np.mean(iterates[max(len(iterates) // 2, 1) - 1 :], axis=0)


@pytest.mark.parametrize(
    ("exponent", "options"),
    [
        (0.9167, {}),
        (0.9167, {"preset": "feasible", "margin": 0.3}),
        (0.875, {"preset": "intermediate", "diminishing": True, "step": 0.5}),
        (0.6, {"exponents": (0.6, 0.3, 0.55), "diminishing": True, "step": 0.2}),
        (0.75, {"preset": "objective_first", "margin": 0.1, "cap": 0.2, "batch": 10}),
    ],
)
def test_scgd(exponent, options, callback):
    batches = ROWS.reshape(-1, options.get("batch", 1), 2)
    margin, step = options.get("margin", 0), options.get("step", 1)
    margin *= len(batches) ** (-1 / 12) if options.get("preset") == "feasible" else 1
    _, of_means, of_penalty = options.get("exponents", (exponent, 0.5, 0.75))
    x, y, z, iterates = X0, 0, 0, []
    for t, rows in enumerate(batches, 1):
        n = t if options.get("diminishing") else len(batches)
        beta = n**-of_means if t > 1 else 1
        y, z = (1 - beta) * y + beta * mean(g, x, rows), (1 - beta) * z + beta * mean(h, x, rows)
        push = np.clip(q(x, z) + margin, 0, options.get("cap")) @ constraint_slopes(z, rows)
        iterates.append(x)
        x = DOMAIN.project(x - step * (n**-exponent * slope(x, y, rows) + n**-of_penalty * push))
    found = tuned(problem_of(True, callback), method="scgd", **options).x
    assert_allclose(found, last_half(iterates), rtol=1e-11)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"beta": 3, "a": 0.5, "b": 2, "batch": 10},
        {"a": 4},
        {"tau": lambda k: k**-0.7, "a": 0.5},
        {"tau": lambda k: 0.1 if k < 9 else 0.02},
        {"tau": np.linspace(0.2, 0.01, 600)},
        {"tau": 0.05},
    ],
)
@pytest.mark.parametrize("method", ["nasa", "asa"])
def test_nasa_and_asa(either_path, method, options):
    beta, a, b = (options.get(name, 1) for name in ("beta", "a", "b"))
    batches = ROWS.reshape(-1, options.get("batch", 1), 2)
    steps = batches[1:] if method == "nasa" else batches.reshape(-1, 2, *batches.shape[1:])
    longest = min(1, 1 / a, 1 / b if method == "nasa" else 1)
    x, z, u, iterates, outputs = X0, np.zeros(2), mean(g, X0, batches[0]), [], []
    for k, rows in enumerate(steps):
        tau = min(len(steps) ** -0.5, longest) if k else longest
        if "tau" in options:
            given = options["tau"]
            with np.errstate(divide="ignore"):
                tau = min(given(np.float64(k)) if callable(given) else np.resize(given, 600)[k], 1)
        v = DOMAIN.project(x - z / beta)
        outputs.append((x, z, u, max(1, beta) * np.linalg.norm(v - x)))
        old, x = x, x + tau * (v - x)
        if method == "nasa":
            z = (1 - a * tau) * z + a * tau * slope(x, u, rows)
            u = (1 - b * tau) * u + b * tau * mean(g, x, rows)
        else:
            z = (1 - a * tau) * z + a * tau * slope(old, mean(g, old, rows[1]), rows[0])
        iterates.append(x if method == "nasa" else old)
    tuner = tuned(problem_of(), method=method, **options)
    assert_allclose(tuner.x, last_half(iterates), rtol=1e-11)
    assert_allclose(tuner.z, z, rtol=1e-9)
    assert tuner.u == (pytest.approx(u) if method == "nasa" else None)
    move = DOMAIN.project(x - z / beta) - x
    assert tuner.certificate == pytest.approx(max(1, beta) * np.linalg.norm(move))
    found = tuner._learner._method.outputs(tuner._state)
    chosen = outputs[tuner._learner._method.random_output(tuner._state).step]
    for name, value in zip(
        ["x_random", "z_random", "u_random", "certificate"], chosen, strict=True
    ):
        if method == "nasa" or name != "u_random":
            assert_allclose(found[name], value, rtol=1e-9, atol=1e-13)


def test_the_random_step_is_picked_in_proportion_to_its_size():
    problem, counts, runs = problem_of(), np.zeros(9), 1000
    for seed in range(runs):
        tuner = Tuner(problem, method="nasa", samples=10, rng=seed)
        tuner.update(ROWS[:10])
        counts[tuner._learner._method.random_output(tuner._state).step] += 1
    expected = runs * np.array([3, *[1] * 8]) / 11
    assert np.sum((counts - expected) ** 2 / expected) < 26.1  # chi-square, 8 degrees, 0.1%


def test_adaptive(callback):
    widths = np.array([1.9, 2.2])
    x, y, z = X0, mean(g, X0, ROWS[:30]), mean(h, X0, ROWS[:30])
    norms, mu, squares, iterates = 0, np.zeros(2), 0, []
    for t, rows in enumerate(ROWS[30:, None], 31):
        kappa, slopes = t**-0.5, np.vstack([slope(x, y, rows), constraint_slopes(z, rows)])
        norms += (kappa if iterates else 1) * (np.sum((widths * slopes) ** 2, axis=1) - norms)
        pressure = 3 * np.sqrt(norms[0]) / norms[1:] * q(x, z)
        d = slopes[0] + np.maximum(mu + pressure, 0) @ slopes[1:]
        mu, squares = np.maximum(mu + 0.1 * kappa * pressure, 0), squares + d**2
        y, z = y + kappa * (mean(g, x, rows) - y), z + kappa * (mean(h, x, rows) - z)
        iterates.append(x)
        scale = 0.1 * widths / np.sqrt(squares)
        x = DOMAIN._project(x - scale * d, scale)
    assert_allclose(
        tuned(problem_of(True, callback), method="adaptive").x, last_half(iterates), rtol=1e-9
    )


def test_asa_takes_one_sample_a_step_where_the_outer_function_is_linear():
    problem = problem_of(outer=lambda x, y: y[0] * x[1] + 2 * y[1])
    assert minimize(problem, samples=100, method="asa", rng=1).nit == 100
    assert minimize(problem_of(), samples=100, method="asa", rng=1).nit == 50
    with pytest.raises(ValueError, match="linear or quadratic"):
        minimize(problem_of(outer=lambda x, y: y[0] / y[1]), method="asa")


@pytest.mark.parametrize("method", ["nasa", "asa"])
def test_a_method_that_cannot_honour_constraints_refuses_them(method):
    with pytest.raises(ValueError, match="cannot honour constraints"):
        minimize(problem_of(constrained=True), method=method)


@pytest.mark.parametrize(
    ("name", "options", "low", "high"),
    [
        ("parallel_mg1", {"method": "scgd"}, 0.37, 0.41),
        ("parallel_mg1", {"method": "scgd", "diminishing": True}, 0.01, 0.02),
        ("ergodic_wireless", {"method": "scgd"}, 0.89, 0.91),
        ("ergodic_wireless", {"method": "scgd", "diminishing": True}, 0.44, 0.48),
        ("policy_evaluation", {"method": "scgd"}, 0.013, 0.017),
    ],
)
def test_scgd_stalls_where_an_independent_implementation_did(name, options, low, high):
    best = minimize(getattr(examples, name)(), samples=10**4, rng=1, **options)
    assert low < exact.gap(name, best.x) < high


def test_nasa_needs_beta_above_half_the_curvature():
    problem, curvature = examples.policy_evaluation(), 6.43
    small, large = (
        minimize(problem, method="nasa", beta=share * curvature, rng=1) for share in (0.4, 0.6)
    )
    assert exact.gap("policy_evaluation", small.x_random) > 0.1
    assert exact.gap("policy_evaluation", large.x) < 1e-4
