"""The dual of the flow problem for given uptimes and supplies, and its derivatives.

With `exit = price + toll` and `entry = price - toll` at each node, a flow responds to the entry
price where it ends less the exit price where it starts. So the Hessian is a graph Laplacian even
with tolls: that of the graph in which each tolled node is split into its exit and its entry.
"""

import numpy as np

from qcore._kernels.descent import flow as kernel
from qcore._kernels.descent.laplacian import Laplacian, components
from qcore._types import Bools, Floats, Ints
from qcore.descent._flow.model.graph import Graph, balanced

# Errors are shares of the largest balanced supply. Where balancing cancels nearly all, the unit is
# kept above that rounding error, and above underflow. Both are chosen values.
_LEAST_UNIT_SHARE = 1e-4  # of the largest supply before balancing
_LEAST_UNIT = 1e-150
# No load exceeds twice the total sent, which is sum(abs(supply)). So a capacity above that, with
# a chosen margin of 1%, is no cap.
_HIGHEST_LOAD = 1.01
# Chosen. Weights within this factor of the factored ones worsen the preconditioned condition number
# by at most its square, which costs fewer iterations than factoring again.
_REUSE_FACTOR = 1.5


class Dual:
    """`stranded` is the supply that has no way out because some edges were never seen up."""

    def __init__(self, graph: Graph, uptime: Floats, supply: Floats) -> None:
        self.graph, self.uptime, self.gamma = graph, uptime, graph.gamma
        self.tails, self.heads, self.size = graph.tails, graph.heads, len(supply)
        self.parts, self.takers = graph.parts, graph.open
        self.supply = self.balanced(supply)
        self.first_slopes = 0.5 / self.gamma**2  # of a flow that is about to start
        self.stranded = np.zeros(self.size)
        self.bridges = np.zeros(0, np.int64)  # edges between pieces that the samples never join
        if not uptime.all():
            self.parts = components(self.size, self.tails[uptime > 0], self.heads[uptime > 0])
            self.bridges = np.flatnonzero(self.parts[self.tails] != self.parts[self.heads])
            # A piece that is cut off and has no supply takes no share of the others' imbalance.
            self.takers = self.takers & (np.bincount(self.parts, supply != 0) > 0)[self.parts]
            self.supply = balanced(supply, graph.parts, self.takers)
            self.stranded = self.supply - self.balanced(self.supply)
            self.supply = self.supply - self.stranded
        self.unit = max(
            float(np.abs(self.supply).max()), _LEAST_UNIT_SHARE * np.abs(supply).max(), _LEAST_UNIT
        )
        self.capped, self.capacity = np.zeros(self.size, bool), np.zeros(self.size)
        if graph.capacity is not None:
            self.capped = graph.capacity <= _HIGHEST_LOAD * np.abs(self.supply).sum()
            self.capacity = np.where(self.capped, graph.capacity, 0)
        self.terms = kernel.DualTerms(self)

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
    """The dual at given prices and tolls; the kernel's `Evaluation` describes the attributes.

    `error` is the worst breach of optimality, as a share of the largest supply.
    """

    def __init__(self, dual: Dual, prices: Floats, tolls: Floats | None = None) -> None:
        self.dual, self.prices, self.tolled = dual, prices, tolls is not None
        self.tolls = np.zeros(dual.size) if tolls is None else tolls
        at = dual.terms.evaluate(prices, tolls)
        self.value, self.earned, self.magnitude = at.value, at.earned, at.magnitude
        self.highest, self.error = at.highest, at.breach / dual.unit
        self.flows, self.profit, self.slopes, self.signs = at.flows, at.profit, at.slopes, at.signs
        self.surplus, self.spare = at.surplus, at.spare
        if len(dual.bridges):
            for values in (self.flows, self.profit, self.slopes, self.signs):
                values[dual.bridges] = 0

    @classmethod
    def at(cls, dual: Dual, x: Floats) -> "Point":
        tolls = x[dual.size :] * dual.capped if len(x) > dual.size else None
        return cls(dual, x[: dual.size], tolls)

    @property
    def x(self) -> Floats:
        return self.dual.graph.as_x(self.prices, self.tolls)

    @property
    def cost(self) -> float:
        """A lower bound on the model's least cost, which it equals at the dual's minimum."""
        return self.dual.graph.idle_cost - self.value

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
        within = (weights <= _REUSE_FACTOR * self.weights) & (
            self.weights <= _REUSE_FACTOR * weights
        )
        close = bool(within.all())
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
        parts = dual.graph.parts
        parts = np.concatenate([parts, parts[self.split]])
        anchor = np.zeros(parts.max() + 1, np.int64)
        anchor[parts] = pieces
        broken = np.bincount(parts, pieces != anchor[parts]) > 0
        tolls = np.zeros(dual.size, bool)
        tolls[self.split] = pieces[self.split] != pieces[self.entries]
        return broken[parts[: dual.size]], tolls
