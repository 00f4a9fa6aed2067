"""Solves one flow model to the end: first without its capacities, then with them."""

import numpy as np

from qcore.descent._flow.model.graph import Graph
from qcore.descent._flow.model.tally import Tally, means, total
from qcore.descent._flow.solver.diagnosis import Solution, breached, diagnose, proves_infeasible
from qcore.descent._flow.solver.dual import Dual, Point
from qcore.descent._flow.solver.interior_point import central_path
from qcore.descent._flow.solver.newton import ACCEPTABLE, PRECISE, newton

# All are chosen values. They decide how long one method is tried before the next.
_STEPS = 200  # of Newton's method without tolls, where it always converges
_STEPS_FROM_NO_TOLLS = 20  # enough if few capacities bind
_STEPS_FROM_NEARBY = 6  # enough once it is known which bind
# The big-M method: a node may overflow at a penalty, which rises while some toll presses on it.
_FIRST_PENALTY = 100  # times the range of the prices without capacities
_PENALTY_GROWTH = 1e3
_PENALTIES = 8
_PRESSING = 0.99  # of the penalty


def solve_tally(
    graph: Graph, tally: Tally, bound: float | None, near: Point | None = None
) -> Solution:
    return solve(Dual(graph, *means(graph, total(tally))), bound, near)


def solve(dual: Dual, bound: float | None, near: Point | None = None) -> Solution:
    """`near` is the answer to a similar model. `bound` limits prices and tolls."""
    prices = np.zeros(dual.size)
    if near is not None and near.tolls.any():
        point = newton(Point(dual, near.prices, near.tolls * dual.capped), _STEPS_FROM_NEARBY)
        if not point.error > PRECISE:
            return diagnose(point, bound)
    elif near is not None:
        prices = near.prices
    point = newton(Point(dual, prices), _STEPS)
    if point.error <= ACCEPTABLE and dual.capped.any():
        point = _respect_capacities(Point(dual, point.prices, point.tolls))
    return diagnose(point, bound)


def _respect_capacities(start: Point) -> Point:
    """From the solution without capacities."""
    if start.spare.min() >= -PRECISE * start.dual.unit:
        return start
    best = newton(start, _STEPS_FROM_NO_TOLLS)
    return best if best.error <= PRECISE else _big_m(start, best)


def _big_m(start: Point, best: Point) -> Point:
    """Follow the central path under ever higher penalties, and finish by Newton's method."""
    penalty = _FIRST_PENALTY * float(np.ptp(start.prices))
    for _ in range(_PENALTIES):
        for point in central_path(start, penalty):
            pressed = point.tolls.max() > _PRESSING * penalty
            if pressed and point.error > ACCEPTABLE:
                break
            best = min(best, newton(point, _STEPS_FROM_NEARBY), key=lambda found: found.error)
            if best.error <= PRECISE:
                return best
        if proves_infeasible(point) and breached(best):
            return point
        if not pressed or best.error <= ACCEPTABLE:
            break
        penalty *= _PENALTY_GROWTH
    return best if best.error < point.error else point
