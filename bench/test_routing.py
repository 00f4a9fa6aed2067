"""Slots a second, against peers and as the problem grows."""

import numpy as np
import pytest

import qcore
from bench.kernels import KERNELS, load
from qcore import Exponential, Poisson, routing
from qcore._seeds import generator_state
from qcore.routing import _lanes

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


@pytest.mark.parametrize(
    ("law", "contender"),
    [
        (law, contender)
        for law in LAWS
        for contender in (*KERNELS[::-1], "Numba, plain", "Numba, tuned", "JAX", "NumPy")
        if (law, contender) != ("exponential", "Numba, tuned")  # which draws from tables
    ],
)
def test_constant_split(timed, monkeypatch, law, contender):
    case, truth = f"constant split, {law}", routing.exact(system(law), EVEN).drop_rate.mean
    if contender in KERNELS:
        monkeypatch.setattr(_lanes, "kernel", load("routing", contender))
        found = simulate(timed, SLOTS, case, contender, system(law), EVEN, 3e7)
        assert abs(found.mean - truth) < 4 * found.stderr
        return
    pytest.importorskip("numba")
    from bench import routing_peers as peers
    from bench import yardsticks

    if contender == "JAX":
        pytest.importorskip("jax")
    run, slots = {
        "Numba, plain": (getattr(yardsticks, f"plain_{law}"), 2**20),
        "Numba, tuned": (yardsticks.tuned_poisson, 2**23),
        "JAX": (lambda slots: peers.with_jax(law, slots), 2**22),
        "NumPy": (lambda slots: peers.with_numpy(law, slots), 2**23),
    }[contender]
    options = {"count": slots, "unit": "slot", "rounds": 9 if "Numba" in contender else 2}
    warm = None if contender == "NumPy" else lambda: run(slots)
    assert agrees(
        timed(SLOTS, case, contender, lambda: run(slots), warm=warm, **options), truth, slots
    )


@pytest.mark.parametrize(("law", "words"), [("poisson", 0.81), ("exponential", 3.06)])
def test_generator_alone(timed, law, words):
    """The limit: making the random words that a slot uses, and nothing else."""
    draws, state, out = load("draws", "qcore"), generator_state(1), np.empty(4096, np.uint64)

    def run():
        for _ in range(5000):
            draws.words(state, out)

    slots = 5000 * len(out) / words
    timed(SLOTS, f"constant split, {law}", "the generator alone", run, count=slots, unit="slot")
    assert abs(out.mean() / 2**64 - 0.5) < 0.02


@pytest.mark.parametrize("contender", [*KERNELS[:2], "Numba, plain"])
@pytest.mark.parametrize("name", POLICIES)
def test_other_policies(timed, monkeypatch, name, contender):
    case = f"{name}, poisson"
    truth = routing.simulate(system(), POLICIES[name], slots=1e7, rng=2).drop_rate
    if contender in KERNELS:
        monkeypatch.setattr(_lanes, "kernel", load("routing", contender))
        found = simulate(timed, SLOTS, case, contender, system(), POLICIES[name], 1e7)
        assert abs(found.mean - truth.mean) < 5 * truth.stderr
        return
    pytest.importorskip("numba")
    from bench.routing_peers import with_numba

    options = {"count": 2**20, "unit": "slot", "warm": lambda: with_numba(name, 10)}
    found = timed(SLOTS, case, contender, lambda: with_numba(name, 2**20), **options)
    assert agrees(found, truth.mean, 2**20)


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

    options = {"count": slots * servers, "unit": "server and slot", "rounds": 2}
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
        "Fixed costs", "routing.simulate, 10,000 slots", "qcore", run, count=50, rounds=20
    )
    assert agrees(np.mean(found), 0.5433338441, 5e5)


def test_a_trace(timed):
    values = np.random.default_rng(1).negative_binomial(0.2, 0.07, 3600)
    model = routing.System(qcore.Trace(values), [2, 4, 8], [0.002, 0.01, 0.03])
    policy = routing.ConstantSplit([0.3, 0.3, 0.4])
    found = simulate(timed, SLOTS, "synthetic trace, 3 servers", "qcore", model, policy, 3e7)
    assert abs(found.mean - routing.exact(model, policy).drop_rate.mean) < 4 * found.stderr
