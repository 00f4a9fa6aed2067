"""Newton's method on the dual: all that a network needs unless its capacities bind."""

import numpy as np

from qcore._run.workers import stop_if_asked
from qcore._types import Floats
from qcore.descent._dual import Hessian, Point
from qcore.descent._network import centred

PRECISE = 1e-11  # an imbalance, as a share of the largest supply, at which to stop
ACCEPTABLE = 1e-6  # where rounding stops the method sooner
HIGHEST_PRICE = 1e100


def newton(point: Point, steps: int) -> Point:
    """Descend until the flows balance, or rounding or `steps` ends it; return the best point."""
    dual, best, stalled = point.dual, point, 0
    hessian, aim, patience = None, None, 4
    for _ in range(steps):
        if point.error <= PRECISE or stalled == 3 or not patience:
            break
        if point.highest > HIGHEST_PRICE:
            return point
        stop_if_asked()
        slopes = point.slopes if aim is None else dual.terms.secants(*aim, point.flows)
        if point.tolled:  # damping keeps the graph connected, and vanishes with the error
            damping = min(max(point.error, 1e-10), 1.0) * 1e-2
            slopes = np.where(slopes > 0, slopes, damping * dual.first_slopes)
            free = dual.capped & ((point.tolls > 0) | (point.spare < -PRECISE * dual.unit))
            hessian = Hessian(point, dual.uptime * slopes, free, damping)
        elif hessian is None or not hessian.reweigh(dual.uptime * slopes):
            hessian = Hessian(point, dual.uptime * slopes)
        tolerance = min(max(point.error * 1e-2, PRECISE / point.error * 1e-2), 1e-4)
        prices, tolls = hessian.solve(point.surplus, point.spare, tolerance)
        following, length = _search(point, centred(prices, dual.parts), tolls)
        if not length and aim is None:
            break
        # Chords that led far astray give way to tangents for a step.
        aim = None if point.tolled or length < 0.01 else (point.flows, slopes, prices)
        settled = point.value - following.value <= 1e-14 * point.earned
        stalled = stalled + 1 if settled and following.error > best.error / 2 else 0
        patience -= point.tolled and following.error > point.error / 2  # many kinks lie ahead
        point = following
        if point.error < best.error or not settled:
            best = point
    return best


def _search(point: Point, prices: Floats, tolls: Floats) -> tuple[Point, float]:
    """The Armijo rule along the projected step: the new point, and the step's length."""
    length = min(1.0, 1e10 * HIGHEST_PRICE / max(float((abs(prices) + abs(tolls)).max()), 1.0))
    along = float(point.surplus @ prices)
    for _ in range(12 if point.tolled else 60):
        moved, slope = None, length * along
        if point.tolled:
            moved = np.maximum(point.tolls + length * tolls, 0)
            slope += float(point.spare @ (moved - point.tolls))
        trial = Point(point.dual, point.prices + length * prices, moved)
        if trial.value <= point.value + 1e-4 * min(slope, 0) + 1e-14 * point.magnitude:
            return trial, length
        # A step that wakes an idle edge may be far too long, so aim for the parabola's minimum.
        excess = trial.value - point.value - slope
        length *= min(max(-slope / (2 * excess), 0.05), 0.5) if excess > 0 else 0.5
    return point, 0.0
