import json

import numpy as np
import pytest
from scipy import optimize

from qcore import descent
from qcore._kernels.descent.laplacian import Laplacian, components
from qcore.descent._flow.sweeps import Sweeps
from qcore.descent._method.settings import read_settings
from tests.descent.networks import dual, incidence, primal, random_network


@pytest.mark.parametrize("capped", [False, True])
def test_stored_answers_and_two_sweeps(shared_data, capped):
    data = json.loads((shared_data / "flow10.json").read_text())
    case = data["capacitated"] if capped else data
    answers, shape = case["answers"], {"gamma": data["gamma"], "capacity": case.get("capacity")}
    network = descent.FlowNetwork(data["edges"], data["supply_mean"], data["availability"], **shape)
    best = descent.exact(network)
    assert best.success
    assert best.fun == pytest.approx(answers["cost"], abs=1e-10)
    for name in {"prices", "tolls", "flows", "mean_flows"} & set(answers):
        np.testing.assert_allclose(best[name].mean, answers[name], atol=1e-10, rtol=0)
        assert not best[name].stderr.any()

    # The true means go straight into the sweeps' sums.

    sweeps = Sweeps(
        network._source.graph, read_settings("descent", "cyclic", "newton", 0, None, None, None)
    )
    state = sweeps.start(0)
    state["arrays"]["sums"][:] = np.r_[1, network._source.graph.uptime, data["supply_mean"]]
    sweeps.advance(state, np.ones((0, 10), bool), np.ones((0, 10)), np.zeros(2, np.int64))
    expected = answers["after_two_cyclic_sweeps"]
    found = state["arrays"]["y"].reshape(-1, 2).T
    np.testing.assert_allclose(
        found, [expected["prices"], expected.get("tolls", [0] * 10)], atol=1e-9
    )


@pytest.mark.parametrize("flow", [1e-12, 0.5, 30, 200])
def test_one_edge_in_closed_form(flow):
    best = descent.exact(descent.FlowNetwork([(0, 1)], [0.72 * flow, -0.72 * flow], [0.9, 0.8]))
    assert best.success
    assert best.flows.mean[0] == pytest.approx(flow, rel=1e-9, abs=0)
    assert best.prices.mean[1] == pytest.approx(np.sinh(flow), rel=1e-7, abs=0)
    assert best.fun == pytest.approx(2 * (0.72 * np.cosh(flow) + 0.28), rel=1e-7)


def test_capacities_agree_with_slsqp_or_are_infeasible_by_linear_programming():
    outcomes = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        edges, supply = random_network(rng, 10, 10)
        up, gamma = rng.uniform(0.6, 1, 10), rng.uniform(0.5, 2, len(edges))
        a = incidence(edges, 10)
        free = descent.exact(descent.FlowNetwork(edges, supply, up, gamma))
        capacity = (
            np.maximum(abs(a) @ abs(free.mean_flows.mean) * rng.uniform(0.7, 1.3, 10), abs(supply))
            + 0.01
        )
        best = descent.exact(descent.FlowNetwork(edges, supply, up, gamma, capacity))
        programme = optimize.linprog(
            np.zeros(2 * len(edges)),
            np.hstack([abs(a), abs(a)]),
            capacity,
            np.hstack([a, -a]),
            supply,
        )
        assert best.success == programme.success
        outcomes.append(best.success)
        if best.success:
            flows, cost = primal(edges, supply, up[edges].prod(axis=1), gamma, capacity)
            np.testing.assert_allclose(best.flows.mean, flows, atol=1e-5)
            assert best.fun == pytest.approx(cost, abs=1e-8)
        else:
            assert "capacities" in best.message
            assert best.maxcv > 0
            assert best.at_fault
    assert 5 < sum(outcomes) < 28


def loads_of_a_dearer_flow(rng, edges, supply):
    """Capacities that are tight, yet known to suffice."""
    other = descent.FlowNetwork(edges, supply, gamma=rng.uniform(0.3, 3, len(edges)))
    return abs(incidence(edges, len(supply))) @ abs(descent.exact(other).flows.mean) + 0.001


def test_many_binding_capacities_leave_no_duality_gap():
    rng = np.random.default_rng(1)
    edges, supply = random_network(rng, 400, 800)
    capacity = loads_of_a_dearer_flow(rng, edges, supply)
    best = descent.exact(descent.FlowNetwork(edges, supply, capacity=capacity))
    assert best.success
    assert (best.tolls.mean > 0).sum() > 100
    flows, a = best.flows.mean, incidence(edges, 400)
    np.testing.assert_allclose(a @ flows, supply, atol=1e-9)
    assert (abs(a) @ abs(flows) <= capacity + 1e-9).all()
    ones = np.ones(len(edges))
    bound = -dual(best.x, edges, supply, ones, ones, capacity)[0]
    assert 2 * np.cosh(flows).sum() == pytest.approx(bound, abs=1e-7)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    rng = np.random.default_rng(2)
    edges, supply = random_network(rng, 30, 40)
    capacity = loads_of_a_dearer_flow(rng, edges, supply)
    plain = descent.exact(descent.FlowNetwork(edges, supply, 0.9, 1.0, capacity))
    scaled = descent.exact(
        descent.FlowNetwork(edges, supply * unit, 0.9, 1 / unit, capacity * unit)
    )
    assert plain.success
    assert plain.tolls.mean.any()
    np.testing.assert_allclose(scaled.flows.mean / unit, plain.flows.mean, atol=1e-8)


def test_a_bottleneck_is_named():
    edges = [("a", "b"), ("b", "c"), ("c", "d")]
    network = descent.FlowNetwork(edges, {"a": 1, "d": -1}, capacity={"b": 5, "c": 1.5})
    for best in (
        descent.exact(network),
        descent.minimize(network, samples=100, mode="cyclic", rng=1),
    ):
        assert not best.success
        assert best.at_fault == ["c"]
        assert "node 'c'" in best.message
        assert best.maxcv == pytest.approx(0.5, abs=1e-5)
        assert np.isinf(best.flows.stderr).all()


def test_a_small_bottleneck_is_found_beside_a_huge_flow():
    shape = [(0, 1), (1, 2), (2, 3)], [1e7, 1 - 1e7, 0, -1], 1, [1e-7, 1, 1]
    assert descent.exact(descent.FlowNetwork(*shape, capacity={2: 1})).at_fault == [2]
    assert descent.exact(descent.FlowNetwork(*shape, capacity={2: 2})).success


def test_a_capacity_that_just_suffices():
    best = descent.exact(descent.FlowNetwork([(0, 1), (1, 2)], [1, 0, -1], capacity=[1, 2, 1]))
    assert best.success
    np.testing.assert_allclose(best.flows.mean, 1)


def test_prices_at_their_bound_are_no_solution():
    network = descent.FlowNetwork([(0, 1), (1, 2)], [7, 0, -7])
    assert descent.exact(network).prices.mean[2] == pytest.approx(2 * np.sinh(7))
    for best in (
        descent.exact(network, price_bound=100),
        descent.minimize(network, samples=50, mode="cyclic", price_bound=100),
    ):
        assert not best.success
        assert "price_bound" in best.message
        assert sorted(best.at_fault) == [0, 2]
        assert abs(best.x).max() == 100
    huge = descent.exact(descent.FlowNetwork([(0, 1), (1, 2)], [5000, 0, -5000]))
    assert not huge.success
    assert "gamma" in huge.message
    assert np.isfinite(huge.x).all()


def test_separate_parts_parallel_edges_and_lone_nodes():
    best = descent.exact(descent.FlowNetwork([(0, 1), (1, 0), (2, 3)], [1, -1, -2, 2, 0]))
    np.testing.assert_allclose(best.flows.mean, [0.5, -0.5, -2])
    np.testing.assert_allclose(best.prices.mean, np.sinh([-0.5, 0.5, 2, -2, 0]))


def test_a_node_that_is_never_up_carries_nothing():
    square = [(0, 1), (1, 2), (0, 3), (3, 2)]
    best = descent.exact(descent.FlowNetwork(square, [1, 0, -1, 0], [1, 1, 1, 0]))
    np.testing.assert_allclose(best.flows.mean, [1, 1, 0, 0])
    assert best.fun == pytest.approx(4 * np.cosh(1) + 4)


@pytest.mark.parametrize("extra", [0, 30, 3000])
def test_laplacian_solver_against_a_dense_one(extra):
    rng = np.random.default_rng(extra)
    edges, right = random_network(rng, 150, extra)
    weights, a = np.exp(3 * rng.normal(size=len(edges))), incidence(edges, 150)
    tails, heads = np.ascontiguousarray(edges.T)
    found = Laplacian(150, tails, heads, weights).solve(right, 1e-12)
    expected = np.linalg.solve((a * weights @ a.T)[1:, 1:], right[1:])
    np.testing.assert_allclose(found[1:] - found[0], expected, atol=1e-7 * abs(expected).max())


def test_components():
    assert components(6, np.array([5, 3, 4]), np.array([3, 1, 0])).tolist() == [0, 1, 2, 1, 0, 1]
