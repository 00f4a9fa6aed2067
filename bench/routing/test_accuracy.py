"""How good the best split is for its slots and its time, and whether the error bars hold."""

import contextlib
import time

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import ortho_group

from qcore import Exponential, Poisson, routing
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


SEARCHES = {
    "qcore": lambda slots, seed: routing.optimize(FOUR, slots=slots, rng=seed).x,
    "noisyopt SPSA": with_spsa,
    "SciPy SLSQP": with_scipy("SLSQP", 17, 0.2),
    "SciPy COBYQA": with_scipy("COBYQA", 20, 0.04),
    "SciPy Nelder-Mead": with_scipy("Nelder-Mead", 30, 0.04),
    "the paper's pattern search": lambda slots, seed: (
        routing.optimize(FOUR, method="pattern", slots=slots, rng=seed).x
    ),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_best_split(record, name):
    row = {"search": name}
    for slots, label in (10**6, "10^6"), (10**7, "10^7"):
        excess, seconds = [], []
        for seed in range(41):
            start = time.perf_counter()
            weights = SEARCHES[name](slots, seed)
            seconds.append(time.perf_counter() - start)
            excess.append(routing.exact(FOUR, ConstantSplit(weights)).drop_rate.mean / LEAST - 1)
        # These budgets pay for few of the pattern search's polls, or none.
        assert -1e-9 < np.median(excess) < (0.16 if "pattern" in name else 1e-3)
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
