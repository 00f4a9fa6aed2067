"""Networks with several classes, against a chain that knows nothing of product forms."""

import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

from qcore import productform as pf
from qcore.productform._exact.lattice import Lattice
from qcore.productform._simulation import chains
from tests.productform.models import FIELDS, assert_agrees

inf = np.inf
ALL = (*FIELDS, "system_throughput", "system_time")
LAZOWSKA = pf.MultiClassNetwork([[0.1, 1 / 3], [0.4, 1]], [[10, 9], [5, 4]], population=1)
BOLCH = pf.MultiClassNetwork(
    [[0.2, 0.4, 1], [0.2, 0.6, 2]],
    [[1, 0.6, 0.4], [1, 0.3, 0.7]],
    population=[2, 1],
    servers=[2, 1, inf],
)
MIXED = pf.MultiClassNetwork(
    [[0.5, 0.2, 1], [0.3, 0, 2], [1, 0.4, 0.5]],
    [[1, 2, 0], [1, 1, 1], [1, 1, 0.5]],
    population=[0, 6, 3],
    arrivals=[1, 0, 0],
    servers=[3, 1, inf],
)
CROWDED = pf.MultiClassNetwork(
    [[1, 0.9, 2.8, 9], [0.8, 1.1, 3, 0], [1, 1, 0, 5]],
    population=[150, 40, 0],
    arrivals=[0, 0, 0.1],
    servers=[1, 1, 3, inf],
)


def brute_force(model, most_open=0):
    """Each state and its probability, from the rates of shared servers and the routing itself."""
    shape, size = model.service.shape, model.service.size
    routing, entering = model.routing.reshape(size, size), model.arrivals.ravel()
    first = np.outer(model.population, np.eye(1, shape[1], dtype=int)).ravel()
    number, states, moves, unit = {tuple(first): 0}, [first], [], np.eye(size, dtype=int)
    for i, x in enumerate(states):
        jobs = x.reshape(shape).sum(axis=0)
        each = np.minimum(model.servers / np.maximum(jobs, 1), 1) / model.service
        onward = []
        if x.sum() < first.sum() + most_open:
            onward += [(x + unit[b], entering[b]) for b in np.flatnonzero(entering)]
        for a in np.flatnonzero(x):
            rate = x[a] * each.flat[a]
            onward += [
                (x - unit[a] + unit[b], rate * routing[a, b]) for b in np.flatnonzero(routing[a])
            ]
            if routing[a].sum() < 1 - 1e-9:
                onward.append((x - unit[a], rate * (1 - routing[a].sum())))
        for y, rate in onward:
            if number.setdefault(tuple(y), len(states)) == len(states):
                states.append(y)
            moves += [(number[tuple(y)], i, rate), (i, i, -rate)]
    row, column, rate = map(np.array, zip(*moves, strict=True))
    balance = sparse.csc_array((rate, (row, column)))
    law = np.append(1, spsolve(balance[1:, 1:], -balance[1:, [0]].toarray()))
    return np.array(states), law / law.sum()


@pytest.mark.parametrize("seed", range(9))
def test_random_models_against_their_balance_equations(seed):
    rng = np.random.default_rng(seed)
    kind, stations = seed % 3, 2 if seed % 3 == 2 else 3
    # Two closed chains; two classes in one of them; or a closed chain and an open one.
    chain = np.array([[0, 1], [0, 0, 1], [0, 1]][kind])
    shape = len(chain), stations
    routing = rng.random(shape * 2) * (chain[:, None] == chain)[:, None, :, None]
    routing /= routing.sum(axis=(2, 3), keepdims=True)
    arrivals, population = np.zeros(shape), [[3, 2], [1, 1, 2], [3, 0]][kind]
    if kind == 2:
        routing[1] *= 0.4
        arrivals[1] = 0.04 * rng.random(stations)
    servers = rng.choice([1, 1, 2, 3, inf], stations)
    model = pf.MultiClassNetwork(
        0.2 + rng.random(shape),
        population=population,
        arrivals=arrivals,
        servers=servers,
        routing=routing,
    )
    states, law = brute_force(model, 16 * (kind == 2))
    report = pf.exact(model, covariance=True, frequencies=True)
    assert_allclose(report.occupancy.mean.ravel(), law @ states, rtol=1e-8)
    covariance = np.cov(states.T, aweights=law, ddof=0)
    assert_allclose(report.covariance.mean.reshape(covariance.shape), covariance, atol=1e-8)
    share = np.minimum(servers / np.maximum(states.reshape(-1, *shape).sum(axis=1), 1), 1)
    busy = np.einsum("s,sck,sk->ck", law, states.reshape(-1, *shape), share)
    assert_allclose(report.throughput.mean, busy / model.service, rtol=1e-8)
    truth = dict(zip(map(tuple, states), law, strict=True))
    listed = [truth.get(tuple(state.ravel()), 0) for state in report.states]
    assert_allclose(report.frequencies.mean, listed, atol=1e-9)
    assert sum(listed) == pytest.approx(1, abs=1e-8)
    assert_agrees(pf.simulate(model, time=1e4, rng=seed), report, ALL)


def test_published_values():
    """Lazowska et al., p. 142 and 138, and Bolch et al., as Octave's queueing package has them."""
    assert_allclose(pf.exact(LAZOWSKA).occupancy.mean * 19, [[4, 15], [5, 14]])
    jobs = [[0.428, 0.726, 0.845], [0.108, 0.158, 0.734]]
    assert_allclose(pf.exact(BOLCH).occupancy.mean, jobs, atol=1e-3)
    opened = pf.MultiClassNetwork(LAZOWSKA.service, LAZOWSKA.visits, arrivals=[3 / 19, 2 / 19])
    assert pf.exact(opened).occupancy.mean[0, 0] == pytest.approx(0.25)


@pytest.mark.parametrize("population", [[1], [700], [5, 300], [17, 1, 9, 4], [1] * 9])
def test_mean_value_analysis_agrees_with_convolution(population, monkeypatch):
    monkeypatch.setattr("qcore.productform._exact.mean_value._CHUNK_COUNTS", 500)
    service = 0.1 + np.random.default_rng(1).random((len(population) + 1, 5))
    arrivals = np.eye(len(service))[0] * 0.4
    model = pf.MultiClassNetwork(
        service, population=[0, *population], arrivals=arrivals, servers=[1, 1, inf, 1, 1]
    )
    for ours, theirs in zip(model._means, Lattice(model._parts.demands).means(), strict=True):
        assert_allclose(ours, theirs, rtol=1e-10)


def test_many_servers_near_saturation_keep_their_digits():
    """Equal classes are one class, whose law whole numbers give exactly."""
    weights = [Fraction(1)]
    for n in range(1, 401):  # n jobs at 60 servers of demand 59, the rest at one of demand 1
        weights.append(weights[-1] * Fraction(59, min(n, 60)))
    jobs = float(sum(n * weight for n, weight in enumerate(weights)) / sum(weights))
    model = pf.MultiClassNetwork([[59, 1]] * 2, population=[300, 100], servers=[60, 1])
    assert_allclose(pf.exact(model).occupancy.mean[:, 0], [0.75 * jobs, 0.25 * jobs], rtol=1e-11)


@pytest.mark.parametrize("engine", ["_event_engine", "_lockstep_engine"])
@pytest.mark.parametrize("model", [LAZOWSKA, BOLCH, MIXED, CROWDED])
def test_each_kernel_agrees_with_exact(engine, model, monkeypatch):
    monkeypatch.setattr(chains, "fastest", lambda *_: getattr(model, engine)())
    listed = engine == "_event_engine" and model in (LAZOWSKA, BOLCH)
    truth = pf.exact(model, frequencies=listed, covariance=True)
    report = pf.simulate(model, time=2e5, frequencies=listed, covariance=True, rng=1)
    assert_agrees(report, truth, ALL)
    assert_agrees(report, truth, ["covariance", "frequencies"], errors=5.5)  # skewed, and many
    served = truth.throughput.mean[model.service > 0].sum() + model.arrivals.sum()
    assert report.events == pytest.approx(2e5 * served, 0.01)


@pytest.mark.parametrize("model", [MIXED, CROWDED])
def test_a_refresh_keeps_the_stationary_law(model):
    truth = pf.exact(model).occupancy.mean.ravel()
    engine = model._lockstep_engine()
    engine.interval = 1  # so that refreshes, not events, decide the law
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chains, "fastest", lambda *_: engine)
        found = pf.simulate(model, time=2e4 / engine.pace, rng=1).occupancy
    assert (abs(found.mean.ravel() - truth) <= 4 * found.stderr.ravel() + 1e-12).all()


def test_past_the_limit_exact_points_to_simulate():
    service = 0.5 + np.random.default_rng(1).random((10, 50))
    for servers in 1, 2:
        model = pf.MultiClassNetwork(service, population=100, servers=servers)
        with pytest.raises(ValueError, match="use simulate"):
            pf.exact(model)
    report = pf.simulate(model, time=2e4, rng=1)
    assert_allclose(report.occupancy.mean.sum(axis=1), 100)
    assert_allclose(report.system_time.mean * report.system_throughput.mean, 100)
    assert (report.system_time.stderr < 0.03 * report.system_time.mean).all()


def test_workers_and_checkpoints_keep_the_bits(tmp_path):
    alone = pf.simulate(MIXED, time=5e4, rng=1).to_dict()
    for _ in range(2):
        shared = pf.simulate(MIXED, time=5e4, rng=1, workers=2, checkpoint=tmp_path / "run")
        assert shared.to_dict() == alone


@pytest.mark.parametrize("model", [BOLCH, MIXED])
@pytest.mark.parametrize("method", ["newton", "gradient"])
def test_speeds_reach_a_target_for_each_station(model, method):
    target = pf.exact(model.with_rates([1.3, 0.8, 1])).occupancy.mean.sum(axis=0)
    step = None if method == "newton" else lambda n: 1 / (1 + n / 4)
    best = pf.optimize(model, pf.Target(target), time=4e4, method=method, step=step, rng=1)
    assert best.success
    assert_allclose(pf.exact(best.model).occupancy.mean.sum(axis=0), target, rtol=0.06)


def test_an_objective_sees_each_class():
    def cost(occupancy, rates):
        return occupancy[0].sum() + 0.1 * occupancy[1, 0] + rates.sum()

    truth = optimize.minimize(
        lambda x: cost(pf.exact(MIXED.with_rates(x)).occupancy.mean, x),
        [1, 1, 1],
        bounds=[(0.5, 4)] * 3,
    )
    objective = pf.Objective(lambda seen, rates: cost(seen.occupancy, rates))
    best = pf.optimize(MIXED, objective, time=1e5, bounds=(0.5, 4), rng=1)
    assert_allclose(best.x, truth.x, rtol=0.06)
    tuner = pf.Tuner(MIXED, objective, bounds=(0.5, 4))
    for _ in range(25):
        seen = pf.exact(MIXED.with_rates(tuner.rates), covariance=True)
        tuner.update(seen.occupancy, tuner.period, covariance=seen.covariance)
    assert_allclose(tuner.rates, truth.x, rtol=0.01)


@pytest.mark.parametrize("by_class", [False, True])
def test_a_tuner_needs_only_the_jobs_at_each_station(by_class):
    target = [0.5, 1.5, 1]
    tuner = pf.Tuner(BOLCH, pf.Target(target))
    for _ in range(40):
        jobs = pf.exact(BOLCH.with_rates(tuner.rates)).occupancy.mean
        tuner.update(jobs if by_class else jobs.sum(axis=0), tuner.period)
    assert_allclose(jobs.sum(axis=0), target, rtol=0.01)


def test_names():
    service = {"web": {"cpu": 0.1, "disk": 0.2}, "batch": {"think": 5, "cpu": 1}}
    options = {
        "population": {"batch": 3},
        "arrivals": pd.Series({"web": 2}),
        "servers": {"think": inf},
    }
    plain = pf.MultiClassNetwork(
        [[0.1, 0.2, 0], [1, 0, 5]], population=[0, 3], arrivals=[2, 0], servers=[1, 1, inf]
    )
    for table in service, pd.DataFrame(service).T.fillna(0)[["cpu", "disk", "think"]]:
        model = pickle.loads(pickle.dumps(pf.MultiClassNetwork(table, **options)))
        assert model == plain
        for report in pf.exact(model, covariance=True), pf.simulate(model, time=1e3, rng=1):
            means = report.to_frame()["mean"]
            assert means["occupancy"].to_dict()["web", "disk"] == report.occupancy.mean[0, 1]
            assert means["system_time"]["batch"] == report.system_time.mean[1]
            assert "blocking" not in repr(report)
    with pytest.raises(ValueError, match="unstable at station 'disk'.*class 'web'"):
        model.with_rates({"cpu": 1, "disk": 0.4, "think": 1})


def test_a_routed_model_pickles():
    model = pf.MultiClassNetwork(
        [[1, 2]], routing=[[[0.5, 0.5], [1, 0]]], population=2, rates=[2, 1]
    )
    twin = pickle.loads(pickle.dumps(model))
    assert twin == model
    assert twin.visits.tolist() == [[1, 0.5]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"arrivals": [0.1, 0.5]}, "unstable at station 1.*class 1"),
        ({"population": [1, 0]}, "class 1 has neither a population nor arrivals"),
        ({"population": 1, "arrivals": [0.1, 0]}, "class 0 has both"),
        (
            {"population": [1, 0], "arrivals": [0, 0.1], "routing": np.full((2,) * 4, 0.25)},
            "chain of classes 0 and 1 has both",
        ),
        ({"population": 1, "visits": [[1, 1], [0, 0]]}, "class 1 has no service"),
        ({"population": 1, "visits": 2, "routing": np.eye(2)[::-1]}, "visits or routing"),
        ({"population": 1, "routing": np.eye(2)}, "one circuit"),
        ({"population": 1, "routing": [[0, 1], [0.5, 0]]}, "class 0 at station 1 sums to 0.5"),
        ({"arrivals": 0.1, "routing": [[0, 1], [1, 0]]}, "never lets class 0 at station 0 leave"),
        ({"arrivals": 0.1, "routing": np.zeros((3, 3))}, "routing must be"),
        ({"arrivals": np.eye(2)}, "one rate for each class"),
        ({"population": [1, 2, 3]}, "population must have 2 entries"),
        ({"population": 1, "visits": [1, 1, 1]}, "visits must be"),
        ({"population": 1, "servers": 0}, "servers must be"),
    ],
)
def test_bad_models(options, message):
    with pytest.raises(ValueError, match=message):
        pf.MultiClassNetwork([[1, 1], [1, 2]], **options)
