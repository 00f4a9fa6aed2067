"""Whether the solver's last point is a solution, and if not, which nodes stand in the way."""

from typing import NamedTuple

import numpy as np

from qcore._types import Bools, Floats
from qcore.descent._flow.model.graph import Fault, centred
from qcore.descent._flow.solver.dual import Point
from qcore.descent._flow.solver.newton import ACCEPTABLE, PRECISE
from qcore.descent._method.settings import HIGHEST_PRICE

# All are chosen values.
_OVERLOAD = 1e-3  # the share of its own capacity by which a node may be overloaded
_LEAST_OVERLOAD = 10 * PRECISE  # of the largest supply; the solver can't resolve less
_CERTIFICATE_MARGIN = 1e-12  # of tolls @ capacity, so that rounding proves nothing
_BOTTLENECK = 0.9  # overloaded nodes are blamed from this share of the highest toll
_STEEP = 1e-3  # nodes are blamed from this share of the largest price differences around one


class Solution(NamedTuple):
    point: Point
    fault: Fault | None


def diagnose(point: Point, bound: float | None) -> Solution:
    """`bound` is the user's limit on prices and tolls."""
    if fault := _cut_off(point) or _bottleneck(point):
        return Solution(point, fault)
    limit = HIGHEST_PRICE if bound is None else bound
    size = np.maximum(np.abs(centred(point.prices, point.dual.parts)), point.tolls)
    if size.max() >= limit:
        prices, tolls = np.clip(point.prices, -limit, limit), np.minimum(point.tolls, limit)
        advice = "lower gamma" if bound is None else "raise price_bound"
        text = f"prices end at their bound of {limit:g} at {{}}, which is no solution: {advice}"
        return Solution(Point(point.dual, prices, tolls), _blame(point, size >= limit, size, text))
    if breached(point):
        steep = point.dual.around(point.excess)
        text = (
            f"prices reach {size.max():.3g} at {{}}, too high to balance the flows in double "
            "precision: they grow like exp(gamma * flow), so lower gamma or raise the capacities"
        )
        return Solution(point, _blame(point, steep >= _STEEP * steep.max(), steep, text))
    return Solution(point, None)


def breached(point: Point) -> bool:
    """Whether it is far from optimal, or overloads a node that is small beside the others."""
    allowed = _OVERLOAD * point.dual.capacity + _LEAST_OVERLOAD * point.dual.unit
    return point.error > ACCEPTABLE or bool((point.spare < -allowed).any())


def proves_infeasible(point: Point) -> bool:
    """Whether the point is a Farkas certificate.

    Any feasible flow f has prices @ supply + tolls @ capacity >= -abs(f) @ excess, and no edge
    carries more than either of its ends can.
    """
    dual = point.dual
    most = np.where(dual.capped, dual.capacity, np.abs(dual.supply).sum() / 2)
    carried = np.minimum(most[dual.tails], most[dual.heads]) * (dual.uptime > 0)
    paid = float(point.prices @ dual.supply + point.tolls @ dual.capacity)
    margin = _CERTIFICATE_MARGIN * (point.tolls @ dual.capacity)
    return bool(paid + carried @ point.excess < -margin)


def _cut_off(point: Point) -> Fault | None:
    dual = point.dual
    stranded = np.abs(dual.stranded) > ACCEPTABLE * dual.unit
    if not stranded.any():
        return None
    sizes = np.bincount(dual.parts)[dual.parts]
    largest = dual.parts == dual.parts[stranded][np.argmax(sizes[stranded])]
    text = "supplies do not balance: no working edge joined {} to the rest"
    return _blame(point, stranded & ~largest, np.abs(dual.stranded), text)


def _bottleneck(point: Point) -> Fault | None:
    if not (point.tolls.any() and breached(point) and proves_infeasible(point)):
        return None
    over = (point.spare < 0) & (point.tolls > _BOTTLENECK * point.tolls.max())
    text = "the capacities can't carry the supplies: too little at {}"
    return _blame(point, over, -point.spare, text)


def _blame(point: Point, which: Bools, severity: Floats, text: str) -> Fault:
    culprits = np.flatnonzero(which)[np.argsort(-severity[which], kind="stable")]
    return Fault(text.format(point.dual.graph.listed(culprits)), culprits)
