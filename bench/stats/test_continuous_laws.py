"""Continuous laws: the speed of a slot, the cost of a table, and the bias of very long runs."""

import math
from functools import partial
from unittest import mock

import numpy as np
import pytest
from scipy import stats

from bench.kernels import KERNELS, load
from qcore import routing
from qcore._stats.laws import as_law, frozen
from qcore._stats.samplers import Samplers
from qcore._stats.seeds import generator_state
from qcore.routing._simulation import lanes

EVEN = routing.ConstantSplit([0.5, 0.5])
SKEWED = routing.System(stats.lognorm(1, scale=4 / math.e**0.5), [stats.gamma(2, 0, 1.5)] * 2, 0.1)
SIZES = np.random.default_rng(1).lognormal(0, 0.5, 10_000)  # synthetic
# Each takes a scale, and has a mean near it.
FAMILIES = {
    "Weibull, shape 0.7": lambda scale: stats.weibull_min(0.7, scale=scale),
    "Pareto, shape 2.5": lambda scale: stats.pareto(2.5, scale=0.6 * scale),
    "gamma, shape 0.2": lambda scale: stats.gamma(0.2, scale=5 * scale),
    "beta, shapes 0.5 and 0.5": lambda scale: stats.beta(0.5, 0.5, scale=2 * scale),
    "truncated Normal": lambda scale: stats.truncate(stats.Normal(mu=scale, sigma=1), lb=0),
    "Mixture of two lognormals": lambda scale: stats.Mixture(
        [stats.exp(stats.Normal(sigma=0.3)) * (k * scale) for k in (0.5, 5)], weights=[0.9, 0.1]
    ),
    "histogram, 100 bins": lambda scale: stats.rv_histogram(
        np.histogram(scale * SIZES, 100), density=False
    ),
    "gaussian_kde of 10,000 values": lambda scale: stats.gaussian_kde(scale * SIZES),
}


def drop_rate(system, slots, kernel="qcore"):
    with mock.patch.object(lanes, "slot_kernel", load("routing.slots", kernel)):
        return routing.simulate(system, EVEN, slots=slots, rng=1).drop_rate.mean


def test_lognormal_arrivals_and_gamma_service(raced):
    pytest.importorskip("numba")
    from bench.stats.peers import plain_skewed, tuned_skewed

    contenders = {name: (partial(drop_rate, SKEWED, 4e6, name), 4e6) for name in KERNELS}
    contenders["Numba, plain"] = partial(plain_skewed, 400_000), 400_000
    contenders["Numba, tuned"] = partial(tuned_skewed, 2**20), 2**20
    case = "constant split, lognormal and gamma"
    answers = raced("Routing: slots", case, contenders, unit="slot", rounds=15)
    for name, (_, slots) in contenders.items():
        assert abs(answers[name] - answers["qcore"]) < 4 * 5 / slots**0.5, name


def test_other_laws(raced):
    systems = {"lognormal and gamma": SKEWED}
    systems |= {name: routing.System(law(4), [law(3)] * 2, 0.1) for name, law in FAMILIES.items()}
    contenders = {name: (partial(drop_rate, system, 4e6), 4e6) for name, system in systems.items()}
    answers = raced("Laws: a slot", "constant split", contenders, unit="slot", rounds=8)
    for name, system in systems.items():
        assert not system._samplers.supplied, name
        assert 0.1 < answers[name] / system.arrivals.mean < 0.5, name


def test_the_cost_of_a_table(raced):
    def call(fresh):
        if fresh:
            frozen.standard.cache_clear()
        system = routing.System(SKEWED.arrivals.frozen, [SKEWED.service[0].frozen] * 2, 0.1)
        return drop_rate(system, 1e5)

    contenders = {
        "with its two tables at hand": (partial(call, False), 1),
        "making its two tables": (partial(call, True), 1),
    }
    case = "a new system, and 100,000 slots"
    answers = raced("Laws: a short call", case, contenders, unit="call", rounds=20)
    assert len(set(answers.values())) == 1


@pytest.mark.parametrize(
    ("law", "draws"),
    [
        (stats.lognorm(1), 10**10),
        (stats.gamma(2), 10**9),
        (stats.weibull_min(0.7), 10**9),
        (stats.pareto(2.5), 10**9),
    ],
    ids=["lognormal", "gamma", "weibull", "pareto"],
)
def test_a_long_run_has_no_bias(record, law, draws):
    """Each figure is in standard errors from the exact value."""
    samplers, generator, chunk = Samplers([as_law(law, "law")]), generator_state(1), 40_000
    tails = np.array([1e-3, 1e-5, 1e-7, 1e-8])
    edges, sums, far, beyond = law.isf(tails), [], [], 0
    for _ in range(draws // chunk):
        drawn = samplers.draw(generator, 0, chunk)
        sums.append(drawn.sum())
        large = drawn[drawn > edges[0]]
        beyond += len(large)
        far += large[large > edges[1]].tolist()
    counts = np.array([beyond, *(np.sum(far > edge) for edge in edges[1:])])
    errors = {"mean": (math.fsum(sums) / draws - law.mean()) / law.std() * draws**0.5}
    for tail, count in zip(tails, counts, strict=True):
        errors[f"tail of {tail:.0e}"] = (count - tail * draws) / (tail * draws) ** 0.5
    name = f"{law.dist.name}({law.args[0]})"
    rounded = {key: round(float(error), 2) for key, error in errors.items()}
    record("Laws: bias, in standard errors", {"law": name, "draws": draws, **rounded})
    assert max(map(abs, errors.values())) < 4
