"""How near the streaming methods and the tuner come to the sample-average solution."""

from functools import partial

import numpy as np
import pytest

from bench.compositional import scores
from qcore.compositional import Tuner
from qcore.compositional._sample_average.model import SampleAverage
from qcore.compositional._sample_average.solve import solve
from tests.compositional import conditioning, exact

SAMPLES, SEEDS = 10**5, 3
QUADRATIC = "policy_evaluation", "low_rank"  # only these have an unbiased gradient for ASA


def median_gap(name, method):
    found = (scores.answer(name, SAMPLES, seed, method) for seed in range(SEEDS))
    return np.median([scores.gap(name, x) for x in found])


@pytest.mark.parametrize("name", exact.KNOWN)
def test_each_method(record, name):
    gaps = {"auto": median_gap(name, "auto"), "adaptive": median_gap(name, "adaptive")}
    row = {"example": name, **{method: f"{gap:.1e}" for method, gap in gaps.items()}}
    for method in ["scgd", "nasa", "asa"][: 2 + (name in QUADRATIC)]:
        chosen, best, default = scores.best_step(name, SAMPLES, SEEDS, method)
        ((option, value),) = chosen.items()
        row |= {method: f"{default:.1e}", f"{method}, best {option}": f"{best:.1e} ({value:g})"}
    record(f"Compositional problems: each method's gap after 10^5 rows, median of {SEEDS}", row)
    assert 0 <= gaps["auto"] < 10 * exact.KNOWN[name][2]  # a median of few


def on_all(problem, rows, start):
    """The sample-average solution, with every row in memory."""
    sketch = SampleAverage(problem, rows[:10_000], None)
    return solve(problem, SampleAverage(problem, rows, None), sketch.slope, start).x


@pytest.mark.parametrize("name", [*exact.KNOWN, *conditioning.PROBLEMS])
def test_the_default_tuner(record, name):
    if name in exact.KNOWN:
        problem, gap = scores.problem(name), partial(exact.gap, name)
    else:
        problem, gap = conditioning.PROBLEMS[name]()
    row = {"problem": name}
    few = len(problem.x0) <= 4  # with many variables, one seed's gap is already near the mean
    for power, seeds in (4, SEEDS), (6, SEEDS if few else 1):
        gaps = np.zeros(2)
        for seed in range(seeds):
            rows = problem._noise.draw(10**power, seed)
            x = Tuner(problem).update(rows)
            gaps += gap(x), gap(on_all(problem, rows, x))
        row[f"10^{power} rows (seeds)"] = f"{gaps[0] / gaps[1]:.2f} ({seeds})"
        assert gaps[0] < 5 * gaps[1]
    record("Compositional problems: the tuner's mean gap over that of solving on all its rows", row)
