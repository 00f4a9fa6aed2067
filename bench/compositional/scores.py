"""Fair scores for the streaming methods: a feasible point, the right optimum, a good step."""

import functools

import numpy as np

from qcore.compositional import Tuner, examples
from tests.compositional import exact

#: The option that sets each published method's step, and the values tried for it.
_BETAS = [0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30]
STEPS = {
    "scgd": ("step", [0.3, 1, 3, 10, 30, 100, 300, 1000, 3000, 10_000]),
    "nasa": ("beta", _BETAS),
    "asa": ("beta", _BETAS),
}
COLOURS = {"scgd": "C0", "nasa": "C1", "asa": "C4", "adaptive": "C2", "auto": "C3"}
# NASA and ASA take no constraints. That of ergodic_wireless never binds, but those of parallel_mg1
# do, so without them it has this other optimum.
_WITHOUT_CONSTRAINTS = {
    "parallel_mg1": {"max_delay": np.inf},
    "ergodic_wireless": {"min_capacity": 0},
}
_FREE_MG1 = -19.50474048
_HIGHEST_RATES = [60 / 23, 4.8, np.inf]  # at which the waits of parallel_mg1 reach their limit


def is_free(method):
    return method in ("nasa", "asa")


@functools.cache
def problem(name, free=False):
    return getattr(examples, name)(**_WITHOUT_CONSTRAINTS.get(name, {}) if free else {})


def gap(name, x, free=False):
    """The share of the gap at x0 that is left, after cutting back a rate that breaks its limit."""
    start, least, _ = exact.KNOWN[name]
    if name == "parallel_mg1":
        x, least = (x, _FREE_MG1) if free else (np.minimum(x, _HIGHEST_RATES), least)
    return (getattr(exact, name)(x) - least) / (start - least)


def violation(name, x, free=False):
    """Of parallel_mg1's limit of 50 ms, in ms."""
    return (
        max(1000 * exact.mg1_waits(x).max() - 50, 0) if name == "parallel_mg1" and not free else 0
    )


@functools.lru_cache(8)
def _rows(name, samples, seed):
    return problem(name)._noise.draw(samples, seed)


def answer(name, samples, seed, method, **options):
    """The same seed gives every method the same rows."""
    tuner = Tuner(
        problem(name, is_free(method)), method=method, samples=samples, rng=seed, **options
    )
    return tuner.update(_rows(name, samples, seed))


def best_step(name, samples, seeds, method, **options):
    """The option with the least median gap on these seeds, which flatters the method; that gap;
    and the gap with the default, 1.

    One run of each value picks the three that get all the seeds, beside the default.
    """
    option, values = STEPS[method]

    @functools.cache
    def left(value, seed):
        x = answer(name, samples, seed, method, **options, **{option: value})
        return gap(name, x, is_free(method))

    likely = [1, *sorted(values, key=lambda value: left(value, 0))[:3]]
    medians = {value: np.median([left(value, seed) for seed in range(seeds)]) for value in likely}
    best = min(medians, key=medians.get)
    return {option: best}, medians[best], medians[1]
