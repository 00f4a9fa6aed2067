"""The dual of the flow problem for given uptimes and supplies, and its derivatives.

With `exit = price + toll` and `entry = price - toll` at each node, a flow responds to the entry
price where it ends less the exit price where it starts. So the Hessian is a graph Laplacian even
with tolls: that of the graph in which each tolled node is split into its exit and its entry.
"""

import numpy as np

from qcore._kernels.laplacian import Laplacian, components
from qcore._types import Bools, Floats, Ints
from qcore.descent._network import FlowNetwork, centred


class Dual:
    """`stranded` is the supply that has no way out because some edges were never seen up."""

    def __init__(self, network: FlowNetwork, uptime: Floats, supply: Floats) -> None:
        self.network, self.uptime, self.gamma = network, uptime, network.gamma
        self.tails, self.heads, self.size = network._tails, network._heads, len(supply)
        self.parts, self.supply = network._parts, centred(supply, network._parts)
        self.stranded = np.zeros(self.size)
        self.bridges = np.zeros(0, np.int64)
        if not uptime.all():
            self.parts = components(self.size, self.tails[uptime > 0], self.heads[uptime > 0])
            self.bridges = np.flatnonzero(self.parts[self.tails] != self.parts[self.heads])
            self.stranded = self.supply - centred(self.supply, self.parts)
            self.supply = self.supply - self.stranded
        self.unit = max(float(np.abs(self.supply).max()), 1e-4 * np.abs(supply).max(), 1e-150)
        self.capped, self.capacity = np.zeros(self.size, bool), np.zeros(self.size)
        if network.capacity is not None:  # no load exceeds twice the total sent, so more is no cap
            self.capped = network.capacity <= 1.01 * np.abs(self.supply).sum()
            self.capacity = np.where(self.capped, network.capacity, 0)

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
        self.rise = self.excess = prices[dual.heads] - prices[dual.tails]
        self.rise[dual.bridges] = 0
        self.idle = np.zeros(len(self.rise), bool)
        if tolls is not None:
            margin = np.abs(self.rise) - (tolls[dual.tails] + tolls[dual.heads])
            self.idle, self.excess = margin < 0, np.copysign(np.maximum(margin, 0), self.rise)
        sinh = self.excess / (2 * dual.gamma)
        square = sinh * sinh
        self.cosh = np.sqrt(1 + square)
        self.flows = np.arcsinh(sinh) / dual.gamma
        self.profit = self.excess * self.flows - 2 * square / (1 + self.cosh)
        self.mean_flows = dual.uptime * self.flows
        self.earned = float(dual.uptime @ self.profit)
        self.value = self.earned + float(prices @ dual.supply + self.tolls @ dual.capacity)
        self.surplus = dual.supply - dual.outflow(self.mean_flows)  # the gradient in the prices
        self.errors = np.abs(self.surplus)
        self.spare = np.zeros(dual.size)  # the gradient in the tolls
        if tolls is not None:
            self.spare = (dual.capacity - dual.around(np.abs(self.mean_flows))) * dual.capped
            self.errors = np.maximum(self.errors, np.where(tolls > 0, abs(self.spare), -self.spare))
        self.error = float(self.errors.max()) / dual.unit

    def slopes(self) -> Floats:
        """Of each flow in its price difference, as if no edge were idle."""
        return 0.5 / (self.dual.gamma**2 * self.cosh)


class Hessian:
    """Edge `weights` as a Laplacian, with the tolls of the `free` nodes among the variables."""

    def __init__(
        self, point: Point, weights: Floats, free: Bools | None = None, damping: float = 0
    ) -> None:
        dual = self.dual = point.dual
        self.split = np.zeros(0, np.int64) if free is None else np.flatnonzero(free)
        self.size = dual.size + len(self.split)
        self.entries = np.arange(dual.size, self.size)
        tails, heads = dual.tails, dual.heads
        if len(self.split):
            entry = np.arange(dual.size)
            entry[self.split] = self.entries
            forward = point.rise >= 0
            tails = np.concatenate([np.where(forward, tails, entry[tails]), self.split])
            heads = np.concatenate([np.where(forward, entry[heads], heads), self.entries])
            ties = damping * dual.around(dual.uptime * point.slopes())[self.split]
            weights = np.concatenate([weights, ties])
        self.tails, self.heads, self.weights = tails, heads, weights
        self.laplacian = Laplacian(self.size, tails, heads, weights)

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
