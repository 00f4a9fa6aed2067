"""What a planner asks: waits, loads, comparisons, bursts and the doubt about the traffic."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import qcore
from qcore import Exponential, Modulated, Poisson, routing
from qcore.routing import ConstantSplit, LeastBacklog, System, WaterFilling

THREE = System(Poisson(6), [2, 3, 4], [0.002, 0.01, 0.03])
EVEN = ConstantSplit([0.5, 0.5])
BURSTS = Modulated([Poisson(1), Poisson(9)], [40, 10])


def close(estimate, truth):
    return np.all(abs(estimate.mean - truth) <= 4 * estimate.stderr + 1e-9)


def test_least_backlog_is_the_limit_of_deciding_for_each_request():
    backlog = np.array([4.0, 0, 1.5, 9])
    piecewise = backlog.copy()
    for _ in range(7000):
        piecewise[piecewise.argmin()] += 1e-3
    np.testing.assert_allclose(backlog + LeastBacklog().route(backlog, 7), piecewise, atol=1e-3)


def test_the_wait_of_a_reliable_queue_is_that_of_pollaczek_and_khinchine():
    system = System(Exponential(2), [Exponential(3)], 0)
    for report in (
        routing.exact(system, ConstantSplit([1])),
        routing.simulate(system, LeastBacklog(), rng=1),
    ):
        assert close(report.wait, 2**2 / (3 - 2) / 2)
        assert close(report.load, 2 / 3)


def test_the_errors_of_wait_and_load_match_their_scatter():
    reports = [routing.simulate(THREE, LeastBacklog(), slots=1e5, rng=seed) for seed in range(150)]
    for field in "wait", "load":
        means, errors = (
            [getattr(getattr(r, field), a) for r in reports] for a in ("mean", "stderr")
        )
        np.testing.assert_allclose(np.std(means, axis=0), np.mean(errors, axis=0), rtol=0.23)


def test_overload_and_servers_that_serve_nothing():
    with pytest.warns(UserWarning, match="never fail"):
        report = routing.simulate(System(6, [2, 0], [0, 0.5]), EVEN, slots=1e5, rng=1)
    assert (report.wait.mean, report.load.mean.tolist()) == (np.inf, [1.5, np.inf])
    idle = routing.simulate(System(0, [2, 0], 0.1), LeastBacklog(), slots=1e4, rng=1)
    assert (idle.wait.mean, idle.load.mean.tolist()) == (0, [0, 0])


def test_paired_differences_are_right_and_tighter_than_separate_ones():
    system = System(Poisson(4), [Poisson(3)] * 2, 0.1)
    policies = {
        "even": EVEN,
        "tilted": ConstantSplit([0.52, 0.48]),
        "random": routing.RandomSplit([0.5, 0.5]),
    }
    exact = [routing.exact(system, policy) for policy in policies.values()]
    drops, waits = np.array([[r.drop_rate.mean, r.wait.mean] for r in exact]).T
    frames = [routing.compare(system, policies, slots=3e4, rng=seed)[1:] for seed in range(100)]
    runs = {name: np.array([frame[name] for frame in frames]) for name in frames[0]}
    for name, truth in ("difference", drops - drops[0]), ("wait_difference", waits - waits[0]):
        scores = (runs[name] - truth[1:]) / runs[f"{name}_stderr"]
        np.testing.assert_allclose(scores.std(axis=0), 1, atol=0.28)
        assert (abs(scores.mean(axis=0)) < 0.4).all()
    saving = 1 - drops[1:] / drops[0]
    assert np.mean((runs["saving_low"] < saving) & (saving < runs["saving_high"])) > 0.88
    assert runs["difference_stderr"][0, 0] < 0.2 * runs["drop_rate_stderr"][0, 0]


def test_a_comparison_resumes_and_ignores_the_workers(tmp_path):
    system = System(BURSTS, [2, 3], 0.05)
    policies = {"even": EVEN, "least": LeastBacklog(), "same": WaterFilling([3, 3], 0)}
    options = {"slots": 3e6, "baseline": "least", "rng": 1}
    frame = routing.compare(system, policies, **options)
    for _ in range(2):
        again = routing.compare(system, policies, workers=2, checkpoint=tmp_path / "c", **options)
        pd.testing.assert_frame_equal(again, frame, check_exact=True)
    assert frame.loc["same", ["difference", "difference_stderr"]].tolist() == [0, 0]


def test_modulated_arrivals_match_their_markov_chain():
    jumps = np.array([[0, 0.7, 0.3], [0.5, 0.2, 0.3], [1, 0, 0]])
    work, durations, p, size = [0, 1, 5], np.array([20, 6, 3]), 0.04, 200
    moves = np.diag(1 - 1 / durations) + jumps / durations[:, None]
    law = np.full((3, size), 1 / (3 * size))
    for _ in range(1000):
        after = np.zeros_like(law)
        for state, arrived in enumerate(work):
            np.add.at(
                after[state],
                np.clip(np.arange(size) + arrived - 2, 0, size - 1),
                (1 - p) * law[state],
            )
            after[state, 0] += p * law[state].sum()
        law = moves.T @ after
    backlog = law.sum(axis=0) @ np.arange(size)
    system = System(Modulated(work, durations, jumps), [2], p)
    for policy in ConstantSplit([1]), LeastBacklog():
        assert close(routing.simulate(system, policy, slots=2e6, rng=1).backlog, backlog)
    rows = (
        routing.path(system, ConstantSplit([1]), slots=40_000, rng=1)
        .backlog.reshape(20, -1)
        .mean(axis=1)
    )
    assert abs(rows.mean() - backlog) < 4 * rows.std() / 20**0.5


def test_a_split_is_tuned_to_modulated_arrivals():
    system = System(BURSTS, [2, 4], [0.005, 0.03])
    splits = {w: ConstantSplit([w, 1 - w]) for w in np.linspace(0.2, 0.8, 13)}
    splits["found"] = routing.optimize(system, slots=4e6, rng=1).policy
    drops = routing.compare(system, splits, slots=1e6, rng=2).drop_rate
    assert drops["found"] < 1.005 * drops.min()


def test_a_path_conserves_work_and_shares_its_draws():
    first, second = (
        routing.path(THREE, p, rng=1) for p in (LeastBacklog(), routing.ShortestQueue())
    )
    assert first.backlog.shape == (1000, 3)
    np.testing.assert_allclose(first.routed.sum(axis=1), second.routed.sum(axis=1))
    np.testing.assert_allclose(
        (first.routed - first.dropped - first.served).cumsum(axis=0), first.backlog, atol=1e-9
    )
    run = routing.path(System(qcore.Trace([5, 5, 0]), [2], 0), LeastBacklog())
    assert run.backlog.ravel().tolist() == [3, 6, 4]


def test_frames_use_the_servers_names():
    system = System(Poisson(4), pd.Series({"old": 2, "new": 4}), {"new": 0.1, "old": 0.01})
    assert system == System(Poisson(4), [2, 4], [0.01, 0.1])
    assert routing.exact(system, EVEN).to_frame().loc[("load", "new"), "mean"] == 0.5
    assert routing.path(system, EVEN, slots=5).to_frame()["backlog", "old"].shape == (5,)
    best = routing.optimize(system, slots=1e6, rng=1)
    assert best.to_frame().loc[("x", "new"), "mean"] == best.x[1]


def test_the_range_for_other_traffic_covers_the_long_run():
    system = System(BURSTS, [2, 4], [0.01, 0.03])
    truth = routing.simulate(system, EVEN, slots=2e7, rng=1).drop_fraction.mean
    errors, reaches = [], []
    for seed in range(100):
        trace = qcore.Trace(system._law._sample(np.random.default_rng(seed), 5000))
        found = routing.simulate(
            System(trace, [2, 4], [0.01, 0.03]), EVEN, slots=4e5, traffic="sample", rng=seed
        ).drop_fraction
        errors.append(abs(found.mean - truth))
        reaches.append(found.interval()[1] - found.mean)
    assert np.mean(np.less(errors, reaches)) >= 0.88
    assert np.mean(reaches) < 2 * np.quantile(errors, 0.95)


def test_steady_traffic_adds_little_doubt_and_a_trend_gets_a_warning():
    def fraction(values, traffic):
        system = System(qcore.Trace(values), [Poisson(3)] * 2, 0.05)
        return routing.simulate(system, EVEN, slots=1e6, traffic=traffic, rng=1).drop_fraction

    steady = fraction([4] * 500, "sample")  # all that it adds is the bootstrap's own noise
    assert steady.stderr < 0.01 * steady.mean
    with pytest.warns(UserWarning, match="drifts"):
        fraction(np.linspace(1, 5, 500), "sample")


@pytest.mark.parametrize("kind", [ConstantSplit, routing.RandomSplit])
@pytest.mark.parametrize("first", [0.002, 0])
def test_max_wait_gives_the_constrained_optimum(kind, first):
    system = System(Exponential(5), [Exponential(m) for m in (2, 3, 4)], [first, 0.01, 0.05])

    def report(x):
        return routing.exact(system, kind([*x, 1 - x.sum()]))

    most = 1.1 * report(np.array([2, 3]) / 9).wait.mean
    limit = {"type": "ineq", "fun": lambda x: most - report(x).wait.mean}
    options = {"bounds": [(0, 0.35), (0, 0.6)], "constraints": limit, "tol": 1e-10}
    least = minimize(lambda x: report(x).drop_rate.mean, [0.22, 0.33], **options).fun
    best = routing.optimize(system, kind, max_wait=most, rng=1)
    assert best.success
    assert best.slots <= 1e7
    assert report(best.x[:2]).wait.mean < 1.005 * most
    assert report(best.x[:2]).drop_rate.mean < 1.03 * least


def test_max_wait_with_water_filling_and_out_of_reach():
    free = routing.optimize(THREE, WaterFilling, slots=3e6, rng=1)
    quick = routing.simulate(THREE, WaterFilling(1 / np.array([2, 3, 4]), 0), slots=1e6, rng=1)
    best = routing.optimize(THREE, WaterFilling, slots=3e6, max_wait=0.1, rng=1)
    assert best.success
    assert quick.wait.mean < 0.08 < best.report.wait.mean < 0.102 < free.report.wait.mean
    assert free.fun < best.fun < quick.drop_rate.mean
    failed = routing.optimize(THREE, slots=3e6, max_wait=0.001, rng=1)
    assert not failed.success
    assert "max_wait=0.001 is not met" in failed.message
    assert failed.maxcv == failed.report.wait.mean - 0.001


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: routing.simulate(THREE, LeastBacklog(), traffic="sample"), "are a Trace"),
        (lambda: routing.simulate(THREE, LeastBacklog(), traffic="other"), "traffic must be"),
        (lambda: routing.compare(THREE, {}), "policies is empty"),
        (lambda: routing.compare(THREE, [LeastBacklog()]), "a dict from names"),
        (lambda: routing.compare(THREE, {"a": EVEN}), r"policies\['a'\] is for 2 servers"),
        (lambda: routing.compare(THREE, {"a": LeastBacklog()}, baseline="b"), "baseline"),
        (lambda: routing.optimize(THREE, max_wait=0), "max_wait"),
        (lambda: routing.optimize(THREE, max_wait=1, method="pattern"), "max_wait"),
        (lambda: routing.exact(System(BURSTS, [Exponential(3)] * 2, 0), EVEN), "modulated"),
        (lambda: routing.path(THREE, LeastBacklog(), slots=1e9), "slots must be at most"),
        (lambda: System(Modulated([1, 2], 0.5), [3], 0.1), "count slots"),
        (lambda: System(1, {"a": 1}, {"b": 0.1}), "same keys"),
        (lambda: System(1, [1, 2], 0.1, names=["a", "a"]), "distinct"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


def test_a_series_in_another_order_than_the_servers_gets_a_warning():
    system = System(Poisson(3), {"old": 2, "new": 4}, 0.1)
    shares = pd.Series({"new": 0.7, "old": 0.3})
    for policy in ConstantSplit(shares), WaterFilling([1, 2], shares):
        with pytest.warns(UserWarning, match="policy is read by position"):
            routing.path(system, policy, slots=5, rng=1)
    with pytest.warns(UserWarning, match="x0 is read by position"):
        routing.optimize(system, method="pattern", x0=shares, slots=1e4, failures=10, rng=1)
    ordered = ConstantSplit(shares.loc[list(system.names)])
    assert routing.exact(system, ordered).load.mean == pytest.approx([0.45, 0.525])


def test_the_range_of_a_saving_covers_where_failures_make_more_noise_than_the_traffic():
    policies, servers = {"least": LeastBacklog(), "even": EVEN}, ([3, 3], [0.01, 0.02])
    truth = routing.compare(System(Poisson(5), *servers), policies, slots=2e7, rng=0).saving["even"]
    covered = 0
    for seed in range(60):
        system = System(qcore.Trace(np.random.default_rng(seed).poisson(5, 1000)), *servers)
        row = routing.compare(system, policies, slots=3e5, traffic="sample", rng=seed).loc["even"]
        covered += row.saving_low <= truth <= row.saving_high
    assert covered >= 52  # three standard errors below 95%
