"""Error bars for a solved flow model.

Each batch of samples would pull the answer its own way, by one Newton step. The spread of those
pulls estimates the sandwich covariance without ever forming it, at one solve a batch.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qcore._run.workers import stop_if_asked
from qcore._stats.estimate import Estimate
from qcore._types import Bools, Floats
from qcore.descent._dual import Dual, Hessian, Point
from qcore.descent._network import FlowNetwork, balanced, centred
from qcore.descent._tally import means

_RARE = 5  # with fewer failures to be expected, the batches' spread can't be trusted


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


def _unseen(network: FlowNetwork, batches: list[Floats]) -> Floats:
    """The true uptime less the samples', for edges that seldom fail or seldom work; else 0."""
    sums, true = sum(batches[1:], batches[0]), network._uptime
    expected = sums[0] * np.minimum(true, 1 - true)
    return np.where((expected > 0) & (expected < _RARE), true - means(network, sums)[0], 0)


def _departures(dual: Dual, batches: list[Floats]) -> Iterator[tuple[float, Floats, Floats]]:
    """Changes of the uptimes and supplies, each with the weight of its square in a variance."""
    share = 1 / ((len(batches) - 1) * sum(sums[0] for sums in batches))
    for sums in batches:
        uptime, supply = means(dual.network, sums)
        yield share * sums[0], uptime - dual.uptime, dual.balanced(supply) - dual.supply
    unseen = _unseen(dual.network, batches)
    if unseen.any():
        yield 1.0, unseen, np.zeros(dual.size)


def standard_errors(point: Point, batches: list[Floats]) -> Errors:
    if len(batches) < 2:
        return flat_errors(point, math.inf)
    dual, slopes, signs = point.dual, point.slopes, point.signs
    full = point.tolls > 0
    hessian = Hessian(point, dual.uptime * slopes, full)
    squares = [np.zeros(size) for size in (dual.size, dual.size, len(slopes), len(slopes))]
    loads, gap, capped = np.zeros(dual.size), 0.0, bool(dual.capped.any())
    for weight, uptime, supply in _departures(dual, batches):
        stop_if_asked()
        carried = uptime * point.flows
        surplus = supply - dual.outflow(carried)
        spare = -dual.around(signs * carried) if capped else loads
        prices, tolls = hessian.solve(surplus, spare, 1e-3)
        rise = prices[dual.heads] - prices[dual.tails]
        if capped:
            rise -= signs * (tolls[dual.tails] + tolls[dual.heads])
        flows = slopes * rise
        carried += dual.uptime * flows
        pulls = centred(prices, dual.parts), tolls, flows, carried
        for square, pull in zip(squares, pulls, strict=True):
            square += weight * pull * pull
        if capped:
            loads += weight * dual.around(signs * carried) ** 2
        gap -= weight * float(surplus @ prices + spare @ tolls) / 2
    prices, tolls, flows, carried = map(np.sqrt, squares)
    close = np.where(full, point.tolls < 2 * tolls, point.spare < 2 * np.sqrt(loads))
    loose_prices, loose_tolls = hessian.undetermined()
    prices[loose_prices], tolls[loose_tolls] = math.inf, math.inf
    return Errors(prices, tolls, flows, carried, gap, close & dual.capped, len(batches) - 1)


def cost_at(point: Point, batches: list[Floats]) -> Estimate:
    """The cost that the point's prices and tolls promise, judged on these samples."""
    dual, network, values = point.dual, point.dual.network, []
    for sums in batches:
        uptime, supply = means(network, sums)
        supply = balanced(supply, network._parts, dual.takers)
        values.append(uptime @ point.profit + point.prices @ supply)
    counts = np.array([sums[0] for sums in batches])
    mean, dof = float(counts @ values / counts.sum()), len(batches) - 1
    cost = 2 * len(dual.tails) - mean - float(point.tolls @ dual.capacity)
    if not dof:
        return Estimate(cost, math.inf)
    spread = math.sqrt(counts @ (np.array(values) - mean) ** 2 / (dof * counts.sum()))
    return Estimate(cost, math.hypot(spread, _unseen(network, batches) @ point.profit), dof=dof)
