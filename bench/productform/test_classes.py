"""Several classes of jobs, and staffing."""

import time
from functools import partial
from operator import attrgetter, itemgetter

import numpy as np
import pytest

from qcore import productform as pf

CASE = "4 classes of 20 jobs on 10 stations"
POPULATION = np.full(4, 20)


def service(classes, stations):
    """Synthetic mean times, uniform from 0.5 to 1.5."""
    return 0.5 + np.random.default_rng(1).random((classes, stations))


def solved(times):
    return pf.exact(pf.MultiClassNetwork(times, population=POPULATION)).occupancy.mean


def test_exact(raced):
    pytest.importorskip("numba")
    from bench.productform.class_peers import plain_mva

    times = service(4, 10)
    contenders = {
        "qcore": (partial(solved, times), 1),
        "Numba, plain": (partial(plain_mva, times, POPULATION), 1),
    }
    table = "Product-form networks: mean-value analysis"
    ours, theirs = raced(table, CASE, contenders, unit="call", rounds=20).values()
    np.testing.assert_allclose(ours, theirs, rtol=1e-10)


def test_exact_against_line(raced):
    """LINE's bare recursion, which is its quickest way in Python. One call takes seconds."""
    mva = pytest.importorskip("line_solver.api.pfqn.mva").pfqn_mva
    times = service(4, 10)
    solved(times)
    contenders = {
        "qcore": (partial(solved, times), 1),
        "LINE": (lambda: mva(times.T, POPULATION)[2].T, 1),
    }
    table = "Product-form networks: mean-value analysis"
    ours, theirs = raced(table, f"{CASE}, one call", contenders, unit="call", rounds=1).values()
    np.testing.assert_allclose(ours, theirs, rtol=1e-10)


def test_events(raced):
    pytest.importorskip("numba")
    from bench.productform.class_peers import gillespie_classes, tuned_classes

    times = service(4, 10)
    model = pf.MultiClassNetwork(times, population=POPULATION)
    contenders = {
        "qcore": (partial(pf.simulate, model, time=3e6, rng=1), attrgetter("events")),
        "Numba, tuned": (partial(tuned_classes, times, POPULATION, 5e5), itemgetter(0)),
        "Numba, plain": (
            lambda: gillespie_classes(np.random.default_rng(1), times, POPULATION, 5e5),
            itemgetter(0),
        ),
    }
    table = "Product-form networks: events"
    report, *others = raced(table, CASE, contenders, unit="event", rounds=4).values()
    truth = solved(times)
    assert (abs(report.occupancy.mean - truth) < 5 * report.occupancy.stderr).all()
    for events, jobs in others:
        np.testing.assert_allclose(jobs, truth, rtol=0.15)
        assert events / 5e5 == pytest.approx(report.events / 3e6, 0.01)


def test_a_network_past_the_exact_limit(record):
    model = pf.MultiClassNetwork(service(10, 50), population=100)
    for what, options in (
        ("each class's time in the system", {"time": 1e5}),
        ("all 500 occupancies", {"time": 1e9, "rtol": 0.01}),
    ):
        start = time.perf_counter()
        report = pf.simulate(model, rng=1, **options)
        seconds = time.perf_counter() - start
        found = report.occupancy if "rtol" in options else report.system_time
        widest = (found.interval()[1] / found.mean - 1).max()
        row = {"estimates": what, "widest 95% half-interval": widest, "seconds": seconds}
        record("Product-form networks: 10 classes of 100 jobs on 50 stations", row)
        assert widest <= 0.01


@pytest.mark.parametrize("most", [500, 100_000])
@pytest.mark.parametrize("patience", [np.inf, 2])
def test_staffing(record, most, patience):
    loads, seconds = np.random.default_rng(1).uniform(0, most, 10_000), []
    for _ in range(3):
        start = time.perf_counter()
        servers = pf.staffing(loads, 1, within=0.1, patience=patience)
        seconds.append(time.perf_counter() - start)
    row = {"model": "Erlang A" if patience < np.inf else "Erlang C", "loads up to": most}
    record("Product-form networks: staffing 10,000 intervals", row | {"seconds": min(seconds)})
    queue = pf.Queue(servers[0], loads[0], patience=patience)
    assert pf.exact(queue).service_level(0.1).mean >= 0.8
