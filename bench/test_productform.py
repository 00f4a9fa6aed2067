"""Events a second against the peers, growth and memory."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

from bench import productform_peers as peers
from bench.productform_models import ERLANG, THREE_LINKS, germany50, synthetic
from qcore import productform as pf

TABLE = "Product-form events"
WORKLOADS = {"Erlang loss": (ERLANG, 10, [8]), "three links": (THREE_LINKS, 20, [10, 10, 10, 5])}
PEER_TIMES = {"cimba": 1e5, "rebop": 3e4, "SimPy": 4e3, "Ciw": 1e3}  # on one link


def plain_numba(model, time):
    pytest.importorskip("numba")
    from bench.yardsticks import _plain_loss

    if model is ERLANG:
        model = pf.LossNetwork([1], model.servers, model.arrival_rate)
    arrays = model.load.copy(), model.demand.copy(), model.capacity.astype(np.int64)
    return _plain_loss(np.random.default_rng(1), float(time), *arrays)


def time_qcore(timed, table, case, model, time, rounds=5, **options):
    return timed(
        table,
        case,
        "qcore",
        lambda: pf.simulate(model, time=time, rng=1, **options),
        count=lambda report: report.events,
        unit="event",
        rounds=rounds,
    )


def time_peer(timed, case, name, run, time, rounds=5):
    return timed(
        TABLE,
        case,
        name,
        lambda: run(time),
        count=lambda answer: answer[0],
        unit="event",
        rounds=rounds,
        warm=lambda: run(20),
    )[1]


def assert_same_blocking(blocking, model, time):
    """Within five standard errors of a run of that length, with room for a noisier estimator."""
    error = pf.simulate(model, time=time, rng=1).blocking.stderr[: len(blocking)]
    assert (abs(blocking - pf.exact(model).blocking.mean[: len(blocking)]) < 7 * error).all()


@pytest.mark.parametrize(
    ("case", "name"),
    [
        (case, name)
        for case in WORKLOADS
        for name in ("qcore", "Numba, plain", *PEER_TIMES)
        if (case, name) != ("three links", "Ciw")  # it has no calls that hold several links
    ],
)
def test_small_networks(timed, case, name):
    model, capacity, loads = WORKLOADS[case]
    if name == "qcore":
        time = 1e6
        blocking = time_qcore(timed, TABLE, case, model, time).blocking.mean
    elif name == "Numba, plain":
        time = 1e5
        blocking = time_peer(timed, case, name, lambda t: plain_numba(model, t), time)
    else:
        pytest.importorskip(name.lower())
        run, time = getattr(peers, f"run_{name.lower()}"), PEER_TIMES[name] / len(loads)
        # In a process of its own: cimba can't compile its events once other Numba code has run.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            blocking = time_peer(
                timed, case, name, lambda t: pool.submit(run, capacity, loads, t).result(), time, 3
            )
    assert_same_blocking(blocking, model, time)


@pytest.mark.parametrize("name", ["qcore", "Numba, plain"])
def test_with_frequencies(timed, name):
    case = "three links, where qcore also keeps 53,361 state frequencies"
    if name == "qcore":
        report = time_qcore(timed, TABLE, case, THREE_LINKS, 1e6, frequencies=True)
        truth = pf.exact(THREE_LINKS, frequencies=True).frequencies.mean
        assert abs(report.frequencies.mean - truth).sum() < 0.03
    else:
        blocking = time_peer(timed, case, name, lambda t: plain_numba(THREE_LINKS, t), 1e5)
        assert_same_blocking(blocking, THREE_LINKS, 1e5)


@pytest.mark.parametrize("name", ["qcore", "Numba, plain"])
def test_germany50(timed, name):
    pytest.importorskip("topohub")
    model = germany50()
    if name == "qcore":
        report = time_qcore(timed, TABLE, "germany50", model, 3e3)
        carried = model.load @ (1 - report.blocking.mean)
        assert report.occupancy.mean.sum() == pytest.approx(carried, 0.002)
    else:
        blocking = time_peer(timed, "germany50", name, lambda t: plain_numba(model, t), 150)
        expected = pf.simulate(model, time=1e3, rng=1).blocking.mean
        assert model.load @ blocking == pytest.approx(model.load @ expected, 0.15)


@pytest.mark.parametrize("time", [3e4, 3e5, 3e6])
def test_growth_in_the_horizon(timed, time):
    report = time_qcore(
        timed, "Product-form growth", f"three links, time {time:,.0f}", THREE_LINKS, time, 2
    )
    error = report.blocking.mean - pf.exact(THREE_LINKS).blocking.mean
    assert (abs(error) < 5 * report.blocking.stderr).all()


@pytest.mark.parametrize(("classes", "time"), [(200, 5e3), (2000, 500), (20_000, 40)])
def test_growth_in_classes(timed, classes, time):
    model = synthetic(classes)
    report = time_qcore(
        timed, "Product-form growth", f"{classes:,} synthetic classes", model, time, 2
    )
    carried = model.load @ (1 - report.blocking.mean)
    assert report.occupancy.mean.sum() == pytest.approx(carried, 0.003)


@pytest.mark.parametrize("frequencies", [False, True])
def test_memory_does_not_grow_with_the_horizon(record, peak_memory, frequencies):
    short, long = (
        peak_memory(
            "from bench.productform_models import THREE_LINKS, pf\n"
            f"pf.simulate(THREE_LINKS, time={time}, frequencies={frequencies})"
        )
        for time in (2e4, 2e6)
    )
    case = "three links, with frequencies" if frequencies else "three links"
    record("Product-form peak memory", {"case": case, "MB, time 2e4": short, "MB, time 2e6": long})
    assert long < short + 25
