"""Sizing, headroom, weights and comparisons, against closed forms."""

import math

import numpy as np
import pytest
from scipy import stats

from qcore import Exponential, Requests, serving
from qcore.serving import SLO, CentralQueue, LeastConnections, Random, RoundRobin, Server, System
from qcore.serving._planning.bursts import jackknife_bound


def service_level(servers, load, within):
    """Erlang C, for a mean service of 1."""
    blocking = stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)
    waits = blocking / (1 - load / servers * (1 - blocking))
    return 1 - waits * math.exp((load - servers) * within)


@pytest.mark.parametrize(("load", "quantile"), [(0.3, 0.9), (9, 0.8), (30, 0.95)])
def test_size_finds_erlangs_staffing(load, quantile):
    needed = next(n for n in range(int(load) + 1, 99) if service_level(n, load, 0.2) >= quantile)
    system, slo = System(load, [Server()] * 3, Exponential(1)), SLO(wait=0.2, quantile=quantile)
    best = serving.size(system, CentralQueue(), slo, spare=2, rng=1)
    assert best.success and best.x == needed + 2 == len(best.system.servers)
    assert abs(best.fun - service_level(needed, load, 0.2)) < 4 * best.estimate.stderr
    assert best.report.attainment(slo).mean > best.fun
    assert best.misses["crowding"] == pytest.approx(1 - best.fun)


def test_fewer_than_the_load_do_where_requests_may_be_refused():
    system = System(20, Server(queue=0), Exponential(1))
    served = [1 - stats.poisson.pmf(n, 20) / stats.poisson.cdf(n, 20) for n in range(20)]
    best = serving.size(system, LeastConnections(), SLO(wait=0, quantile=0.5), rng=1)
    assert best.x == np.searchsorted(served, 0.5) == 11


def test_size_keeps_the_other_servers_and_spreads_the_outages():
    servers = [Server(3, name="big"), *[Server(name=name) for name in "abcd"]]
    zones = [serving.Outage(group, 200, 0.01) for group in ([0, 1, 2], [3, 4])]
    system = System(9, servers, Exponential(1), outages=zones, retries=2)
    best = serving.size(system, RoundRobin([3, 1, 1, 1, 1]), SLO(6, 0.95), requests=4e5, rng=1)
    assert best.system.servers[0].name == "big" and len(best.system.servers) == best.x + 1
    assert best.policy.weights.tolist() == [3] + [1] * best.x
    first, second = (len(outage.servers) for outage in best.system.outages)
    assert first + second == best.x + 1 and abs(first - 1 - second) <= 1
    assert sorted(filter(None, (s.name for s in best.system.servers))) == [
        "a",
        "b",
        "big",
        "c",
        "d",
    ]


@pytest.mark.parametrize(
    ("system", "reason"),
    [
        (System(5, Server(), Exponential(3)), "the work alone takes too long"),
        (System(5, Server(), 2, timeout=1), "more than the timeout"),
        (System(5, Server(mtbf=30), Exponential(1)), "crashes lose too much"),
        (System(Requests(np.arange(50.0)), Server(), 0.1), "use a longer log"),
    ],
)
@pytest.mark.parametrize("search", [serving.size, serving.headroom])
def test_an_objective_out_of_reach_says_why(search, system, reason):
    result = search(system, RoundRobin(), SLO(10), rng=1)
    assert not result.success and result.x is None and reason in result.message
    assert result.nit < 16


def test_a_log_needs_fewer_servers_than_traffic_like_it():
    rng = np.random.default_rng(3)
    burst = 500 + rng.uniform(0, 2, 42)
    log = Requests(np.append(rng.uniform(0, 4000, 4000), burst))
    fixed = serving.size(System(log, Server(), 0.5), CentralQueue(), SLO(1), traffic="fixed")

    def attainment(servers):
        frame = serving.replay(System(log, [Server()] * servers, 0.5), CentralQueue())
        return (frame.latency <= 1).mean()

    assert attainment(fixed.x - 1) < 0.99 <= attainment(fixed.x) == fixed.fun
    assert fixed.confident
    assert serving.size(System(log, Server(), 0.5), CentralQueue(), SLO(1)).x > fixed.x


def test_the_jackknife_of_a_pool_is_students_bound_where_the_need_is_a_mean():
    needs, rungs = 20 + np.tile([-4.0, 4.0], 8), list(range(15, 26))
    means = np.append(needs.mean(), (needs.sum() - needs) / 15)
    shares = (0.1 + 0.01 * (means - np.array(rungs)[:, None])) ** 2
    bound = stats.t.ppf(0.95, 15, needs.mean(), stats.sem(needs))
    assert jackknife_bound(rungs, shares, 0.01, 0.95) == pytest.approx(bound)


def test_a_log_with_many_bursts_bears_out_the_confidence():
    rng = np.random.default_rng(1)
    log = Requests(rng.uniform(0, 2000, 400).repeat(10), rng.exponential(1, 4000))
    best = serving.size(System(log, Server()), CentralQueue(), SLO(wait=2, quantile=0.9))
    assert best.confident and best.message.endswith("at 95% confidence")


@pytest.mark.parametrize("rate", [0.1, 2])
def test_headroom_of_one_server(rate):
    """In M/M/1 the latency is exponential with the rate 1 - arrivals."""
    limit = (1 + math.log(0.1) / 5) / rate
    system = System(rate, Server(), Exponential(1))
    found = serving.headroom(system, RoundRobin(), SLO(5, 0.9), requests=3e5, rng=1)
    assert 0.96 * limit < found.x < 1.005 * limit
    assert found.system.growth == found.x


def test_optimize_finds_the_best_random_split():
    def attainment(fast):
        rest = 1 - fast
        return 1 - fast * np.exp(-3 * (4 - 3 * fast)) - rest * np.exp(-3 * (1 - 1.5 * rest))

    system = System(3, [Server(4), Server(), Server()], Exponential(1))
    best = serving.optimize(system, Random, SLO(3, 0.95), requests=4e5, rng=1)
    assert best.success and best.x.dtype.kind == "i" and best.x[1] == best.x[2]
    assert best.policy == Random(best.x)
    found, most = attainment(best.x[0] / best.x.sum()), attainment(np.linspace(0.5, 1, 501)).max()
    assert most - found < 0.05 * (most - attainment(4 / 6))
    assert abs(best.gain.mean - (found - attainment(4 / 6))) < 4 * best.gain.stderr


def test_optimize_keeps_a_good_start_and_can_be_stopped():
    def stop(result):
        raise StopIteration

    equal = System(1, [Server()] * 2, Exponential(1))
    kept = serving.optimize(equal, LeastConnections(rule="haproxy"), SLO(9), requests=1e5, rng=1)
    assert kept.policy == LeastConnections([1, 1], "haproxy") and kept.gain.mean == 0
    unequal = System(1, [Server(), Server(3)], Exponential(1))
    stopped = serving.optimize(unequal, RoundRobin, SLO(9), requests=1e5, callback=stop, rng=1)
    assert not stopped.success and stopped.nit == 1


def test_compare_pairs_its_runs():
    system, slo = System(1.6, [Server()] * 2, Exponential(1)), SLO(wait=2, quantile=0.8)
    policies = {"central": CentralQueue(), "least work": serving.LeastWork(), "random": Random()}
    table = serving.compare(system, policies, slo, requests=4e5, rng=1)
    assert table.loc["least work", "latency_mean"] == pytest.approx(table.latency_mean["central"])
    assert table.difference_stderr["least work"] < 0.1 * table.attainment_stderr["least work"]
    truth = 1 - 0.8 * math.exp(-0.4) - service_level(2, 1.6, 2)
    assert abs(table.difference["random"] - truth) < 4 * table.difference_stderr["random"]


def test_compare_names_a_list_and_keeps_an_overloaded_row():
    system = System(3, [Server(4), Server()], Exponential(1))
    with pytest.warns(UserWarning, match="RoundRobin 1: the pool is overloaded"):
        policies = [RoundRobin(), RoundRobin([1, 1]), LeastConnections()]
        table = serving.compare(system, policies, baseline="LeastConnections", requests=1e5, rng=1)
    assert table.index.tolist() == ["RoundRobin 0", "RoundRobin 1", "LeastConnections"]
    assert table.difference.tolist()[1:] == [math.inf, 0] and not table.isna().any().any()


def test_a_search_resumes_from_its_checkpoint(tmp_path):
    def search(**options):
        system = System(3, Server(), Exponential(1))
        return serving.size(system, RoundRobin(), SLO(6), requests=2e5, rng=1, **options).to_dict()

    assert (
        search()
        == search(checkpoint=tmp_path / "a")
        == search(checkpoint=tmp_path / "a", workers=2)
    )
