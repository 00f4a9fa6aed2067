"""Compositional optimisation: a step, the time to a gap, growth and memory."""

from functools import partial

import numpy as np
import pytest

from bench import compositional_peers as peers
from qcore import compositional
from qcore.compositional import examples
from tests.compositional import exact

STEP = "Compositional: a tracking step"
SOLVE = "Compositional: time to the sample-average gap"
GROWTH = "Compositional: growth"
OPTIMUM = np.array([2.85, 4.86, 7.63])  # of the NASA case


def stepper(samples, **options):
    """The whole call, with its draws and its final check."""
    problem = peers.nasa_case()
    return lambda: compositional.minimize(problem, samples=samples, rng=1, **options).x


def contender(name, batch):
    """Return a function that runs NASA, and how many samples it takes."""
    if name == "qcore":
        samples = 10**6 if batch == 1 else 2 * 10**7
        return stepper(samples, method="nasa", batch=batch), samples
    if name.startswith("JAX"):
        pytest.importorskip("jax")
        steps = 10**5 if "64" in name else 10**6
        return peers.jax_nasa(steps, double="64" in name), steps
    pytest.importorskip("numba")
    from bench import yardsticks

    if name == "NumPy, gradients by hand":
        return partial(yardsticks.numpy_nasa, 10**4), 10**4
    return partial(yardsticks.numba_nasa, 4 * 10**6), 4 * 10**6


@pytest.mark.parametrize(
    ("batch", "name"),
    [
        (1, "qcore"),
        (1, "JAX scan, float64"),
        (1, "JAX scan, float32"),
        (1, "NumPy, gradients by hand"),
        (1, "Numba, gradients by hand"),
        (64, "qcore"),
        (64, "JAX scan, float32"),
        (64, "Numba, gradients by hand"),
    ],
)
def test_nasa_step(timed, batch, name):
    run, samples = contender(name, batch)
    case = f"NASA, qcore with batch={batch}, the peers with 1"
    x = timed(STEP, case, name, run, count=samples, unit="sample", rounds=5, warm=run)
    assert x == pytest.approx(OPTIMUM, rel=0.08)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("qcore", {"method": "nasa"}),
        ("SCGD, constant steps", {"method": "scgd", "step": 100}),
        ("SCGD, diminishing steps", {"method": "scgd", "diminishing": True, "step": 10}),
        ("adaptive", {"method": "adaptive"}),
    ],
)
def test_other_steps(timed, name, options):
    run, case = stepper(10**6, **options), "qcore's other methods against its NASA"
    x = timed(STEP, case, name, run, count=10**6, unit="sample", rounds=5, warm=run)
    assert x == pytest.approx(OPTIMUM, rel=0.02)


def solver(example, name, samples):
    if name == "qcore":  # tracing, standard errors and the final check included
        build = getattr(examples, example)
        return lambda seed: compositional.minimize(build(), samples=samples, rng=seed).x
    if example == "parallel_mg1":
        return partial(peers.scipy_mg1, samples)
    return partial(peers.scipy_ergodic, samples, by_hand="by hand" in name)


@pytest.mark.parametrize(
    ("example", "name", "samples"),
    [
        (example, name, samples)
        for example, peer in [
            ("parallel_mg1", "moments and gradients"),
            ("ergodic_wireless", "gradients"),
        ]
        for samples in (10**5, 10**6)
        for name in ("qcore", f"SciPy SLSQP, {peer} by hand")
    ]
    + [("ergodic_wireless", "SciPy SLSQP, finite differences", 10**5)],
)
def test_time_to_gap(timed, example, name, samples):
    limit = exact.KNOWN[example][2] * 1e5 / samples
    run, rounds = partial(solver(example, name, samples), 1), 3 if samples < 10**6 else 1
    x = timed(SOLVE, f"{example}, median gap {limit:.1e}", name, run, rounds=rounds)
    assert exact.gap(example, x) < 10 * limit  # one seed, against a median


@pytest.mark.parametrize("queues", [3, 30, 300, 1000])
def test_growth_of_a_step(timed, queues):
    problem, samples = examples.parallel_mg1(queues=queues, total_rate=1e4), 10**4
    run = partial(compositional.minimize, problem, samples=samples, method="adaptive", rng=1)
    best = timed(
        GROWTH, f"streaming, {queues} variables", "qcore", run,
        count=samples * queues, unit="sample and variable", rounds=1, warm=partial(run, samples=40),
    )  # fmt: skip
    assert best.x[:2] == pytest.approx(exact.OPTIMA["parallel_mg1"][:2], rel=0.03)


@pytest.mark.parametrize("queues", [3, 30, 150])
def test_growth_of_the_default(timed, queues):
    problem = examples.parallel_mg1(queues=queues)
    run = partial(compositional.minimize, problem, rng=1)
    best = timed(GROWTH, f"auto, {queues} variables", "qcore", run, rounds=1)
    optimum = np.resize(exact.OPTIMA["parallel_mg1"], queues)
    assert np.all(abs(best.x - optimum) < 5 * best.x_stderr)


def test_a_small_call(timed):
    problem = examples.parallel_mg1()
    run = partial(compositional.minimize, problem, samples=1000, rng=1)
    assert timed(GROWTH, "auto, 1,000 samples", "qcore", run, warm=run).success


@pytest.mark.parametrize("options", ["method='auto'", "method='scgd', batch=64"])
def test_memory(record, peak_memory, options):
    code = "from qcore import compositional as c; c.minimize(c.examples.parallel_mg1(), {})"
    small, large = (peak_memory(code.format(f"samples={n}, {options}")) for n in (1e6, 1e8))
    record(
        "Compositional: peak memory",
        {"call": options, "MB at 10^6 samples": round(small), "MB at 10^8 samples": round(large)},
    )
    assert large < small + 10
