"""Compositional optimisation: the time to a gap, growth and memory."""

from functools import partial

import numpy as np
import pytest

from bench.compositional import peers
from qcore import compositional
from qcore.compositional import examples
from tests.compositional import exact

SOLVE = "Compositional problems: time to the sample-average gap"
REACHED = "Compositional problems: the gaps that those timed runs reached"
GROWTH = "Compositional problems: growth"


@pytest.mark.parametrize("samples", [10**5, 10**6])
@pytest.mark.parametrize("example", ["parallel_mg1", "ergodic_wireless"])
def test_time_to_gap(raced, record, example, samples):
    build = getattr(examples, example)
    # qcore's time includes tracing, standard errors and the final check.
    runs = {"qcore": lambda: compositional.minimize(build(), samples=samples, rng=1).x}
    if example == "parallel_mg1":
        traced = build()
        runs["qcore, on a Problem already built"] = lambda: (
            compositional.minimize(traced, samples=samples, rng=1).x
        )
        runs["SciPy SLSQP, moments and gradients by hand"] = partial(peers.scipy_mg1, samples, 1)
    else:
        runs["SciPy SLSQP, gradients by hand"] = partial(peers.scipy_ergodic, samples, 1, True)
        if samples == 10**5:
            runs["SciPy SLSQP, finite differences"] = partial(peers.scipy_ergodic, 10**5, 1, False)
    limit = exact.KNOWN[example][2] * 1e5 / samples
    case, contenders = f"{example}, {samples:,} samples", {k: (v, 1) for k, v in runs.items()}
    for name, x in raced(SOLVE, case, contenders, unit="call", rounds=3).items():
        gap = exact.gap(example, x)
        record(REACHED, {"case": case, "run": name, "gap": f"{gap:.1e}"})
        assert gap < 10 * limit, name  # one seed, against a median


@pytest.mark.parametrize("queues", [3, 30, 300, 1000])
def test_growth_of_a_step(timed, queues):
    problem, samples = examples.parallel_mg1(queues=queues, total_rate=1e4), 10**4
    run = partial(compositional.minimize, problem, samples=samples, method="adaptive", rng=1)
    best = timed(
        GROWTH, "streaming", f"{queues:,} variables", run,
        count=samples * queues, unit="sample and variable", rounds=2, warm=partial(run, samples=40),
    )  # fmt: skip
    assert best.x[:2] == pytest.approx(exact.OPTIMA["parallel_mg1"][:2], rel=0.03)


@pytest.mark.parametrize("queues", [3, 30, 150])
def test_growth_of_the_default(timed, queues):
    problem = examples.parallel_mg1(queues=queues)
    run = partial(compositional.minimize, problem, rng=1)
    best = timed(GROWTH, "auto", f"{queues} variables", run, rounds=2)
    optimum = np.resize(exact.OPTIMA["parallel_mg1"], queues)
    assert np.all(abs(best.x - optimum) < 5 * best.x_stderr)


def test_a_small_call(timed):
    problem = examples.parallel_mg1()
    run = partial(compositional.minimize, problem, samples=1000, rng=1)
    assert timed(GROWTH, "auto, 3 variables and 1,000 samples", "qcore", run, warm=run).success


@pytest.mark.parametrize("options", ["method='auto'", "method='scgd', batch=64"])
def test_memory(record, peak_memory, options):
    code = "from qcore import compositional as c; c.minimize(c.examples.parallel_mg1(), {})"
    small, large = (peak_memory(code.format(f"samples={n}, {options}")) for n in (1e6, 1e8))
    record(
        "Compositional problems: peak memory",
        {"call": options, "MB at 10^6 samples": round(small), "MB at 10^8 samples": round(large)},
    )
    assert large < small + 10
