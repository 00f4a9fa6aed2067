import json
import os
import shutil
import signal
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qcore import InputError
from qcore import productform as pf
from qcore._kernels.productform import events as productform_events
from qcore.productform._simulation import chains
from tests.productform.models import (
    CLOSED,
    ERLANG,
    FIELDS,
    LINE,
    MULTIRATE,
    OPEN,
    SMALL,
    THREE_LINKS,
    assert_agrees,
)

TWO_WORDS = pf.LossNetwork(np.eye(8, 9) + np.eye(8, 9, 1), [2] * 3 + [40, 40, 40] + [3] * 3, 0.8)
LONG_ROUTES = pf.LossNetwork(np.tril(np.ones((6, 6))), [7, 6, 5, 4, 3, 2], [2, 1, 1, 1, 1e-3, 1])
ENGINES = {
    "tree": lambda model: model._event_engine(),
    "list": lambda model: model._uniformized_engine(),
    "call lanes": lambda model: model._lockstep_engine(),
    "job lanes": lambda model: model._lockstep_engine(),
}


@pytest.mark.parametrize(
    ("engine", "model"),
    [("tree", model) for model in [*SMALL.values(), LONG_ROUTES]]
    + [("list", model) for model in (ERLANG, MULTIRATE, LINE, LONG_ROUTES)]
    + [("call lanes", model) for model in (ERLANG, MULTIRATE, LINE, TWO_WORDS)]
    + [("job lanes", CLOSED), ("job lanes", OPEN)],
)
def test_each_kernel_agrees_with_exact(engine, model, monkeypatch):
    monkeypatch.setattr(chains, "fastest", lambda *_: ENGINES[engine](model))
    listed = model is not TWO_WORDS and (engine, model) != ("job lanes", OPEN)
    truth = pf.exact(model, frequencies=listed, covariance=True)
    report = pf.simulate(model, time=4e4, frequencies=listed, covariance=True, rng=1)
    assert_agrees(report, truth, (*FIELDS, "covariance"))
    assert_agrees(report, truth, ["frequencies"], errors=5.5)
    assert np.median(report.occupancy.stderr / abs(truth.occupancy.mean)) < 0.03
    if listed:
        assert np.array_equal(report.states, truth.states)
        assert report.frequencies.mean.sum() == pytest.approx(1)


@pytest.mark.parametrize("engine", ["tree", "list", "call lanes"])
def test_events_are_arrivals_and_departures(engine, monkeypatch):
    monkeypatch.setattr(chains, "fastest", lambda model, *_: ENGINES[engine](model))
    model = pf.LossNetwork([1, 2, 1], 6, [4, 3, 1e-4], [1, 2, 1])
    expected = (model.load / model.holding + pf.exact(model).throughput.mean).sum()
    assert pf.simulate(model, time=1e5, rng=1).events == pytest.approx(1e5 * expected, 0.005)


def test_frequencies_are_shares_of_time():
    report = pf.simulate(pf.ErlangLoss(2, 1), time=1e5, frequencies=True, rng=1)
    assert report.states.tolist() == [[0], [1], [2]]
    assert_allclose(report.frequencies.mean, [0.4, 0.4, 0.2], atol=0.006)


def test_a_large_network_of_independent_links():
    servers = np.arange(300) % 30 + 1
    model = pf.LossNetwork(np.eye(300), servers, 0.9 * servers)
    blocking = pf.simulate(model, time=500, rng=1).blocking
    scores = (blocking.mean - pf.erlang_b(servers, 0.9 * servers)) / blocking.stderr
    assert abs(scores.mean()) < 0.25
    assert 0.8 < scores.std() < 1.2


@pytest.mark.parametrize(
    "model",
    [
        pf.LossNetwork([[1, 0], [1, 1], [0, 2]], [5, 6], [1e6, 1, 1e-3], [1, 2, 0.5]),
        pf.CSMA([(0, 1), (1, 2), (0, 2)], [1e9, 1e3, 1e9]),
        pf.OpenNetwork([[0, 1], [0, 0]], [1e7, 2], [1, 0]),
        pf.ClosedNetwork([[0, 1], [1, 0]], [1e-2, 1e5], 5),
    ],
)
def test_rates_far_apart(model):
    assert_agrees(pf.simulate(model, time=2e4, rng=1), pf.exact(model))


def test_nothing_happens():
    report = pf.simulate(pf.LossNetwork([1, 5], 3, 0), time=1e15, frequencies=True, rng=1)
    assert report.events == 0
    assert report.blocking.to_dict() == {"mean": [0, 1], "stderr": [0, 0]}
    assert report.frequencies.mean.tolist() == [1, 0, 0, 0]
    assert pf.simulate(pf.ErlangLoss(0, 5), time=1e12).blocking.mean == 1
    assert pf.simulate(pf.OpenNetwork([[0]], 2, 0), time=1e15).response_time.mean == 0.5
    assert pf.simulate(pf.ClosedNetwork([[1]], 2, 0), time=1e15).events == 0


@pytest.mark.parametrize(
    ("model", "time", "field", "least"),
    [
        (THREE_LINKS, 150, "occupancy", 0.9),
        (ERLANG, 1000, "blocking", 0.88),
        (pf.ErlangLoss(10, 2.2), 2e4, "blocking", 0.88),  # about fifteen spells of blocking
        (pf.LossNetwork([1, 10], 12, [2, 0.002]), 500, "blocking", 0.9),  # one large call
    ],
)
def test_intervals_cover(model, time, field, least):
    truth = getattr(pf.exact(model), field).mean
    intervals = [
        getattr(pf.simulate(model, time=time, rng=s), field).interval() for s in range(100)
    ]
    assert np.mean([(low <= truth) & (truth <= high) for low, high in intervals]) >= least


def test_blocking_that_is_never_seen_is_not_called_certain():
    blocking = pf.simulate(pf.ErlangLoss(30, 5), time=1e4, rng=1).blocking
    assert blocking.mean == 0
    assert 1e-5 < blocking.stderr < 1e-3


def test_a_likely_trap_that_no_chain_enters_shows_in_the_error():
    model = pf.ProductForm([0, 1, 2, 50], [0, 0, -30, -6], 1, [(0, 1), (1, 2), (2, 3)])
    assert_agrees(pf.simulate(model, time=1e4, rng=1), pf.exact(model), errors=2.5)


def test_a_nearly_full_queue_needs_no_warm_up():
    model = pf.OpenNetwork([[0]], 1, 0.999)
    assert_agrees(pf.simulate(model, time=1e3, rng=1), pf.exact(model), errors=3)


def test_warnings():
    with pytest.warns(UserWarning, match="too short"):
        pf.simulate(ERLANG, time=5, rng=1)
    halves = pf.CSMA([(a, b) for a in range(4) for b in range(4, 8)], 30)
    with pytest.warns(UserWarning, match="mixes slowly at nodes 0, 1"):
        pf.simulate(halves, time=1e4, rng=1)


def test_rtol():
    report = pf.simulate(THREE_LINKS, time=1e12, rtol=0.02, rng=1)
    assert report.time < 1e6
    assert (report.blocking.interval()[1] <= 1.02 * report.blocking.mean).all()
    assert_agrees(report, pf.exact(THREE_LINKS))
    with pytest.warns(UserWarning, match="rtol was not reached"):
        assert pf.simulate(ERLANG, time=1e4, rtol=1e-4, rng=1).time == 1e4


@pytest.mark.parametrize("name", SMALL)
def test_workers_do_not_change_the_answer(name):
    options = {"time": 3e3, "frequencies": name != "open", "covariance": True, "rng": 7}
    alone = pf.simulate(SMALL[name], **options).to_dict()
    assert pf.simulate(SMALL[name], workers=2, **options).to_dict() == alone
    with ThreadPoolExecutor(3) as pool:
        assert pf.simulate(SMALL[name], workers=pool, **options).to_dict() == alone
    assert json.loads(json.dumps(alone)) == alone


def test_every_instruction_set_gives_the_same_bits(on_every_kernel):
    outputs = on_every_kernel("""
import runpy
import numpy as np
from qcore import productform as pf
small = runpy.run_path("tests/productform/models.py")["SMALL"]
for model in [*small.values(), pf.LossNetwork(np.eye(40), 5, 4), pf.ErlangLoss(3, 1e5)]:
    print(pf.simulate(model, time=2e3, covariance=True, rng=1).to_dict())
print(pf.simulate(small["csma"], time=2e3, frequencies=True, rng=1).to_dict())
classes = pf.MultiClassNetwork([[1, 2, 3] * 4, [2, 1, 1] * 4], population=[30, 9])
print(pf.simulate(classes, time=3e5, rng=1).to_dict(), pf.exact(classes).to_dict())
""")
    assert len(set(outputs)) == 1


def interrupt_at(monkeypatch, call):
    """Ctrl-C at the start of the given chunk."""
    original, calls = chains.Chains.advance, iter(range(call))

    def advance(job, state):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return original(job, state)

    monkeypatch.setattr(chains.Chains, "advance", advance)
    monkeypatch.setattr("qcore._run.session._OWN_TASK", 0)


def test_a_checkpoint_resumes_and_extends(tmp_path, monkeypatch):
    options = {"frequencies": True, "covariance": True, "rng": 1}
    whole = pf.simulate(MULTIRATE, time=4e5, **options)
    options["checkpoint"] = tmp_path / "run"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_at(patch, 5)
        pf.simulate(MULTIRATE, time=4e5, **options)
    assert pf.simulate(MULTIRATE, time=4e5, workers=2, **options).to_dict() == whole.to_dict()
    longer = pf.simulate(MULTIRATE, time=1.2e6, **options)
    assert longer.occupancy.stderr.sum() < 0.8 * whole.occupancy.stderr.sum()
    assert_agrees(longer, pf.exact(MULTIRATE))
    with pytest.raises(InputError, match="different model"):
        pf.simulate(MULTIRATE.with_rates(1), time=1.2e6, **options)


def test_a_checkpoint_of_format_1(tmp_path):
    path = shutil.copy(
        Path(__file__).parents[1] / "stored" / "productform-simulate-1.qcore", tmp_path
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*another version of the random stream")
        report = pf.simulate(THREE_LINKS, time=3e5, checkpoint=path)
    assert_agrees(report, pf.exact(THREE_LINKS))


@pytest.mark.parametrize("model", [THREE_LINKS, pf.LossNetwork(np.eye(50), 9, 7), OPEN])
def test_ctrl_c_ends_an_endless_run(model):
    timer = threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        pf.simulate(model, time=1e13, workers=2)


def test_the_hash_table_finds_keys_that_collide():
    keys = np.array([2**63 + 1, 2**64 - 1, 2**63 + 2, 2**64 - 2], np.uint64)
    assert productform_events.hash_table(keys, 3).tolist() == [3, -1, -1, -1, 0, 2, -1, 1]


@pytest.mark.parametrize(
    ("model", "time"),
    [
        (pf.ErlangLoss(20, 2e4), 100),
        (pf.ProductForm([0, 1, 1000], [0, 0, -9], 1, [(0, 1), (1, 2)]), 3e3),
    ],
)
def test_a_variance_that_comes_from_rare_states_is_covered(model, time):
    truth = pf.exact(model, covariance=True)
    for seed in range(6):
        report = pf.simulate(model, time=time, covariance=True, rng=seed)
        assert_agrees(report, truth, ["covariance"])


def multipartite(*sides):
    """CSMA in which each side, a (size, rate), conflicts with all the others."""
    side = np.repeat(np.arange(len(sides)), [size for size, _ in sides])
    return pf.CSMA(np.argwhere(side[:, None] < side), [sides[k][1] for k in side])


@pytest.mark.parametrize(
    "model",
    [
        multipartite((1, 1e6), (20, 1)),
        multipartite((1, 1e12), (40, 1)),
        multipartite((5, 100), (200, 0.1)),
        multipartite((1, 1e12), (3, 1e5), (40, 1)),
        pf.LossNetwork([30] + [1] * 60, 30, [1e13] + [0.5] * 60),
    ],
)
def test_chains_start_in_every_well(model):
    for seed in range(4):
        with pytest.warns(UserWarning, match="mixes slowly"):
            pf.simulate(model, time=1e3, rng=seed)


def test_frequencies_counted_in_batches_of_time_have_honest_errors():
    truth = pf.exact(THREE_LINKS, frequencies=True).frequencies.mean
    found = pf.simulate(THREE_LINKS, time=3e5, frequencies=True, rng=1).frequencies
    assert found.mean.sum() == pytest.approx(1)
    often = truth > 1e-4
    assert np.std((found.mean - truth)[often] / found.stderr[often]) == pytest.approx(1, abs=0.15)


def test_links_in_registers_give_the_bits_of_links_in_memory(monkeypatch):
    def run():
        rng = np.random.default_rng(1)
        demand = rng.integers(4, size=(50, 70)) * (rng.random((50, 70)) < 0.1)
        model = pf.LossNetwork(demand, rng.integers(40, size=70), 2, 1 + np.arange(50) % 2)
        return model._links.in_registers, pf.simulate(model, time=2e3, rng=1).to_dict()

    monkeypatch.setattr(chains, "fastest", lambda model, *_: model._uniformized_engine())
    packed, first = run()
    monkeypatch.setattr("qcore.productform._topology._MOST_PACKED", 0)
    assert packed
    assert run() == (None, first)
