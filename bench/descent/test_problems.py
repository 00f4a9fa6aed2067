"""Blocks on two threads, allocations, and losses with many kinks. All inputs are synthetic."""

import time

import numpy as np
import pytest
from scipy import optimize, special, stats

import qcore
from bench.descent import networks
from qcore import descent
from qcore._run.workers import cores

# Water-filling over an exponential gain: the mean power at the price y is exp(-y) / y - E1(y).
PRICE = optimize.brentq(lambda y: np.exp(-y) / y - special.exp1(y) - 1, 0.1, 1)
COST = -special.exp1(PRICE)


def fading():
    return descent.Allocation(
        lambda power, gain: -np.log1p(gain[0] * power[0]),
        [qcore.Exponential(1)],
        qcore.Box(0, np.inf),
        at_most=lambda power, gain: power - 1,
    )


def on_one_and_two_threads(problem, rounds, **options):
    """For each: the best seconds until the last step, and in all. The bits must be the same."""
    if cores() < 2:
        pytest.skip("two cores are needed")
    times, answers = [], []
    for workers in (1, 2) * rounds:
        marks = [time.perf_counter()]
        best = descent.minimize(
            problem,
            rng=1,
            workers=workers,
            callback=lambda _, marks=marks: marks.append(time.perf_counter()),
            **options,
        )
        times.append(np.array([marks[-1], time.perf_counter()]) - marks[0])
        answers.append([best.x, best.x_stderr, best.history["x"]])
        assert best.success
    np.testing.assert_equal(*answers[:2])
    return np.reshape(times, (rounds, 2, 2)).min(axis=0)


@pytest.mark.parametrize(("mode", "steps", "rounds"), [("jacobi", 200, 2), ("cyclic", 80, 1)])
def test_blocks_on_two_threads(record, mode, steps, rounds):
    network = networks.grid(100_000).network()
    one, two = on_one_and_two_threads(network, rounds, samples=steps, mode=mode)
    row = {"mode": mode, "steps": steps, "seconds on one thread": one[1], "seconds on two": two[1]}
    row["speed-up"], row["of the steps alone"] = (one / two)[::-1]
    record("Network flow: blocks on a grid of 100,000 nodes, with polish and error bars", row)


def test_sums_on_two_threads(record):
    one, two = on_one_and_two_threads(fading(), 1, samples=500_000)
    row = {"seconds on one thread": one[1], "seconds on two": two[1], "speed-up": one[1] / two[1]}
    record("Losses and allocations: power over a fading gain, 500,000 samples", row)


def test_fading(record):
    start = time.perf_counter()
    best = descent.minimize(fading(), samples=10**5, rng=1)
    row = {"seconds": time.perf_counter() - start}
    for name, estimate, truth in (("price", best.prices[0], PRICE), ("cost", best.cost, COST)):
        row[name], row[f"exact {name}"] = str(estimate), truth
        assert abs(estimate.mean - truth) < 3 * estimate.stderr
    record("Losses and allocations: power over a fading gain, 100,000 samples", row)


def test_fading_intervals_cover(record):
    allocation, seeds = fading(), 400
    runs = [descent.minimize(allocation, samples=1000, rng=seed) for seed in range(seeds)]
    row = {"runs": seeds}
    for field, truth in (("prices", PRICE), ("cost", COST)):
        low, high = np.array([run[field].interval() for run in runs]).swapaxes(0, 1)
        row[field] = np.mean((low <= truth) & (truth <= high))
        assert abs(row[field] - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / seeds)
    record("Losses and allocations: fading, coverage of 95% intervals, 1,000 samples", row)


@pytest.mark.parametrize("size", [10, 100, 300])
def test_separable_kinks(record, size):
    """Each product's best stock is the 40% quantile of its demand."""
    scales = np.linspace(5, 50, size)
    demands = [stats.gamma(4, scale=scale) for scale in scales]
    start = time.perf_counter()
    problem = descent.Problem(
        lambda stock, demand: np.sum(3 * stock - 5 * np.minimum(stock, demand)),
        demands,
        qcore.Box(0, [1000] * size),
        50,
    )
    best = descent.minimize(problem, samples=10**5, rng=1)
    row = {"variables": size, "seconds": time.perf_counter() - start}
    misses = (best.x - stats.gamma(4, scale=scales).ppf(0.4)) / best.x_stderr
    row["root mean square miss, in standard errors"] = spread = np.sqrt(np.mean(misses**2))
    assert spread == pytest.approx(1, abs=3.5 / np.sqrt(2 * size))
    record("Losses and allocations: kinks, newsvendors, 100,000 samples", row)
