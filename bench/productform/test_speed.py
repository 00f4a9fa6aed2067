"""Events a second against the peers, growth and memory."""

from functools import partial
from operator import attrgetter, itemgetter

import numpy as np
import pytest
from scipy import sparse

from bench.productform import peers
from bench.productform.models import ERLANG, THREE_LINKS, germany50, synthetic
from qcore import productform as pf

EVENTS = "Product-form networks: events"
GROWTH = "Product-form networks: growth"
WORKLOADS = {"Erlang loss": (ERLANG, 10, [8]), "three links": (THREE_LINKS, 20, [10, 10, 10, 5])}
PEER_TIMES = {"cimba": 1e5, "rebop": 6e4, "SimPy": 4e3, "Ciw": 1e3}  # on one link


def with_qcore(model, time, **options):
    return partial(pf.simulate, model, time=time, rng=1, **options), attrgetter("events")


def plain_numba(model, time):
    from bench.yardsticks import _plain_loss

    if model is ERLANG:
        model = pf.LossNetwork([1], model.servers, model.arrival_rate)
    arrays = model.load.copy(), model.demand.copy(), model.capacity.astype(np.int64)
    return lambda: _plain_loss(np.random.default_rng(1), float(time), *arrays), itemgetter(0)


def assert_same_blocking(blocking, model, time):
    """Within five standard errors of a run of that length, with room for a noisier estimator."""
    error = pf.simulate(model, time=time, rng=1).blocking.stderr[: len(blocking)]
    assert (abs(blocking - pf.exact(model).blocking.mean[: len(blocking)]) < 7 * error).all()


@pytest.mark.parametrize("case", WORKLOADS)
def test_small_networks(raced, installed, elsewhere, case):
    model, capacity, loads = WORKLOADS[case]
    times, contenders = {"qcore": 1e6}, {"qcore": with_qcore(model, 1e6)}
    if installed("numba"):
        from bench.tuned_peers import tuned_loss

        times |= {"Numba, plain": 1e5, "Numba, tuned": 3e5}
        contenders["Numba, plain"] = plain_numba(model, 1e5)
        contenders["Numba, tuned"] = partial(tuned_loss, case, 3e5), itemgetter(0)
    for name, time in PEER_TIMES.items():
        # Ciw has no calls that hold several links.
        if (case, name) != ("three links", "Ciw") and installed(name.lower()):
            run, times[name] = getattr(peers, f"run_{name.lower()}"), time / len(loads)
            # cimba can't compile its events in a process where other Numba code has run.
            contenders[name] = elsewhere(run, capacity, loads, times[name]), itemgetter(0)
    for name, answer in raced(EVENTS, case, contenders, unit="event", rounds=8).items():
        blocking = answer.blocking.mean if name == "qcore" else answer[1]
        assert_same_blocking(blocking, model, times[name])


def test_with_frequencies(raced):
    pytest.importorskip("numba")
    from bench.tuned_peers import tuned_frequencies

    truth = pf.exact(THREE_LINKS, frequencies=True)
    contenders = {
        "qcore": with_qcore(THREE_LINKS, 1e6, frequencies=True),
        "Numba, tuned": (partial(tuned_frequencies, 1e6, truth.states), itemgetter(0)),
    }
    case = "three links, with 53,361 state frequencies"
    report, (_, theirs) = raced(EVENTS, case, contenders, unit="event", rounds=4).values()
    for shares in report.frequencies.mean, theirs:
        assert abs(shares - truth.frequencies.mean).sum() < 0.03


def test_germany50(raced):
    pytest.importorskip("numba")
    pytest.importorskip("topohub")
    from bench.tuned_peers import sparse_loss

    model = germany50()
    routes = sparse.csr_array(model.demand)
    offered = np.repeat(np.arange(len(model.load)), model.load.astype(int))
    arrays = offered, routes.indptr, routes.indices, model.capacity.astype(np.int64)
    contenders = {
        "qcore": with_qcore(model, 3e3),
        "Numba, sparse routes": (
            lambda: sparse_loss(np.random.default_rng(1), 1e3, *arrays),
            itemgetter(0),
        ),
    }
    report, (_, blocked) = raced(EVENTS, "germany50", contenders, unit="event", rounds=6).values()
    carried = model.load @ (1 - report.blocking.mean)
    assert report.occupancy.mean.sum() == pytest.approx(carried, 0.002)
    assert blocked == pytest.approx(1 - carried / model.load.sum(), 0.05)


def test_growth_in_the_horizon(raced):
    contenders = {f"time {time:,.0f}": with_qcore(THREE_LINKS, time) for time in (3e4, 3e5, 3e6)}
    for report in raced(GROWTH, "three links", contenders, unit="event", rounds=3).values():
        error = report.blocking.mean - pf.exact(THREE_LINKS).blocking.mean
        assert (abs(error) < 5 * report.blocking.stderr).all()


def test_growth_in_classes(raced):
    models = {5e3: synthetic(200), 500: synthetic(2000), 40: synthetic(20_000)}
    contenders = {f"{len(m.load):,} classes": with_qcore(m, time) for time, m in models.items()}
    reports = raced(GROWTH, "a synthetic network", contenders, unit="event", rounds=3)
    for model, report in zip(models.values(), reports.values(), strict=True):
        carried = model.load @ (1 - report.blocking.mean)
        assert report.occupancy.mean.sum() == pytest.approx(carried, 0.003)


@pytest.mark.parametrize("frequencies", [False, True])
def test_memory_does_not_grow_with_the_horizon(record, peak_memory, frequencies):
    short, long = (
        peak_memory(
            "from bench.productform.models import THREE_LINKS, pf\n"
            f"pf.simulate(THREE_LINKS, time={time}, frequencies={frequencies})"
        )
        for time in (2e4, 2e6)
    )
    case = "three links, with frequencies" if frequencies else "three links"
    row = {"case": case, "MB, time 2e4": short, "MB, time 2e6": long}
    record("Product-form networks: peak memory", row)
    assert long < short + 25
