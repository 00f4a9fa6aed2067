"""Error bars and `success` on inputs that could make them lie."""

import numpy as np
import pytest
from scipy import special, stats

from qcore import Box
from qcore.descent import FlowNetwork, Problem, Tuner, exact, minimize
from tests.processes import PROCESSES, autoregression

INF = np.inf
RUNS = 60
LEAST_COVERED = stats.binom(RUNS, 0.93).ppf(0.002)
# A short run of a slow process may rightly be taken for a drift, and its bursts for a heavy tail.
DOUBTED = pytest.mark.filterwarnings("ignore:the observed rows drift", "ignore:a few rare rows")


def squared(x, row):
    return (x[0] - row[0]) ** 2


def covers(estimate, truth):
    low, high = estimate.interval()
    return low <= truth <= high


@DOUBTED
@pytest.mark.parametrize("name", PROCESSES)
def test_dependent_rows_cover(name):
    on_loss = on_network = 0
    for seed in range(RUNS):
        series = PROCESSES[name](np.random.default_rng(seed), 2000)
        best = minimize(Problem(squared, series, Box(-INF, INF), 1))
        on_loss += abs(best.x[0]) <= 1.96 * best.x_stderr[0]
        supply = np.outer(2 + series, [1, -1])
        network = FlowNetwork.from_observations([(0, 1)], supply < INF, supply)
        on_network += covers(exact(network).flows[0], 2)
    assert min(on_loss, on_network) >= LEAST_COVERED


@DOUBTED
def test_the_estimate_covers_for_dependent_rows():
    logs = (autoregression(np.random.default_rng(seed), 2000) for seed in range(RUNS))
    runs = [minimize(Problem(squared, rows, Box(-INF, INF), 1)) for rows in logs]
    assert sum(covers(run.estimate, 1 + run.x[0] ** 2) for run in runs) >= LEAST_COVERED


def test_independent_rows_keep_their_error_bars():
    widths = []
    for seed in range(20):
        series = np.random.default_rng(seed).normal(size=2000)
        supply = np.outer(2 + series, [1, -1])
        flows = exact(FlowNetwork.from_observations([(0, 1)], supply < INF, supply)).flows[0]
        best = minimize(Problem(squared, series, Box(-INF, INF), 1))
        widths.append([best.x_stderr[0], (flows.interval()[1] - flows.mean) / 1.96])
    np.testing.assert_allclose(np.median(widths, axis=0), 2000**-0.5, rtol=0.12)


def test_a_drifting_log_warns():
    series = np.cumsum(np.random.default_rng(1).normal(size=2000)) / 100
    with pytest.warns(UserWarning, match="drift"):
        minimize(Problem(squared, series, Box(-INF, INF), 1))
    tuner = Tuner(FlowNetwork([(0, 1)], 0))
    tuner.update(np.ones((2000, 2), bool), np.outer(series, [1, -1]))
    with pytest.warns(UserWarning, match="drift"):
        tuner.result()


def quantiles(share, size):
    """The best x are exceeded by that share of exponential samples."""

    def loss(x, xi):
        return np.sum(x + np.maximum(xi - x, 0) / share)

    return Problem(loss, [stats.expon()] * size, Box(-INF, [INF] * size), 0)


def test_a_quantile_of_few_samples_covers():
    runs = [minimize(quantiles(0.01, 60), samples=1000, rng=seed) for seed in range(4)]
    covered = [abs(run.x - np.log(100)) < 1.96 * run.x_stderr for run in runs]
    assert np.mean(covered) > 0.9


@pytest.mark.parametrize("share", [0.001, 0.0015])
def test_a_quantile_beyond_the_samples_has_no_error_bar(share):
    with pytest.warns(UserWarning, match="extreme samples"):
        assert minimize(quantiles(share, 1), samples=500, rng=1).x_stderr is None


def test_heavy_tails_warn():
    law = stats.pareto(1.5)
    with pytest.warns(UserWarning, match="tail"):
        minimize(Problem(squared, [law], Box(-INF, INF), 1), samples=1e4, rng=1)
    network = FlowNetwork([("well", "town")], [law, -3], gamma=0.3)
    with pytest.warns(UserWarning, match="node 'well' has so heavy a tail"):
        minimize(network, samples=1e4, rng=1)
    supply = np.outer(stats.pareto(1.2).rvs(50_000, random_state=2), [1, -1])
    with pytest.warns(UserWarning, match="tail"):
        exact(FlowNetwork.from_observations([(0, 1)], supply < INF, supply, 0.3))
    mild = FlowNetwork([(0, 1)], [stats.t(3, 2), stats.lognorm(1, -2 - np.exp(0.5))])
    assert minimize(mild, samples=100, rng=1).success


@pytest.mark.filterwarnings("ignore:.*slow Python callback")
@pytest.mark.parametrize(
    ("number", "mode"), [(np.positive, None), (np.positive, "cyclic"), (float, None)]
)
def test_a_pole_is_not_crossed(number, mode):
    """The wait in an M/M/1 queue turns negative where its service rate is below the load."""
    rows = 10 + np.random.default_rng(1).random(4)
    problem = Problem(lambda x, load: number(x[0]) + 1 / (x[0] - load[0]), rows, Box(1, 100), 90)
    best = minimize(problem, mode=mode)
    assert best.success
    assert best.x[0] > rows.max()
    assert np.mean((best.x[0] - rows) ** -2.0) == pytest.approx(1, rel=1e-3)


def test_a_loss_that_falls_into_a_pole_fails():
    problem = Problem(
        lambda x, xi: 1 / (x[0] - 10) - xi[0] * x[0], [stats.uniform()], Box(1, 99), 2
    )
    best = minimize(problem, samples=300, rng=1)
    assert not best.success
    assert "pole" in best.message


@pytest.mark.parametrize("scale", [1e-6, 1e-13])
def test_tiny_variables_are_resolved(scale):
    rows = np.random.default_rng(0).normal(2 * scale, 0.3 * scale, 2001)

    def likelihood(x, row):
        return np.log(x[1]) + (row[0] - x[0]) ** 2 / x[1]

    best = minimize(Problem(likelihood, rows, Box([-INF, 1e-40], INF), [0, 1]))
    assert best.success
    np.testing.assert_allclose(best.x, [rows.mean(), rows.var()], rtol=1e-6)
    median = minimize(Problem(lambda x, row: abs(x[0] - row[0]), rows, Box(-INF, INF), 1))
    assert abs(median.x[0] - np.median(rows)) < 0.1 * median.x_stderr[0] < 0.01 * scale


def test_a_variable_that_tends_to_zero_still_ends():
    problem = Problem(lambda x, xi: xi[0] * x[0] ** 4, [stats.uniform(1)], Box(-INF, INF), 1)
    best = minimize(problem, samples=100, rng=1)
    assert best.success
    assert abs(best.x[0]) < 1e-10


@pytest.mark.parametrize(("step", "success"), [(1e-3, False), (1, True)])
def test_the_baseline_succeeds_only_near_the_minimum(step, success):
    problem = Problem(lambda x, xi: -special.expit(-squared(x, xi)), [stats.norm()], Box(-5, 5), 2)
    assert minimize(problem, samples=5000, method="sa", step=step, rng=1).success == success


def test_a_frame_has_the_users_names():
    network = FlowNetwork([("a", "b"), ("b", "c")], {"a": 1, "c": -1}, capacity={"b": 3})
    best = exact(network)
    means = best.to_frame()["mean"]
    assert means["flows"].to_dict() == pytest.approx({("a", "b"): 1, ("b", "c"): 1})
    assert means["prices"]["c"] == best.prices.mean[2]
    assert list(means["x"].index)[2:4] == [("price", "c"), ("toll", "a")]
