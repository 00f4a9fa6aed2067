"""Error bars for a solved flow model.

The method of batch means, on the influence function. Batch k has n_k of the n samples. If its mean
gradient is g_k, it would move the answer by d_k = -inverse(H) g_k. With K batches, the variance is
sum(n_k d_k**2) / ((K - 1) n): the sandwich covariance's diagonal, at one solve a batch.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from qcore._run.workers import stop_if_asked
from qcore._stats.estimate import Estimate
from qcore._types import Bools, Floats
from qcore.descent._flow.model.graph import Graph, balanced, centred
from qcore.descent._flow.model.tally import means
from qcore.descent._flow.solver.dual import Dual, Hessian, Point
from qcore.descent._method.team import ALONE, Team

_RARE = 5  # expected failures: the customary least count for a normal approximation
_TOLERANCE = 1e-3  # of each solve; chosen, far below the error of an error bar
_SHARED_EDGES = 2000  # chosen: with fewer, a solve is too short to hand to a thread
_BORDERLINE = 2  # standard errors, about a 95% interval

_Departure: TypeAlias = tuple[float, Floats, Floats]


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


def _unseen(graph: Graph, batches: list[Floats]) -> Floats:
    """The true uptime less the samples', for edges that seldom fail or seldom work; else 0."""
    sums, true = sum(batches[1:], batches[0]), graph.uptime
    expected = sums[0] * np.minimum(true, 1 - true)
    return np.where((expected > 0) & (expected < _RARE), true - means(graph, sums)[0], 0)


def _departures(dual: Dual, batches: list[Floats]) -> Iterator[_Departure]:
    """Changes of the uptimes and supplies, each with the weight of its square in a variance."""
    share = 1 / ((len(batches) - 1) * sum(sums[0] for sums in batches))
    for sums in batches:
        uptime, supply = means(dual.graph, sums)
        yield share * sums[0], uptime - dual.uptime, dual.balanced(supply) - dual.supply
    unseen = _unseen(dual.graph, batches)
    if unseen.any():
        yield 1.0, unseen, np.zeros(dual.size)


class _Response(NamedTuple):
    """How the answer would move with one departure."""

    weight: float
    changes: tuple[Floats, ...]  # of the prices, tolls, flows, mean flows and loads
    gap: float


def _respond(point: Point, hessian: Hessian, departure: _Departure) -> _Response:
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


def standard_errors(point: Point, batches: list[Floats], team: Team) -> Errors:
    if len(batches) < 2:
        return flat_errors(point, math.inf)
    dual, full, edges = point.dual, point.tolls > 0, len(point.flows)
    hessian = Hessian(point, dual.uptime * point.slopes, full)
    squares = [np.zeros(size) for size in (dual.size, dual.size, edges, edges, dual.size)]
    team, gap = team if edges >= _SHARED_EDGES else ALONE, 0.0
    for response in team.on_threads(partial(_respond, point, hessian), _departures(dual, batches)):
        for square, change in zip(squares, response.changes, strict=True):
            square += response.weight * change * change
        gap += response.weight * response.gap
    prices, tolls, flows, carried, loads = map(np.sqrt, squares)
    close = np.where(full, point.tolls < _BORDERLINE * tolls, point.spare < _BORDERLINE * loads)
    loose_prices, loose_tolls = hessian.undetermined()
    prices[loose_prices], tolls[loose_tolls] = math.inf, math.inf
    return Errors(prices, tolls, flows, carried, gap, close & dual.capped, len(batches) - 1)


def cost_at(point: Point, batches: list[Floats]) -> Estimate:
    """The cost that the point's prices and tolls promise, judged on these samples."""
    dual, graph, values = point.dual, point.dual.graph, []
    for sums in batches:
        uptime, supply = means(graph, sums)
        supply = balanced(supply, graph.parts, dual.takers)
        values.append(uptime @ point.profit + point.prices @ supply)
    counts = np.array([sums[0] for sums in batches])
    mean, dof = float(counts @ values / counts.sum()), len(batches) - 1
    cost = graph.idle_cost - mean - float(point.tolls @ dual.capacity)
    if not dof:
        return Estimate(cost, math.inf)
    spread = math.sqrt(counts @ (np.array(values) - mean) ** 2 / (dof * counts.sum()))
    return Estimate(cost, math.hypot(spread, _unseen(graph, batches) @ point.profit), dof=dof)
