"""Restarts of SLSQP in a trust region, and the restoration of feasibility.

Each round is scaled afresh at the best point so far. Rounds repeat until one gains nothing, which
also restarts a search that stalled on a kink.
"""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from qcore._types import Floats
from qcore.compositional._problem import Problem
from qcore.compositional._region import Region
from qcore.compositional._sample_average.model import SampleAverage
from qcore.compositional._sample_average.scaling import (
    Model,
    Point,
    Sketch,
    local_sizes,
    row_lengths,
    scaling_at,
)
from qcore.compositional._sample_average.slsqp import ROUNDING, Round

#: Tolerances, in units where a large move of one variable changes the objective by about 1. Such
#: an error in the objective leaves its square root in x: 3e-7, or 3e-4 for a warm start.
FINE, ROUGH = 1e-13, 1e-7

# All chosen.
_ROUNDS = 30
_RUNAWAY = 1e30  # of a variable's size at the start
_LESS_VIOLATION = 0.99  # a round makes progress if it shrinks the violation to this share
_LEAST_GAIN = 1000  # or if, feasible, it gains this many tolerances
_RESTORED = 1e-12  # half the sum of the squared violations, at a point that counts as feasible
# The trust region is a box, with a radius in sizes of each variable. It starts infinite.
_FIRST_RADIUS, _SHRINKING, _LEAST_RADIUS = 0.5, 4, 1e-3
_LOCAL_RADIUS = 0.2  # a move is local within half of this, or of the trust region's


class Trouble(StrEnum):
    """What went wrong. Checkpoints hold these values."""

    NONE = ""
    NOT_FINITE = "not finite"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    UNSETTLED = "unsettled"
    STALLED = "stalled"

    def explained(self, steps: int) -> str:
        """Return a result's message. The final check says best which constraint is missed."""
        if self is Trouble.NOT_FINITE and not steps:
            return "the objective, a constraint or a gradient is not finite at x0; start elsewhere"
        return {
            Trouble.NOT_FINITE: "the objective, a constraint or a gradient is not finite (or lies "
            f"across a pole from x0) at step {steps + 1:,}; x is the last point where all were",
            Trouble.UNBOUNDED: "the objective seems to have no minimum: x ran away by step "
            f"{steps:,}",
            Trouble.UNSETTLED: f"the solver had not settled after {steps:,} steps",
            Trouble.STALLED: "the steps stalled where the gradient is not 0, so x may be no "
            "minimum. On a kink, write max or abs with an added variable and constraints",
        }.get(self, "")


class Solution(NamedTuple):
    x: Floats
    fun: float
    steps: int
    trouble: Trouble


def solve(
    problem: Problem,
    model: SampleAverage,
    sketch: Sketch,
    x: Floats,
    reach: Floats | float = np.inf,
    tolerance: float = FINE,
) -> Solution:
    """Minimise the model within `reach` of x. If no point is feasible, come as close as can be."""
    region = problem._region
    bounds = np.clip([x - reach, x + reach], region.lower, region.upper)
    with np.errstate(all="ignore"):
        found = _minimum(problem, model, sketch, x, bounds, tolerance)
        if model.crossed_a_hidden_pole(found.x):
            again = _minimum(problem, model.guarded, sketch, x, bounds, tolerance)
            found = again._replace(steps=found.steps + again.steps)
        return found


def _minimum(
    problem: Problem, model: Model, sketch: Sketch, x: Floats, bounds: Floats, tolerance: float
) -> Solution:
    found = _descend(problem, model, sketch, x, bounds, tolerance)
    if found.trouble != Trouble.INFEASIBLE:
        return found
    closest = _least_violation(problem, model, found.x, bounds, tolerance)
    steps = found.steps + closest.steps
    if closest.fun > _RESTORED:
        return Solution(closest.x, float(model(closest.x)[0][0]), steps, Trouble.INFEASIBLE)
    found = _descend(problem, model, sketch, closest.x, bounds, tolerance)
    return found._replace(steps=steps + found.steps)


def _least_violation(
    problem: Problem, model: Model, start: Floats, bounds: Floats, tolerance: float
) -> Solution:
    """Minimise half the sum of the squared violations, each over what a large move does to it."""
    units = row_lengths(model(start)[1][1:] * problem._region.sizes(start))

    def violation(x: Floats) -> tuple[Floats, Floats]:
        values, jacobian = model(x)
        excess = np.where(problem._equal, values[1:], np.maximum(values[1:], 0)) / units
        return np.array([excess @ excess / 2]), (excess / units @ jacobian[1:])[None]

    return _descend(problem, violation, lambda x: violation(x)[1][0], start, bounds, tolerance)


def _descend(
    problem: Problem, model: Model, sketch: Sketch, x: Floats, bounds: Floats, tolerance: float
) -> Solution:
    region = problem._region
    point, steps, trouble = Point(x, *model(x)), 0, Trouble.UNSETTLED
    if not point.finite():
        return Solution(x, float(point.values[0]), 0, Trouble.NOT_FINITE)
    by_least, radius = False, np.inf
    for _ in range(_ROUNDS):
        start, sizes = point.x, local_sizes(region, model, point.x)
        scaling = scaling_at(region, sketch, point, sizes, by_least=by_least)
        search = Round(region, model, point, scaling, problem._equal[: len(point.values) - 1])
        box = np.clip([start - radius * sizes, start + radius * sizes], *bounds)
        converged = search.run(box, tolerance)
        point, steps = search.best, steps + search.steps
        if ran_away(region, point.x):
            trouble = Trouble.UNBOUNDED
            break
        violation, stalled = search.violation(point), _stalled(search, scaling.unit, tolerance)
        feasible, local = violation == 1, min(radius, _LOCAL_RADIUS) / 2 * sizes
        # SLSQP may leap to a plateau that is worse or infeasible, and find no way back.
        strayed = np.any(abs(search.last - point.x) > local)
        if stalled and strayed and feasible and not converged and radius > _LEAST_RADIUS:
            radius = min(radius / _SHRINKING, _FIRST_RADIUS)
            continue
        # A round that stayed near its start was well scaled, so its verdict can be trusted.
        near = np.all(abs(point.x - start) < local)
        trusted = converged and near and feasible and not search.blocked
        if stalled or (trusted and problem._outer.smooth):
            if by_least or not scaling.lopsided:
                blocked = Trouble.NOT_FINITE if search.blocked else Trouble.NONE
                trouble = Trouble.INFEASIBLE if violation > 1 else blocked
                break
            by_least = True  # what the small variables have to gain was lost in the tolerance
    return Solution(point.x, float(point.values[0]), steps, trouble)


def ran_away(region: Region, x: Floats) -> bool:
    return bool(np.any(abs(x) > _RUNAWAY * np.maximum(region.widths, abs(region.x0))))


def _stalled(search: Round, unit: float, tolerance: float) -> bool:
    """Whether a round brought down neither the violation nor, if there is none, the objective."""
    old, new = search.start, search.best
    before, after = search.violation(old), search.violation(new)
    gain = (old.values[0] - new.values[0] - ROUNDING * abs(old.values[0])) / unit
    return after > _LESS_VIOLATION * before and (after > 1 or gain < _LEAST_GAIN * tolerance)
