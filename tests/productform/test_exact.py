import itertools
import json
import math
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from qcore import productform as pf
from tests.productform.models import (
    CLOSED,
    ERLANG,
    GENERAL,
    LINE,
    MULTIRATE,
    OPEN,
    THREE_LINKS,
    assert_agrees,
    balance,
)


def rational_erlang(servers, load):
    terms = [Fraction(load) ** n / math.factorial(n) for n in range(servers + 1)]
    return float(terms[-1] / sum(terms))


@pytest.mark.parametrize(
    ("servers", "load"), [(0, 3), (1, 0.5), (2, 1), (30, 0.125), (200, 150), (300, 5000), (5, 0)]
)
def test_erlang_b_against_fractions(servers, load):
    assert pf.erlang_b(servers, load) == pytest.approx(rational_erlang(servers, load), 1e-13, 0)


def test_erlang_b_on_large_systems():
    assert_allclose(
        pf.erlang_b([1000, 5000], [950, 4900]), [0.00364929368894, 0.0022157679025], 1e-10
    )
    lost = 1.0
    for n in range(1, 100_001):
        lost = 99_500 * lost / (n + 99_500 * lost)
    assert pf.erlang_b(100_000, 99_500) == pytest.approx(lost, 1e-11)
    report = pf.exact(pf.ErlangLoss(100_000, 199_000, 2))
    assert report.blocking.mean[0] == pytest.approx(lost, 1e-10)
    assert report.occupancy.mean[0] == pytest.approx(99_500 * (1 - lost), 1e-12)
    assert pf.erlang_b(10**10, 10**10) == pytest.approx(math.sqrt(2 / math.pi / 1e10), 1e-4)


@pytest.mark.parametrize("blocking", [1e-200, 1e-9, 0.01, 0.5, 0.999])
def test_inverses(blocking):
    for load in (1e-6, 7.3, 1e5):
        servers = pf.erlang_servers(load, blocking)
        assert pf.erlang_b(servers, load) <= blocking < pf.erlang_b(servers - 1, load)
    for servers in (1, 17, 100_000):
        load = pf.erlang_load(servers, blocking)
        assert pf.erlang_b(servers, load) == pytest.approx(blocking, 1e-9, 0)


def test_millions_of_servers():
    options = {"covariance": True}
    formula = pf.exact(pf.ErlangLoss(10**6 + 1, 10**6), **options)
    recursion = pf.exact(pf.LossNetwork([1, 1], 10**6 + 1, [10**6, 0]), **options)
    assert formula.blocking.mean[0] == pytest.approx(recursion.blocking.mean[0], 1e-9)
    assert formula.covariance.mean[0, 0] == pytest.approx(recursion.covariance.mean[0, 0], 1e-4)
    assert formula.log_normalizer == pytest.approx(recursion.log_normalizer, 1e-12)


def test_inverses_at_their_edges():
    assert pf.erlang_servers([0, 1, 1], [0.01, 0.2, 1]).tolist() == [0, 2, 0]
    assert isinstance(pf.erlang_servers(10, 0.01), int)
    assert pf.erlang_load([[17], [15]], [0.01, 0.05]).shape == (2, 2)


CROWDED = pf.LossNetwork(np.eye(5, 4) + np.eye(5, 4, -1) * 2, [3, 4, 3, 2], [1, 2, 0.5, 3, 1])
APART = pf.LossNetwork([[1, 0, 2], [0, 1, 0], [0, 2, 0]], [4, 5, 6], [1, 2, 3])
CLIQUE = pf.CSMA(list(itertools.combinations(range(22), 2)), np.arange(1, 23) / 7)


@pytest.mark.parametrize("model", [ERLANG, MULTIRATE, CROWDED, APART, LINE, CLIQUE, CLOSED])
def test_against_the_balance_equations(model):
    states, law = balance(model)
    report = pf.exact(model, frequencies=True, covariance=True)
    assert report.states.tolist() == states.tolist()
    assert_allclose(report.frequencies.mean, law, 1e-8)
    assert_allclose(report.occupancy.mean, law @ states, 1e-10)
    assert_allclose(report.covariance.mean, np.cov(states.T, aweights=law, ddof=0), atol=1e-10)
    if model is CLOSED:
        busy = law @ np.minimum(states, model.servers)
        assert_allclose(report.throughput.mean, busy * model.rates)
        assert_allclose(report.utilization.mean, busy / [1, 2, 1])
        assert_allclose(report.response_time.mean, law @ states / busy / model.rates)
    else:
        listed, unit = set(map(tuple, states)), np.eye(states.shape[1], dtype=int)
        blocked = [[tuple(x + call) not in listed for call in unit] for x in states]
        assert_allclose(report.blocking.mean, law @ blocked, 1e-9)
        assert report.log_normalizer == pytest.approx(-math.log(law[0]))


def test_open_network_against_closed_forms():
    first = 1 / 0.9
    traffic = np.array([first, first / 2, 0.2 + 0.3 * first])
    a, b, c = traffic / [4, 1, 2]
    report = pf.exact(OPEN, frequencies=True, covariance=True)
    assert_allclose(report.throughput.mean, traffic)
    assert_allclose(report.occupancy.mean, [a / (1 - a), 4 * b / (4 - b * b), c])
    assert_allclose(report.covariance.mean[[0, 2], [0, 2]], [a / (1 - a) ** 2, c])
    assert report.frequencies.mean[0] == pytest.approx((1 - a) * (2 - b) / (2 + b) * math.exp(-c))
    assert report.frequencies.mean.sum() == pytest.approx(1, abs=1e-11)
    assert_allclose(report.frequencies.mean @ report.states, report.occupancy.mean)


def test_general_form():
    weights = np.exp(GENERAL.b) * (GENERAL.rates**GENERAL.A).prod(axis=1)
    report = pf.exact(GENERAL, frequencies=True)
    assert_allclose(report.frequencies.mean, weights / weights.sum())
    assert_allclose(report.occupancy.mean, weights @ GENERAL.A / weights.sum())
    assert report.log_normalizer == pytest.approx(math.log(weights.sum()))


def test_a_thousand_jobs_against_mean_value_analysis():
    work = np.array([400, 0.5, 0.5 * 0.98])
    queue = np.zeros(3)
    for jobs in range(1, 1001):
        stay = work * (1 + queue * [0, 1, 1])
        queue = jobs * stay / stay.sum()
    model = pf.ClosedNetwork(np.roll(np.eye(3), 1, 1), 1 / work, 1000, [np.inf, 1, 1])
    assert_allclose(pf.exact(model).occupancy.mean, queue, 1e-10)


def test_many_servers_and_jobs_stay_stable():
    model = pf.ClosedNetwork(np.roll(np.eye(3), 1, 1), [1e-3, 1e-2, 5], 1000, [np.inf, 90, 3])
    report = pf.exact(model)
    assert report.occupancy.mean.sum() == pytest.approx(1000, 1e-12)
    assert_allclose(report.throughput.mean, report.throughput.mean[0], 1e-11)
    queue = pf.exact(pf.OpenNetwork([[0]], 1, 99_900, 100_000))
    lost = pf.erlang_b(100_000, 99_900)
    waiting = lost / (1 - 0.999 * (1 - lost))
    assert queue.response_time.mean[0] == pytest.approx(1 + waiting / 100, 1e-12)


def test_rare_blocking_keeps_its_digits():
    model = pf.LossNetwork([[1, 1], [1, 0]], [40, 60], [0.25, 0.25])
    assert_allclose(pf.exact(model).blocking.mean, rational_erlang(40, 0.5), 1e-12)


def test_classes_that_never_fit_or_never_come_or_need_nothing():
    demand = [[9, 0], [1, 0], [1, 0], [0, 0], [0, 5]]
    report = pf.exact(pf.LossNetwork(demand, [2.5, np.inf], [3, 1, 0, 4, 2]))
    assert_allclose(report.blocking.mean, [1, 0.2, 0.2, 0, 0])
    assert_allclose(report.occupancy.mean, [0, 0.8, 0, 4, 2])
    assert report.log_normalizer == pytest.approx(math.log(2.5) + 6)
    assert pf.exact(pf.ErlangLoss(0, 3)).blocking.mean == 1


def test_three_links():
    report = pf.exact(THREE_LINKS, frequencies=True)
    assert len(report.states) == 53_361
    assert_allclose(report.occupancy.mean, [9.617087] * 3 + [4.465176], atol=1e-6)


def test_too_many_states_are_refused():
    ring = sparse.csr_array(np.eye(60) + np.roll(np.eye(60), 1, 1))
    for model in (
        pf.LossNetwork(ring, 100, 40),
        pf.ClosedNetwork([[0, 1], [1, 0]], 1, 10**9),
    ):
        with pytest.raises(ValueError, match="too many states.*simulate"):
            pf.exact(model)
        with pytest.raises(ValueError, match="too many states.*frequencies=False"):
            pf.simulate(model, time=1, frequencies=True)


def star(inputs):
    """A closed network with the given visits, through a hub that is a delay station."""
    service, visits = [inputs["Z"] or 1e-12, *inputs["S"]], np.array(inputs["V"], float)
    # Every job goes on to station j in proportion to its visits.
    share = np.append(1, visits) / (1 + visits.sum())
    routing = np.tile(share, (len(share), 1))
    return pf.ClosedNetwork(routing, 1 / np.array(service), inputs["N"], [np.inf, *inputs["m"]])


def published_models(case):
    """Each model of a case, with its recomputed values by field."""
    inputs, values = case["inputs"], case["recomputed"]
    if case["model"] == "closed_network":
        names = {"Q": "occupancy", "X": "throughput", "R": "response_time", "U": "utilization"}
        fields = {field: values[key] for key, field in names.items()}
        yield star(inputs), {**fields, "log_normalizer": math.log(values["G"][-1])}
    elif case["model"].startswith("erlang"):
        known = {**inputs, **values}
        for servers, load, lost in zip(
            *map(known.get, ("servers", "load", "blocking")), strict=True
        ):
            assert pf.erlang_b(servers, load) == pytest.approx(lost, 1e-10)
            assert pf.erlang_load(servers, lost) == pytest.approx(load, 1e-10)
            yield pf.ErlangLoss(servers, load), {"blocking": [lost]}
    else:
        demand = inputs["sizes"] if "sizes" in inputs else np.transpose(inputs["A"])
        fields = {"blocking": values["blocking"], "occupancy": values["carried"]}
        model = pf.LossNetwork(demand, inputs["capacity"], inputs["loads"])
        yield model, {**fields, "log_normalizer": values["log_G"]}


def test_published_cases(shared_data):
    cases = json.loads((shared_data / "published.json").read_text())["cases"]
    assert len(cases) >= 7
    for case in cases:
        for model, fields in published_models(case):
            report = pf.exact(model)
            for name, value in fields.items():
                found = getattr(report, name)
                found = found if name == "log_normalizer" else found.mean[-len(value) :]
                assert_allclose(found, value, 1e-8, err_msg=case["id"])
            assert_agrees(pf.simulate(model, time=5e3, rng=1), report)


@pytest.mark.parametrize(("servers", "load"), [(10**6, 1e7), (10**8, 1e9), (10**8, 1e11)])
def test_the_idle_servers_of_a_vast_overloaded_system_are_geometric(servers, load):
    report, ratio = pf.exact(pf.ErlangLoss(servers, load), covariance=True), servers / load
    assert servers - report.occupancy.mean[0] == pytest.approx(ratio / (1 - ratio), 1e-4)
    assert report.covariance.mean[0, 0] == pytest.approx(ratio / (1 - ratio) ** 2, 1e-5)
