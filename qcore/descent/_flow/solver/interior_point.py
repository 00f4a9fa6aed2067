"""Binding capacities: a primal-dual interior-point method, with Mehrotra's predictor-corrector.

Newton's method on the dual finds which nodes are full and which edges idle only a few at a time.
Here each capped node is split into an exit and an entry, which turns the problem into a plain flow
on one-way arcs: two for each edge, one that takes up a node's spare capacity for nothing, and one
that lets it overflow at the highest toll. Each iteration then solves with one Laplacian.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qcore._kernels.descent.laplacian import Laplacian
from qcore._run.workers import stop_if_asked
from qcore._types import Floats
from qcore.descent._flow.model.graph import centred
from qcore.descent._flow.solver.dual import Point

# All are chosen values. They trade iterations against the risk of leaving the central path.
_ITERATIONS = 200
_PREDICTOR_TOLERANCE = 1e-3  # of its linear solve, which only sets the centring
_CORRECTOR_TOLERANCE = 1e-6
_CENTRING = 1e-3, 0.8  # the limits of Mehrotra's (predicted gap / gap)**2
_TO_BOUNDARY = 0.99  # the fraction-to-boundary rule
_EXPONENT_STEP = 1.5  # the tangent to a cost holds only while its exponent grows by about 1
_LARGEST_EXPONENT = 300  # exp(300) is 2e130: above any price allowed, and its square is finite
_DIVERGED = 1e120  # a potential far above any price allowed
_FIRST_OFFER = 1e-8  # the gap, in its natural unit, at which Newton's method is first tried
_OFFER_RATIO = 30  # by which the gap falls between two tries
_FLOOR_OF_FIRST_OFFER = 1e-12  # below this share of that gap, rounding has taken over
_FLOOR_OF_START = 1e-30  # and below this share of the starting gap


class _Direction(NamedTuple):
    potential: Floats
    flow: Floats
    reduced: Floats
    crowding: float  # 1 over the longest step that keeps flows and reduced costs positive


class Arcs:
    """The split network, and an iterate: `flow` and `reduced` cost by arc, `potential` by node."""

    def __init__(self, start: Point, highest_toll: float) -> None:
        dual = self.dual = start.dual
        self.split = split = np.flatnonzero(dual.capped)
        self.size = dual.size + len(split)
        entries, entry = np.arange(dual.size, self.size), np.arange(dual.size)
        entry[split] = entries
        working = np.flatnonzero(dual.uptime)
        tails, heads = dual.tails[working], dual.heads[working]
        self.tails = np.concatenate([tails, heads, split, entries])
        self.heads = np.concatenate([entry[heads], entry[tails], entries, split])
        self.edges = edges = 2 * len(working)
        self.spare = slice(edges, edges + len(split))
        self.gamma = np.tile(dual.gamma[working], 2)
        self.rate = self.gamma / np.tile(dual.uptime[working], 2)
        self.supply = np.concatenate([dual.supply, (dual.supply - dual.capacity)[split] / 2])
        self.supply[split] -= self.supply[dual.size :]

        self.cost, self.curvature = np.zeros((2, len(self.tails)))
        self.cost[self.spare.stop :] = 2 * highest_toll
        self.potential = np.concatenate([start.prices, start.prices[split]])
        sent = start.mean_flows[working]
        cushion = float(np.abs(sent).mean()) / 2
        self.flow = np.ones(len(self.tails))
        self.flow[:edges] = np.maximum(np.r_[sent, -sent], 0) + np.minimum(cushion, 1 / self.rate)
        self.flow[self.spare] = np.maximum(start.spare[split], 0) / 2 + cushion
        self.reprice()
        # A wide gap leaves room for any toll up to the highest, and closes in a few iterations.
        self.gap = cushion * highest_toll
        self.flow[self.spare.stop :] = self.gap / (2 * highest_toll)
        self.reduced = self.gap / self.flow

    def reprice(self) -> None:
        power = np.minimum(self.rate * self.flow[: self.edges], _LARGEST_EXPONENT)
        self.cost[: self.edges] = 2 * self.gamma * np.sinh(power)
        self.curvature[: self.edges] = 2 * self.gamma * self.rate * np.cosh(power)

    def rise(self, potential: Floats) -> Floats:
        return np.asarray(potential[self.heads] - potential[self.tails])

    def step(self) -> None:
        flow, reduced = self.flow, self.reduced
        ratio = reduced / flow
        weights = 1 / (self.curvature + ratio)
        laplacian = Laplacian(self.size, self.tails, self.heads, weights)
        profit = self.rise(self.potential) - self.cost

        def direction(aim: Floats | float, tolerance: float) -> _Direction:
            """Newton's step towards flow * reduced = aim * flow."""
            change = weights * (profit + aim)
            sent = flow + change
            right = np.bincount(self.tails, sent, self.size) - self.supply
            potential = laplacian.solve(right - np.bincount(self.heads, sent, self.size), tolerance)
            change += weights * self.rise(potential)
            relief = aim - reduced - ratio * change
            crowding = -min((change / flow).min(), (relief / reduced).min())
            return _Direction(potential, change, relief, crowding)

        predictor = direction(0.0, _PREDICTOR_TOLERANCE)
        length = 1 / max(predictor.crowding, 1)
        products = (flow + length * predictor.flow) @ (reduced + length * predictor.reduced)
        predicted = float(products) / len(flow)
        target = self.gap * min(max((predicted / self.gap) ** 2, _CENTRING[0]), _CENTRING[1])
        second_order = length * predictor.flow * predictor.reduced
        corrector = direction((target - second_order) / flow, _CORRECTOR_TOLERANCE)
        growth = float((self.rate * corrector.flow[: self.edges]).max())
        length = 1 / max(corrector.crowding / _TO_BOUNDARY, growth / _EXPONENT_STEP, 1)
        self.potential = self.potential + length * corrector.potential
        self.flow = flow + length * corrector.flow
        self.reduced = reduced + length * corrector.reduced
        self.gap = float(self.flow @ self.reduced) / len(flow)
        self.reprice()

    def point(self) -> Point:
        """The prices and tolls, with no toll where spare capacity outweighs it."""
        dual, split = self.dual, self.split
        tolls = np.zeros(dual.size)
        tolls[split] = (self.potential[split] - self.potential[dual.size :]) / 2
        prices = centred(self.potential[: dual.size] - tolls, dual.parts)
        rough = Point(dual, prices, np.maximum(tolls, 0))
        diverted = (tolls * rough.stiffness())[split]
        tolls[split[diverted < self.flow[self.spare]]] = 0
        return Point(dual, prices, tolls)


def central_path(start: Point, highest_toll: float) -> Iterator[Point]:
    """Ever closer points, from the solution without capacities, until rounding ends the path."""
    arcs = Arcs(start, highest_toll)
    # Edges differ vastly in cost, so closeness is judged by the gentlest of them.
    unit = float((arcs.gamma * arcs.rate).min()) * min(start.dual.unit, 1 / arcs.rate.min()) ** 2
    due = _FIRST_OFFER * min(unit, arcs.gap)
    floor = max(_FLOOR_OF_FIRST_OFFER * due, _FLOOR_OF_START * arcs.gap)
    for _ in range(_ITERATIONS):
        stop_if_asked()
        before = arcs.potential
        with np.errstate(all="ignore"):
            arcs.step()
        if not (np.abs(arcs.potential).max() < _DIVERGED and arcs.gap > floor):
            arcs.potential = before
            break
        if arcs.gap < due:
            due = arcs.gap / _OFFER_RATIO
            yield arcs.point()
    yield arcs.point()
