"""Flow networks for the benchmarks. Supplies, failures and capacities are all synthetic."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats

from qcore import descent


class Case(NamedTuple):
    edges: np.ndarray
    supply: np.ndarray
    availability: np.ndarray
    gamma: np.ndarray
    capacity: np.ndarray | None = None

    def network(self):
        """With a standard deviation of 0.1 on each supply."""
        return descent.FlowNetwork(self.edges, stats.norm(self.supply, 0.1), *self[2:])

    def incidence(self):
        count = len(self.edges)
        places = self.edges.T.ravel(), np.tile(np.arange(count), 2)
        return sparse.csr_array((np.repeat([1.0, -1.0], count), places), (len(self.supply), count))

    def uptime(self):
        return self.availability[self.edges].prod(axis=1)

    def dual(self, x):
        """The true dual at rows of prices and tolls. Its minimum is minus the least cost."""
        prices, tolls = np.split(x, [len(self.supply)], axis=-1)
        tails, heads = self.edges.T
        excess = abs(prices[..., heads] - prices[..., tails])
        value = prices @ self.supply - 2 * len(self.edges)
        if self.capacity is not None:
            excess = np.maximum(excess - tolls[..., heads] - tolls[..., tails], 0)
            value = value + tolls @ self.capacity
        ratio = excess / (2 * self.gamma)
        return value + 2 * (ratio * np.arcsinh(ratio) - np.sqrt(1 + ratio**2) + 1) @ self.uptime()


def ten_nodes(capped):
    """The size of Bilenne's experiment. The paper gives no numbers, so these are ours."""
    tails = [0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 6, 6, 6, 7, 7, 8, 8, 8, 9, 9]
    heads = [1, 2, 7, 3, 9, 4, 9, 0, 5, 6, 0, 2, 7, 8, 9, 1, 3, 9, 0, 6]
    return Case(
        np.column_stack([tails, heads]),
        np.array([2, -6, -3, 4, 4, -1, 0, 0, -2, 2]) / 10,
        np.array([93, 98, 91, 98, 90, 98, 91, 94, 92, 92]) / 100,
        np.array([11, 12, 9, 10, 11, 10, 11, 10, 11, 12, 12, 11, 11, 11, 11, 10, 12, 11, 10, 9])
        / 10,
        np.array([0.38, *[0.8] * 7, 0.32, 0.8]) if capped else None,
    )


# The mean gap of the exact solution for k samples is this over k: tr(H⁺Γ) / 2, from the true laws.
GAP_CONSTANT = {False: 0.06258, True: 0.07924}


def on(edges, spread=0.3):
    rng, size = np.random.default_rng(0), edges.max() + 1
    supply = rng.normal(0, spread, size)
    up, gamma = rng.uniform(0.9, 0.99, size), rng.uniform(0.8, 1.2, len(edges))
    return Case(edges, supply - supply.mean(), up, gamma)


def topology(name, capped=False):
    """A graph from topohub. Capacities hold junctions to about 95% of their free load."""
    import networkx as nx
    import topohub

    with warnings.catch_warnings(action="ignore", category=ResourceWarning):  # its file stays open
        graph = nx.node_link_graph(topohub.get(name), edges="edges")
    case = on(np.array(nx.convert_node_labels_to_integers(graph).edges))
    if not capped:
        return case
    touching = abs(case.incidence())
    load = touching @ abs(descent.exact(case.network()).mean_flows.mean)
    margin = 0.17 if len(graph) > 1000 else 0.01  # enough to keep the problem feasible
    tight = np.maximum(0.95 * load, abs(case.supply)) + margin
    return case._replace(capacity=np.where(touching.sum(axis=1) > 3, tight, 9.0))


def grid(size):
    """Badly conditioned, so that plain iterative solvers are slow."""
    nodes = np.arange(round(size**0.5) ** 2).reshape(round(size**0.5), -1)
    pairs = [np.column_stack([a[:-1].ravel(), a[1:].ravel()]) for a in (nodes, nodes.T)]
    return on(np.vstack(pairs))


def expander(size):
    """A ring with random chords, on which a direct factorisation fills in."""
    nodes = np.arange(size)
    chords = (nodes + np.random.default_rng(1).integers(1, size, size)) % size
    return on(np.column_stack([np.tile(nodes, 2), np.r_[np.roll(nodes, 1), chords]]))
