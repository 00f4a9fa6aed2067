"""Slots a second, against peers and as the problem grows."""

from functools import partial
from unittest import mock

import numpy as np
import pytest

import qcore
from bench.kernels import KERNELS, load
from qcore import Exponential, Poisson, routing
from qcore._stats.seeds import generator_state
from qcore.routing._simulation import lanes

EVEN = routing.ConstantSplit([0.5, 0.5])
LAWS = {"poisson": Poisson, "exponential": Exponential}
POLICIES = {
    "random split": routing.RandomSplit([0.5, 0.5]),
    "shortest queue": routing.ShortestQueue(),
    "water-filling": routing.WaterFilling([1, 2], [0, 1]),
}
SLOTS = "Routing: slots"


def system(law="poisson", servers=2):
    return routing.System(LAWS[law](2 * servers), [LAWS[law](3)] * servers, 0.1)


def agrees(drop_rate, truth, slots):
    """A peer's standard error is under 3 over the root of its slots."""
    return abs(drop_rate - truth) < 4 * 3 / slots**0.5


def simulate(timed, table, case, contender, model, policy, slots, **options):
    def run():
        return routing.simulate(model, policy, slots=slots, rng=1, **options)

    return timed(table, case, contender, run, count=slots, unit="slot", rounds=20).drop_rate


def on_kernel(contender, model, policy, slots):
    def run():
        with mock.patch.object(lanes, "slot_kernel", load("routing.slots", contender)):
            return routing.simulate(model, policy, slots=slots, rng=1).drop_rate.mean

    return run, slots


def generator_alone(words):
    """The limit: making the random words that a slot uses, and nothing else."""
    draws, state, out = load("common.draws", "qcore"), generator_state(1), np.empty(4096, np.uint64)
    return lambda: [draws.words(state, out) for _ in range(3000)], 3000 * len(out) / words


def race(raced, case, contenders, truth, rounds):
    answers = raced(SLOTS, case, contenders, unit="slot", rounds=rounds)
    for name, (_, slots) in contenders.items():
        assert name == "the generator alone" or agrees(answers[name], truth, slots), name


@pytest.mark.parametrize(("law", "words"), [("poisson", 1.56), ("exponential", 3.06)])
def test_constant_split(raced, law, words):
    pytest.importorskip("numba")
    from bench import tuned_peers, yardsticks

    contenders = {
        name: on_kernel(name, system(law), EVEN, 3e6 if "baseline" in name else 1e7)
        for name in KERNELS
    }
    contenders["the generator alone"] = generator_alone(words)
    contenders["Numba, plain"] = partial(getattr(yardsticks, f"plain_{law}"), 300_000), 300_000
    tuned = yardsticks.tuned_poisson if law == "poisson" else tuned_peers.tuned_exponential
    contenders["Numba, tuned"] = partial(tuned, 4 * 10**6), 4 * 10**6
    truth = routing.exact(system(law), EVEN).drop_rate.mean
    race(raced, f"constant split, {law}", contenders, truth, rounds=15)


@pytest.mark.parametrize("name", POLICIES)
def test_other_policies(raced, name):
    pytest.importorskip("numba")
    from bench.routing.peers import tuned, with_numba

    contenders = {
        kernel: on_kernel(kernel, system(), POLICIES[name], 1e7) for kernel in KERNELS[:2]
    }
    contenders["qcore, a constant split"] = on_kernel("qcore", system(), EVEN, 1e7)
    contenders["Numba, plain"] = partial(with_numba, name, 300_000), 300_000
    contenders["Numba, tuned"] = partial(tuned, name, 2, 3 * 10**6), 3 * 10**6
    answers = raced(SLOTS, f"{name}, poisson", contenders, unit="slot", rounds=8)
    assert agrees(answers["Numba, plain"], answers["qcore"], 300_000)
    assert agrees(answers["Numba, tuned"], answers["qcore"], 3 * 10**6)


def two_choices(backlog, work, u):
    first, second = np.argsort(u)[:2]
    chosen = np.where(backlog[first] <= backlog[second], first, second)
    return work * (np.arange(len(backlog)) == chosen)


def test_a_rule(raced):
    """Tracing counts in qcore's time, and compiling does not count in Numba's."""
    pytest.importorskip("numba")
    from bench.routing.peers import plain_two_choices, tuned

    contenders = {
        "qcore": on_kernel("qcore", system(servers=4), routing.Rule(two_choices), 4e6),
        "Numba, plain": (partial(plain_two_choices, 300_000), 300_000),
        "Numba, tuned": (partial(tuned, "two choices", 4, 3 * 10**6), 3 * 10**6),
    }
    answers = raced(SLOTS, "two choices as a Rule, 4 servers", contenders, unit="slot", rounds=6)
    assert answers["Numba, plain"] == pytest.approx(answers["qcore"], rel=0.02)
    assert answers["Numba, tuned"] == pytest.approx(answers["qcore"], rel=0.007)


@pytest.mark.filterwarnings("ignore:.*too few")
@pytest.mark.parametrize("servers", [20, 200, 1000])
def test_water_filling_on_many_servers(raced, servers):
    pytest.importorskip("numba")
    from bench.routing.peers import tuned

    model = routing.System(Exponential(2 * servers), [Poisson(3)] * servers, 0.1)
    policy, slots = routing.WaterFilling(np.linspace(1, 2, servers), 0), 5 * 10**7 // servers
    run, _ = on_kernel("qcore", model, policy, slots)
    contenders = {
        "qcore": (run, slots * servers),
        "Numba, tuned": (partial(tuned, "water-filling on many", servers, slots), slots * servers),
    }
    table, case = "Routing: water-filling on many servers", f"{servers:,} servers"
    answers = raced(table, case, contenders, unit="server and slot", rounds=4)
    assert answers["Numba, tuned"] == pytest.approx(answers["qcore"], rel=15 / slots**0.5)


@pytest.mark.parametrize("law", LAWS)
def test_array_libraries(raced, installed, law):
    pytest.importorskip("numba")
    from bench.routing import peers as routing_peers

    contenders = {"qcore": on_kernel("qcore", system(law), EVEN, 3e7)}
    if installed("jax"):
        contenders["JAX"] = partial(routing_peers.with_jax, law, 2**21), 2**21
    contenders["NumPy"] = partial(routing_peers.with_numpy, law, 2**22), 2**22
    truth = routing.exact(system(law), EVEN).drop_rate.mean
    race(raced, f"constant split, {law}, in batches", contenders, truth, rounds=6)


@pytest.mark.filterwarnings("ignore:.*too few")
@pytest.mark.parametrize("servers", [2, 20, 200, 1000])
@pytest.mark.parametrize("name", ["constant split", "shortest queue", "water-filling"])
def test_growth_in_servers(timed, name, servers):
    policy = {
        "constant split": routing.ConstantSplit(np.full(servers, 1 / servers)),
        "shortest queue": routing.ShortestQueue(),
        "water-filling": routing.WaterFilling(np.linspace(1, 2, servers), 0),
    }[name]
    service = [Poisson(3 + server / 1000) for server in range(servers)]
    model, slots = routing.System(Exponential(2 * servers), service, 0.1), 4e7 // servers

    def run():
        return routing.simulate(model, policy, slots=slots, rng=1)

    options = {"count": slots * servers, "unit": "server and slot", "rounds": 4}
    report = timed("Routing: growth in servers", name, f"{servers:,} servers", run, **options)
    total = report.drop_rate.mean + report.throughput.mean.sum()
    assert total == pytest.approx(2 * servers, rel=0.01)


@pytest.mark.parametrize("workers", [1, 2])
def test_threads(timed, workers):
    contender = "qcore" if workers == 1 else f"qcore, {workers} threads"
    found = simulate(
        timed, "Routing: threads", "poisson", contender, system(), EVEN, 1e8, workers=workers
    )
    assert abs(found.mean - 0.5433338441) < 4 * found.stderr


def test_one_small_call(timed):
    model = system()

    def run():
        return [
            routing.simulate(model, EVEN, slots=1e4, rng=seed).drop_rate.mean for seed in range(50)
        ]

    found = timed(
        "Routing: the fixed cost of a call",
        "simulate, 10,000 slots",
        "qcore",
        run,
        count=50,
        rounds=200,
    )
    assert agrees(np.mean(found), 0.5433338441, 5e5)


def test_a_trace(timed):
    values = np.random.default_rng(1).negative_binomial(0.2, 0.07, 3600)
    model = routing.System(qcore.Trace(values), [2, 4, 8], [0.002, 0.01, 0.03])
    policy = routing.ConstantSplit([0.3, 0.3, 0.4])
    found = simulate(timed, SLOTS, "synthetic trace, 3 servers", "qcore", model, policy, 3e7)
    assert abs(found.mean - routing.exact(model, policy).drop_rate.mean) < 4 * found.stderr
