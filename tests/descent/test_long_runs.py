"""Tuners, callbacks, workers, checkpoints and Ctrl-C."""

import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import qcore
from qcore import descent
from qcore._run import session
from tests.descent.networks import CAPACITY, EDGES, GAMMA, MEANS, log, small

STORED = Path(__file__).parents[1] / "stored"
OPTIONS = [{}, {"mode": "random", "standby": 0.5}, {"method": "sa"}]


def quartic():
    return descent.Problem(
        lambda x, xi: np.sum((x - xi) ** 2) + 0.1 * x.sum() ** 4,
        [qcore.Poisson(1), qcore.Exponential(0.5)],
        qcore.Box([0, 0], 1),
        [0, 0],
        [1, 1],
    )


def interrupt_at(samples, error=KeyboardInterrupt):
    def callback(so_far):
        if so_far.samples >= samples:
            raise error

    return callback


@pytest.mark.parametrize("options", OPTIONS)
def test_a_tuner_matches_minimize_however_rows_arrive(options, tmp_path):
    up, supply = log(np.random.default_rng(1), 700)
    observed = descent.FlowNetwork.from_observations(EDGES, up, supply, GAMMA, CAPACITY)
    expected = descent.minimize(observed, rng=5, **options)
    shape = descent.FlowNetwork(EDGES, 0, gamma=GAMMA, capacity=CAPACITY)
    tuner = descent.Tuner(shape, rng=5, **options)
    assert not tuner.x.any()
    tuner.update(up[0], supply[0])
    assert np.isinf(tuner.prices.stderr).all()
    tuner.update(up[1:333], supply[1:333])
    with pytest.raises(ValueError, match="supply"):
        tuner.update(up, supply * np.nan)
    tuner.save(tmp_path / "tuner")
    tuner = descent.Tuner(shape, **options).load(tmp_path / "tuner")
    np.testing.assert_array_equal(tuner.update(up[333:], supply[333:]), tuner.x)
    np.testing.assert_allclose(tuner.x, expected.history["x"][-1], atol=1e-8)
    for name in ("prices", "tolls", "flows", "mean_flows"):
        np.testing.assert_allclose(getattr(tuner, name).mean, expected[name].mean, atol=1e-8)
        np.testing.assert_allclose(getattr(tuner, name).stderr, expected[name].stderr, atol=1e-6)
    with pytest.raises(qcore.InputError, match="network"):
        descent.Tuner(small(), **options).load(tmp_path / "tuner")


def test_a_tuner_reports_supplies_that_do_not_balance():
    up, supply = log(np.random.default_rng(1), 500)
    tuner = descent.Tuner(small())
    tuner.update(up, supply + 0.05)
    assert not tuner.result().success
    assert "balance" in tuner.result().message
    assert np.isinf(tuner.flows.stderr).all()


@pytest.mark.parametrize("dead", [True, False])
def test_a_tuner_learns_from_its_rows_which_nodes_work(dead):
    """Node 2 has no supply, and is never up either in the rows or in the tuner's network."""
    up, supply = log(np.random.default_rng(1), 200)
    supply[:, 2] = 0
    up[:, 2] &= not dead
    expected = descent.exact(descent.FlowNetwork.from_observations(EDGES, up, supply))
    tuner = descent.Tuner(descent.FlowNetwork(EDGES, 0, {2: float(dead)}))
    tuner.update(up, supply)
    assert tuner.result().success
    np.testing.assert_allclose(tuner.flows.mean, expected.flows.mean, atol=1e-9)
    np.testing.assert_allclose(tuner.flows.stderr, expected.flows.stderr, rtol=0.01)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("build", [lambda: small(CAPACITY), quartic], ids=["network", "problem"])
def test_an_interrupted_run_resumes_to_the_same_bits(build, options, tmp_path, monkeypatch):
    monkeypatch.setattr(session, "_OWN_TASK", 0)
    problem, path = build(), tmp_path / "run"
    expected = descent.minimize(problem, samples=6000, rng=1, **options)
    with pytest.raises(KeyboardInterrupt):
        descent.minimize(
            problem, samples=6000, rng=1, checkpoint=path, callback=interrupt_at(300), **options
        )
    early = descent.minimize(
        problem,
        samples=6000,
        rng=1,
        checkpoint=path,
        callback=interrupt_at(900, StopIteration),
        **options,
    )
    assert 900 <= early.samples < 6000
    assert "callback" in early.message
    assert not early.success
    for _ in range(2):
        resumed = descent.minimize(
            build(), samples=6000, rng=1, checkpoint=path, workers=2, **options
        )
        assert resumed.to_dict() == expected.to_dict()
    with pytest.raises(qcore.InputError, match="samples"):
        descent.minimize(problem, samples=7000, rng=1, checkpoint=path, **options)


def test_a_checkpoint_knows_the_laws(tmp_path):
    descent.minimize(small(), samples=10, rng=1, checkpoint=tmp_path / "run")
    wider = descent.FlowNetwork(EDGES, stats.norm(MEANS, 0.2), small()._availability, GAMMA)
    with pytest.raises(qcore.InputError, match="problem"):
        descent.minimize(wider, samples=10, rng=1, checkpoint=tmp_path / "run")


def test_workers_change_nothing(capsys):
    expected = descent.minimize(small(), samples=50_000, rng=1).to_dict()
    with ThreadPoolExecutor(3) as pool:
        assert (
            descent.minimize(small(), samples=5e4, rng=1, workers=pool, progress=True).to_dict()
            == expected
        )
    assert "100%" in capsys.readouterr().err


def test_files_of_format_1_still_load(tmp_path):
    up, supply = np.ones((40, 6)), np.tile(MEANS, (40, 1))
    up[::4, 1] = 0
    tuner, unbroken = (descent.Tuner(small(CAPACITY), standby=0.5) for _ in range(2))
    tuner.load(STORED / "descent-tuner-1.qcore").update(up, supply)
    unbroken.update(np.vstack([up, up]), np.vstack([supply, supply]))
    np.testing.assert_allclose(tuner.x, unbroken.x, atol=1e-9)

    path = shutil.copy(STORED / "descent-minimize-1.qcore", tmp_path)
    seen = []
    best = descent.minimize(
        small(CAPACITY), samples=2000, mode="cyclic", rng=1, checkpoint=path, callback=seen.append
    )
    assert 200 < seen[0].samples < best.samples == 2000
    assert (abs(best.x - descent.exact(small(CAPACITY)).x) <= 4 * best.x_stderr).all()


def test_ctrl_c_stops_a_long_run():
    code = """
from qcore import descent
network = descent.FlowNetwork([(0, 1), (1, 2), (0, 2)], [1, 0, -1], 0.9)
for mode in None, "cyclic":
    say = (print("on", flush=True) for _ in range(1))
    try:
        descent.minimize(network, samples=1e14, mode=mode, callback=lambda _: next(say, None))
    except KeyboardInterrupt:
        print("stopped", flush=True)
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as child:
        try:
            for _ in range(2):
                assert child.stdout.readline() == "on\n"
                child.send_signal(signal.SIGINT)
                assert child.stdout.readline() == "stopped\n"
        finally:
            child.kill()
