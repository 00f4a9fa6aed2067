"""Whether a stream of steps stopped short of a minimum.

A rival is found by solving a small sample-average problem from the answer x. The held-out rows,
which neither has seen, then compare the two in pairs. The answer fails if the rival is better
beyond doubt, and by an amount that matters.
"""

import numpy as np
from scipy.special import ndtr, stdtrit

from qcore._stats.estimate import Estimate
from qcore._tape import Function
from qcore._types import Floats
from qcore.compositional._diagnostics.poles import Poles
from qcore.compositional._evidence.half_samples import Halves, half_samples, spread
from qcore.compositional._evidence.supply import Evidence, Supply
from qcore.compositional._problem import Problem
from qcore.compositional._sample_average.solve import ROUGH, Trouble
from qcore.compositional._solvers import Solver, rows_needed, solver_for
from qcore.compositional._streaming.oracle import oracle_of

# All chosen, so that the test costs little beside the run.
_RIVAL_ROWS, _CHECK_ROWS = 2**13, 2**15
_PASS_TIME = 2e7  # nanoseconds for one pass over the rival's rows, and
_NUMBERS = 2**21  # entries in them; slow or wide rows are fewer, down to
_FEW_ROWS = 128
_STEPS = (0.5, 0.1)  # of a variable's size, where a callback is too large to solve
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
        _first_rows(holdout.check, _affordable(function, _CHECK_ROWS))
        for holdout, function in zip(evidence, functions, strict=True)
        if holdout
    ]
    counts = (max(_affordable(f, _RIVAL_ROWS), int(rows_needed(problem))) for f in functions)
    searched = [
        supply.take(0, min(supply.size, count))
        for supply, count in zip(evidence.searched, counts, strict=False)
    ]

    def checked(x: Floats) -> Halves:
        return half_samples(None, problem, x, held[0], held[1] if evidence.zetas else None)

    here = checked(x)
    with np.errstate(all="ignore"):
        if solver := solver_for(problem):
            rivals = _solved(solver, searched, x)
        else:
            point = np.concatenate([x, here.inner[0]])
            rivals = _downhill(problem._as_inequalities, batch, point, searched)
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


def _affordable(function: Function, most: int) -> int:
    rows = min(_PASS_TIME / function.program().cost, _NUMBERS / function.columns)
    return max(int(min(rows / _RIVAL_ROWS, 1) * most), _FEW_ROWS)


def _first_rows(supply: Supply, count: int) -> Supply:
    first = supply._replace(size=min(supply.size, count)).in_order()
    return Supply.of(first.take(0, first.size), series=first.series)


def _solved(solver: Solver, rows: list[Floats], x: Floats) -> list[tuple[Floats, Floats | None]]:
    """Return the minimum on these rows near x, with a price for each constraint."""
    model = solver.model(solver.problem, rows[0], rows[1] if rows[1:] else None)
    start = solver.nudged(x, solver.problem._region.sizes(x))
    found = solver.solve(model, start, np.inf, ROUGH)
    if not np.isfinite(found.fun):
        found = solver.solve(model, start._replace(x=x), np.inf, ROUGH)
    return [] if found.trouble == Trouble.INFEASIBLE else [(found.x, solver.prices(model, found))]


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
