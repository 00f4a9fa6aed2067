import numpy as np
import pytest
from scipy import stats

import qcore
from qcore import descent
from tests.descent.networks import CAPACITY, EDGES, GAMMA, MEANS, UP, dual, log, small


def assert_covers(runs, truth, names):
    """The share of 90% intervals that hold the truth, within 3.5 standard errors of one entry's."""
    for name in names:
        true = truth.fun if name == "cost" else truth[name].mean
        low, high = np.array([run[name].interval(0.9) for run in runs]).swapaxes(0, 1)
        moving = np.atleast_1d((high > low).all(axis=0))
        held = ((low <= true) & (true <= high)).reshape(len(runs), -1)[:, moving].mean()
        assert abs(held - 0.9) < 3.5 * np.sqrt(0.09 / len(runs)), name


@pytest.mark.parametrize("capacity", [None, CAPACITY])
def test_intervals_cover(capacity):
    def observed(seed):
        rows = log(np.random.default_rng(seed), 2100)
        return descent.exact(descent.FlowNetwork.from_observations(EDGES, *rows, GAMMA, capacity))

    names = ["prices", "flows", "mean_flows", "cost"] + ["tolls"] * (capacity is not None)
    assert_covers([observed(seed) for seed in range(80)], descent.exact(small(capacity)), names)


def test_intervals_cover_when_outages_last_and_strike_together():
    def observed(seed):
        rng = np.random.default_rng(seed)
        storm = np.repeat(rng.random(400) < 0.2, 10)  # takes nodes 1 and 2 down for ten rows
        up = ~np.outer(storm, [0, 1, 1, 0, 0, 0]).astype(bool)
        return descent.exact(descent.FlowNetwork.from_observations(EDGES, up, MEANS, GAMMA))

    up = np.array([[1] * 6] * 4 + [[1, 0, 0, 1, 1, 1]])
    truth = descent.exact(descent.FlowNetwork.from_observations(EDGES, up, MEANS, GAMMA))
    assert_covers([observed(seed) for seed in range(80)], truth, ["prices", "flows", "cost"])


def test_cost_allows_for_fitting_and_the_estimate_is_the_dual_at_x():
    """With noisy supplies and few samples, fitting moves `fun` by several standard errors."""
    size = 300
    edges = np.array([(i, (i + step) % size) for i in range(size) for step in (1, 7, 40)])
    supply = 0.05 * np.cos(np.arange(size) * 2 * np.pi / 3)
    network = descent.FlowNetwork(edges, stats.norm(supply, 1.0))
    least, ones = descent.exact(network).fun, np.ones(len(edges))
    for seed in range(3):
        best = descent.minimize(network, samples=200, rng=seed)
        assert best.fun - least > 4 * best.cost.stderr
        assert abs(best.cost.mean - least) < 3 * best.cost.stderr
        at_x = -dual(best.x, edges, supply, ones, ones)[0]
        assert abs(best.estimate.mean - at_x) < 4 * best.estimate.stderr
    rows = np.random.default_rng(0).normal(supply, 1.0, (200, size))
    best = descent.exact(descent.FlowNetwork.from_observations(edges, rows < 99, rows))
    at_x = -dual(best.x, edges, supply, ones, ones)[0]
    assert abs(best.estimate.mean - at_x) < 3 * best.estimate.stderr < best.fun - at_x


def test_every_kind_of_law_draws_with_its_own_mean_and_variance():
    laws = [
        qcore.Poisson(2),
        qcore.Exponential(0.5),
        qcore.Empirical([-1, 0, 4]),
        qcore.Empirical([-3, -1]),
        stats.norm(-1, 2),
        stats.norm(loc=0.5),
        stats.gamma(2, loc=-4),
        stats.gamma(3, loc=-3),
        stats.rv_discrete(values=([0, 1], [0.25, 0.75]))(),
        stats.rv_discrete(values=([0, 1], [0.5, 0.5]))(),
        -0.25,
    ]
    up = [0, 1e-12, 0.01, 0.3, 0.5, 0.9, 0.99, 1 - 1e-12, 1, 1, 1]
    network = descent.FlowNetwork([(i, i + 1) for i in range(10)], laws)
    supply = np.vstack([network._source.rows(1, 0, chunk)[1] for chunk in range(8)])
    variances = np.array([2, 0.25, 14 / 3, 1, 4, 1, 2, 3, 0.1875, 0.25, 0])
    means = [2, 0.5, 1, -2, -1, 0.5, -2, 0, 0.75, 0.5, -0.25]
    assert (abs(supply.mean(axis=0) - means) <= 4 * np.sqrt(variances / len(supply))).all()
    np.testing.assert_allclose(supply.var(axis=0), variances, rtol=0.07)
    failing = descent.FlowNetwork(network.edges, 0, up)
    states = np.vstack([failing._source.rows(1, 0, chunk)[0] for chunk in range(8)])
    spread = np.sqrt(np.multiply(up, np.subtract(1, up)) / len(states))
    assert (abs(states.mean(axis=0) - up) <= 4 * spread).all()
    assert abs(np.corrcoef(states[1:, 4], states[:-1, 4])[0, 1]) < 4 / np.sqrt(len(states))


def test_a_mistuned_baseline_gets_wide_bars():
    truth = descent.exact(small())
    best = descent.minimize(small(), samples=2000, method="sa", step=0.01, rng=1)
    assert abs(best.x - truth.x).max() > 0.1
    assert (abs(best.x - truth.x) < 4 * best.prices.stderr).all()
    assert not best.success
    assert "step" in best.message
    assert best.at_fault
    assert descent.minimize(small(CAPACITY), samples=2000, method="sa", rng=1).success


def test_prices_that_are_not_unique_have_no_bars():
    """The two relays of the upper route are both full, so only the sum of their tolls is fixed."""
    edges = [(0, 1), (1, 2), (2, 3), (0, 3)]
    network = descent.FlowNetwork(edges, [1, 0, 0, -1], 0.9, capacity={1: 0.2, 2: 0.2})
    best = descent.minimize(network, samples=1000, rng=1)
    assert best.success
    assert np.isinf(best.prices.stderr).all()
    assert "no error bars" in best.message
    np.testing.assert_allclose(best.mean_flows.mean, [0.1, 0.1, 0.1, 0.9], atol=1e-9)
    assert 0 < best.flows.stderr[3] < 0.05


def test_an_edge_never_seen_up_is_reported():
    network = descent.FlowNetwork([(0, 1), (1, 2)], [0.5, 0.1, -0.6], [1, 1, 1e-9])
    best = descent.minimize(network, samples=100, rng=1)
    assert not best.success
    assert best.at_fault == [2]
    assert best.maxcv == pytest.approx(0.6)


def test_one_sample_gives_no_bars():
    best = descent.minimize(descent.FlowNetwork(EDGES, stats.norm(MEANS, UP)), samples=1, rng=1)
    assert np.isinf(best.prices.stderr).all()
    assert best.cost.stderr == best.estimate.stderr == np.inf


def test_failures_too_rare_to_be_sampled_still_widen_the_bars():
    """On a path, the flow while an edge is up is the supply over its uptime."""
    network = descent.FlowNetwork([(0, 1), (1, 2)], [1, 0, -1], [1, 0.9995, 1])
    cost = 4 * (0.9995 * np.cosh(1 / 0.9995) + 0.0005)
    runs = [descent.minimize(network, samples=1000, rng=seed) for seed in range(12)]
    assert any(run.flows.mean[0] == pytest.approx(1, abs=1e-9) for run in runs)
    for run in runs:
        assert abs(run.flows.mean[0] - 1 / 0.9995) < 2 * run.flows.stderr[0] < 0.01
        assert abs(run.cost.mean - cost) < 2 * run.cost.stderr


@pytest.mark.parametrize("options", [{}, {"mode": "cyclic"}])
@pytest.mark.parametrize("shut", [{"capacity": {3: 0}}, {"availability": {3: 1e-9}}])
def test_a_relay_that_carries_nothing_takes_no_share_of_the_imbalance(shut, options):
    supply = [stats.norm(1, 0.1), 0, stats.norm(-1, 0.2), 0]
    network = descent.FlowNetwork([(0, 1), (1, 2), (0, 3), (3, 2)], supply, **shut)
    best = descent.minimize(network, samples=2000, rng=1, **options)
    assert best.success
    assert (abs(best.mean_flows.mean - [1, 1, 0, 0]) < 4 * best.mean_flows.stderr + 1e-9).all()
    # The first edge carries (2 b0 - b2) / 3; 128 batches know its spread to 6%.
    assert best.mean_flows.stderr[0] == pytest.approx(np.sqrt(0.08 / 9 / 2000), rel=0.25)
    assert abs(best.cost.mean - 4 * np.cosh(1) - 4) < 4 * best.cost.stderr
