"""A network's nodes and edges, and sums over its connected parts."""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcore._kernels.descent.laplacian import components
from qcore._types import Bools, Floats, Ints

Names = Sequence[Hashable]

_ROUNDED_BALANCE = 1e-7  # of a part's absolute supplies: about the precision of a float32
_FALSE_IMBALANCE = 1e-5  # chosen: the chance, on each side, that noise passes for an imbalance
_NAMES_SHOWN = 8  # chosen, to keep a message on one line


class Layout(NamedTuple):
    """What a user says of a network apart from its noise."""

    edges: Ints
    nodes: Names
    gamma: Floats
    capacity: Floats | None


class Fault(NamedTuple):
    """Why there is no answer, and the numbers of the nodes to blame, worst first."""

    message: str
    culprits: Ints


class Graph:
    """A layout, with each edge's true `uptime` and the `parts` that working edges connect."""

    def __init__(self, layout: Layout, uptime: Floats) -> None:
        self.edges, self.nodes, self.gamma, self.capacity = layout
        self.size, self.uptime = len(self.nodes), uptime
        self.tails: Ints = np.ascontiguousarray(self.edges[:, 0])
        self.heads: Ints = np.ascontiguousarray(self.edges[:, 1])
        self.parts: Ints = components(self.size, self.tails[uptime > 0], self.heads[uptime > 0])
        # The nodes that no capacity of 0 has closed.
        self.open: Bools = np.ones(self.size, bool) if self.capacity is None else self.capacity > 0
        self.variables = self.size * (1 if self.capacity is None else 2)  # the entries of x
        self.idle_cost = 2 * len(self.edges)  # 2 cosh(0) on each edge

    def as_x(self, prices: Floats, tolls: Floats) -> Floats:
        """The prices, followed by the tolls if there are capacities; rows of them too."""
        return prices.copy() if self.capacity is None else np.concatenate([prices, tolls], axis=-1)

    @cached_property
    def labels(self) -> dict[str, list[Names]]:
        """For the fields of a result. An edge is named by its ends."""
        nodes, ends = self.nodes, self.edges.T.tolist()
        if not isinstance(nodes, range):
            ends = [[nodes[i] for i in side] for side in ends]
        edges, x = list(zip(*ends, strict=True)), nodes
        if self.capacity is not None:
            x = list(itertools.product(("price", "toll"), nodes))
        by_node = {field: [nodes] for field in ("prices", "tolls", "updates")}
        return {**by_node, "flows": [edges], "mean_flows": [edges], "x": [x], "x_stderr": [x]}

    def listed(self, which: Iterable[int]) -> str:
        """A few nodes by name, for a message."""
        names = [self.nodes[i] for i in which]
        more = f" and {len(names) - _NAMES_SHOWN:,} more" if len(names) > _NAMES_SHOWN else ""
        return f"node{'s' * (len(names) > 1)} {', '.join(map(repr, names[:_NAMES_SHOWN]))}{more}"

    def imbalance(self, mean: Floats, runs: Sequence[Floats] = ()) -> Fault | None:
        """The smallest part on which these mean supplies don't sum to 0, if there is one.

        If they are estimates, `runs` holds the means of runs of rows, which show their noise.
        """
        totals = np.bincount(self.parts, mean)
        noise = self._t_test_margin(runs) if runs else 0.0
        off = np.abs(totals) > noise + _ROUNDED_BALANCE * np.bincount(self.parts, np.abs(mean))
        if not off.any():
            return None
        part = np.flatnonzero(off)[np.argmin(np.bincount(self.parts)[off])]
        members = np.flatnonzero(self.parts == part)
        where = self.listed(members)
        if len(totals) > 1:
            where += ", which no working edge joins to the rest"
        message = f"supply must balance in the mean, but sums to {totals[part]:.6g} over {where}"
        return Fault(message, members)

    def _t_test_margin(self, runs: Sequence[Floats]) -> Floats:
        """How far from 0 chance may take each part's total: Student's t, Bonferroni-corrected."""
        from scipy.special import stdtrit

        totals = np.array([np.bincount(self.parts, run) for run in runs])
        quantile = -stdtrit(len(runs) - 1, _FALSE_IMBALANCE / totals.shape[1])
        return np.asarray(quantile * totals.std(axis=0, ddof=1) / np.sqrt(len(runs)))


def centred(values: Floats, parts: Ints) -> Floats:
    """Values for the nodes, or rows of them, less their mean over each part."""
    if not np.count_nonzero(parts):
        return np.asarray(values - values.sum(axis=-1, keepdims=True) / len(parts))
    sizes = np.bincount(parts)
    if values.ndim == 1:
        return np.asarray(values - (np.bincount(parts, values) / sizes)[parts])
    order = np.argsort(parts, kind="stable")
    sums = np.add.reduceat(values[:, order], np.cumsum(sizes) - sizes, axis=1)
    return np.ascontiguousarray(values - (sums / sizes)[:, parts])


def balanced(supply: Floats, parts: Ints, takers: Bools) -> Floats:
    """Supplies, or rows of them, with each part's imbalance spread evenly over its `takers`."""
    even = centred(supply, parts)
    if takers.all():
        return even
    density = (np.bincount(parts, takers) / np.bincount(parts))[parts]
    shares = np.divide(takers, density, out=np.ones(len(parts)), where=density > 0)
    return np.asarray(supply - (supply - even) * shares)
