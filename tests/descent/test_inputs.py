import json
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import qcore
from qcore.descent import FlowNetwork, Problem, Tuner, exact, minimize
from tests.descent.networks import EDGES, GAMMA, MEANS, UP, incidence, log, small

PATH = [(0, 1), (1, 2)]
NAMES = list("uvwxyz")
NAMED = [(NAMES[tail], NAMES[head]) for tail, head in EDGES]
BOX = qcore.Box([0, 0], 1)


def square(x, xi):
    return np.sum((x - xi[0]) ** 2)


def test_containers_and_names_give_the_same_answer():
    expected = exact(small()).x
    strided = np.repeat(MEANS, 2)[::2]
    strided.flags.writeable = False
    backwards = pd.Series(UP, NAMES)[::-1]
    for network in (
        FlowNetwork(EDGES.astype(np.int32), strided, pd.Series(UP), tuple(GAMMA)),
        FlowNetwork(pd.DataFrame(EDGES), [stats.norm(m, 1) for m in MEANS], list(UP), GAMMA),
        FlowNetwork(map(tuple, EDGES), dict(enumerate(MEANS)), pd.Series(UP)[::-1], GAMMA),
        FlowNetwork(NAMED, dict(zip(NAMES, MEANS, strict=True)), backwards, GAMMA),
        FlowNetwork(np.array(NAMED), MEANS, UP, GAMMA, np.inf, nodes=NAMES),
        pickle.loads(pickle.dumps(small())),
    ):
        np.testing.assert_allclose(exact(network).prices.mean, expected, atol=1e-12)
        np.testing.assert_array_equal(network.edges, EDGES)
    assert list(FlowNetwork(NAMED, 0).nodes) == NAMES


def test_columns_are_matched_by_name():
    up, supply = log(np.random.default_rng(1), 50)
    expected = exact(FlowNetwork.from_observations(EDGES, up, supply)).x
    frames = [pd.DataFrame(rows, columns=NAMES).iloc[:, ::-1] for rows in (up, supply)]
    np.testing.assert_array_equal(exact(FlowNetwork.from_observations(NAMED, *frames)).x, expected)
    tuner = Tuner(FlowNetwork(NAMED, 0))
    for k in range(50):
        tuner.update(frames[0].iloc[k], frames[1].iloc[k].to_dict())
    np.testing.assert_allclose(tuner.x, expected, atol=1e-10)


def test_node_numbers_are_matched_as_text_too():
    up, supply = log(np.random.default_rng(1), 50)
    expected = exact(FlowNetwork.from_observations(EDGES, up, supply)).x
    frames = [pd.DataFrame(rows, columns=list("012345")).iloc[:, ::-1] for rows in (up, supply)]
    np.testing.assert_array_equal(exact(FlowNetwork.from_observations(EDGES, *frames)).x, expected)
    for ends in pd.Series({2: 1, 0: -1}), pd.Series({"2": 1, "1": 0, "0": -1}):
        np.testing.assert_allclose(exact(FlowNetwork(PATH, ends)).flows.mean, -1)


def test_capacities_on_a_graphs_edges_are_not_ignored_in_silence():
    graph = nx.Graph([(0, 1, {"capacity": 0.1})])
    with pytest.warns(UserWarning, match="capacity belongs to nodes"):
        FlowNetwork.from_graph(graph, [1, -1])
    assert exact(FlowNetwork.from_graph(graph, [1, -1], capacity=np.inf)).success


def test_from_graph():
    graph = nx.MultiGraph()
    graph.add_node((0, 0), supply=stats.norm(1, 0.1), availability=0.5)
    graph.add_node("sink", supply=-1, capacity=3)
    graph.add_node("alone")
    graph.add_edges_from([((0, 0), "sink", {"steep": 1}), ((0, 0), "sink")])
    network = FlowNetwork.from_graph(graph, gamma="steep")
    assert network.nodes == ((0, 0), "sink", "alone")
    assert network.capacity.tolist() == [np.inf, 3, np.inf]
    np.testing.assert_allclose(exact(network).flows.mean, [1, 1])
    given = FlowNetwork.from_graph(nx.path_graph(3), supply=[1, 0, -1], availability=0.5)
    np.testing.assert_allclose(exact(given).flows.mean, [4, 4])


def test_supplies_may_balance_only_up_to_rounding():
    assert exact(FlowNetwork(PATH, [0.3, -0.1, -0.2])).success
    assert exact(FlowNetwork(PATH, np.float32([0.3, -0.1, -0.2]))).success
    assert minimize(FlowNetwork(PATH, 0, 0.5, capacity=0), samples=100).fun == 4


def test_results_print_and_serialise():
    best = minimize(small(2.0), samples=100, rng=1)
    assert "mean_flows" in repr(best)
    assert json.loads(json.dumps(best.to_dict()))["prices"]["mean"] == best.prices.mean.tolist()
    assert repr(small()) == "FlowNetwork(6 nodes, 9 edges)"
    with pytest.raises(AttributeError):
        small().gamma = 2


ROWS = np.ones((40, 3))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: FlowNetwork(PATH, [0.29, -0.1, -0.2]), "sums to -0.01 over nodes 0, 1, 2"),
        (lambda: FlowNetwork(PATH, [1, 0, -2, 1]), "over node 3, which no working edge"),
        (lambda: FlowNetwork(PATH, [1, 0, -1], [1, 1, 0]), "over node 2"),
        (lambda: FlowNetwork(PATH, [1, -1]), "supply must have 3"),
        (lambda: FlowNetwork(PATH, [stats.cauchy(), 0, 0]), r"supply\[0\]"),
        (lambda: FlowNetwork(PATH, [0, stats.norm(0, -1), 0]), r"supply\[1\]"),
        (lambda: FlowNetwork(PATH, [0, "1", 0]), r"supply\[1\]"),
        (lambda: FlowNetwork(PATH, stats.norm([0, 0], 1)), "supply must have 3"),
        (lambda: FlowNetwork(PATH, [np.nan, 0, 0]), "supply"),
        (lambda: FlowNetwork(NAMED, {"q": 0}), "'q', which is not a node"),
        (lambda: FlowNetwork(NAMED, 0, nodes=["u", "v"]), "'w'"),
        (lambda: FlowNetwork(NAMED, 0, nodes=[*NAMES, "u"]), "more than once"),
        (lambda: FlowNetwork([], []), "edges"),
        (lambda: FlowNetwork([(0, 1, 2)], 0), "edges"),
        (lambda: FlowNetwork([(0, 0)], 0), "itself"),
        (lambda: FlowNetwork([(0, -1)], 0), "edges"),
        (lambda: FlowNetwork([(0, 10**12)], 0), "edges"),
        (lambda: FlowNetwork(nx.path_graph(3), 0), "from_graph"),
        (lambda: FlowNetwork(PATH, 0, 1.1), "availability"),
        (lambda: FlowNetwork(PATH, 0, gamma=0), "gamma"),
        (lambda: FlowNetwork(PATH, 0, capacity=-1), "capacity"),
        (lambda: FlowNetwork.from_graph(nx.path_graph(3)), "no attribute 'supply'"),
        (lambda: FlowNetwork.from_graph(nx.path_graph(3), 0, "up"), "no attribute 'up'"),
        (lambda: FlowNetwork.from_observations(PATH, ROWS, ROWS), "balance"),
        (lambda: FlowNetwork.from_observations(PATH, ROWS / 2, 0 * ROWS), "up"),
        (lambda: FlowNetwork.from_observations(PATH, ROWS, 0 * ROWS[1:]), "40 rows"),
        (lambda: FlowNetwork.from_observations(PATH, ROWS[:1], [0, 0, 0]), "2 rows"),
        (lambda: minimize(small()), "samples"),
        (lambda: minimize(small(), samples=0), "samples"),
        (lambda: minimize(PATH, samples=10), "problem"),
        (lambda: minimize(small(), samples=10, mode="gauss"), "mode"),
        (lambda: minimize(small(), samples=10, standby=1), "standby"),
        (lambda: minimize(small(), samples=10, step=1), "step"),
        (lambda: minimize(small(), samples=10, method="sa", mode="cyclic"), "mode"),
        (lambda: minimize(small(), samples=10, method="sa", schedule=[10]), "schedule"),
        (lambda: minimize(small(), samples=10, schedule=lambda k: 5), "schedule"),
        (lambda: minimize(small(), samples=10, schedule=[5, 4]), "schedule"),
        (lambda: minimize(small(), samples=10, schedule=lambda k: np.nan), "schedule"),
        (
            lambda: minimize(
                FlowNetwork([(0, i + 1) for i in range(20_000)], 0), samples=9, standby=0.5
            ),
            "standby",
        ),
        (lambda: exact(Problem(square, [0.0], BOX, 0)), "network"),
        (lambda: Problem(square, [0.0], qcore.Simplex(2), 0), "box"),
        (lambda: Problem(square, [0.0], BOX, [0, 0, 0]), "x0"),
        (lambda: Problem(square, [0.0], BOX, 0, [[0], [0, 1]]), "blocks"),
        (lambda: Problem(square, [0.0], BOX, 0, [1, 2]), "blocks"),
        (lambda: Problem(lambda x, xi: x, [0.0], BOX, 0), "one number"),
        (lambda: minimize(Problem(square, [0.0], BOX, 0), samples=1e12), "memory"),
        (
            lambda: minimize(Problem(square, [0.0], BOX, 0), samples=10, price_bound=1),
            "price_bound",
        ),
        (lambda: Tuner(small()).result(), "no rows"),
        (lambda: Tuner(small()).update([1] * 5, MEANS), "up must have 6"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


ODD = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 4) | st.floats() | st.text(max_size=2),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.integers(0, 3), inner, max_size=2)
    ),
    max_leaves=6,
)
CALLS = [
    (
        lambda **given: exact(FlowNetwork(**given)),
        {
            "edges": PATH,
            "supply": [1, 0, -1],
            "availability": 0.9,
            "gamma": 1,
            "capacity": 3,
            "nodes": None,
        },
    ),
    (
        lambda **given: exact(FlowNetwork.from_observations(**given)),
        {"edges": PATH, "up": ROWS, "supply": [1, 0, -1]},
    ),
    (
        lambda **given: minimize(FlowNetwork(PATH, [1, 0, -1]), **given),
        {
            "samples": 9,
            "mode": "cyclic",
            "standby": 0,
            "schedule": None,
            "price_bound": None,
            "scaling": "newton",
        },
    ),
    (
        lambda **given: minimize(Problem(square, **given), samples=9, rng=1),
        {"noise": [0.5], "domain": BOX, "x0": 0, "blocks": None},
    ),
]


@settings(max_examples=120)
@given(st.sampled_from(CALLS), st.data(), ODD)
def test_odd_values_give_an_answer_or_a_named_error(case, data, value):
    call, arguments = case
    name = data.draw(st.sampled_from(sorted(arguments)))
    if name == "samples" and isinstance(value, float) and 1e3 < value < 1e16:
        value = 1e3
    try:
        best = call(**{**arguments, name: value})
    except (ValueError, TypeError) as error:
        assert any(word in str(error) for word in [*arguments, "loss"]), error
    else:
        assert np.isfinite(best.x).all()
        assert np.isfinite(best.fun) or not best.success


@settings(max_examples=40)
@given(st.data())
def test_extreme_networks_are_solved_or_say_why_not(data):
    def numbers(size, choices):
        return np.array(data.draw(st.lists(st.sampled_from(choices), min_size=size, max_size=size)))

    supply = numbers(6, [0, 0, 1e-20, 1e-3, 0.5, 1, -1, 30, 1e9])
    supply[0] = -supply[1:].sum()
    capacity = numbers(6, [np.inf, np.inf, 0, 1, 2, 1e30]) if data.draw(st.booleans()) else None
    gamma = numbers(9, [1, 1, 1, 1e-9, 0.01, 50])
    network = FlowNetwork(EDGES, supply, numbers(6, [1, 1, 0.9, 0.01, 1e-12]), gamma, capacity)
    options = data.draw(
        st.sampled_from([{}, {"mode": "jacobi"}, {"standby": 0.5}, {"method": "sa"}])
    )
    for best in minimize(network, samples=12, rng=1, **options), exact(network):
        assert np.isfinite(best.x).all()
        assert not np.isnan(best.flows.stderr).any()
        assert best.success or best.at_fault
    if best.success:
        sent = incidence(EDGES, 6) @ best.mean_flows.mean
        np.testing.assert_allclose(sent, supply, atol=2e-6 * abs(supply).max())
