"""Long runs: memory, checkpoints, clusters and Ctrl-C."""

import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import numpy as np
import pytest

import qcore
from qcore import Poisson, compositional, descent, productform, routing
from qcore._run import checkpoints
from qcore._run.job import Job
from qcore._run.session import Session

SYSTEM = routing.System(Poisson(4), [Poisson(3)] * 2, 0.1)
EVEN = routing.ConstantSplit([0.5, 0.5])
TRUTH = 0.5433338441
# QCORE_LONGEST=11 adds the run of 10^11 slots, which takes some minutes.
LONGEST = int(os.environ.get("QCORE_LONGEST", "10"))


@pytest.mark.parametrize("power", range(8, LONGEST + 1))
def test_horizon(record, peak_memory, tmp_path, power):
    megabytes = peak_memory(f"""
import time
from qcore import Poisson, routing
system, start = routing.System(Poisson(4), [Poisson(3)] * 2, 0.1), time.perf_counter()
even = routing.ConstantSplit([0.5, 0.5])
found = routing.simulate(system, even, slots=1e{power}, rng=1, workers=2)
with open({str(tmp_path / "out")!r}, "w") as file:
    print(found.drop_rate.mean, found.drop_rate.stderr, time.perf_counter() - start, file=file)
""")
    mean, stderr, seconds = np.loadtxt(tmp_path / "out")
    row = {"slots": f"10^{power}", "seconds": seconds, "peak MB": megabytes}
    row |= {"drop rate": str(qcore.Estimate(mean, stderr)), "errors off": (mean - TRUTH) / stderr}
    record("Long runs: growth in the horizon, on two threads", row)
    assert abs(mean - TRUTH) < 4 * stderr


def test_cost_of_checkpoints(record, tmp_path, monkeypatch):
    """Timed directly: the difference between two runs would drown in the machine's noise."""
    save, seconds = checkpoints.save, []

    def timed_save(*arguments):
        start = time.perf_counter()
        save(*arguments)
        seconds.append(time.perf_counter() - start)

    monkeypatch.setattr(checkpoints, "save", timed_save)
    start = time.perf_counter()
    report = routing.simulate(SYSTEM, EVEN, slots=3e9, rng=1, checkpoint=tmp_path / "run")
    total = time.perf_counter() - start
    row = {"run, seconds": total, "saves": len(seconds), "seconds a save": np.mean(seconds)}
    record("Long runs: checkpoints", {**row, "share of the time": f"{sum(seconds) / total:.2%}"})
    assert abs(report.drop_rate.mean - TRUTH) < 4 * report.drop_rate.stderr


class Idle(Job):
    replicas = 400

    def start(self, index):
        return {"done": True, "state": np.zeros(600)}

    def advance(self, state):
        return 0

    def merge(self, total, summary):
        return {"count": 1 + (total["count"] if total else 0)}


def test_dask_against_threads(record):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        routing.simulate(SYSTEM, EVEN, slots=1e8, workers=client)
        seconds, reports = {"threads": [], "Dask": []}, []
        for _ in range(2):
            for name, workers in ("threads", 2), ("Dask", client):
                start = time.perf_counter()
                reports.append(routing.simulate(SYSTEM, EVEN, slots=6e9, rng=1, workers=workers))
                seconds[name].append(time.perf_counter() - start)
        with Session("idle", {}, workers=client) as session:
            start = time.perf_counter()
            count = session.run(Idle())["count"]
            task = (time.perf_counter() - start) / count
    assert all(report == reports[0] for report in reports)
    threads, dask = min(seconds["threads"]), min(seconds["Dask"])
    row = {"two threads, seconds": threads, "two Dask workers, seconds": dask}
    row |= {"throughput": f"{threads / dask:.0%}", "seconds for an empty task": task}
    record("Long runs: Dask on loopback, 6 × 10^9 slots", row)


ERLANG = productform.ErlangLoss(10, 8)
RING = [(node, (node + 1) % 500) for node in range(500)]
ENDLESS = {
    "routing.simulate": lambda: routing.simulate(SYSTEM, EVEN, slots=1e14, workers=2),
    "routing.optimize": lambda: routing.optimize(SYSTEM, slots=1e14),
    "productform.simulate": lambda: productform.simulate(ERLANG, time=1e13),
    "productform.optimize": lambda: productform.optimize(
        ERLANG, productform.Target([5]), time=1e13
    ),
    "compositional.minimize": lambda: compositional.minimize(
        compositional.examples.parallel_mg1(), samples=1e13
    ),
    "descent.minimize": lambda: descent.minimize(
        descent.FlowNetwork(RING, [0.1, -0.1] * 250, 0.9), samples=1e12, mode="cyclic"
    ),
}


@pytest.mark.parametrize("name", ENDLESS)
def test_ctrl_c(record, name):
    before, delays = signal.signal(signal.SIGINT, signal.default_int_handler), []
    for moment in (0.3, 0.55, 1.3):
        due = time.perf_counter() + moment
        threading.Timer(moment, os.kill, (os.getpid(), signal.SIGINT)).start()
        with pytest.raises(KeyboardInterrupt):
            ENDLESS[name]()
        delays.append(time.perf_counter() - due)
    signal.signal(signal.SIGINT, before)
    record("Long runs: Ctrl-C", {"call": name, "longest wait of three, seconds": max(delays)})


def test_import_time(raced):
    families = ["routing", "productform", "compositional", "descent"]
    modules = ["numpy", "scipy.optimize", "qcore", *(f"qcore.{name}" for name in families)]
    contenders = {
        f"import {module}": (partial(subprocess.run, [sys.executable, "-c", f"import {module}"]), 1)
        for module in modules
    }
    runs = raced("Long runs: import time", "a new interpreter", contenders, unit="call", rounds=4)
    assert all(done.returncode == 0 for done in runs.values())
