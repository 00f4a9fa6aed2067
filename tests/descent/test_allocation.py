"""Allocations against closed forms and a general solver."""

import json
import pickle

import numpy as np
import pytest
from scipy import optimize, special, stats

import qcore
from qcore import Box
from qcore.descent import Allocation, DecisionRule, minimize
from tests.processes import autoregression

INF = np.inf
GAIN, UNIFORM, NORMAL = qcore.Exponential(1), stats.uniform(), stats.norm()
# Water-filling over an exponential gain: the mean power at the price y is exp(-y) / y - E1(y).
PRICE = optimize.brentq(lambda y: np.exp(-y) / y - special.exp1(y) - 1, 0.1, 1)
RATE = special.exp1(PRICE)


def fading(noise=(GAIN,), unit=1.0):
    def cost(power, gain):
        return -np.log1p(gain[0] * power[0] / unit)

    return Allocation(cost, noise, Box(0, INF), lambda power, gain: power - unit)


def squared(x, xi):
    return np.sum((x - xi) ** 2) / 2


def covers(estimate, truth):
    low, high = estimate.interval()
    return bool(np.all((low <= truth) & (truth <= high)))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_fading_is_water_filling_in_any_unit(unit):
    best, gains = minimize(fading(unit=unit), samples=20_000, rng=1), np.array([0.1, 0.5, 2, 1e4])
    assert best.success
    assert abs(best.prices.mean[0] - PRICE / unit) < 4 * best.prices.stderr[0] < 0.02 / unit
    assert abs(best.cost.mean + RATE) < 4 * best.cost.stderr
    expected = np.maximum(1 / best.x - unit / gains, 0)
    np.testing.assert_allclose(best.decide(gains)[:, 0], expected, rtol=1e-10)
    assert best.decide(2).tolist() == best.decide(gains)[2].tolist()


def test_intervals_cover():
    runs = [minimize(fading(), samples=500, rng=seed) for seed in range(80)]
    for name, truth in (("prices", PRICE), ("cost", -RATE)):
        misses = np.array([(run[name].mean - truth) / run[name].stderr for run in runs])
        assert np.sqrt(np.mean(misses**2)) == pytest.approx(1, abs=3.5 / np.sqrt(160))


def test_intervals_cover_for_a_slowly_fading_log():
    logs = (autoregression(np.random.default_rng(seed), 1500) for seed in range(25))
    runs = [minimize(fading(-special.log_ndtr(log))) for log in logs]
    assert sum(covers(run.prices, PRICE) for run in runs) >= 20  # false alarm: 0.1% at 95%
    assert sum(covers(run.cost, -RATE) for run in runs) >= 20


def coupled(x, xi):
    return np.sum(np.exp(x - xi)) + (x.sum() - xi[0]) ** 2 + x[0] * x[1] / 9


def limits(x, xi):
    return [x[0] ** 2 + x[1] ** 2 - 0.5, xi[1] * x[2] - 9]


def balance(x, xi):
    return x[0] - xi[2] * x[2] - 0.2


@pytest.fixture(scope="module")
def primal():
    """Twelve observed rows, whose 36 decisions SLSQP finds all at once."""
    rows = np.random.default_rng(1).normal(size=(12, 3))

    def mean(function):
        return lambda x: np.mean(list(map(function, x.reshape(-1, 3), rows)), axis=0)

    found = optimize.minimize(
        mean(coupled),
        np.zeros(36),
        method="SLSQP",
        bounds=[(-0.8, 1)] * 36,
        constraints=[
            {"type": "ineq", "fun": lambda x: -mean(limits)(x)},
            {"type": "eq", "fun": mean(balance)},
        ],
        options={"ftol": 1e-13, "maxiter": 300},
    )
    return rows, found.x.reshape(-1, 3), found.fun


@pytest.mark.parametrize("mode", [None, "cyclic", "random", "jacobi", "southwell"])
def test_every_mode_matches_a_general_solver_before_the_polish(primal, mode):
    rows, decisions, least = primal
    allocation = Allocation(coupled, rows, Box(-0.8, [1] * 3), limits, [balance])
    best = minimize(allocation, mode=mode, schedule=[12] * (25 if mode else 1), rng=1)
    assert best.success
    assert best.fun == pytest.approx(least, rel=1e-9)
    np.testing.assert_allclose(best.decide(rows), decisions, atol=1e-4)
    np.testing.assert_allclose(best.history["x"][-1], best.x, atol=1e-4)
    assert best.history["fun"][-1] == pytest.approx(least)
    assert best.x[0] > 0 == best.x[1]
    assert best.maxcv < 1e-9


def test_standby_and_the_baseline():
    plain, rested = (
        minimize(fading(), samples=5000, mode="cyclic", standby=level, rng=1) for level in (0, 0.9)
    )
    assert rested.updates[0] < plain.updates[0] / 3
    averaged = minimize(fading(), samples=5000, method="sa", rng=1)
    assert averaged.success
    assert 0 < abs(averaged.x[0] - plain.x[0]) < 4 * plain.x_stderr[0]


@pytest.mark.parametrize(
    ("cost", "noise", "domain", "at_most", "price", "rule"),
    [
        (  # admit the most valuable 30%
            lambda x, value: -value[0] * x[0],
            [UNIFORM],
            Box(0, 1),
            lambda x, value: x - 0.3,
            0.7,
            lambda xi, y: xi > y,
        ),
        (  # soft thresholding
            squared,
            [NORMAL],
            Box(-INF, INF),
            lambda x, xi: abs(x) - 2 * (NORMAL.pdf(1) - NORMAL.sf(1)),
            1,
            lambda xi, y: np.sign(xi) * np.maximum(abs(xi) - y, 0),
        ),
        (  # meet a demand in full when a shortfall is dear
            lambda x, xi: xi[1] * np.maximum(xi[0] - x[0], 0),
            [GAIN, UNIFORM],
            Box(0, INF),
            lambda x, xi: x - 0.3,
            0.7,
            lambda xi, y: xi[:, :1] * (xi[:, 1:] > y),
        ),
        (  # the square-root rule for an M/M/1 queue, whose length has a pole
            lambda rate, load: load[0] / (rate[0] - load[0]),
            [stats.uniform(5, 50)],
            Box(0, INF),
            lambda rate, load: rate - 40,
            (stats.uniform(5, 50).expect(np.sqrt) / 10) ** 2,
            lambda load, y: load + np.sqrt(load / y),
        ),
    ],
)
def test_linear_costs_kinks_and_poles(cost, noise, domain, at_most, price, rule):
    best = minimize(Allocation(cost, noise, domain, at_most), samples=2000, rng=1)
    assert best.success
    assert abs(best.x[0] - price) < 4 * best.x_stderr[0] < 0.4 * price
    rows = np.random.default_rng(2).uniform(0.01, 2, (50, len(noise)))
    np.testing.assert_allclose(best.decide(rows), rule(rows, best.x[0]), atol=1e-6)


@pytest.mark.parametrize(
    ("cost", "at_most", "weight"),
    [
        (lambda x, xi: x[0] ** 3, lambda x, xi: xi / (x - xi) - 20, lambda y: y),
        (lambda x, xi: x**3 + 1e6 * xi / (x - xi), lambda x, xi: x - 1e4, lambda y: 1e6),
    ],
)
@pytest.mark.parametrize("unit", [1, 1e3])
def test_a_convex_cost_does_not_hide_a_pole(cost, at_most, weight, unit):
    """Speed scaling: below the load, the energy is low and the queue's formula is negative."""
    loads = unit * np.random.default_rng(1).uniform(2, 9, 200)
    best = minimize(Allocation(cost, loads, Box(0, INF), at_most))
    speeds = best.decide(loads)[:, 0]
    assert best.success
    assert (speeds > loads).all()
    slopes = weight(best.x[0]) * loads / (speeds - loads) ** 2
    np.testing.assert_allclose(3 * speeds**2, slopes, rtol=1e-5)


def test_a_rule_matches_columns_by_name():
    pd = pytest.importorskip("pandas")
    log = pd.DataFrame(np.random.default_rng(1).normal([0, 9], 1, (50, 2)), columns=["a", "b"])
    best = minimize(
        Allocation(
            lambda x, xi: (x[0] - xi[0]) ** 2, log, Box(-INF, INF), equal=lambda x, xi: x - 1
        )
    )
    rule, expected = pickle.loads(pickle.dumps(best.decide)), log["a"] - log["a"].mean() + 1
    shuffled = log[["b", "a"]].assign(site="north")
    np.testing.assert_allclose(rule(shuffled)[:, 0], expected, atol=1e-6)
    assert rule(shuffled.iloc[3]) == pytest.approx(expected[3])
    with pytest.raises(ValueError, match=r"lacks the columns \['a'\]"):
        rule(log.rename(columns={"a": "c"}))


@pytest.mark.parametrize("mode", [None, "cyclic"])
@pytest.mark.parametrize(
    ("domain", "at_most", "equal", "blamed"),
    [
        (Box(0, 1), lambda x, xi: [x[0] - 5, xi[0] + 2 - x[0]], None, ["at_most[1]"]),
        (Box(-INF, INF), lambda x, xi: x**2 - 1, lambda x, xi: x - 2, ["at_most[0]", "equal[0]"]),
        (Box(0, 1), None, lambda x, xi: x + 0.01, ["equal[0]"]),
    ],
)
def test_constraints_that_cannot_be_met_are_named(domain, at_most, equal, blamed, mode):
    allocation = Allocation(squared, [NORMAL], domain, at_most, equal)
    best = minimize(allocation, samples=200, mode=mode, rng=1)
    assert not best.success
    assert "can't be met" in best.message
    assert sorted(best.at_fault) == blamed
    assert best.cost.stderr == INF


def test_other_failures_say_why():
    assert "price_bound" in minimize(fading(), samples=300, price_bound=0.1, rng=1).message
    ties = Allocation(lambda x, v: -v @ x, [qcore.Poisson(2)], Box(0, 1), lambda x, v: x - 0.2)
    sigmoid = Allocation(
        lambda x, xi: -special.expit(x[0] - 9 * xi[0]), [UNIFORM], Box(0, 20), lambda x, xi: x - 5.5
    )
    for allocation, words in ((ties, "several best decisions"), (sigmoid, "not convex")):
        best = minimize(allocation, samples=1000, rng=1)
        assert not best.success
        assert words in best.message


def test_results_pickle_print_and_resume(tmp_path):
    best = minimize(fading(), samples=30_000, rng=1)
    data = pickle.dumps(best)
    assert b"qcore.descent._" not in data
    assert b"qcore._" not in data
    assert pickle.loads(data).decide(3.0).tolist() == best.decide(3.0).tolist()
    assert json.loads(json.dumps(best.to_dict()))["decide"] == {"prices": best.x.tolist()}
    assert best.to_frame()["mean"]["prices"]["at_most[0]"] == best.x[0]

    def stop(so_far):
        raise StopIteration

    options = {"samples": 30_000, "rng": 1, "checkpoint": tmp_path / "run"}
    assert not minimize(fading(), callback=stop, **options).success
    assert minimize(fading(), workers=2, **options).to_dict() == best.to_dict()


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"at_most": None}, ValueError, "give at_most or equal"),
        ({"at_most": 3}, TypeError, "at_most must be a function"),
        ({"equal": lambda x, xi: x**2}, ValueError, "equal must be affine"),
        ({"cost": lambda x, xi: [x[0], x[0]]}, ValueError, "one number"),
        ({"cost": lambda x, xi: float(x[0]) ** 2}, ValueError, "cost must be plain NumPy"),
        ({"cost": lambda x, xi: -(x[0] ** 2)}, ValueError, "convex"),
        ({"domain": qcore.Simplex(2)}, ValueError, "domain must be a box"),
        ({"domain": Box(0, [1] * 201)}, ValueError, "at most 200 variables"),
        ({"at_most": lambda x, xi: x[0] <= 1}, ValueError, "at_most .* comparison"),
        ({"x0": [1, 2]}, ValueError, "x0"),
    ],
)
def test_bad_arguments(change, error, words):
    good = {"cost": squared, "noise": [NORMAL], "domain": Box(0, 1), "at_most": lambda x, xi: x}
    with pytest.raises(error, match=words):
        Allocation(**good | change)


def test_a_rule_refuses_what_it_cannot_decide():
    with pytest.raises(ValueError, match="prices must be at least 0"):
        DecisionRule(fading(), [-1])
    with pytest.raises(ValueError, match=r"no best decision was found for xi = \[2.0\]"):
        DecisionRule(fading(), [0])(2)
    with pytest.raises(ValueError, match="xi"):
        DecisionRule(fading(), [1])([[1, 2]])
    assert DecisionRule(fading(), [1])([]).shape == (0, 1)
