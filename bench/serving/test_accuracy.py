"""Whether the error bars hold, and whether a pool that is sized on a log is safe."""

import math

import numpy as np
import pytest
from scipy import stats

from qcore import Exponential, Modulated, Requests, serving
from qcore.serving import SLO, CentralQueue, LeastConnections, RoundRobin, Server, System

RUNS = 200


def figures(report, delay):
    delay = getattr(report, delay)
    return {"mean": delay.mean, "p99": delay.quantile(0.99), "lost": report.lost}


def many_servers():
    blocking = stats.poisson.pmf(10, 9.5) / stats.poisson.cdf(10, 9.5)
    waits = blocking / (1 - 0.95 * (1 - blocking))
    truth = {"mean": waits / 0.5, "p99": math.log(100 * waits) / 0.5}
    return System(9.5, [Server()] * 10, Exponential(1)), CentralQueue(), 25e5, "wait", truth


def crashing(load, mtbf, requests):
    """M/M/1 with catastrophes: its length is geometric, and the latency exponential."""
    total = load + 1 + 1 / mtbf
    ratio = (total - math.sqrt(total**2 - 4 * load)) / 2
    rate, lost = 1 - ratio + 1 / mtbf, (5 + ratio / (1 - ratio) / load) / (5 + mtbf)
    truth = {"mean": 1 / rate, "p99": math.log(100) / rate, "lost": lost}
    system = System(load, Server(mtbf=mtbf, repair=5), Exponential(1))
    return system, RoundRobin(), requests, "latency", truth


def crashes_decide_the_tail():
    system = System(1.4, [Server(mtbf=5000, repair=Exponential(50))] * 2, Exponential(1))
    long = serving.simulate(system, CentralQueue(), requests=2e7, rng=RUNS)
    truth = {name: found.mean for name, found in figures(long, "latency").items()}
    return system, CentralQueue(), 2e5, "latency", truth


CASES = {
    "M/M/10 at load 0.95": many_servers,
    "one server at load 0.95, about 100 crashes": lambda: crashing(0.95, 1e4, 1e6),
    "one server at load 0.5, about 40 crashes": lambda: crashing(0.5, 5000, 1e5),
    "two servers, 57 random repairs (qcore warns)": crashes_decide_the_tail,
}


@pytest.mark.filterwarnings("ignore:.*rare crashes decide the tail")
@pytest.mark.parametrize("case", CASES)
def test_intervals_cover(record, case):
    system, policy, requests, delay, truth = CASES[case]()
    covered = dict.fromkeys(truth, 0)
    for seed in range(RUNS):
        found = figures(serving.simulate(system, policy, requests=requests, rng=seed), delay)
        for name, value in truth.items():
            low, high = found[name].interval()
            covered[name] += low <= value <= high
    shares = {name: f"{count / RUNS:.1%}" for name, count in covered.items()}
    record(f"Serving: 95% intervals that cover, of {RUNS}", {"case": case, **shares})
    assert all(abs(n / RUNS - 0.95) < 3.5 * math.sqrt(0.0475 / RUNS) for n in covered.values())


# Each has its traffic, work, policy and objective. Bursts last an exponential time.
BURSTY = {
    "140 mild bursts": (Modulated([4, 12], [20, 5]), Exponential(0.5), LeastConnections(), SLO(4)),
    "60 bursts": (Modulated([3, 20], [54, 6]), Exponential(1), CentralQueue(), SLO(6)),
    "100 bursts of two sizes": (
        Modulated([2, 10, 25], [30, 8, 4], [[0, 0.6, 0.4], [1, 0, 0], [1, 0, 0]]),
        stats.lognorm(0.7, scale=0.8),
        LeastConnections(),
        SLO(6),
    ),
    "30 sharp bursts": (Modulated([2, 60], [118, 2]), Exponential(0.5), RoundRobin(), SLO(5, 0.95)),
    "4 long bursts, which are too few": (
        Modulated([3, 10, 20], [210, 40, 15], [[0, 0.7, 0.3], [1, 0, 0], [1, 0, 0]]),
        stats.lognorm(0.7, scale=0.8),
        LeastConnections(),
        SLO(6),
    ),
}


@pytest.mark.filterwarnings("ignore:a few bursts", "ignore:the log is too short")
@pytest.mark.parametrize("case", BURSTY)
def test_a_pool_sized_on_a_log_is_safe(record, case, logs=100):
    traffic, work, policy, slo = BURSTY[case]
    process = System(traffic, Server(), work)
    needed = serving.size(process, policy, slo, confidence=0.5, rng=logs).x
    found = []
    for seed in range(logs):
        ample = System(traffic, Server(concurrency=1000), work)
        frame = serving.replay(
            ample, RoundRobin(), requests=round(2.5 * 3600 * traffic.mean), rng=seed
        )
        hour = frame[frame.arrival < 3600]
        found.append(
            serving.size(System(Requests(hour.arrival, hour.latency), Server()), policy, slo).x
        )
    servers = np.array([count or math.inf for count in found])
    row = {
        "an hour with about": case,
        "servers needed": needed,
        "median found": float(np.median(servers)),
        "enough": f"{np.mean(servers >= needed):.0%}",
        "over a fifth too many": f"{np.mean(servers > 1.2 * needed):.0%}",
    }
    record(f"Serving: pools sized at 95% confidence, on {logs} synthetic logs", row)
    assert np.mean(servers >= needed) >= (0.5 if "too few" in case else 0.9)
