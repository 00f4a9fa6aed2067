"""Binding capacities: a primal-dual interior-point method, with Mehrotra's corrector.

Newton's method on the dual finds which nodes are full and which edges idle only a few at a time.
Here each capped node is split into an exit and an entry, which turns the problem into a plain flow
on one-way arcs: two for each edge, one that takes up a node's spare capacity for nothing, and one
that lets it overflow at the highest toll. Each iteration then solves with one Laplacian.
"""

from collections.abc import Iterator

import numpy as np

from qcore._kernels.descent.laplacian import Laplacian
from qcore._run.workers import stop_if_asked
from qcore._types import Floats
from qcore.descent._dual import Point
from qcore.descent._network import centred


class Arcs:
    """The split network, and an iterate: `flow` and `reduced` cost an arc, `potential` a node."""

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
        power = np.minimum(self.rate * self.flow[: self.edges], 300)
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

        def direction(
            aim: Floats | float, tolerance: float
        ) -> tuple[Floats, Floats, Floats, float]:
            """Towards flow * reduced = aim * flow; and 1 over the longest step inside."""
            change = weights * (profit + aim)
            sent = flow + change
            right = np.bincount(self.tails, sent, self.size) - self.supply
            potential = laplacian.solve(right - np.bincount(self.heads, sent, self.size), tolerance)
            change += weights * self.rise(potential)
            relief = aim - reduced - ratio * change
            return potential, change, relief, -min((change / flow).min(), (relief / reduced).min())

        _, change, relief, crowding = direction(0.0, 1e-3)
        length = 1 / max(crowding, 1)
        reached = float((flow + length * change) @ (reduced + length * relief)) / len(flow)
        target = self.gap * min(max((reached / self.gap) ** 2, 1e-3), 0.8)
        potential, change, relief, crowding = direction(
            (target - length * change * relief) / flow, 1e-6
        )
        # The tangent to a cost holds only while the flow's exponent grows by about 1.
        length = 1 / max(crowding / 0.99, float((self.rate * change[: self.edges]).max()) / 1.5, 1)
        self.potential = self.potential + length * potential
        self.flow, self.reduced = flow + length * change, reduced + length * relief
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


def approach(start: Point, highest_toll: float) -> Iterator[Point]:
    """Ever closer points, from the solution without capacities, until rounding ends the path."""
    arcs = Arcs(start, highest_toll)
    # Edges differ vastly in cost, so closeness is judged by the gentlest of them.
    unit = float((arcs.gamma * arcs.rate).min()) * min(start.dual.unit, 1 / arcs.rate.min()) ** 2
    due = 1e-8 * min(unit, arcs.gap)
    floor = max(1e-12 * due, 1e-30 * arcs.gap)
    for _ in range(200):
        stop_if_asked()
        before = arcs.potential
        with np.errstate(all="ignore"):
            arcs.step()
        if not (np.abs(arcs.potential).max() < 1e120 and arcs.gap > floor):
            arcs.potential = before
            break
        if arcs.gap < due:
            due = arcs.gap / 30
            yield arcs.point()
    yield arcs.point()
