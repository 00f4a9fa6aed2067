"""Requests per second, against peers and as the pool grows; and memory."""

import math
from functools import partial

import pytest
from scipy import stats

from bench.serving import peers
from qcore import Exponential, serving
from qcore.serving import Server, System

WORK = stats.lognorm(1, scale=math.exp(-0.5))
POOL = System(peers.RATE, [Server(speed) for speed in peers.POOL], WORK)
FAILING = System(
    peers.RATE,
    [Server(speed, mtbf=1000, repair=5) for speed in peers.POOL],
    WORK,
    timeout=20,
    retries=1,
    backoff=0.1,
)
REQUESTS = "Serving: requests"


def percentile(system, policy, requests, delay="latency"):
    report = serving.simulate(system, policy, requests=requests, rng=1)
    return getattr(report, delay).quantile(0.99).mean


def race(raced, installed, case, ours, others, truth):
    """`others` maps each name to its package, its function and its number of requests."""
    contenders = {"qcore": (partial(ours, 10**7), 10**7)}
    for name, (package, function, requests) in others.items():
        if installed(package):
            contenders[name] = partial(function, requests), requests
    answers = raced(REQUESTS, case, contenders, unit="request", rounds=3)
    for name, (_, requests) in contenders.items():
        # A percentile's standard error is about 50 over the root of the requests, or less.
        assert answers[name] == pytest.approx(truth, rel=0.03 + 100 / requests**0.5), name


def yardstick(name):
    def run(requests):
        from bench.serving import numba_loops

        return getattr(numba_loops, name)(requests)

    return "numba", run


def test_a_central_queue(raced, installed):
    system = System(9, [Server()] * 10, Exponential(1))
    others = {
        "Numba, plain": (*yardstick("plain_central"), 10**7),
        "SimPy, callbacks": ("simpy", peers.simpy_central, 10**5),
        "Ciw": ("ciw", peers.ciw_central, 10**4),
    }
    ours = partial(percentile, system, serving.CentralQueue(), delay="wait")
    race(raced, installed, "M/M/10", ours, others, 4.2028)


def test_a_pool(raced, installed):
    others = {
        "Numba, plain": (*yardstick("plain_pool"), 3 * 10**6),
        "SimPy, callbacks": ("simpy", peers.simpy_pool, 5 * 10**4),
        "Ciw": ("ciw", peers.ciw_pool, 4000),
    }
    ours = partial(percentile, POOL, serving.LeastConnections())
    race(raced, installed, "a pool of 8", ours, others, 4.82)


def test_a_failing_pool(raced, installed, elsewhere):
    # cimba can't compile its events in a process where Numba has compiled something else.
    cimba = elsewhere(peers.cimba_pool, 10**6)
    others = {
        "Numba, a heap of events": (*yardstick("event_pool"), 10**6),
        "cimba": ("cimba", lambda _: cimba(), 10**6),
    }
    ours = partial(percentile, FAILING, serving.LeastConnections())
    race(raced, installed, "with crashes, timeouts and retries", ours, others, 4.9)


@pytest.mark.filterwarnings("ignore:.*too few for honest")
@pytest.mark.parametrize(
    ("name", "policy"),
    [
        ("central queue", serving.CentralQueue()),
        ("round robin", serving.RoundRobin()),
        ("least connections", serving.LeastConnections()),
        ("two choices", serving.TwoChoices()),
    ],
)
def test_the_cost_as_the_pool_grows(raced, name, policy):
    def contender(servers):
        pool = [Server(speed) for speed in (1, 2)] * (servers // 2)
        system = System(1.2 * servers, pool, Exponential(1))
        return partial(percentile, system, policy, 500_000), 500_000

    contenders = {f"{servers:,} servers": contender(servers) for servers in (10, 100, 1000, 10_000)}
    answers = raced(
        "Serving: larger pools, warm-up included", name, contenders, unit="request", rounds=1
    )
    assert all(2 < answer < 30 for answer in answers.values())


def test_memory_does_not_grow_with_the_horizon(peak_memory, record):
    code = """
from qcore import Exponential, serving
servers = [serving.Server(mtbf=1000, repair=5)] * 8
system = serving.System(5, servers, Exponential(1), timeout=20, retries=1)
serving.simulate(system, serving.LeastConnections(), requests={}, rng=1)
"""
    short, long = peak_memory(code.format(10**6)), peak_memory(code.format(10**8))
    record("Serving: memory", {"MB for 10^6 requests": short, "MB for 10^8": long})
    assert long < short + 5
