"""Solves one flow model to the end, or says which nodes stand in the way."""

from typing import NamedTuple

import numpy as np

from qcore._types import Bools, Ints
from qcore.descent._dual import Dual, Point
from qcore.descent._interior import approach
from qcore.descent._network import centred
from qcore.descent._newton import ACCEPTABLE, HIGHEST_PRICE, PRECISE, newton
from qcore.descent._topology import listed


class Solution(NamedTuple):
    point: Point
    fault: str  # empty if there is none
    culprits: Ints


def solve(dual: Dual, bound: float | None, near: Point | None = None) -> Solution:
    """`near` is the answer to a similar model. `bound` limits prices and tolls."""
    point = None
    if near is not None and near.tolls.any():
        point = newton(Point(dual, near.prices, near.tolls * dual.capped), 6)
    if point is None or point.error > PRECISE:
        cold = near is None or near.tolls.any()
        point = newton(
            Point(dual, np.zeros(dual.size) if near is None or cold else near.prices), 200
        )
        if point.error <= ACCEPTABLE and dual.capped.any():
            point = _respect_capacities(Point(dual, point.prices, point.tolls))
    return _judge(point, bound)


def _respect_capacities(start: Point) -> Point:
    if start.spare.min() >= -PRECISE * start.dual.unit:
        return start
    best, highest = newton(start, 20), 100 * float(np.ptp(start.prices))
    if best.error <= PRECISE:
        return best
    for _ in range(8):
        for point in approach(start, highest):
            pressed = point.tolls.max() > 0.99 * highest
            if pressed and point.error > ACCEPTABLE:
                break
            best = min(best, newton(point, 6), key=lambda candidate: candidate.error)
            if best.error <= PRECISE:
                return best
        if _proves_infeasible(point) and _breached(best):
            return point
        if not pressed or best.error <= ACCEPTABLE:
            break
        highest *= 1e3
    return best if best.error < point.error else point


def _breached(point: Point) -> bool:
    """Whether it is far from optimal, or overloads a node that is small beside the others."""
    allowed = 1e-3 * point.dual.capacity + 10 * PRECISE * point.dual.unit
    return point.error > ACCEPTABLE or bool((point.spare < -allowed).any())


def _proves_infeasible(point: Point) -> bool:
    """Any feasible flow bounds prices @ supply + tolls @ capacity from below; see if that fails."""
    dual = point.dual
    most = np.where(dual.capped, dual.capacity, np.abs(dual.supply).sum() / 2)
    carried = np.minimum(most[dual.tails], most[dual.heads]) * (dual.uptime > 0)
    paid = float(point.prices @ dual.supply + point.tolls @ dual.capacity)
    return bool(paid + carried @ point.excess < -1e-12 * (point.tolls @ dual.capacity))


def _judge(point: Point, bound: float | None) -> Solution:
    dual = point.dual

    def blame(which: Bools, severity: np.ndarray, text: str) -> Solution:
        culprits = np.flatnonzero(which)[np.argsort(-severity[which], kind="stable")]
        return Solution(point, text.format(listed(dual.network.nodes, culprits)), culprits)

    stranded = np.abs(dual.stranded) > ACCEPTABLE * dual.unit
    if stranded.any():
        sizes = np.bincount(dual.parts)[dual.parts]
        largest = dual.parts == dual.parts[stranded][np.argmax(sizes[stranded])]
        text = "supplies do not balance: no working edge joined {} to the rest"
        return blame(stranded & ~largest, np.abs(dual.stranded), text)
    if point.tolls.any() and _breached(point) and _proves_infeasible(point):
        over = (point.spare < 0) & (point.tolls > 0.9 * point.tolls.max())
        return blame(
            over, -point.spare, "the capacities can't carry the supplies: too little at {}"
        )
    limit = HIGHEST_PRICE if bound is None else bound
    size = np.maximum(np.abs(centred(point.prices, dual.parts)), point.tolls)
    if size.max() >= limit:
        point = Point(dual, np.clip(point.prices, -limit, limit), np.minimum(point.tolls, limit))
        advice = "lower gamma" if bound is None else "raise price_bound"
        text = f"prices end at their bound of {limit:g} at {{}}, which is no solution: {advice}"
        return blame(size >= limit, size, text)
    if _breached(point):
        steep = dual.around(point.excess)
        text = (
            f"prices reach {size.max():.3g} at {{}}, too high to balance the flows in double "
            "precision: they grow like exp(gamma * flow), so lower gamma or raise the capacities"
        )
        return blame(steep >= 1e-3 * steep.max(), steep, text)
    return Solution(point, "", np.zeros(0, np.int64))
