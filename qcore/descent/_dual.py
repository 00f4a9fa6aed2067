"""The dual of the flow problem for given uptimes and supplies, and its derivatives.

With `exit = price + toll` and `entry = price - toll` at each node, a flow responds to the entry
price where it ends less the exit price where it starts. So the Hessian is a graph Laplacian even
with tolls: that of the graph in which each tolled node is split into its exit and its entry.
"""

import numpy as np

from qcore._kernels.descent import sweeps as kernel
from qcore._kernels.descent.laplacian import Laplacian, components
from qcore._types import Bools, Floats, Ints
from qcore.descent._network import FlowNetwork, balanced


class Dual:
    """`stranded` is the supply that has no way out because some edges were never seen up."""

    def __init__(self, network: FlowNetwork, uptime: Floats, supply: Floats) -> None:
        self.network, self.uptime, self.gamma = network, uptime, network.gamma
        self.tails, self.heads, self.size = network._tails, network._heads, len(supply)
        self.parts, self.takers = network._parts, network._open
        self.supply = self.balanced(supply)
        self.first_slopes = 0.5 / self.gamma**2  # of a flow that is about to start
        self.stranded = np.zeros(self.size)
        self.bridges = np.zeros(0, np.int64)
        if not uptime.all():
            self.parts = components(self.size, self.tails[uptime > 0], self.heads[uptime > 0])
            self.bridges = np.flatnonzero(self.parts[self.tails] != self.parts[self.heads])
            # A piece that is cut off and has no supply takes no share of the others' imbalance.
            self.takers = self.takers & (np.bincount(self.parts, supply != 0) > 0)[self.parts]
            self.supply = balanced(supply, network._parts, self.takers)
            self.stranded = self.supply - self.balanced(self.supply)
            self.supply = self.supply - self.stranded
        self.unit = max(float(np.abs(self.supply).max()), 1e-4 * np.abs(supply).max(), 1e-150)
        self.capped, self.capacity = np.zeros(self.size, bool), np.zeros(self.size)
        if network.capacity is not None:  # no load exceeds twice the total sent, so more is no cap
            self.capped = network.capacity <= 1.01 * np.abs(self.supply).sum()
            self.capacity = np.where(self.capped, network.capacity, 0)
        nodes = self.supply, self.capacity, self.capped.view(np.uint8)
        self.terms = kernel.Terms(self.tails, self.heads, self.gamma, uptime, *nodes)

    def balanced(self, supply: Floats) -> Floats:
        return balanced(supply, self.parts, self.takers)

    def outflow(self, flows: Floats) -> Floats:
        """What leaves each node, less what enters."""
        leaving = np.bincount(self.tails, flows, self.size)
        return np.asarray(leaving - np.bincount(self.heads, flows, self.size), np.float64)

    def around(self, values: Floats) -> Floats:
        """The sum over each node's edges."""
        at_tails = np.bincount(self.tails, values, self.size)
        return np.asarray(at_tails + np.bincount(self.heads, values, self.size), np.float64)


class Point:
    """The dual at given prices and tolls. `value` leaves out the constant 2 an edge."""

    def __init__(self, dual: Dual, prices: Floats, tolls: Floats | None = None) -> None:
        self.dual, self.prices, self.tolled = dual, prices, tolls is not None
        self.tolls = np.zeros(dual.size) if tolls is None else tolls
        edges, nodes = np.empty((4, len(dual.tails))), np.empty((2, dual.size))
        found = dual.terms.evaluate(prices, tolls, edges, nodes)
        self.earned, self.value, self.magnitude, self.highest = found[:4]
        self.error = found[4] / dual.unit
        if len(dual.bridges):
            edges[:, dual.bridges] = 0
        # For each edge while it is up. An idle edge has a slope of 0.
        self.flows, self.profit, self.slopes, self.signs = edges[0], edges[1], edges[2], edges[3]
        self.surplus, self.spare = nodes[0], nodes[1]  # the gradients in the prices and the tolls

    @property
    def mean_flows(self) -> Floats:
        return np.asarray(self.dual.uptime * self.flows)

    @property
    def excess(self) -> Floats:
        """By how much each edge's price difference exceeds its tolls."""
        return np.asarray(2 * self.dual.gamma * np.sinh(self.dual.gamma * np.abs(self.flows)))

    def stiffness(self) -> Floats:
        """How fast each node's load answers its toll, if none of its edges were idle."""
        slopes = np.where(self.slopes > 0, self.slopes, self.dual.first_slopes)
        return self.dual.around(self.dual.uptime * slopes)


class Hessian:
    """Edge `weights` as a Laplacian, with the tolls of the `free` nodes among the variables."""

    def __init__(
        self, point: Point, weights: Floats, free: Bools | None = None, damping: float = 0
    ) -> None:
        dual = self.dual = point.dual
        self.split = np.zeros(0, np.int64) if free is None else free.nonzero()[0]
        self.size = dual.size + len(self.split)
        self.entries = np.arange(dual.size, self.size)
        tails, heads = dual.tails, dual.heads
        if len(self.split):
            entry = np.arange(dual.size)
            entry[self.split] = self.entries
            forward = point.signs >= 0
            tails = np.concatenate([np.where(forward, tails, entry[tails]), self.split])
            heads = np.concatenate([np.where(forward, entry[heads], heads), self.entries])
            ties = damping * point.stiffness()[self.split]
            weights = np.concatenate([weights, ties])
        self.tails, self.heads, self.weights = tails, heads, weights
        self.laplacian = Laplacian(self.size, tails, heads, weights)

    def reweigh(self, weights: Floats) -> bool:
        """Take new weights without factoring again, if they are close enough. Not with tolls."""
        close = bool(((weights <= 1.5 * self.weights) & (self.weights <= 1.5 * weights)).all())
        if close:
            self.laplacian.reweigh(weights)
        return close

    def solve(self, surplus: Floats, spare: Floats, tolerance: float) -> tuple[Floats, Floats]:
        """Newton's change of the prices and the tolls, for the given gradient."""
        size, split, tolls = self.dual.size, self.split, np.zeros(self.dual.size)
        if not len(split):
            return self.laplacian.solve(-surplus, tolerance), tolls
        right = np.concatenate([-surplus, (spare[split] - surplus[split]) / 2])
        right[split] -= right[size:]
        change = self.laplacian.solve(right, tolerance)
        tolls[split] = (change[split] - change[size:]) / 2
        return change[:size] - tolls, tolls

    def undetermined(self) -> tuple[Bools, Bools]:
        """The prices and tolls that can change without changing a flow, beyond a common shift."""
        dual, working = self.dual, self.weights > 0
        pieces: Ints = components(self.size, self.tails[working], self.heads[working])
        parts = dual.network._parts
        parts = np.concatenate([parts, parts[self.split]])
        anchor = np.zeros(parts.max() + 1, np.int64)
        anchor[parts] = pieces
        broken = np.bincount(parts, pieces != anchor[parts]) > 0
        tolls = np.zeros(dual.size, bool)
        tolls[self.split] = pieces[self.split] != pieces[self.entries]
        return broken[parts[: dual.size]], tolls
