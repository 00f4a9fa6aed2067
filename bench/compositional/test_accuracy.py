"""The default method over many seeds: its gap, and whether its error bars tell the truth."""

import time

import numpy as np
import pytest

import qcore
from qcore import compositional
from qcore.compositional import examples
from tests.compositional import exact, large, models
from tests.processes import PROCESSES


def covered(estimate, truth):
    low, high = estimate.interval()
    return (low <= truth) & (truth <= high)


def x_covered(best, optimum):
    """Whether the 95% interval holds the optimum, for each variable that has an error."""
    if best.x_stderr is None:
        return []
    return (abs(best.x - optimum) <= 1.96 * best.x_stderr + 1e-6)[best.x_stderr > 0]


@pytest.mark.parametrize("name", exact.KNOWN)
def test_gap(record, name):
    problem, gaps, seconds, hits, bars = getattr(examples, name)(), [], [], [], []
    for seed in range(40):
        start = time.perf_counter()
        best = compositional.minimize(problem, samples=10**5, rng=seed)
        seconds.append(time.perf_counter() - start)
        gaps.append(exact.gap(name, best.x))
        hits.append(covered(best.estimate, getattr(exact, name)(best.x)))
        bars.extend(x_covered(best, exact.OPTIMA.get(name)))
    ratio = np.median(gaps) / exact.KNOWN[name][2]
    row = {
        "example": name,
        "median gap": f"{np.median(gaps):.1e}",
        "over the sample-average limit": round(float(ratio), 2),
        "slowest run, s": round(max(seconds), 2),
        "objective covered": f"{np.mean(hits):.0%}",
        "x covered": f"{np.mean(bars):.0%}" if bars else "not unique",
    }
    record("Compositional problems: the default at 10^5 samples, 40 seeds", row)
    assert ratio < 3
    assert np.mean(hits) > 0.8


@pytest.mark.parametrize("model", [models.queues, models.stock], ids=lambda model: model.__name__)
def test_coverage_on_observed_rows(record, model):
    hits, bars, runs = [], [], 120
    for seed in range(runs):
        problem, objective, optimum = model(500, seed)
        best = compositional.minimize(problem, rng=seed)
        hits.append(covered(best.estimate, objective(best.x)))
        bars.extend(x_covered(best, optimum))
    row = {
        "model": model.__name__,
        "objective": f"{np.mean(hits):.1%}",
        "x": f"{np.mean(bars):.1%}",
    }
    record(
        f"Compositional problems: coverage of 95% intervals on 500 observed rows, {runs} runs", row
    )
    assert min(np.mean(hits), np.mean(bars)) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / runs)


@pytest.mark.parametrize("confidence", [None, 0.95])
def test_safety_margin(record, confidence):
    problem, runs = examples.parallel_mg1(), 100
    found = [
        compositional.minimize(problem, samples=2000, confidence=confidence, rng=seed).x
        for seed in range(runs)
    ]
    safe = np.mean([exact.mg1_waits(x).max() <= 0.05 for x in found])
    gap = np.median([exact.gap("parallel_mg1", x) for x in found])
    row = {
        "confidence": confidence or "none",
        "truly feasible": f"{safe:.1%}",
        "median gap": f"{gap:.1e}",
    }
    record(
        f"Compositional problems: the safety margin on parallel_mg1, 2,000 samples, {runs} runs",
        row,
    )
    assert safe > 0.95 - 3 * np.sqrt(0.95 * 0.05 / runs) if confidence else safe < 0.5


@pytest.mark.parametrize("name", ["independent", *PROCESSES])
@pytest.mark.filterwarnings("ignore:the observed rows drift", "ignore:a few rare rows")
def test_coverage_on_rows_in_time_order(record, name):
    """The least capacity above a mean of 0, and the mean itself."""
    process, runs, hits = PROCESSES.get(name, lambda rng, n: rng.normal(size=n)), 100, []
    variance = process(np.random.default_rng(runs), 10**6).var()
    above = compositional.Constraint(lambda x, xi: xi, lambda x, z: z - x[1])
    for seed in range(runs):
        problem = compositional.Problem(
            lambda x, xi: (x[0] - xi) ** 2, lambda x, y: y + x[1],
            process(np.random.default_rng(seed), 2000), qcore.Box([-9, -9], 9), constraints=[above],
        )  # fmt: skip
        best = compositional.minimize(problem, confidence=0.95, rng=seed)
        (mean, capacity), error = best.x, best.x_stderr[0]
        value = covered(best.estimate, variance + mean**2 + capacity)
        hits.append([abs(mean) <= 1.96 * error, value, capacity >= 0])
    shares = dict(zip(["x", "objective", "confidence=0.95"], np.mean(hits, axis=0), strict=True))
    row = {"process": name, **{key: f"{share:.0%}" for key, share in shares.items()}}
    record(f"Compositional problems: coverage on 2,000 synthetic rows in order, {runs} runs", row)
    assert min(shares.values()) >= 0.88


@pytest.mark.parametrize(
    ("name", "samples"),
    [(name, 10**4) for name in large.CASES] + [("chain", 10**6), ("servers", 10**6)],
)
def test_gap_on_a_thousand_variables(record, name, samples):
    problem, gap, limit = large.CASES[name](1000)
    start = time.perf_counter()
    best = compositional.minimize(problem, samples=samples, rng=1)
    ratio = abs(gap(best.x)) * samples / limit
    row = {
        "synthetic problem": name,
        "samples": f"{samples:,}",
        "gap over the sample average's mean gap": round(float(ratio), 2),
        "steps": best.nit,
        "seconds": round(time.perf_counter() - start, 1),
    }
    record("Compositional problems: the default on 1,000 variables, one seed", row)
    assert best.success
    assert ratio < 5
