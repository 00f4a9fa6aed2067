import errno
import os
import random
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import qcore
from qcore import InputError, Poisson, routing
from qcore._run import checkpoints, session
from qcore._run.identity import Identity

SYSTEM = routing.System(Poisson(4), [Poisson(3)] * 2, 0.1)
EVEN = routing.ConstantSplit([0.5, 0.5])
STORED = Path(__file__).parents[1] / "stored"


def simulate(path, slots=2e7, rng=1, system=SYSTEM, **options):
    return routing.simulate(system, EVEN, slots=slots, rng=rng, checkpoint=path, **options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.qcore"


@pytest.fixture
def interrupt(monkeypatch):
    """`interrupt(n, call)` presses Ctrl-C in the call's nth chunk, and returns the chunks run."""
    task = session._task

    def run(chunks, call):
        seen = []

        def one_chunk(job, index, state, seconds):
            if len(seen) == chunks:
                raise KeyboardInterrupt
            seen.append(index)
            return task(job, index, state, -1)

        with monkeypatch.context() as patch:
            patch.setattr(session, "_task", one_chunk)
            if chunks is None:
                call()
            else:
                with pytest.raises(KeyboardInterrupt):
                    call()
        return len(seen)

    return run


# Imports once, then forks a run for each delay, and kills it that long after its second save began.
KILLER = """
import os, signal, sys, time
from qcore import Poisson, routing
from qcore._run import checkpoints, journal, session
journal.FIRST_SAVE = journal.SAVE_EVERY = session._OWN_TASK = 0.001
journal.SAVE_SHARE = 10
system, save = routing.System(Poisson(4), [Poisson(3)] * 2, 0.1), checkpoints.save
for turn, delay in enumerate(sys.argv[2:]):
    listen, tell = os.pipe()
    if (child := os.fork()) == 0:
        checkpoints.save = lambda *arguments: (os.write(tell, b"."), save(*arguments))
        routing.simulate(system, routing.ConstantSplit([0.5, 0.5]), slots=4e8, rng=1,
                         workers=1 + turn % 3, checkpoint=sys.argv[1])
        os.write(tell, b"..")
        signal.pause()
    os.close(tell)
    os.read(listen, 1), os.read(listen, 1)
    time.sleep(float(delay))
    os.kill(child, 9)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""


def test_a_run_killed_twenty_times_ends_with_the_same_bits(path):
    moments = [str(random.Random(turn).uniform(0, 0.008)) for turn in range(20)]
    done = subprocess.run([sys.executable, "-c", KILLER, path, *moments], capture_output=True)
    assert done.stdout.split() == [str(-signal.SIGKILL).encode()] * 20, done.stderr
    identity = {"system": SYSTEM, "policy": EVEN, "rng": 1}
    state, _ = checkpoints.load(path, "routing.simulate", Identity(identity))
    assert state["steps"][0]["spent"] > 0
    assert simulate(path, 4e8, workers=2) == simulate(None, 4e8)
    assert os.listdir(path.parent) == [path.name]


def test_resuming_repeats_no_work(path, interrupt):
    whole = interrupt(None, lambda: simulate(None))
    interrupt(7, lambda: simulate(path))
    assert interrupt(None, lambda: simulate(path)) == whole - 7
    assert interrupt(None, lambda: simulate(path)) == 0
    assert simulate(path) == simulate(None)


def test_an_unseeded_call_resumes(path, interrupt):
    interrupt(3, lambda: simulate(path, rng=None))
    twin = shutil.copy(path, path.with_name("twin"))
    assert simulate(path, rng=None) == simulate(twin, rng=None)


@pytest.mark.parametrize("options", [{}, {"policy": routing.WaterFilling}, {"method": "pattern"}])
def test_an_optimiser_resumes_to_the_same_answer(path, interrupt, options):
    def optimize(checkpoint):
        return routing.optimize(
            SYSTEM, slots=3e6, rng=1, checkpoint=checkpoint, **options
        ).to_dict()

    interrupt(interrupt(None, lambda: optimize(None)) // 2, lambda: optimize(path))
    assert optimize(path) == optimize(None)


def test_a_longer_horizon_extends_the_run(path, interrupt):
    interrupt(1, lambda: simulate(path, 1e6))
    short, long = simulate(path, 2e6), simulate(path, 3.2e7)
    assert long.slots == pytest.approx(3.2e7, rel=1e-4)
    assert long.drop_rate.stderr == pytest.approx(short.drop_rate.stderr / 4, rel=0.25)
    assert abs(long.drop_rate.mean - 0.5433338441) < 4 * long.drop_rate.stderr


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda path: simulate(path, 1e5, rng=2), "different rng"),
        (lambda path: simulate(path, 1e5, rng=None), "different rng"),
        (
            lambda path: simulate(path, 1e5, system=routing.System(4, [3, 3], 0.1)),
            "different system",
        ),
        (lambda path: simulate(path, 1e4), "slots=100000"),
        (lambda path: routing.optimize(SYSTEM, checkpoint=path), "written by routing.simulate"),
    ],
)
def test_another_call_is_refused_and_the_file_left_alone(path, call, message):
    simulate(path, 1e5)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        call(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:-100], "damaged"),
        (lambda data: data[:300] + bytes([data[300] ^ 1]) + data[301:], "damaged"),
        (lambda data: b"", "not a file that qcore saved"),
        (lambda data: b"my notes\n", "not a file that qcore saved"),
        (lambda data: data.replace(b"qcore 1\n", b"qcore 2\n", 1), "format 2, newer"),
    ],
)
def test_a_bad_file_is_refused_and_left_alone(path, spoil, message):
    simulate(path, 1e5)
    path.write_bytes(spoilt := spoil(path.read_bytes()))
    with pytest.raises(InputError, match=f"run.qcore.*{message}"):
        simulate(path, 1e5)
    assert path.read_bytes() == spoilt


def test_a_full_disk_keeps_the_last_checkpoint(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    first = simulate(path, 1e5)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match="could not save .*run.qcore: No space left"):
            simulate(path, 1e6)
    assert os.listdir(path.parent) == [path.name]
    assert simulate(path, 1e5) == first


def test_a_bad_path_is_found_before_any_work(tmp_path):
    with pytest.raises(OSError, match="could not save"):
        simulate(tmp_path / "absent" / "run", 1e15)
    with pytest.raises(InputError, match="can't be read"):
        simulate(tmp_path, 1e15)


def test_another_stream_version_resumes_with_a_warning(path, interrupt, monkeypatch):
    interrupt(3, lambda: simulate(path))
    monkeypatch.setattr(checkpoints, "STREAM_VERSION", checkpoints.STREAM_VERSION + 1)
    with pytest.warns(UserWarning, match="another version of the random stream"):
        report = simulate(path)
    assert abs(report.drop_rate.mean - 0.5433338441) < 4 * report.drop_rate.stderr


def test_states_come_back_whole(path):
    state = {
        "a": np.arange(6, dtype=np.uint64).reshape(2, 3),
        "dict": {"array": [np.inf, None, "x"]},
    }
    state["b"] = [np.empty((0, 2)), np.array([True]), 2**70, 0.1]
    checkpoints.save(path, "test", Identity({}), state)
    np.testing.assert_equal(checkpoints.load(path, "test", Identity({}))[0], state)


def square(x, rng):
    return {"y": qcore.Estimate(x * x, 0.5)}


@pytest.mark.parametrize("name", ["routing-simulate", "routing-optimize", "sweep"])
def test_checkpoints_of_format_1_resume(path, interrupt, name):
    """The stored files stay as they are for good: each was interrupted in its fourth chunk."""
    call, check = FORMAT_1[name]
    shutil.copy(STORED / f"{name}-1.qcore", path)
    assert interrupt(None, lambda: call(path)) == interrupt(None, lambda: call(None)) - 3
    assert check(call(path))


FORMAT_1 = {
    "routing-simulate": (
        simulate,
        lambda report: abs(report.drop_rate.mean - 0.5433338441) < 4 * report.drop_rate.stderr,
    ),
    "routing-optimize": (
        lambda path: routing.optimize(SYSTEM, slots=1e6, rng=1, checkpoint=path),
        lambda best: abs(best.x[0] - 0.5) < 0.01,
    ),
    "sweep": (
        lambda path: qcore.sweep(square, {"x": range(5)}, checkpoint=path),
        lambda table: table["y"].tolist() == [0, 1, 4, 9, 16],
    ),
}
