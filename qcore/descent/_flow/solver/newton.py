"""Projected Newton's method on the dual: all that a network needs unless its capacities bind."""

from typing import NamedTuple

import numpy as np

from qcore._run.workers import stop_if_asked
from qcore._types import Floats
from qcore.descent._flow.model.graph import centred
from qcore.descent._flow.solver.dual import Hessian, Point
from qcore.descent._method.settings import HIGHEST_PRICE, ROUNDING

# All are chosen values. An error is an imbalance, as a share of the largest supply.
PRECISE = 1e-11  # the error at which to stop, a few digits above the rounding of a long sum
ACCEPTABLE = 1e-6  # where rounding stops the method sooner
_STALLED_STEPS = 3  # in a row, that neither lower the value nor halve the error
_SLOW_STEPS = 4  # with tolls, that fail to halve the error: many kinks lie ahead
_FORCING = 1e-2  # inexact Newton: a linear solve's tolerance over the error
_LOOSEST_SOLVE = 1e-4
_DAMPING = 1e-2  # Levenberg-Marquardt: an idle edge's slope over a busy one's, per unit of error
_DAMPED_ERRORS = 1e-10, 1.0  # the range in which the damping follows the error
_SHORTEST_SECANT_STEP = 0.01  # a step cut back further gives way to tangents for the next
_ARMIJO = 1e-4  # the share of the promised decrease that a step must deliver
_TRIALS, _TRIALS_WITH_TOLLS = 60, 12  # with tolls, the interior-point method can take over
_BACKTRACKING = 0.05, 0.5  # the limits of the factor by which a trial shortens the step
_LONGEST_STEP = 1e10 * HIGHEST_PRICE  # passes the bound, and keeps a price's square finite


class Step(NamedTuple):
    """The last step, as it was planned: from these `flows` and `slopes`, a change of `prices`."""

    flows: Floats
    slopes: Floats
    prices: Floats


def newton(point: Point, steps: int) -> Point:
    """Descend until the flows balance, or rounding or `steps` ends it; return the best point."""
    dual, best, stalled, slow = point.dual, point, 0, 0
    hessian: Hessian | None = None
    last: Step | None = None
    for _ in range(steps):
        if point.error <= PRECISE or stalled == _STALLED_STEPS or slow == _SLOW_STEPS:
            break
        if point.highest > HIGHEST_PRICE:
            return point
        stop_if_asked()
        slopes = point.slopes if last is None else dual.terms.secants(last, point.flows)
        if point.tolled:
            hessian = _damped_hessian(point)
        elif hessian is None or not hessian.reweigh(dual.uptime * slopes):
            hessian = Hessian(point, dual.uptime * slopes)
        prices, tolls = hessian.solve(point.surplus, point.spare, _forcing_term(point.error))
        following, length = _armijo(point, centred(prices, dual.parts), tolls)
        if not length and last is None:
            break
        tangents = point.tolled or length < _SHORTEST_SECANT_STEP
        last = None if tangents else Step(point.flows, slopes, prices)
        settled = point.value - following.value <= ROUNDING * point.earned
        stalled = stalled + 1 if settled and following.error > best.error / 2 else 0
        slow += point.tolled and following.error > point.error / 2
        point = following
        if point.error < best.error or not settled:
            best = point
    return best


def _forcing_term(error: float) -> float:
    """A tolerance that keeps convergence quadratic, but no tighter than reaching PRECISE needs."""
    return min(max(error * _FORCING, PRECISE / error * _FORCING), _LOOSEST_SOLVE)


def _damped_hessian(point: Point) -> Hessian:
    """With tolls. Damping keeps the graph connected across idle edges, and fades with the error."""
    dual = point.dual
    damping = min(max(point.error, _DAMPED_ERRORS[0]), _DAMPED_ERRORS[1]) * _DAMPING
    slopes = np.where(point.slopes > 0, point.slopes, damping * dual.first_slopes)
    free = dual.capped & ((point.tolls > 0) | (point.spare < -PRECISE * dual.unit))
    return Hessian(point, dual.uptime * slopes, free, damping)


def _armijo(point: Point, prices: Floats, tolls: Floats) -> tuple[Point, float]:
    """The Armijo rule along the projected step: the new point, and the step's length."""
    length = min(1.0, _LONGEST_STEP / max(float((abs(prices) + abs(tolls)).max()), 1.0))
    along = float(point.surplus @ prices)
    shortest, longest = _BACKTRACKING
    for _ in range(_TRIALS_WITH_TOLLS if point.tolled else _TRIALS):
        moved, slope = None, length * along
        if point.tolled:
            moved = np.maximum(point.tolls + length * tolls, 0)
            slope += float(point.spare @ (moved - point.tolls))
        trial = Point(point.dual, point.prices + length * prices, moved)
        if trial.value <= point.value + _ARMIJO * min(slope, 0) + ROUNDING * point.magnitude:
            return trial, length
        # A step that wakes an idle edge may be far too long, so aim for the parabola's minimum.
        excess = trial.value - point.value - slope
        length *= min(max(-slope / (2 * excess), shortest), longest) if excess > 0 else longest
    return point, 0.0
