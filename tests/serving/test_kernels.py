"""The kernels against a plain simulator, request by request, on systems that mix every feature."""

import math

import numpy as np
import pytest
from scipy import stats

from qcore import Exponential, Requests, serving
from qcore._kernels.serving import recursion as kernel
from qcore.serving._simulation import recursion, tally
from tests.serving.reference import Simulator

POLICIES = {
    "central": lambda rng, w: serving.CentralQueue(rng.choice([math.inf, 0, 3])),
    "round robin": lambda rng, w: serving.RoundRobin(w),
    "random": lambda rng, w: serving.Random(w),
    "nginx": lambda rng, w: serving.LeastConnections(w),
    "haproxy": lambda rng, w: serving.LeastConnections(w, "haproxy"),
    "two choices": lambda rng, w: serving.TwoChoices(w),
    "least request": lambda rng, w: serving.LeastRequest(w),
    "least work": lambda rng, w: serving.LeastWork(),
    "rule": lambda rng, w: serving.Rule(
        lambda s, work, u: (s.work_left + work) / s.speed + s.requests * u
    ),
}


def random_case(name, seed, sprints=False):
    """Every third has its times on a grid, where many events fall at one instant.

    With `sprints`, it is one of the pools that csrc/serving/sprint.pxi takes.
    """
    rng = np.random.default_rng([seed, list(POLICIES).index(name)])
    central, on_grid = name == "central", seed % 3 == 0

    def maybe(value, otherwise, chance=0.5):
        return value if rng.random() < chance else otherwise

    size = int(rng.choice([1, 3, 8, 9, 20] if sprints else [1, 2, 3, 5, 8, 12, 40, 70]))
    equal, shares = rng.random() < 0.3, not (central or on_grid or sprints) and rng.random() < 0.5
    servers = [
        serving.Server(
            speed=1 if equal else rng.choice([0.5, 1, 2, 4]),
            concurrency=maybe(1, int(rng.integers(2, 6))),
            queue=math.inf if central else maybe(math.inf, int(rng.integers(4))),
            sharing=shares and rng.random() < 0.7,
            mtbf=maybe(math.inf, rng.uniform(3, 30) * (1 + 9 * sprints)),
            repair=maybe(maybe(0, 1.3), Exponential(2)),
        )
        for _ in range(size)
    ]
    capacity = sum(server.speed * server.concurrency for server in servers)
    times = np.cumsum(rng.exponential(1 / capacity / rng.uniform(0.5, 1.2), 200 + 6 * size))
    work = rng.lognormal(-0.3, 0.8, len(times))
    if on_grid:
        times, work = np.round(4 * times) / 4, np.round(2 * work) / 2
    groups = [rng.choice(size, rng.integers(size) + 1) for _ in range(rng.integers(3))]
    # The kernel's work left omits requests that will run out of patience; a queue can't know that.
    patient = sprints or name in ("least work", "rule")
    system = serving.System(
        Requests(times, work),
        servers,
        patience=maybe(math.inf, maybe(rng.choice([0, 0.5, 2]), Exponential(2)), 0.5 + patient),
        timeout=maybe(math.inf, rng.choice([1, 2, 4])),
        retries=int(rng.integers(4)),
        backoff=maybe(0, 0.25),
        detect=0 if central else maybe(0, 0.7),
        outages=[serving.Outage(g, rng.uniform(5, 40), stats.uniform(0, 3)) for g in groups],
    )
    weights = maybe(None, [1, *rng.integers(0, maybe(4, 50), size - 1)])
    return system, POLICIES[name](rng, weights)


def outcomes_as_in_the_plain_simulator(system, policy, seed):
    found = serving.replay(system, policy, rng=seed)
    start, end, latency, server, attempts, outcome = zip(
        *Simulator(system, policy, seed).play(), strict=True
    )
    assert found.outcome.tolist() == list(outcome), seed
    assert found.server.tolist() == list(server), seed
    assert found.attempts.tolist() == list(attempts), seed
    times = found[["start", "end", "latency"]].to_numpy().T
    np.testing.assert_allclose(times, [start, end, latency], 1e-9, 1e-9, err_msg=f"{seed}")
    return set(outcome)


@pytest.mark.parametrize("name", POLICIES)
def test_each_request_ends_as_in_the_plain_simulator(name):
    seen = set()
    for seed in range(15):
        seen |= outcomes_as_in_the_plain_simulator(*random_case(name, seed), seed)
    assert len(seen) == 5 - (name in ("least work", "rule"))


@pytest.mark.parametrize("name", ["round robin", "nginx"])
def test_sprints_change_no_request(name):
    for seed in range(15, 35):
        outcomes_as_in_the_plain_simulator(*random_case(name, seed, sprints=True), seed)


@pytest.mark.parametrize("weights", [[10, 30, 7, 21, 35], [2**20, 2**20 - 1, 2**20 - 2, 2**19, 3]])
def test_sprints_tell_equal_ratios_from_close_ones(weights):
    """In floats, 3 * (1 / 10) is not 9 * (1 / 30)."""
    rng = np.random.default_rng(1)
    requests = Requests(np.cumsum(rng.exponential(1 / 25, 3000)), rng.exponential(1, 3000))
    system = serving.System(requests, [serving.Server(concurrency=16)] * 5)
    outcomes_as_in_the_plain_simulator(system, serving.LeastConnections(weights), 1)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", POLICIES)
def test_a_report_accounts_for_every_request(name):
    for seed in range(4):
        system, policy = random_case(name, seed)
        report = serving.simulate(system, policy, requests=1, rng=seed)
        outcomes = ["served", "refused", "crashed", "abandoned", "timed_out"]
        counts = np.array([getattr(report, outcome).mean for outcome in outcomes]) * report.requests
        assert report.requests in (len(system.arrivals), 8 * len(system.arrivals))
        assert counts.round().sum() == report.requests
        assert report.lost.mean == pytest.approx(1 - report.served.mean)
        assert report.latency._histogram["count"].sum() == pytest.approx(counts[0])


@pytest.mark.parametrize("sharing", [False, True])
def test_a_fixed_report_is_that_of_the_plain_simulator(sharing):
    rng = np.random.default_rng(1)
    log = Requests(np.cumsum(rng.exponential(0.3, 2000)), rng.integers(1, 20, 2000) / 10)
    servers = [serving.Server(speed, 2, 1, sharing) for speed in (1, 2)]
    system, policy = serving.System(log, servers), serving.LeastConnections()
    report = serving.simulate(system, policy, traffic="fixed")
    plain = Simulator(system, policy, 0)
    _, end, latency, *_ = map(np.array, zip(*plain.play(), strict=True))
    latency = latency[~np.isnan(latency)]
    assert report.latency.mean.mean == pytest.approx(latency.mean())
    assert report.latency.mean.stderr == 0
    for q in 0.5, 0.99:
        exact = np.quantile(latency, q, method="inverted_cdf")
        assert report.latency.quantile(q).mean == pytest.approx(exact, rel=1e-3)
    busy = [machine.busy / 2 / end.max() for machine in plain.machines]
    assert report.utilization.mean == pytest.approx(busy)


@pytest.mark.parametrize("speeds", [[1, 1, 1], [1, 3, 2, 3]])
def test_the_recursion_is_the_event_kernel_in_lanes(speeds):
    rng, lanes = np.random.default_rng(2), recursion.LANES
    servers = [serving.Server(speed, 2) for speed in speeds]
    gaps = rng.integers(0, 3, (300, lanes)) / 2 / sum(speeds)
    gaps[0], work = 0, rng.integers(0, 8, (300, lanes)) / 4
    system = serving.System(1, servers, Exponential(1))
    setup = recursion.setup_of(system, tally.grid_of(system))
    state = {"clock": np.zeros(lanes), "free": np.zeros((2 * len(speeds), lanes))}
    counts = tally.empty(setup.grid, 1, len(speeds))
    kernel.advance(setup, state, counts, gaps.ravel(), work.ravel(), 1)
    waits, busy = [], np.zeros(len(speeds))
    for lane in range(lanes):
        log = Requests(np.cumsum(gaps[:, lane]), work[:, lane])
        frame = serving.replay(serving.System(log, servers), serving.CentralQueue())
        waits += (frame.start - frame.arrival).tolist()
        np.add.at(busy, frame.server, frame.end - frame.start)
    cells = np.clip(((np.array(waits).view(np.int64) - 1) >> 42) - setup.grid.base, 1, None)
    expected = np.bincount(cells * (np.array(waits) > 0), minlength=2**16)
    assert (counts["cells"][tally.WAIT] == expected).all()
    assert counts["busy"][1] == pytest.approx(busy)


def test_every_instruction_set_gives_the_same_bits(on_every_kernel):
    code = """if True:
        from qcore import Exponential, serving
        servers = [serving.Server(speed) for speed in (4, 4, 2, 2, 1, 1, 1, 1, 1, 3)]
        system = serving.System(12, servers, Exponential(1))
        for policy in serving.CentralQueue(), serving.LeastConnections(), serving.RoundRobin():
            print(serving.simulate(system, policy, requests=2e5, rng=1).to_dict())
    """
    assert len(set(on_every_kernel(code))) == 1
