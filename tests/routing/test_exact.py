import math

import numpy as np
import pytest
from scipy import stats

import qcore
from qcore import Empirical, Exponential, Poisson, routing
from qcore.routing import ConstantSplit, RandomSplit, System

HALVES = [0.5, 0.5]


@pytest.mark.parametrize(
    ("system", "policy", "drop_rate"),
    [
        (System(Poisson(4), [Poisson(3)] * 2, 0.1), ConstantSplit(HALVES), 0.5433338441),
        (System(Exponential(4), [Exponential(3)] * 2, 0.1), ConstantSplit(HALVES), 0.8439088915),
        (
            System(Exponential(8), [Exponential(m) for m in (1, 2, 3, 4)], [0.05, 0.1, 0.15, 0.2]),
            ConstantSplit([0.1203079, 0.2214951, 0.3008765, 0.3573205]),
            2.5248024062,
        ),
        (System(10, [3, 7], 0.2), ConstantSplit(HALVES), 0.2 * 10 + 0.8 * 2),
    ],
)
def test_known_values(system, policy, drop_rate):
    report = routing.exact(system, policy)
    assert report.drop_rate.mean == pytest.approx(drop_rate, abs=2e-10)
    assert report.drop_rate.stderr == 0


def by_spitzer(work, service, p):
    """Straight from the sums of n slots, for two laws given as values and masses on 0, 1, 2..."""
    (step_a, mass_a), (step_s, mass_s), total = work, service, 0
    sum_a = sum_s = np.ones(1)
    for n in range(1, int(28 / p)):
        sum_a, sum_s = np.convolve(sum_a, mass_a)[:700], np.convolve(sum_s, mass_s)[:700]
        gap = step_a * np.arange(len(sum_a))[:, None] - step_s * np.arange(len(sum_s))
        total += (1 - p) ** n / n * (sum_a @ np.maximum(gap, 0) @ sum_s)
    return total


@pytest.mark.parametrize("share", [0.25, 0.9, 1 / math.pi])
@pytest.mark.parametrize("kind", [ConstantSplit, RandomSplit])
def test_lattice_laws_against_the_plain_sum(kind, share):
    mass = stats.poisson.pmf(np.arange(30), 3)
    work = (
        (share, mass)
        if kind is ConstantSplit
        else (1, share * mass + (1 - share) * (mass == mass[0]))
    )
    system = System(Poisson(3), [Empirical([0, 1.5, 1.5, 3]), 100], [0.3, 1])
    found = routing.exact(system, kind([share, 1 - share])).backlog.mean[0]
    assert found == pytest.approx(by_spitzer(work, (1.5, [0.25, 0.5, 0.25]), 0.3), rel=1e-7)


@pytest.mark.parametrize("kind", [ConstantSplit, RandomSplit])
@pytest.mark.parametrize(
    ("arrivals", "service", "failure"),
    [
        (Exponential(4), [Exponential(3), Exponential(2)], [0.1, 0.02]),
        (Exponential(4), [Poisson(3), 2], [0.01, 0]),
        (Poisson(4), [Exponential(3), Exponential(2)], [1e-3, 0]),
        (4, [Exponential(3), Poisson(2)], [0.5, 0]),
        (stats.binom(10, 0.4), [Empirical([0, 1.5, 4.5]), stats.geom(0.3)], [0.002, 0.05]),
        (Poisson(4), [0, Poisson(9)], [0.01, 1]),
    ],
)
def test_simulation_agrees(kind, arrivals, service, failure):
    system, policy = System(arrivals, service, failure), kind([0.7, 0.3])
    exact, found = routing.exact(system, policy), routing.simulate(system, policy, slots=3e6, rng=1)
    for name in ("drop_rate", "drop_fraction", "backlog", "throughput"):
        miss = abs(getattr(found, name).mean - getattr(exact, name).mean)
        assert np.all(miss <= 4 * getattr(found, name).stderr + 1e-12), name


@pytest.mark.parametrize("law", [Poisson, Exponential])
def test_very_rare_failures_reach_both_limits(law):
    def backlog(load, p):
        return routing.exact(System(law(load), [law(3)], p), ConstantSplit([1])).backlog.mean[0]

    assert backlog(2, 1e-12) == pytest.approx(backlog(2, 0), rel=1e-9)
    assert backlog(5, 1e-12) == pytest.approx(2e12, rel=1e-9)


def test_without_failures_it_is_the_waiting_time_of_a_classic_queue():
    def backlog(arrivals, service):
        return routing.exact(System(arrivals, [service], 0), ConstantSplit([1])).backlog.mean[0]

    assert backlog(Exponential(2), Exponential(3)) == pytest.approx(2 * 2 / (3 - 2))  # M/M/1
    assert backlog(Poisson(0.8), 1) == pytest.approx(0.8**2 / (2 * 0.2))  # slotted M/D/1


@pytest.mark.parametrize(("service", "p"), [(4, 0.1), (1, 0.1), (2.5, 0.02), (3, 0), (0, 0.3)])
def test_a_trace_against_averaging_over_the_last_failure(service, p):
    values = np.array([0, 9, 1, 0, 0, 7, 3, 0])
    backlog, total = np.zeros(len(values)), 0
    for age in range(2000):
        total += p * (1 - p) ** age * backlog.mean()
        backlog = np.roll(np.maximum(backlog + values - service, 0), 1)
    report = routing.exact(System(qcore.Trace(values), [service], p), ConstantSplit([1]))
    assert report.backlog.mean[0] == pytest.approx(total if p else backlog.mean())


@pytest.mark.parametrize(
    ("system", "policy", "reason"),
    [
        (System(4, [3, 3], 0.1), routing.ShortestQueue(), "couples the queues"),
        (System(stats.gamma(2), [3], 0.1), ConstantSplit([1]), "gamma"),
        (System(Empirical([1, math.pi, math.e]), [2], 0.1), ConstantSplit([1]), "lattice"),
        (System(qcore.Trace([1, 9]), [Poisson(3)], 0.1), ConstantSplit([1]), "constant service"),
        (System(Poisson(3), [Poisson(3)], 1e-14), ConstantSplit([1]), "too slowly"),
    ],
)
def test_refusals_say_why(system, policy, reason):
    with pytest.raises(ValueError, match=f"{reason}.*simulate"):
        routing.exact(system, policy)


def test_laws_of_a_users_own_class_are_told_apart():
    def law(chance):
        class Own(stats.rv_discrete):
            def _pmf(self, k):
                return stats.binom.pmf(k, 4, chance)

        return Own(a=0, b=4)()

    own, usual = ([make(q) for q in (0.1, 0.9)] for make in (law, lambda q: stats.binom(4, q)))
    first, second = (routing.exact(System(4, s, 0.1), ConstantSplit(HALVES)) for s in (own, usual))
    np.testing.assert_allclose(first.backlog.mean, second.backlog.mean)
    assert System(4, own[:1], 0.1) != System(4, own[1:], 0.1)
