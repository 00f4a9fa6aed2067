"""When and where a checkpoint is written."""

import fcntl
import os
import signal
import subprocess
import sys
import time

import pytest

import qcore
from qcore._run import checkpoints, journal
from qcore._run.identity import Identity

# Timed saves are off, so that only the signal can save the finished points.
TERMINATED = """
import os, signal, sys, time, qcore
from qcore._run import journal
journal.FIRST_SAVE = 1e4
if sys.argv[1] == "handler":
    signal.signal(signal.SIGTERM, lambda *_: os._exit(7))

def point(x, rng):
    if x == 2:
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(60)
    return x

def whole(y, rng):
    return len(qcore.sweep(point, {"x": range(3)}, checkpoint="run")) if y else 0

qcore.sweep(whole, {"y": [0, 1]}, workers=2) if sys.argv[1] == "threads" else whole(1, None)
"""


def merged(path):
    steps = checkpoints._read(str(path))[0]["state"]["dict"]["steps"]
    return steps[0]["dict"]["merged"] if steps else 0


@pytest.mark.parametrize(
    ("case", "status", "saved"),
    [("alone", -signal.SIGTERM, 2), ("threads", -signal.SIGTERM, 2), ("handler", 7, 0)],
)
def test_sigterm_saves_and_then_ends_the_process(tmp_path, case, status, saved):
    done = subprocess.run([sys.executable, "-c", TERMINATED, case], cwd=tmp_path)
    assert (done.returncode, merged(tmp_path / "run")) == (status, saved)


def test_the_default_handler_comes_back(tmp_path):
    before = signal.getsignal(signal.SIGTERM)
    qcore.sweep(lambda x, rng: x, {"x": [1]}, checkpoint=tmp_path / "run")
    assert signal.getsignal(signal.SIGTERM) is before


def test_finished_points_are_saved_while_a_long_one_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "FIRST_SAVE", 0.1)
    monkeypatch.setattr(journal, "SAVE_EVERY", 0.1)

    def point(x, rng):
        deadline = time.monotonic() + 30
        while x == 2 and merged(tmp_path / "run") < 2 and time.monotonic() < deadline:
            time.sleep(0.01)
        return merged(tmp_path / "run")

    assert qcore.sweep(point, {"x": range(3)}, checkpoint=tmp_path / "run")["value"][2] == 2


def test_a_checkpoint_keeps_its_folder_and_its_mode(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)

    def point(x, rng):
        os.chmod("run", 0o604)
        os.chdir("elsewhere")

    qcore.sweep(point, {"x": [1]}, checkpoint="run")
    assert os.listdir() == [] and merged(tmp_path / "run") == 1
    assert (tmp_path / "run").stat().st_mode & 0o777 == 0o604


def test_the_drives_cache_is_flushed_where_the_system_can(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda descriptor, command: asked.append(command))
    checkpoints.save(tmp_path / "run", "test", Identity({}), {})
    assert asked == [51, 51]  # the file, then its folder


@pytest.mark.parametrize("workers", [1, 2])
def test_a_sweep_tries_only_its_failed_points_again(tmp_path, workers):
    calls = []

    def point(x, rng):
        calls.append(x)
        if calls.count(x) <= {3: 1, 280: 2}.get(x, 0):
            raise OSError("not now")
        return x + rng.random()

    def sweep(checkpoint):
        options = {"rng": 1, "common": False, "workers": workers, "checkpoint": checkpoint}
        return qcore.sweep(point, {"x": range(300)}, **options)

    for failed in 2, 1:
        with pytest.warns(UserWarning, match=f"{failed} of 300 points failed"):
            sweep(tmp_path / "run")
    table = sweep(tmp_path / "run")
    assert sorted(calls[300:]) == [3, 280, 280]
    assert table.equals(sweep(None))
