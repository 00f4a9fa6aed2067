"""Error bars for a solved flow model.

The method of batch means, on the influence function. The batches give departures of the mean
uptimes and supplies. One that changes the gradient by g would move the answer by d = -inverse(H) g,
and the weighted sum of d**2 is the sandwich covariance's diagonal, at one solve a departure.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from qcore._run.workers import stop_if_asked
from qcore._stats.estimate import Estimate
from qcore._types import Bools, Floats
from qcore.descent._flow.model.batches import Batches, Departure
from qcore.descent._flow.model.graph import balanced, centred
from qcore.descent._flow.model.tally import means
from qcore.descent._flow.solver.dual import Hessian, Point
from qcore.descent._method.team import ALONE, Team

_TOLERANCE = 1e-3  # of each solve; chosen, far below the error of an error bar
_SHARED_EDGES = 2000  # chosen: with fewer, a solve is too short to hand to a thread
_BORDERLINE = 2  # standard errors, about a 95% interval


class Errors(NamedTuple):
    """Standard errors."""

    prices: Floats
    tolls: Floats
    flows: Floats
    mean_flows: Floats
    gap: float  # the mean amount by which the samples' least cost exceeds the true one
    borderline: Bools  # nodes at which sampling error leaves open whether the capacity binds
    dof: float

    def widened(self, answer: Point, optimum: Point) -> "Errors":
        """For an answer whose distance from the samples' optimum is an error of its own."""
        return self._replace(
            prices=np.hypot(self.prices, answer.prices - optimum.prices),
            tolls=np.hypot(self.tolls, answer.tolls - optimum.tolls),
            flows=np.hypot(self.flows, answer.flows - optimum.flows),
            mean_flows=np.hypot(self.mean_flows, answer.mean_flows - optimum.mean_flows),
        )


def flat_errors(point: Point, size: float) -> Errors:
    """All 0, for an exact answer, or all infinite, where nothing can be said."""
    nodes, edges = np.full(point.dual.size, size), np.full(len(point.flows), size)
    tolls = nodes if point.dual.graph.capacity is not None else np.zeros(len(nodes))
    return Errors(nodes, tolls, edges, edges, size, np.zeros(len(nodes), bool), math.inf)


class _Response(NamedTuple):
    """How the answer would move with one departure."""

    weight: float
    changes: tuple[Floats, ...]  # of the prices, tolls, flows, mean flows and loads
    gap: float


def _respond(point: Point, hessian: Hessian, departure: Departure) -> _Response:
    stop_if_asked()
    (weight, uptime, supply), dual, signs = departure, point.dual, point.signs
    capped, nothing = bool(dual.capped.any()), np.zeros(dual.size)
    carried = uptime * point.flows
    surplus = supply - dual.outflow(carried)
    spare = -dual.around(signs * carried) if capped else nothing
    prices, tolls = hessian.solve(surplus, spare, _TOLERANCE)
    rise = prices[dual.heads] - prices[dual.tails]
    if capped:
        rise -= signs * (tolls[dual.tails] + tolls[dual.heads])
    flows = point.slopes * rise
    carried += dual.uptime * flows
    loads = dual.around(signs * carried) if capped else nothing
    changes = centred(prices, dual.parts), tolls, flows, carried, loads
    return _Response(weight, changes, -float(surplus @ prices + spare @ tolls) / 2)


def standard_errors(point: Point, batches: Batches, team: Team) -> Errors:
    if not batches.dof:
        return flat_errors(point, math.inf)
    dual, full, edges = point.dual, point.tolls > 0, len(point.flows)
    hessian = Hessian(point, dual.uptime * point.slopes, full)
    squares = [np.zeros(size) for size in (dual.size, dual.size, edges, edges, dual.size)]
    team, gap = team if edges >= _SHARED_EDGES else ALONE, 0.0
    for response in team.on_threads(
        partial(_respond, point, hessian), batches.departures(dual.balanced)
    ):
        for square, change in zip(squares, response.changes, strict=True):
            square += response.weight * change * change
        gap += response.weight * response.gap
    prices, tolls, flows, carried, loads = map(np.sqrt, squares)
    close = np.where(full, point.tolls < _BORDERLINE * tolls, point.spare < _BORDERLINE * loads)
    loose_prices, loose_tolls = hessian.undetermined()
    prices[loose_prices], tolls[loose_tolls] = math.inf, math.inf
    return Errors(prices, tolls, flows, carried, gap, close & dual.capped, batches.dof)


def cost_at(point: Point, batches: Batches) -> Estimate:
    """The cost that the point's prices and tolls promise, judged on these samples."""
    dual, graph, values = point.dual, point.dual.graph, []
    for sums in batches.sums:
        uptime, supply = means(graph, sums)
        supply = balanced(supply, graph.parts, dual.takers)
        values.append(uptime @ point.profit + point.prices @ supply)
    profit = batches.mean_of(np.array(values))
    cost = graph.idle_cost - profit.mean - float(point.tolls @ dual.capacity)
    return Estimate(cost, math.hypot(profit.stderr, batches.unseen @ point.profit), dof=profit.dof)
