"""Whether a stream of steps stopped short of a minimum.

A rival is found by solving a small sample-average problem from the answer x. The held-out rows,
which neither has seen, then compare the two in pairs. The answer fails if the rival is better
beyond doubt, and by an amount that matters.
"""

import numpy as np
from scipy.special import ndtr, stdtrit

from qcore._stats.estimate import Estimate
from qcore._stats.seeds import numpy_generator
from qcore._tape import Function
from qcore._types import Floats
from qcore.compositional._diagnostics.poles import Poles
from qcore.compositional._evidence.half_samples import Halves, half_samples, spread
from qcore.compositional._evidence.supply import Evidence, Supply
from qcore.compositional._problem import Problem
from qcore.compositional._sample_average.model import SampleAverage
from qcore.compositional._sample_average.search import SampleAverageSearch
from qcore.compositional._sample_average.solve import ROUGH, Trouble, solve
from qcore.compositional._streaming.oracle import oracle_of

# All chosen, so that the test costs little beside the run.
_RIVAL_ROWS, _CHECK_ROWS = 2**13, 2**15
_PASS_TIME = 2e7  # nanoseconds for one pass over the rival's rows, and
_NUMBERS = 2**21  # entries in them; slow or wide rows are fewer, down to
_FEW_ROWS = 128
_NUDGE = 0.01  # of a variable's size, so that the solver leaves a maximum or a saddle
_STEPS = (0.5, 0.1)  # likewise, for a problem too large to solve
_AT_A_BOUND = 0.01  # likewise: a variable with less room stays
_CLEAR = 3  # standard errors, of a normal law
# A shortfall matters if it exceeds the error bar of the objective that is reported, but always
# above the first of these shares of all that there was to gain from x0, and never below the second.
_ALWAYS_MATTERS, _NEVER_MATTERS = 1e-2, 1e-6
_ROUNDING = 1e-9  # of the objective


def shortfall(problem: Problem, x: Floats, evidence: Evidence, batch: int) -> str:
    """Say by how much a rival is better than x, if it clearly is."""
    functions = problem._inner, problem._outer
    held = [
        _first_rows(holdout.check, function, _CHECK_ROWS)
        for holdout, function in zip(evidence, functions, strict=True)
        if holdout
    ]
    searched = [
        _first_rows(supply, function, _RIVAL_ROWS).take(0, _RIVAL_ROWS)
        for supply, function in zip(evidence.searched, functions, strict=False)
    ]

    def checked(x: Floats) -> Halves:
        return half_samples(None, problem, x, held[0], held[1] if evidence.zetas else None)

    here = checked(x)
    with np.errstate(all="ignore"):
        if SampleAverageSearch.suits(problem):
            model = SampleAverage(problem, searched[0], searched[1] if evidence.zetas else None)
            rivals = _solved(model, x)
        else:
            rivals = _downhill(problem, batch, np.concatenate([x, here.inner[0]]), searched)
        for rival, prices in rivals:
            there = checked(rival)
            gain = _gain(here, there, prices, held[0].size / len(searched[0]))
            if gain is None or Poles(problem).crossed(np.concatenate([rival, there.inner[0]])):
                continue
            way = checked(problem.x0).outer[0, 0] - there.outer[0, 0]
            way = np.fmax(np.nan_to_num(way, posinf=0), gain.mean)
            reported = spread(here.outer)[0] * np.sqrt(held[0].size / evidence.xis.check.size)
            if gain.mean > np.clip(reported, _NEVER_MATTERS * way, _ALWAYS_MATTERS * way):
                return (
                    f"the steps stopped short of a minimum: another point is better by {gain}, "
                    f"which is {100 * gain.mean / way:.2g}% of its gain over x0; use "
                    "method='auto', or try more samples or other steps"
                )
    return ""


def _first_rows(supply: Supply, function: Function, most: int) -> Supply:
    affordable = min(_PASS_TIME / function.program().cost, _NUMBERS / function.columns)
    count = max(int(min(affordable / _RIVAL_ROWS, 1) * most), _FEW_ROWS)
    first = supply._replace(size=min(supply.size, count)).in_order()
    return Supply.of(first.take(0, first.size), series=first.series)


def _solved(model: SampleAverage, x: Floats) -> list[tuple[Floats, Floats | None]]:
    """Return the minimum of the model near x, with a price for each constraint."""
    problem = model.problem
    sizes = problem._region.sizes(x)
    nudged = problem.domain._project(
        x + sizes * numpy_generator(0).uniform(-_NUDGE, _NUDGE, len(x))
    )
    start = nudged if np.isfinite(model(nudged)[0]).all() else x
    found = solve(problem, model, model.slope, start, tolerance=ROUGH)
    if found.trouble == Trouble.INFEASIBLE:
        return []
    # A multiplier is at most the objective's slope over the constraint's, if it binds alone.
    slopes = model(found.x)[1] * problem._region.sizes(found.x)
    pulls = np.sqrt((slopes[1:] != 0) @ slopes[0] ** 2)
    return [(found.x, np.nan_to_num(pulls / np.linalg.norm(slopes[1:], axis=1), posinf=0))]


def _downhill(
    problem: Problem, batch: int, point: Floats, searched: list[Floats]
) -> list[tuple[Floats, Floats | None]]:
    """Return long steps of steepest descent, in units of the variables' sizes."""
    region, x = problem._region, point[: len(problem.x0)]
    machine, sizes = oracle_of(problem, batch, True).slopes.machine(), region.sizes(x)
    count = min(_FEW_ROWS, *map(len, searched))
    rows = np.hstack([part[:count] for part in searched])
    slopes = np.mean([machine.run(point, row[None]) for row in rows], axis=0)
    down = -slopes[problem._outer.size - 1 :][: len(x)] * sizes
    down[np.where(down > 0, region.upper - x, x - region.lower) < _AT_A_BOUND * sizes] = 0
    down *= sizes / abs(down).max()
    steps = _STEPS if np.isfinite(down).all() else ()
    return [(problem.domain._project(x + step * down, sizes**2), None) for step in steps]


def _gain(here: Halves, there: Halves, prices: Floats | None, share: float) -> Estimate | None:
    """Return how much better the rival is, if that is beyond doubt.

    A rival that was solved for meets its constraints only to within the error of its own rows,
    whose variance is `share` times the check's, and gains by it at the constraints' `prices`.
    Any other must meet each constraint, or do no worse than x.
    """
    gains, limits, errors = here.outer - there.outer, there.outer[0, 1:], spread(there.outer)[1:]
    clear, error = stdtrit(here.dof, ndtr(_CLEAR)), spread(gains)[0]
    if prices is not None:
        errors = errors * np.sqrt(1 + share)
        error = np.hypot(error, np.linalg.norm((prices * errors)[limits > -clear * errors]))
    elif not np.all((limits + clear * errors <= 0) | (gains[0, 1:] >= 0)):
        return None
    if gains[0, 0] > clear * error + _ROUNDING * abs(here.outer[0, 0]):
        return Estimate(gains[0, 0], error)
    return None
