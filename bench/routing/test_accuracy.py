"""How good the best split is for its slots and its time, and whether the error bars hold."""

import contextlib
import time

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import ortho_group

from qcore import Exponential, Modulated, Poisson, Trace, routing
from qcore.routing import ConstantSplit, System

FOUR = System(Exponential(8), [Exponential(m) for m in (1, 2, 3, 4)], [0.05, 0.1, 0.15, 0.2])
LEAST = 2.5248024062
START = np.array([0.1, 0.2, 0.3, 0.4])  # in proportion to service, where qcore starts too


class Simulator:
    """What the peers drive: qcore's own kernel, on three axes of the simplex turned at random."""

    def __init__(self, seed):
        plane = np.linalg.svd(np.ones((1, 4)))[2][1:]
        self.axes, self.slots = ortho_group.rvs(3, random_state=seed) @ plane, 0

    def weights(self, z):
        weights = np.maximum(START + z @ self.axes, 1e-6)
        return weights / weights.sum()

    def __call__(self, z, slots, seed):
        self.slots += slots
        policy = ConstantSplit(self.weights(z))
        return routing.simulate(FOUR, policy, slots=slots, rng=seed).drop_rate.mean


def with_scipy(method, evaluations, scale):
    def search(slots, seed):
        simulator, best = Simulator(seed), [np.inf, None]

        def objective(z):
            if simulator.slots + slots // evaluations > slots:
                raise StopIteration
            value = simulator(scale * z, slots // evaluations, seed)
            best[:] = min(best, [value, scale * z], key=lambda pair: pair[0])
            return value

        options = {
            "SLSQP": {"eps": 1e-4, "ftol": 1e-12},
            "COBYQA": {"initial_tr_radius": 1},
            "Nelder-Mead": {"initial_simplex": np.eye(4, 3, -1)},
        }[method]
        with contextlib.suppress(StopIteration):
            minimize(objective, np.zeros(3), method=method, options=options)
        return simulator.weights(best[1])

    return search


def with_spsa(slots, seed):
    noisyopt, simulator, steps = pytest.importorskip("noisyopt"), Simulator(seed), 100
    np.random.seed(seed)  # noqa: NPY002 (noisyopt draws from the global generator)

    def objective(z, seed=0):
        return simulator(z, slots // (2 * steps + 1), int(seed))

    options = {"niter": steps, "a": 0.1, "alpha": 1, "c": 0.005, "bounds": [(-0.1, 0.1)] * 3}
    found = noisyopt.minimizeSPSA(objective, np.zeros(3), **options)
    return simulator.weights(found.x)


def with_pattern(slots, seed):
    """From the others' start, with the best of six settings that were tried on other seeds.

    The paper's own sample sizes would pay for no poll at the smaller budget.
    """
    settings = {"x0": START, "step": 0.02, "shrink": 0.5, "failures": slots / 5000}
    best = routing.optimize(FOUR, method="pattern", slots=slots, rng=seed, **settings)
    assert best.nit >= 5
    return best.x


SEARCHES = {
    "qcore": lambda slots, seed: routing.optimize(FOUR, slots=slots, rng=seed).x,
    "noisyopt SPSA": with_spsa,
    "SciPy SLSQP": with_scipy("SLSQP", 17, 0.2),
    "SciPy COBYQA": with_scipy("COBYQA", 20, 0.04),
    "SciPy Nelder-Mead": with_scipy("Nelder-Mead", 30, 0.04),
    "the paper's pattern search": with_pattern,
}


@pytest.mark.parametrize("name", SEARCHES)
def test_best_split(record, name):
    row = {"search": name}
    for slots, label in (10**6, "10^6"), (10**7, "10^7"):
        excess, seconds = [], []
        for seed in range(21):
            start = time.perf_counter()
            weights = SEARCHES[name](slots, seed)
            seconds.append(time.perf_counter() - start)
            excess.append(routing.exact(FOUR, ConstantSplit(weights)).drop_rate.mean / LEAST - 1)
        at_start = routing.exact(FOUR, ConstantSplit(START)).drop_rate.mean / LEAST - 1
        assert -1e-9 < np.median(excess) < at_start / 3
        row |= {
            f"excess, {label} slots": np.median(excess),
            f"seconds, {label}": np.median(seconds),
        }
    record("Routing: best split", row)


@pytest.mark.filterwarnings("ignore:.*too few")
@pytest.mark.parametrize(
    ("case", "law", "load", "failure", "slots"),
    [
        ("short run", Poisson, 4, 0.1, 1000),
        ("long run", Poisson, 4, 0.1, 300_000),
        ("full load", Poisson, 6, 1e-3, 30_000),
        ("overload", Exponential, 8, 1e-3, 10_000),
        ("overload", Exponential, 8, 1e-3, 300_000),
        ("overload", Poisson, 8, 1e-6, 10_000),
    ],
)
def test_coverage(record, case, law, load, failure, slots):
    system, policy = System(law(load), [law(3)] * 2, failure), ConstantSplit([0.5, 0.5])
    truth = routing.exact(system, policy).drop_rate.mean
    runs = (routing.simulate(system, policy, slots=slots, rng=seed) for seed in range(2000))
    covered = np.mean(
        [low <= truth <= high for low, high in (r.drop_rate.interval() for r in runs)]
    )
    row = {"case": case, "laws": law.__name__, "failure": failure, "slots": slots}
    record("Routing: coverage of 95% intervals, 2,000 runs", {**row, "covered": f"{covered:.1%}"})
    assert 0.92 <= covered <= 0.98


BURSTY = {
    "60 bursts": ([1, 9], [40, 10], 3000, [2, 4], [0.01, 0.03]),
    "30 tall bursts": ([1.5, 20], [110, 10], 3600, [3, 5, 8], [0.002, 0.008, 0.025]),
    "12 tall bursts": ([1.5, 20], [280, 20], 3600, [3, 5, 8], [0.002, 0.008, 0.025]),
    "92% load": ([3, 8], [30, 30], 3600, [3, 3], [0.001, 0.002]),
    "9 slow swings": ([2, 7], [300, 100], 3600, [3, 3], [0.01, 0.02]),
    "no bursts": ([5], [1], 1000, [3, 3], [0.01, 0.02]),
    # These had no part in choosing the method.
    "three levels": ([1, 4, 25], [60, 30, 5], 5000, [2, 4, 8], [0.002, 0.01, 0.03]),
    "short spikes": ([2, 60], [200, 2], 4000, [4, 4], [0.005, 0.005]),
}


@pytest.mark.filterwarnings("ignore:.*(too few|drifts)")
@pytest.mark.parametrize("case", BURSTY)
def test_coverage_of_other_traffic(record, case):
    """Synthetic traces of a modulated law, whose long-run answer is known from a long run."""
    means, durations, length, service, failure = BURSTY[case]
    source = System(Modulated(list(map(Poisson, means)), durations), service, failure)
    policy, row = routing.LeastBacklog(), {"traffic": case}
    truth, reports = routing.simulate(source, policy, slots=5e7, rng=0), []
    for seed in range(1000, 1300):
        trace = Trace(source._law._sample(np.random.default_rng(seed), length))
        system = System(trace, service, failure)
        reports.append(routing.simulate(system, policy, slots=3e5, traffic="sample", rng=seed))
    for field in "drop_fraction", "wait":
        found = [getattr(report, field) for report in reports]
        errors = [abs(one.mean - getattr(truth, field).mean) for one in found]
        reaches = [one.interval()[1] - one.mean for one in found]
        covered, width = (
            np.mean(np.less(errors, reaches)),
            np.mean(reaches) / np.quantile(errors, 0.95),
        )
        row |= {
            f"{field} covered": f"{covered:.1%}",
            f"{field}, width over need": float(round(width, 2)),
        }
        assert covered >= 0.88
        assert width < 2
    # `qcore route` prints a lower end that is as many times below as the upper is above.
    shares, highs = np.array(
        [(r.drop_fraction.mean, r.drop_fraction.interval()[1]) for r in reports]
    ).T
    printed = np.mean(abs(np.log(truth.drop_fraction.mean / shares)) < np.log(highs / shares))
    row["printed range covered"] = f"{printed:.1%}"
    assert printed >= 0.88
    record("Routing: coverage of the range for other traffic, 300 traces", row)


@pytest.mark.filterwarnings("ignore:.*(too few|drifts)")
@pytest.mark.parametrize("case", ["12 tall bursts", "92% load", "three levels", "short spikes"])
def test_coverage_of_savings(record, case):
    """Against least backlog. Only the first case had a part in choosing the method."""
    means, durations, length, service, failure = BURSTY[case]
    source = System(Modulated(list(map(Poisson, means)), durations), service, failure)
    policies = {
        "least backlog": routing.LeastBacklog(),
        "proportional split": ConstantSplit(np.divide(service, sum(service))),
        "water-filling": routing.WaterFilling(np.divide(failure, service), 0),
    }
    truth, frames = routing.compare(source, policies, slots=5e7, rng=0), []
    for seed in range(1000, 1150):
        trace = Trace(source._law._sample(np.random.default_rng(seed), length))
        system = System(trace, service, failure)
        frames.append(routing.compare(system, policies, slots=3e5, traffic="sample", rng=seed))
    for name in list(policies)[1:]:
        found, row = pd.DataFrame([frame.loc[name] for frame in frames]), {"traffic": case}
        if not truth.difference[name]:  # on servers that are alike, it is least backlog
            continue
        row["policy"] = name
        for field, least in ("saving", 0.88), ("difference", 0.8):  # see docs/routing.md
            errors = abs(found[field] - truth[field][name])
            reaches = found[field] - found[f"{field}_low"]
            covered, width = (errors < reaches).mean(), reaches.mean() / errors.quantile(0.95)
            row[f"{field} covered"] = f"{covered:.1%}"
            row[f"{field}, width over need"] = float(round(width, 2))
            assert covered >= least
        record("Routing: coverage of the ranges of savings, 150 traces", row)
