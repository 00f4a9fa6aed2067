"""Error bars for a solved flow model.

Each batch of samples would pull the answer its own way, by one Newton step. The spread of those
pulls estimates the sandwich covariance without ever forming it, at one solve a batch.
"""

import math
from typing import NamedTuple

import numpy as np

from qcore._estimate import Estimate
from qcore._types import Bools, Floats
from qcore._workers import stop_if_asked
from qcore.descent._dual import Hessian, Point
from qcore.descent._network import centred
from qcore.descent._tally import means


class Errors(NamedTuple):
    prices: Floats
    tolls: Floats
    flows: Floats
    mean_flows: Floats
    gap: float  # the mean amount by which the samples' least cost exceeds the true one
    borderline: Bools  # nodes at which sampling error leaves open whether the capacity binds
    dof: float


def flat_errors(point: Point, size: float) -> Errors:
    """All 0, for an exact answer, or all infinite, where nothing can be said."""
    nodes, edges = np.full(point.dual.size, size), np.full(len(point.flows), size)
    tolls = nodes if point.dual.network.capacity is not None else np.zeros(len(nodes))
    return Errors(nodes, tolls, edges, edges, size, np.zeros(len(nodes), bool), math.inf)


def standard_errors(point: Point, batches: list[Floats]) -> Errors:
    if len(batches) < 2:
        return flat_errors(point, math.inf)
    dual, network = point.dual, point.dual.network
    slopes, signs = point.slopes, point.signs
    full = point.tolls > 0
    hessian = Hessian(point, dual.uptime * slopes, full)
    squares = [np.zeros(size) for size in (dual.size, dual.size, len(slopes), len(slopes))]
    loads, gap, capped = np.zeros(dual.size), 0.0, bool(dual.capped.any())
    for sums in batches:
        stop_if_asked()
        uptime, supply = means(network, sums)
        carried = (uptime - dual.uptime) * point.flows
        surplus = centred(supply, dual.parts) - dual.supply - dual.outflow(carried)
        spare = -dual.around(signs * carried) if capped else loads
        prices, tolls = hessian.solve(surplus, spare, 1e-3)
        rise = prices[dual.heads] - prices[dual.tails]
        if capped:
            rise -= signs * (tolls[dual.tails] + tolls[dual.heads])
        flows = slopes * rise
        carried += dual.uptime * flows
        pulls = centred(prices, dual.parts), tolls, flows, carried
        for square, pull in zip(squares, pulls, strict=True):
            square += sums[0] * pull * pull
        if capped:
            loads += sums[0] * dual.around(signs * carried) ** 2
        gap -= sums[0] * float(surplus @ prices + spare @ tolls) / 2
    share = 1 / ((len(batches) - 1) * sum(sums[0] for sums in batches))
    prices, tolls, flows, carried = (np.sqrt(share * square) for square in squares)
    close = np.where(full, point.tolls < 2 * tolls, point.spare < 2 * np.sqrt(share * loads))
    loose_prices, loose_tolls = hessian.undetermined()
    prices[loose_prices], tolls[loose_tolls] = math.inf, math.inf
    return Errors(prices, tolls, flows, carried, share * gap, close & dual.capped, len(batches) - 1)


def cost_at(point: Point, batches: list[Floats]) -> Estimate:
    """The cost that the point's prices and tolls promise, judged on these samples."""
    dual, values = point.dual, []
    prices = centred(point.prices, dual.network._parts)
    for sums in batches:
        uptime, supply = means(dual.network, sums)
        values.append(uptime @ point.profit + prices @ supply)
    counts = np.array([sums[0] for sums in batches])
    mean, dof = float(counts @ values / counts.sum()), len(batches) - 1
    stderr = (
        math.sqrt(counts @ (np.array(values) - mean) ** 2 / (dof * counts.sum()))
        if dof
        else math.inf
    )
    cost = 2 * len(dual.tails) - mean - float(point.tolls @ dual.capacity)
    return Estimate(cost, stderr, dof=dof or math.inf)
