import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from qcore import productform as pf
from tests.productform.models import CLOSED, ERLANG, FIELDS, LINE, OPEN, SMALL, assert_agrees

SWAP = [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pf.OpenNetwork([[0, 1], [0, 0]], [2, 1], [1, 0]), "unstable at station 1"),
        (lambda: pf.OpenNetwork(SWAP, 5, 1), "unstable: routing never lets jobs leave"),
        (lambda: OPEN.with_rates(0.1), "unstable"),
        (lambda: pf.OpenNetwork([[0.6, 0.6], [0, 0]], 5, 1), "not stochastic.*row 0 sums to 1.2"),
        (lambda: pf.ClosedNetwork([[0.5, 0.4], [1, 0]], 1, 3), "not stochastic.*row 0 sums to 0.9"),
        (lambda: pf.ClosedNetwork([[1.5, -0.5], [1, 0]], 1, 3), "not stochastic.*-0.5"),
        (lambda: pf.ClosedNetwork(np.eye(2), 1, 3), "routing must lead.*station 1"),
        (lambda: pf.ClosedNetwork([[0, 1]], 1, 3), "routing must be square"),
        (lambda: pf.ClosedNetwork(SWAP, 1, 2.5), "population"),
        (lambda: pf.ClosedNetwork(SWAP, [1, 0], 2), "rates"),
        (lambda: pf.ClosedNetwork(SWAP, 1, 2, [1, 1.5]), "servers"),
        (lambda: pf.LossNetwork([[1]], -3, 1), "capacity can't be negative"),
        (lambda: pf.LossNetwork([[1, 1]], [3, 3, 3], 1), "a row for each class"),
        (lambda: pf.LossNetwork([[0.5]], 3, 1), "demand"),
        (lambda: pf.LossNetwork(sparse.csr_array([[-1]]), 3, 1), "demand"),
        (lambda: pf.LossNetwork([1, 2], 3, [1, np.nan]), "load"),
        (lambda: pf.LossNetwork([1, 2], 3, [1, 2, 3]), "load must have 2"),
        (lambda: pf.ErlangLoss(-1, 1), "servers"),
        (lambda: pf.ErlangLoss(1, np.inf), "arrival_rate"),
        (lambda: pf.CSMA([(0, 2)], [1, 1]), "names node 2"),
        (lambda: pf.CSMA([(1, 1)], 1), "with itself"),
        (lambda: pf.ProductForm([0, 1, 2], 0, 1, [(0, 1)]), "moves must connect"),
        (lambda: pf.erlang_load(3, 1), "blocking"),
        (lambda: pf.erlang_b([1, 2], [1, 2, 3]), "do not broadcast"),
        (lambda: pf.simulate(ERLANG, time=0), "time"),
        (lambda: pf.simulate(ERLANG, time=1e30), "time"),
        (lambda: pf.simulate("model", time=1), "model"),
        (lambda: pf.optimize(LINE, pf.Target([0.1, 0.2]), time=1), "target occupancy"),
        (lambda: pf.optimize(LINE, pf.Target(-1), time=1), "target occupancy"),
        (lambda: pf.optimize(LINE, [0.1] * 6, time=1), "objective"),
        (lambda: pf.optimize(CLOSED, pf.Blocking(), time=1), "blocks nothing"),
        (lambda: pf.optimize(LINE, pf.Blocking(lambda rates: rates), time=1), "cost must return"),
        (lambda: pf.optimize(LINE, pf.Target(0.1), time=1, bounds=(2, 1)), "bounds"),
        (lambda: pf.optimize(LINE, pf.Target(0.1), time=1, method="bfgs"), "method"),
        (lambda: pf.Tuner(LINE, pf.Target(0.1), step=lambda n: -1), r"step\(1\)"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_forms_of_the_same_input():
    demand, load = np.array([[1, 0], [2, 1]], np.int32), np.array([1.0, 9, 2])[::2]
    load.flags.writeable = False
    expected = pf.simulate(pf.LossNetwork([[1, 0], [2, 1]], 5, [1, 2]), time=200, rng=1).to_dict()
    for form in (demand, np.asfortranarray(demand), sparse.coo_matrix(demand)):
        model = pf.LossNetwork(form, (5.0, 5.9), load)
        assert pf.simulate(model, time=200, rng=1).to_dict() == expected
    assert pf.exact(pf.ClosedNetwork([[0.1] * 10] * 10, 1, 10)).occupancy.mean == pytest.approx(1)


def test_graphs():
    nx = pytest.importorskip("networkx")
    graph = nx.Graph([(2, 1), (1, 0)])
    graph.add_node(3)
    assert pf.CSMA(graph, [1, 2, 3, 4]) == pf.CSMA({(0, 1), (2, 1), (1, 0)}, [1, 2, 3, 4])
    assert pf.CSMA(nx.Graph(["ba", "bc"]), 2) == pf.CSMA([(0, 1), (0, 2)], 2)


@pytest.mark.parametrize("name", SMALL)
def test_models_are_values(name):
    model = SMALL[name]
    assert pickle.loads(pickle.dumps(model)) == model == model.with_rates(model.rates)
    assert model.with_rates(2 * model.rates) != model
    with pytest.raises(AttributeError):
        model.rates = 1
    with pytest.raises(ValueError, match="read-only"):
        model.rates[0] = 1


NUMBERS = st.sampled_from([0, 1, 2, 3, 0.5, -1, 1e-300, 1e-50, 1e9, 1e50, 1e300, np.nan, np.inf])
ODD = st.recursive(
    NUMBERS | st.sampled_from([None, "1", True, 1j, {}, 10**400]),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=5,
)
CALLS = [
    (pf.ErlangLoss, 3, 2, 1),
    (pf.LossNetwork, [[1, 0], [1, 2]], 4, 1, 1),
    (pf.CSMA, [(0, 1)], 1),
    (pf.ClosedNetwork, SWAP, 1, 3, 1),
    (pf.OpenNetwork, [[0, 1], [0, 0]], 3, 1, 1),
    (pf.ProductForm, [0, 1], 0, 1, [(0, 1)]),
    (pf.erlang_b, 3, 2),
    (pf.erlang_servers, 3, 0.5),
    (pf.erlang_load, 3, 0.5),
    (lambda *given: pf.Tuner(ERLANG, pf.Target(5)).update(*given), 4, 1, 0.5, 2),
    (lambda *given: pf.Tuner(ERLANG, pf.Blocking(np.sum)).update(*given), 4, 1, 0.5, 2),
    (lambda goal, *ends: pf.Tuner(ERLANG, pf.Target(goal), bounds=ends).update(4, 1), 5, 0.5, 2),
]


@settings(max_examples=200)
@given(st.sampled_from(CALLS), st.integers(0, 3), ODD)
def test_odd_arguments_are_refused_or_give_numbers(call, position, value):
    function, *arguments = call
    arguments[position % len(arguments)] = value
    try:
        result = function(*arguments)
    except (ValueError, TypeError) as error:
        assert "broadcast together" not in str(error)
        return
    if not hasattr(result, "rates"):
        assert np.isfinite(result).all()
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        report = pf.simulate(result, time=min(10, 100 / (result._event_rate or 1)), rng=1)
    for estimate in filter(None, (getattr(report, name) for name in FIELDS)):
        assert np.isfinite([estimate.mean, estimate.stderr]).all()


@settings(max_examples=15)
@given(st.data())
def test_random_loss_networks(data):
    classes, links = data.draw(st.integers(1, 4)), data.draw(st.integers(1, 6))

    def table(values, size):
        return np.array(data.draw(st.lists(st.sampled_from(values), min_size=size, max_size=size)))

    model = pf.LossNetwork(
        table([1, 0, 2, 7], classes * links).reshape(classes, links),
        table([4, 7, 0, 15, 16], links),
        table([1, 0, 1e-3, 6, 300], classes),
        table([1, 0.2, 2], classes),
    )
    assert_agrees(pf.simulate(model, time=3e3, rng=1), pf.exact(model), errors=6)
