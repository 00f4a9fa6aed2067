import json
import re

import numpy as np
import pytest
from scipy import stats

import qcore
from qcore import Exponential, Poisson, routing
from qcore.routing import ConstantSplit, RandomSplit, ShortestQueue, System, WaterFilling

EVEN = ConstantSplit([0.5, 0.5])
BASIC = System(Poisson(4), [Poisson(3)] * 2, 0.1)


def close(estimate, value):
    return np.all(abs(estimate.mean - value) <= 4 * estimate.stderr + 1e-9 * abs(value))


@pytest.mark.filterwarnings("ignore:.*too few")
@pytest.mark.parametrize(
    ("system", "slots"),
    [
        (BASIC, 500),
        (System(Exponential(8), [Exponential(3)] * 2, 1e-3), 20_000),
        (System(Poisson(8), [Poisson(3)] * 2, 1e-9), 2000),
        (System(Poisson(5.9), [Poisson(3)] * 2, 1e-3), 20_000),
        (System(qcore.Trace([0] * 150 + [60] * 7), [2, 3], [0.02, 0.1]), 5000),
    ],
)
def test_intervals_cover_at_their_rate(system, slots):
    truth, runs = routing.exact(system, EVEN).drop_rate.mean, 500
    bounds = [
        routing.simulate(system, EVEN, slots=slots, rng=i).drop_rate.interval() for i in range(runs)
    ]
    assert 0.92 <= np.mean([low <= truth <= high for low, high in bounds]) <= 0.98


@pytest.mark.parametrize("policy", [ShortestQueue(), WaterFilling([1, 2, 0.5], [0, 1, 2])])
def test_feedback_policies_against_a_plain_loop(policy):
    rng, p, slots = np.random.default_rng(1), np.array([0.2, 0.1, 0.3]), 8000
    backlog, drops = np.zeros(3), []
    for _ in range(slots):
        held = backlog + policy.route(backlog, rng.poisson(5), rng)
        drops.append(p @ held)
        backlog = np.maximum(held * (rng.random(3) >= p) - rng.poisson([1, 2, 3]), 0)
    batches = np.reshape(drops, (40, -1)).mean(axis=1)
    system = System(Poisson(5), [Poisson(1), Poisson(2), Poisson(3)], p)
    report = routing.simulate(system, policy, slots=1e6, rng=1)
    assert report.drop_rate.mean == pytest.approx(batches.mean(), abs=4 * stats.sem(batches))
    assert report.throughput.mean.sum() + report.drop_rate.mean == pytest.approx(5, abs=0.01)


def test_shortest_queue_breaks_ties_evenly():
    report = routing.simulate(System(1, [5] * 5, 0.5), ShortestQueue(), slots=1e5, rng=1)
    assert close(report.throughput, 0.1)


@pytest.mark.parametrize("slots", [1, 20_000, 70_000, 10**6])
def test_every_slot_of_a_trace_weighs_the_same(slots):
    values = np.zeros(1003)
    values[[0, 500, -1]] = 7, 2, 11
    report = routing.simulate(System(qcore.Trace(values), [5], 0), ConstantSplit([1]), slots=slots)
    backlog = routing.evolve(np.tile(values, 2), 5, False).backlog[1003:].mean()
    assert report.slots % 1003 == 0
    assert report.backlog.mean == pytest.approx(backlog, rel=1e-12)
    assert report.throughput.mean == pytest.approx(20 / 1003, rel=1e-12)


def test_a_scipy_law_runs_with_its_tail():
    arrivals = stats.lognorm(0.7)
    report = routing.simulate(
        System(arrivals, [Exponential(3)], 0), ConstantSplit([1]), slots=1e6, rng=1
    )
    assert close(report.backlog, arrivals.moment(2) / (2 * (3 - arrivals.mean())))


@pytest.mark.filterwarnings("ignore:.*too few")
@pytest.mark.parametrize(("mean", "slots"), [(1e-6, 1e8), (1e3, 1e5), (1e9, 1e5)])
def test_extreme_poisson_means(mean, slots):
    report = routing.simulate(
        System(Poisson(mean), [1e12], 0), ConstantSplit([1]), slots=slots, rng=1
    )
    assert close(report.throughput, mean)


@pytest.mark.parametrize(
    "policy", [EVEN, RandomSplit([1, 0]), ShortestQueue(), WaterFilling([1, 2], 0)]
)
def test_edge_cases(policy):
    nothing = routing.simulate(System(0, [0, Poisson(0)], [0, 0.1]), policy, slots=100)
    assert (nothing.drop_rate.mean, nothing.drop_fraction.mean) == (0, 0)
    always = routing.simulate(System(3, [1, 2], 1), policy, slots=1000)
    assert always.drop_fraction.mean == pytest.approx(1)
    assert not always.throughput.mean.any()
    assert close(routing.simulate(System(3, [0, 0], 0.1), policy, slots=1e5, rng=1).drop_rate, 3)


def test_a_thousand_servers():
    system = System(Exponential(2000), [Exponential(3)] * 1000, 0.1)
    policy = ConstantSplit([0.001] * 1000)
    report = routing.simulate(system, policy, slots=20_000, rng=1)
    assert close(report.drop_rate, 500 * 0.8439088915)
    water = routing.simulate(system, WaterFilling(np.ones(1000), 0), slots=10_000, rng=1)
    assert water.drop_rate.mean < report.drop_rate.interval(0.9999)[1]


def test_an_overloaded_reliable_server_has_an_infinite_backlog():
    system = System(Poisson(8), [Poisson(3), Poisson(5)], [0, 0.1])
    for solve in (routing.exact, lambda *given: routing.simulate(*given, slots=1e5, rng=1)):
        with pytest.warns(UserWarning, match=r"servers \[0\] never fail and are overloaded"):
            report = solve(system, EVEN)
        assert np.isinf(report.backlog.mean).tolist() == [True, False]
        assert report.throughput.mean[0] == 3
    assert np.isfinite(routing.simulate(system, ShortestQueue(), slots=1e5).backlog.mean).all()
    with pytest.warns(UserWarning, match="never fail"):
        report = routing.simulate(System(Poisson(6), [3, 3], 0), ShortestQueue(), slots=1e4)
    assert np.isinf(report.backlog.mean).all()


@pytest.mark.parametrize(
    ("system", "policy", "message"),
    [
        (System(Poisson(8), [3, 3], 1e-6), EVEN, "warm-up is too short"),
        (System(Poisson(8), [3, 3], 1e-3), ShortestQueue(), "warm-up is too short"),
        (System(Poisson(2.9), [3, 3], [0.1, 1e-3]), WaterFilling([1, 1], [100, 0]), "warm-up"),
        (System(qcore.Empirical([1] * 9999 + [1e4]), [3, 3], 0.1), EVEN, "are rare"),
        (System(stats.lognorm(2), [8, 8], 1e-3), EVEN, "are rare"),
        (System(stats.zipf(3.5), [1, 1], 1e-4), EVEN, "are rare"),
        (System(1, [qcore.Empirical([0] * 999 + [3000])], 2e-4), ConstantSplit([1]), "warm-up"),
        (System(Poisson(7), [3, 3], [1e-4, 0.1]), WaterFilling([0.02, 1], 0), "warm-up"),
        (System(Poisson(11), [1] * 10, [1e-4] * 9 + [0.03]), ShortestQueue(), "warm-up"),
        (System(stats.pareto(1.5), [3, 3], 0.1), EVEN, "infinite variance"),
    ],
)
def test_doubtful_error_bars_get_a_warning(system, policy, message):
    with pytest.warns(UserWarning, match=message) as caught:
        routing.simulate(system, policy, slots=50_000, rng=1)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("run", "policy"),
    [
        (routing.simulate, EVEN),
        (routing.simulate, ShortestQueue()),
        (routing.optimize, ConstantSplit),
        (routing.optimize, WaterFilling),
    ],
)
def test_the_slots_that_a_warning_asks_for_are_enough(run, policy):
    system = System(Poisson(8), [3, 3], 1.23e-3)
    with pytest.warns(UserWarning, match="too few") as caught:
        run(system, policy, slots=1000, rng=1)
    run(system, policy, slots=float(re.findall(r"least (\S+)", str(caught[0].message))[0]), rng=1)


def test_a_rare_backlog_beside_a_common_one_has_an_error_bar():
    system, policy = System(Poisson(4), [3, 3], 0.01), RandomSplit([0.9999, 0.0001])
    truth = routing.exact(system, policy).backlog.mean[1]
    for seed in range(10):
        assert close(routing.simulate(system, policy, slots=1e4, rng=seed).backlog[1], truth)


def test_a_misjudged_memory_is_caught_by_the_backlogs_growth(monkeypatch):
    monkeypatch.setattr("qcore.routing._relaxation_time.filling_time", lambda *arguments: 0.0)
    system, policy = System(4, [1, 9], [1e-9, 0.5]), WaterFilling([1, 1], [0, 3000])
    report = routing.simulate(system, policy, slots=1e6, rng=1)
    assert report.backlog.mean[0] == pytest.approx(3000, abs=10)
    with pytest.warns(UserWarning, match="still growing"):
        routing.simulate(system, policy, slots=2e4, rng=1)


def test_extending_a_cold_run_keeps_its_warning(tmp_path):
    system = System(Poisson(8), [3, 3], 1e-3)
    for slots in (3e5, 5e5):
        with pytest.warns(UserWarning, match="warm-up is too short"):
            routing.simulate(system, ShortestQueue(), slots=slots, checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    "system",
    [System(Poisson(1), [3.5, 3.5], 0.1), System(qcore.Trace([200] + [0] * 99), [2, 2], 1e-6)],
)
def test_events_too_rare_to_be_seen_still_widen_the_interval(system):
    exact, covered = routing.exact(system, EVEN), []
    for seed in range(100):
        report = routing.simulate(system, EVEN, slots=1e5, rng=seed)
        for name in ("drop_rate", "backlog"):
            low, high = getattr(report, name).interval()
            covered.append(
                np.mean((low <= getattr(exact, name).mean) & (getattr(exact, name).mean <= high))
            )
        assert report.drop_rate.stderr < 0.01 * exact.drop_rate.mean
    assert np.mean(covered) > 0.92


def test_rtol_stops_once_the_interval_is_tight():
    report = routing.simulate(BASIC, EVEN, slots=1e13, rtol=1e-3, rng=1)
    low, high = report.drop_rate.interval()
    assert 3e-4 < (high - low) / 2 / report.drop_rate.mean <= 1e-3
    assert close(report.drop_rate, 0.5433338441)
    with pytest.warns(UserWarning, match="rtol was not reached"):
        assert routing.simulate(BASIC, EVEN, slots=2**18, rtol=1e-6).slots == 2**18


def test_reports_print_and_convert(capsys):
    report = routing.simulate(BASIC, EVEN, slots=1e5, rng=1, progress=True)
    assert "slots" in capsys.readouterr().err
    assert f"drop_rate      {report.drop_rate}" in repr(report)
    assert (
        json.loads(json.dumps(report.to_dict()))["backlog"]["mean"] == report.backlog.mean.tolist()
    )


def test_one_seed_gives_common_random_numbers_to_neighbouring_settings():
    shares = np.linspace(0.5, 0.7, 21)
    policies = [ConstantSplit([share, 1 - share]) for share in shares]
    found = [routing.simulate(BASIC, policy, slots=1e5, rng=1).drop_rate for policy in policies]
    errors = [
        f.mean - routing.exact(BASIC, p).drop_rate.mean
        for f, p in zip(found, policies, strict=True)
    ]
    assert np.diff(errors).std() < 0.2 * found[0].stderr


def test_water_filling_on_a_trace_warms_up_for_as_many_passes_as_it_needs():
    values, policy = np.tile([1.0, 2.0], 250), WaterFilling([1, 1000], 0)
    backlog, seen = np.zeros(2), []
    for work in np.tile(values, 30):
        seen.append(backlog[0])
        backlog = np.maximum(backlog + policy.route(backlog, work) - [1, 3], 0)
    report = routing.simulate(System(qcore.Trace(values), [1, 3], 0), policy, slots=1e6, rng=1)
    assert report.backlog.mean[0] == pytest.approx(np.mean(seen[-500:]), rel=1e-4)
