"""How close the optimiser gets, and how often the intervals hold the truth."""

import warnings

import numpy as np
import pytest

from bench.productform.models import ERLANG, LINE, THREE_LINKS, germany50
from qcore import productform as pf

GRID = [(i, i + 1) for i in range(16) if i % 4 < 3] + [(i, i + 4) for i in range(12)]
TARGETS = {  # the model at the optimum, the starting rates and the budget
    "three links": (THREE_LINKS, 1, 1e5),
    "CSMA, line of 6": (LINE, 1, 1e5),
    "CSMA, 4 by 4 grid": (pf.CSMA(GRID, np.linspace(0.5, 3, 16)), 1, 2e4),
    "overloaded multi-rate link": (pf.LossNetwork([1, 2, 5], 60, [40, 20, 6], [1, 3, 0.3]), 1, 1e4),
    "closed network": (
        pf.ClosedNetwork([[0, 0.5, 0.5], [1, 0, 0], [1, 0, 0]], [0.3, 2, 1.7], 25, [np.inf, 2, 1]),
        1,
        5e4,
    ),
    "open network": (pf.OpenNetwork([[0, 0.7], [0.2, 0]], [1.6, 0.6], [1, 0], [1, 2]), 10, 1e5),
}


@pytest.mark.parametrize("case", TARGETS)
def test_targets(record, case):
    model, start, time = TARGETS[case]
    target = pf.exact(model).occupancy.mean

    def worst(reports):
        return np.median([abs(report.occupancy.mean / target - 1).max() for report in reports])

    def tuned(method, seeds):
        options = {"time": time, "method": method}
        for seed in range(seeds):
            best = pf.optimize(model.with_rates(start), pf.Target(target), rng=seed, **options)
            yield pf.exact(best.model)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the gradient method can end where the model mixes slowly
        gradient = worst(tuned("gradient", 3))
    newton = worst(tuned("newton", 9))
    noise = worst(pf.simulate(model, time=time, rng=seed) for seed in range(20))
    row = {"case": case, "time": time, "gradient": gradient, "Newton": newton, "one run": noise}
    record("Product-form networks: targets, median of the worst relative miss", row)
    assert newton <= 2 * noise


def test_tuning_germany50(record):
    pytest.importorskip("topohub")
    model = germany50()

    def carried(network, seed):
        """Far less noisy than the mean occupancy, since blocking is low."""
        return network.load * (1 - pf.simulate(network, time=1e4, rng=seed).blocking.mean)

    target = carried(model, 1)
    best = pf.optimize(model.with_rates(1), pf.Target(target), time=1e4, rng=2)
    misses = abs(carried(best.model, 3) / target - 1)
    row = {"time": 1e4, "median miss": np.median(misses), "worst miss of 662 classes": misses.max()}
    record("Product-form networks: tuning of germany50, from 1 erlang a class", row)
    assert best.success
    assert misses.max() < 0.02


def test_the_erlang_trade_off(record):
    objective = pf.Blocking(lambda rates: 0.1 * rates.sum())
    found = [pf.optimize(ERLANG, objective, time=1e5, rng=seed).x[0] for seed in range(8)]
    row = {"time": 1e5, "exact": 1.43452932, "mean": np.mean(found), "deviation": np.std(found)}
    record("Product-form networks: Erlang trade-off, the best rate, over 8 seeds", row)
    assert np.mean(found) == pytest.approx(1.43452932, abs=0.005)


COVERAGE = {
    "three links": (THREE_LINKS, 1e4),
    "three links, short": (THREE_LINKS, 60),
    "blocking of 1e-4": (pf.ErlangLoss(10, 2.2), 3e4),
    "a rare, large call": (pf.LossNetwork([1, 10], 12, [2, 0.002]), 1e3),
    "holding times 1 and 100": (pf.LossNetwork([1, 1], 10, 4, [1, 100]), 5e3),
    "CSMA grid, rates 5": (pf.CSMA(GRID, 5), 1e3),
    "CSMA grid, rates 20": (pf.CSMA(GRID, 20), 1e3),
    "one queue at 98%": (pf.OpenNetwork([[0]], 1, 0.98), 1e3),
    "Erlang A, seldom a wait": (pf.Queue(20, 11, patience=2), 300),
    "two classes at a busy station": (
        pf.MultiClassNetwork([[1, 0.9], [0.5, 1]], population=[40, 0], arrivals=[0, 0.3]),
        1e4,
    ),
}


@pytest.mark.parametrize("case", COVERAGE)
def test_coverage(record, case):
    model, time = COVERAGE[case]
    truth, runs = pf.exact(model), 200
    names = ("occupancy", "blocking" if truth.response_time is None else "response_time")
    covered, warned = np.zeros((runs, 2)), np.zeros(runs, bool)
    for seed in range(runs):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            report = pf.simulate(model, time=time, rng=seed)
        warned[seed] = bool(caught)
        for column, name in enumerate(names):
            (low, high), value = getattr(report, name).interval(), getattr(truth, name).mean
            covered[seed, column] = np.mean((low <= value) & (value <= high))
    occupancy, other = covered.mean(axis=0)
    row = {"case": case, "time": time, "occupancy": occupancy, "blocking or response time": other}
    row["warned"] = warned.mean()
    record("Product-form networks: coverage of 95% intervals, 200 runs", row)
    silent_misses = ((1 - covered) * ~warned[:, np.newaxis]).mean(axis=0)
    assert (silent_misses < 0.05 + 3 * np.sqrt(0.05 * 0.95 / runs)).all()
