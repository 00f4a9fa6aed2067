"""Simulation against closed forms, published tables and the reference values of a real log."""

import json
import math
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qcore
from qcore import Exponential, Modulated, Requests, Trace, serving
from qcore.serving import SLO, CentralQueue, LeastConnections, RoundRobin, Server, System

LOGNORMAL = stats.lognorm(1, scale=math.exp(-0.5))
MM10 = System(9, [Server()] * 10, Exponential(1))


def run(system, policy=None, requests=1e6, **options):
    return serving.simulate(system, policy or RoundRobin(), requests=requests, rng=1, **options)


def near(estimate, truth, widest):
    """Within 4 standard errors, which are at most the share `widest` of the truth."""
    return abs(estimate.mean - truth) <= 4 * estimate.stderr <= 4 * widest * truth


@pytest.mark.parametrize("limit", [math.inf, 10**6], ids=["recursion", "events"])
def test_ten_servers_behind_a_central_queue(limit):
    report = run(MM10, CentralQueue(limit), 4e6)
    assert near(report.wait.within(0), 1 - 0.668732, 0.02)
    assert near(report.wait.mean, 0.668732, 0.03)
    assert near(report.wait.quantile(0.99), 4.202798, 0.05)
    assert report.utilization.mean.mean() == pytest.approx(0.9, rel=0.005)
    assert (np.diff(report.utilization.mean) < 0).all()
    assert (report.lost.mean, report.crashed.stderr, report.attempts.mean) == (0, 0, 1)


def test_one_server_with_lognormal_work():
    assert near(run(System(0.8, Server(), LOGNORMAL), requests=3e6).wait.mean, 5.436564, 0.03)
    shared = run(System(0.8, Server(sharing=True), LOGNORMAL))
    assert near(shared.latency.mean, 5, 0.03)
    assert shared.wait.mean.mean == 0


@pytest.mark.parametrize(("repair", "lost"), [(0, 0.0411639), (5, 0.0868228)])
def test_one_server_that_crashes(repair, lost):
    report = run(System(0.8, Server(mtbf=100, repair=repair), Exponential(1)))
    assert near(report.lost, lost, 0.03)
    assert report.refused.mean == pytest.approx(repair / 105, rel=0.05)


def test_the_unequal_pool():
    pool = System(12.8, [Server(speed) for speed in (4, 4, 2, 2, 1, 1, 1, 1)], LOGNORMAL)
    latency = run(pool, LeastConnections(), 2e6).latency
    assert latency.mean.mean == pytest.approx(0.76, rel=0.02)
    assert latency.quantile(0.99).mean == pytest.approx(4.82, rel=0.03)


def test_erlang_a():
    report = run(
        System(10 / 3, [Server()] * 14, Exponential(3), patience=Exponential(5)), CentralQueue()
    )
    assert near(report.attainment(SLO(wait=0)), 1 - 0.14526, 0.01)
    assert near(report.attainment(SLO(wait=1 / 3)), 0.916792, 0.01)
    assert near(report.wait.mean, 0.064641, 0.02)
    assert near(report.abandoned, 0.069919 / 5, 0.02)


def test_finite_rooms():
    def room(rate, service_rate, servers, capacity):
        own = Server(service_rate, servers, capacity - servers)
        return run(System(rate, own, Exponential(1)), requests=5e5)

    assert near(room(40, 30, 3, 7).latency.mean, 0.036517, 0.01)
    assert near(room(50, 10, 4, 6).refused, 0.293543, 0.01)
    central = run(System(3, [Server(2)] * 2, Exponential(1)), CentralQueue(3), 5e5)
    assert near(central.wait.mean, 0.230857, 0.01)


@pytest.mark.parametrize(
    ("rate", "servers", "work", "wait", "requests"),
    [
        (0.8, 1, 1, 2.0, 2e6),
        (1, 1, stats.gamma(2, scale=0.45), 6.075, 4e6),
        (2.97, 3, stats.gamma(3, scale=1 / 3), 64.80368 / 2.97, 3e7),  # Hillier and Yu's tables
    ],
)
def test_constant_and_erlang_service(rate, servers, work, wait, requests):
    report = run(System(rate, Server(1, servers), work), CentralQueue(), requests)
    assert near(report.wait.mean, wait, 0.06)


def test_a_law_of_gaps():
    """In D/M/1 the wait is 0 with chance 1 - z, where z = exp(-gap (1 - z))."""
    report = run(System(qcore.Empirical([4]), Server(), Exponential(1), growth=2), requests=3e5)
    assert near(report.wait.within(0), 1 - 0.2031878700, 0.01)


def test_constant_service_is_an_exact_atom():
    report = run(System(1, [Server(), Server(3)], "300ms"), serving.Random(), 2e5)
    assert (report.latency.quantile(0.5).mean, report.latency.quantile(0.5).stderr) == (0.3 / 3, 0)
    assert report.latency.within(0.3 / 3 - 1e-12).mean == 0
    assert near(report.latency.within(0.3 / 3), 0.75 * (1 - 0.075), 0.01)


def test_modulated_arrivals_see_the_busy_state_more_often():
    """One place and no queue, against the Markov chain of the state and the server."""
    rates, leave = np.array([0.5, 4]), np.array([1 / 6, 1 / 2])
    switching = np.array([[-1, 1], [1, -1]]) * leave[:, None]
    chain = np.block(
        [[switching - np.diag(rates), np.diag(rates)], [np.eye(2), switching - np.eye(2)]]
    )
    shares = np.linalg.lstsq(np.vstack([chain.T, np.ones(4)]), np.eye(5)[4], rcond=None)[0]
    bursts = Modulated([qcore.Poisson(0.5), 4], [6, 2])
    report = run(System(bursts, Server(queue=0), Exponential(1)), requests=4e5)
    assert near(report.refused, shares[2:] @ rates / bursts.mean, 0.01)


def test_a_trace_puts_its_counts_in_their_slots():
    trace = Trace([3, 0, 40_000, 2, *[0.25] * 4000], slot="2s")
    times = serving.replay(System(trace, Server(), 1e-6), RoundRobin(), rng=1).arrival.to_numpy()
    counts = np.bincount((times // 2).astype(int))
    assert counts[:4].tolist() == [3, 0, 40_000, 2] and (np.diff(times) >= 0).all()
    assert abs(counts[4:].sum() - 1000) < 4 * math.sqrt(750) and counts[4:].max() == 1
    assert stats.kstest(times[3:40_003], stats.uniform(4, 2).cdf).pvalue > 1e-3


def test_a_pass_starts_with_servers_down_as_in_the_long_run():
    zone = serving.Outage([0], mtbf=300, repair=Exponential(100))
    system = System(Requests([0, 50]), Server(mtbf=100, repair=100), 1e-9, outages=[zone])
    assert near(run(system, requests=3000, traffic="fixed").served, 0.75 * 0.5, 0.04)


@pytest.mark.parametrize(
    ("speeds", "policy", "mean", "in_time"),
    [
        ([50, 50], CentralQueue(), 1.571025, 8600),
        ([50, 50, 50], CentralQueue(), 0.788464, 8789),
        ([100, 50, 50], RoundRobin([2, 1, 1]), 0.524377, 8799),
        ([100, 50, 50], LeastConnections([2, 1, 1]), 0.492207, 8807),
    ],
)
def test_the_azure_log(shared_data, speeds, policy, mean, in_time):
    rows = pd.read_csv(shared_data / "traces" / "AzureLLMInferenceTrace_code.csv")
    log = Requests(pd.to_datetime(rows.TIMESTAMP), rows.GeneratedTokens)
    system = System(log, [Server(speed, 4) for speed in speeds])
    report, frame = run(system, policy, traffic="fixed"), serving.replay(system, policy)
    assert report.latency.mean.mean == pytest.approx(mean, abs=5e-7)
    assert report.attainment(SLO("10s")).mean == in_time / 8819 == (frame.latency <= 10).mean()


def test_a_sample_has_the_errors_that_other_logs_show():
    def mean_latency(seed, traffic):
        rng = np.random.default_rng(seed)
        log = Requests(np.cumsum(rng.exponential(2, 8000)), rng.exponential(1, 8000))
        return run(System(log, Server()), traffic=traffic).latency.mean

    assert mean_latency(0, "fixed").stderr == 0
    found = [mean_latency(seed, "sample") for seed in range(40)]
    assert sum(e.interval()[0] <= 2 <= e.interval()[1] for e in found) >= 34
    assert 0.7 < np.mean([e.stderr for e in found]) / np.std([e.mean for e in found]) < 1.4


def test_ten_thousand_servers():
    system = System(9000, [Server()] * 10_000, Exponential(1))
    frame = serving.replay(system, LeastConnections(), requests=40_000, rng=1)
    assert (frame.start == frame.arrival).all() and frame.server.nunique() == 10_000


BURST = Requests(np.append(np.arange(4000.0), np.linspace(100, 101, 100)))


@pytest.mark.parametrize(
    ("system", "policy", "message"),
    [
        (System(1, Server(), Exponential(1)), CentralQueue(), "1 times what the servers can do"),
        (System(2, Server(sharing=True), 1), RoundRobin(), "2 times what the servers"),
        (System(3, [Server(4), Server()], 1), RoundRobin([1, 1]), "1.5 times what server 1"),
        (System(0.8, Server(mtbf=100, repair=50), 1), CentralQueue(), "between crashes"),
        (System(0.7, Server(), Exponential(1), timeout=6, retries=2), CentralQueue(), "storm"),
        (System(7, [Server()] * 10, Exponential(1), timeout=4, retries=3), RoundRobin(), "storm"),
        (System(Requests(np.zeros(2**20 + 99)), Server(), 1), RoundRobin(), "attempts piled up"),
    ],
)
def test_an_overloaded_pool_says_so_whatever_the_budget(system, policy, message):
    with pytest.warns(UserWarning, match=f"overloaded.*{message}"):
        report = run(system, policy, 1e15)
    assert report.overloaded and report.latency.quantile(0.99).mean == math.inf
    assert report.attainment(SLO(100)).mean == 0
    assert report.timed_out.mean == (message == "storm")


@pytest.mark.parametrize(
    ("system", "requests", "message"),
    [
        (System(1, Server(mtbf="30d", repair="1h"), 0.1), 1e5, "rare crashes decide the tail"),
        (System(0.5, Server(mtbf=3000, repair=Exponential(9)), 0.1), 1e5, "rare crashes"),
        (System(0.99, Server(), Exponential(1)), 1e5, "warm-up is too short|still growing"),
        (System(0.1, Server(), stats.pareto(1.5)), 1e5, "infinite variance"),
        (System(BURST, Server(), 0.5), 1e4, "a few bursts decide the tail"),
        (System(Requests(np.arange(999.0)), Server(), 1.01), 1e4, "where the log ends|bursts"),
        (System(1, Server(1, 99), 2, timeout=1), 1e4, "no request was served"),
        (System(0.9, Server(queue=30), Exponential(1), timeout=3, retries=3), 1e6, "retry storm"),
    ],
)
def test_doubts_are_voiced(system, requests, message):
    with pytest.warns(UserWarning, match=message):
        run(system, requests=requests)


def test_crashes_that_were_not_seen_stay_in_the_error_bar():
    with pytest.warns(UserWarning, match="saw only 0"):
        report = run(System(1, Server(mtbf=1e8, repair=1e4), 0.1), requests=1e5)
    assert report.lost.mean == 0 and report.lost.interval()[1] > 1e-4


def test_workers_and_checkpoints_give_the_same_bits(tmp_path):
    servers = [Server(mtbf=50, repair=Exponential(1), sharing=k == 0) for k in range(3)]
    system = System(1.5, servers, LOGNORMAL, timeout=20, retries=1, patience=Exponential(9))
    policy = serving.Rule(lambda servers, work, u: servers.work_left + u)
    plain = run(system, policy, 6e4).to_dict()
    assert run(system, policy, 6e4, workers=3).to_dict() == plain
    with ProcessPoolExecutor(1) as processes:
        assert run(system, policy, 6e4, workers=processes).to_dict() == plain
    for _ in range(2):
        assert run(system, policy, 6e4, checkpoint=tmp_path / "run").to_dict() == plain
    assert run(system, policy, 12e4, checkpoint=tmp_path / "run").requests > 12e4 - 1
    with pytest.raises(qcore.InputError, match="different policy"):
        other = serving.Rule(lambda servers, work, u: servers.work_left - u)
        run(system, other, 12e4, checkpoint=tmp_path / "run")


def test_rtol_stops_once_the_percentile_is_known():
    report = run(MM10, CentralQueue(), 1e9, rtol=0.03)
    tail = report.latency.quantile(0.99)
    assert tail.interval()[1] < 1.03 * tail.mean and report.requests < 1e8


def test_a_report_pickles_and_tabulates():
    system = System(1, [Server(name="a"), Server(2, mtbf=20)], Exponential(1), backoff="1ms")
    report = run(system, requests=1e5)
    assert b"qcore.serving._" not in pickle.dumps((report, system, RoundRobin(), SLO(1)))
    again, same = pickle.loads(pickle.dumps((report, system)))
    assert same == system and same.servers[0].name == "a"
    assert again.attainment(SLO(2)) == report.attainment(SLO(2))
    assert json.loads(json.dumps(again.to_dict()))["latency"]["p99"]["mean"] > 1
    assert report.to_frame().loc["utilization"].index.tolist() == ["a", 1]
