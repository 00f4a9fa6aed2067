"""Workers, Ctrl-C and clusters."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

import qcore
from qcore import Poisson, routing
from qcore._run.job import Job
from qcore._run.session import Session

SYSTEM = routing.System(Poisson(4), [Poisson(3)] * 2, 0.1)
EVEN = routing.ConstantSplit([0.5, 0.5])


def simulate(slots=3e7, **options):
    return routing.simulate(SYSTEM, EVEN, slots=slots, rng=1, **options)


class Uneven(Job):
    """Replicas that finish out of order."""

    replicas = 200

    def start(self, index):
        return {"index": index}

    def advance(self, state):
        time.sleep(0.1 * (state["index"] == 0))
        state["done"] = True
        return 1

    def merge(self, total, summary):
        return {"order": [*(total["order"] if total else []), summary["index"]]}


class Counting(ThreadPoolExecutor):
    def __init__(self):
        super().__init__(2)
        self.futures, self.most_open, self.most_ahead = [], 0, 0

    def submit(self, *task):
        self.futures.append(super().submit(*task))
        self.most_open = max(self.most_open, sum(not f.done() for f in self.futures))
        if not self.futures[0].done():
            self.most_ahead = len(self.futures)
        return self.futures[-1]


def test_tasks_are_submitted_in_a_bounded_window_and_merged_in_order():
    with Counting() as executor, Session("test", {}, workers=executor) as session:
        assert session.run(Uneven())["order"] == list(range(200))
    assert executor.most_open <= 4
    assert 1 < executor.most_ahead <= 64


def test_any_executor_gives_the_same_bits_and_stays_open():
    expected = simulate()
    assert simulate(workers=-1) == expected
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert simulate(workers=executor) == expected
        assert executor.submit(abs, -1).result() == 1


@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_gives_the_same_bits_when_a_worker_is_killed():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert simulate(workers=client) == simulate()
        table = qcore.sweep(lambda x, rng: 2 * x, {"x": [1, 2]}, workers=client)
        assert table["value"].tolist() == [2, 4]
        address, victim = next(iter(client.run(os.getpid).items()))
        killed = []

        def kill_once_busy():
            for _ in range(2000):
                if len(client.processing().get(address, ())) > 1:
                    os.kill(victim, signal.SIGKILL)
                    return killed.append(victim)
                time.sleep(0.005)

        killer = threading.Thread(target=kill_once_busy)
        killer.start()
        report = simulate(3e8, workers=client)
        assert killed
        killer.join()
    assert report == simulate(3e8)


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("nested", [False, True])
def test_ctrl_c_ends_the_run_and_its_threads(workers, nested):
    timer = threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        if nested:
            qcore.sweep(lambda slots, rng: simulate(slots), {"slots": [1e14] * 3}, workers=workers)
        simulate(1e14, workers=workers)
    for thread in threading.enumerate():
        if thread.name.startswith("qcore"):
            thread.join(30)
            assert not thread.is_alive()


@pytest.mark.filterwarnings("ignore:.*fork")
def test_unseeded_calls_in_forked_children_differ():
    routing.simulate(SYSTEM, EVEN, slots=1e4)
    context = multiprocessing.get_context("fork")
    queue = context.SimpleQueue()

    def child():
        queue.put(routing.simulate(SYSTEM, EVEN, slots=1e4).drop_rate.mean)

    for _ in range(2):
        process = context.Process(target=child)
        process.start()
        process.join()
        assert process.exitcode == 0
    assert queue.get() != queue.get()
