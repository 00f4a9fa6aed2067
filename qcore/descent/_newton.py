"""Newton's method on the dual: all that a network needs unless its capacities bind."""

import numpy as np

from qcore._types import Floats
from qcore._workers import stop_if_asked
from qcore.descent._dual import Hessian, Point
from qcore.descent._network import centred

PRECISE = 1e-11  # an imbalance, as a share of the largest supply, at which to stop
ACCEPTABLE = 1e-6  # where rounding stops the method sooner
HIGHEST_PRICE = 1e100
_STEEPEST = 250.0  # gamma * flow, a little beyond the highest price


def newton(point: Point, steps: int) -> Point:
    """Descend until the flows balance, or rounding or `steps` ends it; return the best point."""
    dual, best, stalled = point.dual, point, 0
    hessian, predicted, patience = None, None, 4
    for _ in range(steps):
        if point.error <= PRECISE or stalled == 3 or not patience:
            break
        if np.abs(point.prices).max() > HIGHEST_PRICE:
            return point
        stop_if_asked()
        slopes = point.slopes if predicted is None else _secants(point, predicted)
        if point.tolled:  # damping keeps the graph connected, and vanishes with the error
            damping = min(max(point.error, 1e-10), 1.0) * 1e-2
            slopes = np.where(slopes > 0, slopes, damping * dual.first_slopes)
            free = dual.capped & ((point.tolls > 0) | (point.spare < -PRECISE * dual.unit))
            hessian = Hessian(point, dual.uptime * slopes, free, damping)
        elif hessian is None or not hessian.reweigh(dual.uptime * slopes):
            hessian = Hessian(point, dual.uptime * slopes)
        tolerance = min(max(point.error * 1e-2, PRECISE / point.error * 1e-2), 1e-4)
        prices, tolls = hessian.solve(point.surplus, point.spare, tolerance)
        if not point.tolled:
            predicted = point.flows + slopes * (prices[dual.heads] - prices[dual.tails])
        following = _search(point, centred(prices, dual.parts), tolls)
        if following is None:
            break
        settled = point.value - following.value <= 1e-14 * point.earned
        stalled = stalled + 1 if settled and following.error > best.error / 2 else 0
        patience -= point.tolled and following.error > point.error / 2  # many kinks lie ahead
        point = following
        if point.error < best.error or not settled:
            best = point
    return best


def _secants(point: Point, predicted: Floats) -> Floats:
    """Slopes of the chords from each flow to the one that the last step aimed for.

    Prices grow exponentially with flows, so tangents would creep up on a large flow, or overshoot
    a small one. Any positive slopes give a descent direction, and these become the tangents.
    """
    gamma = point.dual.gamma
    here, there = gamma * point.flows, np.clip(gamma * predicted, -_STEEPEST, _STEEPEST)
    half = np.maximum(np.abs(there - here) / 2, 1e-9)
    return np.asarray(half / (2 * gamma**2 * np.cosh((here + there) / 2) * np.sinh(half)))


def _search(point: Point, prices: Floats, tolls: Floats) -> Point | None:
    """The Armijo rule along the projected step."""
    longest = max(float(np.abs(prices).max()), float(np.abs(tolls).max()), 1.0)
    length = min(1.0, 1e10 * HIGHEST_PRICE / longest)
    for _ in range(12 if point.tolled else 60):
        moved = np.maximum(point.tolls + length * tolls, 0) if point.tolled else None
        trial = Point(point.dual, point.prices + length * prices, moved)
        slope = float(length * point.surplus @ prices + point.spare @ (trial.tolls - point.tolls))
        rounding = 1e-14 * (point.earned + float(np.abs(point.prices) @ np.abs(point.dual.supply)))
        if trial.value <= point.value + 1e-4 * min(slope, 0) + rounding:
            return trial
        length /= 2 if trial.earned <= 100 * point.earned or length > 0.1 else 16
    return None
