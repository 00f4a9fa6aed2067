"""One queue, Erlang's C formula and staffing."""

import math
import pickle
from decimal import Decimal, localcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import qcore
from qcore import productform as pf
from qcore import serving
from tests.productform.models import FIELDS, assert_agrees

inf = math.inf
QUEUES = {
    "M/M/c": pf.Queue(3, 2.4),
    "room": pf.Queue(4, 50, 10, capacity=6),
    "loss": pf.Queue(3, 2, capacity=3),
    "Engset": pf.Queue(2, 0.7, sources=5, capacity=2),
    "repairman": pf.Queue(2, 0.2, sources=12),
    "Erlang A": pf.Queue(14, 10 / 3, 1 / 3, patience=5),
    "overload": pf.Queue(5, 12, patience=9),
    "everything": pf.Queue(2, 0.5, 0.8, capacity=7, sources=9, patience=1.5),
    "no line": pf.Queue(inf, 4),
}


def brute_force(queue, t):
    """The balance equations, and the wait as the time for a tagged job to reach a server."""
    jobs = np.arange(int(min(queue.capacity, queue.sources, 200)) + 1)
    offered = queue.arrival_rate * (queue.sources - jobs if queue.sources < inf else 1 + 0 * jobs)
    busy = np.minimum(jobs, queue.servers)
    deaths = busy * queue.service_rate + (jobs - busy) / queue.patience
    rates = np.diag(offered[:-1], 1) + np.diag(deaths[1:], -1)
    law = linalg.null_space((rates - np.diag(rates.sum(axis=1))).T)[:, 0]
    law /= law.sum()
    seen = law * offered / (law @ offered)
    # Place n holds a job with n ahead of it. Those below `servers` are in service, for good.
    waiting = jobs >= queue.servers
    moves = np.diag((deaths * waiting)[1:], -1) - np.diag((deaths + 1 / queue.patience) * waiting)
    admitted = seen * (jobs < queue.capacity)
    level = admitted @ linalg.expm(moves * t) @ ~waiting
    stay = np.linalg.inv(-moves[np.ix_(waiting, waiting)])
    late = stay @ moves[np.ix_(waiting, ~waiting)].sum(axis=1)
    served = admitted[~waiting].sum() + admitted[waiting] @ late
    wait = admitted[waiting] @ stay @ late / served
    blocking = 1 - admitted.sum()
    return [
        law @ jobs,
        blocking,
        law @ busy * queue.service_rate,
        1 - blocking - served,
        wait,
        level,
    ]


def figures(report, t):
    first = [report.occupancy, report.blocking, report.throughput, report.abandonment]
    return [*(found[0] for found in first), report.wait.mean, report.service_level(t)]


@pytest.mark.parametrize("queue", QUEUES.values(), ids=QUEUES)
def test_exact_against_brute_force(queue):
    report = pf.exact(queue, frequencies=True, covariance=True)
    for t in 0, 0.3, 4:
        found = [figure.mean for figure in figures(report, t)]
        assert_allclose(found, brute_force(queue, t), rtol=1e-8, atol=1e-11)
    law, jobs = report.frequencies.mean, report.states[:, 0]
    assert [law.sum(), law @ jobs] == pytest.approx([1, found[0]])
    assert report.covariance.mean[0, 0] == pytest.approx(law @ (jobs - found[0]) ** 2)
    assert law[0] == pytest.approx(math.exp(-report.log_normalizer))
    assert report.response_time.mean[0] == pytest.approx(found[4] + 1 / queue.service_rate)
    if (p99 := report.wait.quantile(0.99).mean) > 0:
        assert report.wait.within(p99).mean == pytest.approx(0.99)


@pytest.mark.parametrize("queue", QUEUES.values(), ids=QUEUES)
def test_simulate_agrees_with_exact(queue):
    truth = pf.exact(queue, frequencies=True, covariance=True)
    report = pf.simulate(queue, time=3e4, frequencies=True, covariance=True, rng=1)
    report = pickle.loads(pickle.dumps(report))
    assert_agrees(report, truth, (*FIELDS, "abandonment", "covariance"))
    assert_agrees(report, truth, ["frequencies"], errors=5.5)
    for ask in (
        lambda r: r.wait.mean,
        lambda r: r.wait.quantile(0.95),
        *(lambda r, t=t: r.service_level(t) for t in (0, 0.1, 3, inf)),
    ):
        found, value = ask(report), ask(truth).mean
        assert abs(found.mean - value) <= 4.5 * found.stderr + 1e-12 <= 0.3 * value + 2e-3
    assert report.to_frame()["mean"]["wait_mean"].item() == report.wait.mean.mean
    assert set(report.to_dict()["wait"]) == {"mean", "p50", "p90", "p99"}


@pytest.mark.parametrize("name", ["M/M/c", "room", "Erlang A", "overload"])
def test_serving_agrees_request_by_request(name):
    queue = QUEUES[name]
    patience = qcore.Exponential(queue.patience) if queue.patience < inf else inf
    servers = [serving.Server(queue.service_rate)] * queue.servers
    system = serving.System(queue.arrival_rate, servers, qcore.Exponential(1), patience=patience)
    policy = serving.CentralQueue(limit=queue.capacity - queue.servers)
    theirs, ours = serving.simulate(system, policy, requests=1e6, rng=1), pf.exact(queue)
    for found, truth in (
        (theirs.refused, ours.blocking[0]),
        (theirs.abandoned, ours.abandonment[0]),
        (theirs.latency.mean, ours.response_time[0]),
        (theirs.wait.mean, ours.wait.mean),
        (theirs.wait.quantile(0.99), ours.wait.quantile(0.99)),
    ):
        assert abs(found.mean - truth.mean) <= 4.5 * found.stderr <= 0.2 * truth.mean + 1e-4


def test_a_wait_that_was_never_seen_keeps_an_error_bar():
    queue = pf.Queue(12, 2, capacity=14, patience=1)
    report = pf.simulate(queue, time=100, rng=1)
    for found, value in zip(figures(report, 0), figures(pf.exact(queue), 0), strict=True):
        assert 0 < abs(found.mean - value.mean) < 3 * found.stderr


@pytest.mark.parametrize("patience", [inf, 0.5, 30])
def test_100_000_servers_keep_their_digits(patience):
    servers, load = 100_000, 99_900
    with localcontext(prec=50):
        below = above = weight = Decimal(1)
        for n in range(servers, servers - 6000, -1):
            weight *= Decimal(n) / load
            below += weight
        weight, line = Decimal(1), 0
        for j in range(1, 45_000):
            weight *= load / (servers + j / Decimal(patience))
            above, line = above + weight, line + j * weight
        waits, line = (float(part / (below + above - 1)) for part in (above, line))
    report = pf.exact(pf.Queue(servers, load, patience=patience))
    assert 1 - report.service_level(0).mean == pytest.approx(waits, rel=1e-12)
    assert report.abandonment.mean[0] == pytest.approx(line / patience / load, rel=1e-12)
    if patience == inf:
        assert pf.erlang_c(servers, load) == pytest.approx(waits, rel=1e-12)


def test_erlang_c():
    assert pf.erlang_c(1, 0.3) == pytest.approx(0.3)
    assert_allclose(pf.erlang_c([[2], [0]], [0, 1, 2, 3]), [[0, 1 / 3, 1, 1], [1] * 4])


@pytest.mark.parametrize("patience", [inf, 0.01, 2, 400])
@pytest.mark.parametrize(("within", "share"), [(0, 0.5), (0.1, 0.8), (3, 0.999), (20, 0.3)])
def test_staffing_is_the_fewest_that_do(patience, within, share):
    rates = [1e-3, 0.7, 3, 41.5, 9, 2000]

    def level(servers, rate):
        if servers == 0 or (patience == inf and servers * 2 <= rate):
            return 0
        return pf.exact(pf.Queue(servers, rate, 2, patience=patience)).service_level(within).mean

    found = pf.staffing(rates, 2, within=within, share=share, patience=patience)
    for servers, rate in zip(found.tolist(), rates, strict=True):
        assert level(servers - 1, rate) < share <= level(servers, rate) + 1e-12


def test_staffing_keeps_the_form_of_its_input():
    assert pf.staffing(100 / 30, 1 / 3, within=1 / 3) == 14  # as pyworkforce has it
    day = pd.Series([0, 100, 50], ["8:00", "8:30", "9:00"]) / 1800
    found = pf.staffing(day, 1 / 180, within="20s")
    assert found.to_dict() == {"8:00": 0, "8:30": 14, "9:00": 8}
    trace = qcore.Trace([0, 100, 50], slot="30min")
    assert pf.staffing(trace, 1 / 180, within=20).tolist() == [0, 14, 8]
    assert pf.staffing(day.to_frame("Mon"), 1 / 180, within=20)["Mon"].equals(found)
    assert pf.staffing([[1], [2]], 1, within=[0, 9]).shape == (2, 2)


@pytest.mark.parametrize("name", ["M/M/c", "room", "repairman", "overload", "everything"])
def test_tuning(name):
    queue = QUEUES[name]
    scale = 1 / queue.service_rate

    def cost(seen, rates):
        return np.sum(seen.occupancy + 5 * seen.blocking + 2 * scale * rates)

    def true_cost(rate):
        report = pf.exact(queue.with_rates(rate))
        return (report.occupancy.mean + 5 * report.blocking.mean)[0] + 2 * scale * rate

    bounds = 0.85 / scale, 9 / scale
    best_rate = optimize.minimize_scalar(true_cost, bounds=bounds).x
    best = pf.optimize(queue, pf.Objective(cost), time=3e4 * scale, bounds=bounds, rng=1)
    assert best.x[0] == pytest.approx(best_rate, 0.05)
    target = pf.Target(pf.exact(queue.with_rates(1.4 / scale)).occupancy.mean)
    best = pf.optimize(queue, target, time=3e4 * scale, rng=1)
    assert best.success
    assert best.x[0] == pytest.approx(1.4 / scale, 0.03)
    tuner = pf.Tuner(queue, target)
    for _ in range(40):
        tuner.update(pf.exact(queue.with_rates(tuner.rates)).occupancy, tuner.period)
    assert tuner.rates[0] == pytest.approx(1.4 / scale, 0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pf.Queue(2, 2), "unstable"),
        (lambda: pf.Queue(2, 1).with_rates(0.4), "unstable"),
        (lambda: pf.Queue(0, 1), "servers must be"),
        (lambda: pf.Queue(3, 1, capacity=2), "capacity counts the jobs in service"),
        (lambda: pf.Queue(3, 1, sources=2.5), "sources must be a whole number"),
        (lambda: pf.Queue(3, 1, patience=0), "patience must be positive"),
        (lambda: pf.exact(pf.Queue(1, 1, capacity=1e9)), "spreads over more than"),
        (lambda: pf.exact(pf.ErlangLoss(1, 1)).service_level(1), "report of a Queue"),
        (lambda: pf.staffing(1, 1, within=1, share=1), "no staffing reaches share=1"),
        (lambda: pf.staffing(1, 1, within=1, share=80), "must be below 1, as 0.8 is"),
        (lambda: pf.staffing([1, np.nan], 1, within=1), r"arrival_rate\[1\] is nan"),
        (lambda: pf.staffing([1, 2], [1, 2, 3], within=1), "do not broadcast"),
        (lambda: pf.staffing(1, 1, within=-1), "within must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
