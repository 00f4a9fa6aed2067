"""Whether the error bars hold, and whether a pool that is sized on a log is safe."""

import math

import numpy as np
import pytest
from scipy import stats

from bench.serving import bursty
from qcore import Exponential, serving
from qcore.serving import CentralQueue, RoundRobin, Server, System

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
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_pool_sized_on_a_log_is_safe(record, logs=40):
    enough = []
    for name, case in (bursty.UNSEEN | bursty.SEEN).items():

        def sized(log, case=case, **options):
            return serving.size(System(log, Server()), case.policy, case.slo, **options)

        longer = min(200, 4_000_000 // len(case.log(0)))
        needed = sized(case.log(logs, longer), traffic="fixed", rng=logs).x
        results = [sized(case.log(seed), rng=seed) for seed in range(logs)]
        servers = np.array([result.x or math.inf for result in results])
        confident = np.array([result.confident for result in results])
        row = {
            "traffic": name + (" (seen)" if name in bursty.SEEN else ""),
            "servers needed": needed,
            "median found": float(np.median(servers)),
            "enough": f"{np.mean(servers >= needed):.0%}",
            "over a fifth too many": f"{np.mean(servers > 1.2 * needed):.0%}",
            "log called too short": f"{np.mean(~confident):.0%}",
            "too few, yet confident": f"{np.mean((servers < needed) & confident):.0%}",
        }
        record(f"Serving: pools sized at 95% confidence, on {logs} synthetic logs", row)
        enough.append(np.mean(servers >= needed))
    assert np.mean(enough) >= 0.9
