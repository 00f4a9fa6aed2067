import json

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import qcore
from qcore import Exponential, Poisson, routing
from qcore.routing import ConstantSplit, RandomSplit, System, WaterFilling


def four_servers(unit=1.0):
    service = [Exponential(unit * mean) for mean in (1, 2, 3, 4)]
    return System(Exponential(8 * unit), service, [0.05, 0.1, 0.15, 0.2])


def drop(system, policy):
    return routing.exact(system, policy).drop_rate.mean


def test_the_default_reaches_the_statistical_limit():
    system = four_servers()
    results = [routing.optimize(system, rng=seed) for seed in range(7)]
    assert np.median([drop(system, r.policy) / 2.5248024062 - 1 for r in results]) < 2e-6
    best = results[0]
    assert best.success
    assert abs(best.estimate.mean - 2.5248024062) < 4 * best.estimate.stderr
    assert best.history["spent"][-1] == best.slots <= 10**7
    assert best.report.slots <= 10**7 / 4
    assert json.loads(json.dumps(best.to_dict()))["policy"]["weights"] == best.x.tolist()


@pytest.mark.parametrize("kind", [ConstantSplit, RandomSplit, WaterFilling])
def test_the_unit_of_work_does_not_matter(kind):
    small, large = (
        routing.optimize(four_servers(u), kind, slots=3e5, rng=1) for u in (2.0**-20, 2.0**30)
    )
    assert small.fun * 2.0**50 == pytest.approx(large.fun, rel=1e-6)


@pytest.mark.parametrize(
    ("system", "kind", "excess"),
    [
        (System(Exponential(9), [Exponential(5)] * 2, [1e-6, 1e-4]), ConstantSplit, 3e-3),
        (System(Exponential(4), [Exponential(3), Exponential(2)], [0.02, 0.1]), RandomSplit, 1e-3),
        (System(Exponential(9), [Exponential(5)] * 2, [1e-6, 1e-4]), RandomSplit, 2e-2),
        (System(10, [4, 7], [0.01, 0.05]), ConstantSplit, 1e-4),
        (System(Exponential(1), [Exponential(3)] * 2, [0.5, 0.001]), ConstantSplit, 1e-9),
    ],
)
def test_two_servers_against_a_scalar_search(system, kind, excess):
    def value(share):
        return drop(system, kind([share, 1 - share]))

    least = minimize_scalar(value, bounds=(0, 1), options={"xatol": 1e-10}).fun
    assert drop(system, routing.optimize(system, kind, slots=4e6, rng=1).policy) < least * (
        1 + excess
    )


@pytest.mark.filterwarnings("ignore:.*too few")
def test_kinks_fill_the_safest_servers_first():
    best = routing.optimize(System(10, [2, 3, 7], [0.01, 0.02, 0.05]), slots=1e6, rng=1)
    np.testing.assert_allclose(best.x, [0.2, 0.3, 0.5], atol=1e-4)


def test_water_filling_beats_the_best_split():
    service = [Exponential(mean) for mean in (1, 2, 3, 4)]
    system = System(Exponential(8), service, [0.005, 0.01, 0.015, 0.02])
    best = routing.optimize(system, WaterFilling, rng=1)
    assert best.estimate.mean == pytest.approx(0.373, rel=0.02)  # the best split drops 0.470
    assert best.x.tolist() == [*best.policy.slopes, *best.policy.offsets]


def test_the_azure_trace(shared_data):
    trace = qcore.read_trace(shared_data / "traces" / "AzureLLMInferenceTrace_code.csv", slot="1s")
    system = System(trace, [2, 4, 8], [0.002, 0.01, 0.03])
    assert drop(system, ConstantSplit([1 / 3] * 3)) == pytest.approx(0.081201, abs=1e-6)
    assert drop(system, routing.optimize(system, rng=1).policy) == pytest.approx(0.079320, rel=1e-3)
    assert routing.optimize(system, WaterFilling, rng=1).estimate.interval()[1] < 0.068


@pytest.mark.parametrize("kind", [ConstantSplit, RandomSplit, WaterFilling])
def test_a_reliable_server_is_filled_to_its_cap(kind):
    system = System(Poisson(5), [Poisson(2), Poisson(3), Poisson(3)], [0, 0.05, 0.1])
    best = routing.optimize(system, kind, max_utilization=0.8, slots=3e6, rng=1)
    assert best.success
    assert 0.76 < best.report.throughput.mean[0] / 2 < 0.805


@pytest.mark.parametrize("kind", [ConstantSplit, WaterFilling])
def test_a_cap_that_cannot_be_met(kind):
    best = routing.optimize(System(Poisson(3.6), [1, 3], 0), kind, max_utilization=0.8, slots=1e6)
    assert not best.success
    assert best.maxcv == pytest.approx(0.1)
    assert "max_utilization" in best.message


@pytest.mark.parametrize(("failure", "first"), [([0.2, 0.2], 0.5), ([0.2, 0.01], 0)])
def test_pattern_search_reproduces_the_paper(failure, first):
    # The usual start, an equal split, would be the first case's answer.
    system = System(Poisson(1), [Poisson(3)] * 2, failure)
    best = routing.optimize(system, method="pattern", x0=[0.9, 0.1], slots=4e7, rng=1)
    assert best.success
    assert best.x[0] == pytest.approx(first, abs=0.02)
    assert best.slots <= 4e7


def test_the_pattern_search_follows_its_settings():
    system, seen = System(Poisson(1), [Poisson(3)] * 2, [0.9, 0.6]), []
    options = {"method": "pattern", "x0": [0.25, 0.75], "step": 0.125, "shrink": 0.1, "rng": 1}

    def error(k, step):
        seen.append((k, step))
        return 0.1

    best = routing.optimize(system, error=error, probability=[0.5, 0.2], slots=1e8, **options)
    assert best.history["x"][:3, 0].tolist() == [0.125, 0, 0]
    assert sorted(set(seen))[:4] == [(0, 0.125), (1, 0.125), (2, 0.125), (3, 0.0125)]
    few, many = (
        routing.optimize(system, failures=n, **options).slots for n in (1e4, lambda k: 1e5)
    )
    assert 7 < many / few < 11


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"x0": [0.5, 0.6]}, "x0 must sum to 1"),
        ({"shrink": 1}, "shrink must be below 1"),
        ({"step": 0}, "step must be"),
        ({"failures": 100, "error": 0.1}, "failures is an option of rule='practical'"),
        ({"probability": lambda k: 2}, "probability in iteration 0 must be"),
        ({"error": lambda k: 0.1}, "error must be a function of k and step"),
        ({"step": 0.1, "method": "pathwise"}, "step is an option of method='pattern'"),
    ],
)
def test_bad_settings_of_the_pattern_search(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        routing.optimize(System(1, [3, 3], 0.5), **{"method": "pattern", **options})


def test_the_certified_rule_names_the_slots_that_it_needs():
    system = System(Poisson(1), [Poisson(3)] * 2, [0.2, 0.01])
    best = routing.optimize(system, method="pattern", rule="certified", slots=1e6, rng=1)
    assert (best.success, best.slots) == (False, 0)
    failures = routing.failures_needed(system, best.policy, error=0.25**2)
    needed = float(best.message.split("needs ")[1].split()[0])
    assert 1 <= needed / (failures[1] / 0.01) < 1.1
    system = System(Poisson(1), [Poisson(3)] * 2, [0.9, 0.6])
    best = routing.optimize(system, method="pattern", rule="certified", slots=3e7, rng=1)
    assert best.x[0] == 0


def test_the_error_bound_is_the_papers():
    def term(rate, second, p, error):
        def first(e):
            return (1 - p) * ((p + e) ** 2 + (p - e) ** 2 * (e < p)) / e**2

        def other(e):
            cubic = [second - 2 * rate**2, 10 * rate**2 - 3 * second, 2 * second - 14 * rate**2]
            return np.polyval([*cubic, 6 * rate**2], p) / (e**2 * p**4)

        root = error**0.5 / 2
        return (
            first(root)
            + first(error * p**2 / (2 * rate * (1 - p)))
            + other(error / 4 / p)
            + other(root)
        )

    system, policy = System(Poisson(1), [Poisson(3)] * 2, [0.2, 0.01]), ConstantSplit([0.5, 0.5])
    expected = sum(term(0.5, 0.5, p, 0.01 / (2 * p)) for p in (0.2, 0.01)) / 1e12
    assert routing.error_bound(system, policy, failures=1e12, error=0.01) == pytest.approx(expected)
    needed = routing.failures_needed(system, policy, error=0.01)
    assert needed / system.failure == pytest.approx([1.6e8, 5e12], rel=0.06)
    assert routing.error_bound(system, policy, failures=needed, error=0.01) == pytest.approx(0.05)


def test_a_callback_can_stop_the_search():
    def stop_at_three(result):
        if result.nit == 3:
            raise StopIteration

    best = routing.optimize(four_servers(), slots=1e6, callback=stop_at_three, rng=1)
    assert (best.nit, best.success) == (3, False)
    assert best.x.tolist() == best.history["x"][-1].tolist()


def test_workers_do_not_change_the_answer():
    one, three = (routing.optimize(four_servers(), slots=2e7, rng=1, workers=n) for n in (1, 3))
    assert one.to_dict() == three.to_dict()
