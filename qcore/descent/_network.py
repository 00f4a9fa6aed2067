"""The description of a flow network."""

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._errors import warn
from qcore._kernels.descent import sweeps as kernel
from qcore._kernels.descent.laplacian import components
from qcore._model import Model
from qcore._stats.seeds import generator_state, numpy_generator
from qcore._types import Bools, Floats, Ints
from qcore.descent._supplies import LARGEST, Supplies, width
from qcore.descent._topology import Names, by_column, by_node, length, listed, read_edges


class FlowNetwork(Model):
    """A network whose nodes fail and whose supplies vary.

    `edges` lists pairs (tail, head) of names, or of node numbers from 0. Flow may run either way,
    and counts as positive from tail to head. An edge is up while both its ends are, and a flow `x`
    on it costs `2 cosh(gamma x)`, so `gamma` (one number, or one an edge) is about 1 over the flow
    that an edge carries with ease. The aim is the least expected cost at which, in the mean, every
    node sends out its supply and keeps within its capacity.

    `supply` has a number or a law for each node, positive at sources, or is one SciPy law with
    array parameters. The means must sum to 0 on each connected part. `availability` is the
    probability that a node is up, independently of the others. `capacity` caps the summed absolute
    flows on a node's edges, so that flow passing through counts twice. Each of the three may be one
    value for all, or a dict: a node left out has no supply, never fails and has no cap.

    `nodes` lists the names in the order that all arrays follow, by default as they first appear in
    `edges`. The attribute `edges` holds positions in it.
    """

    __module__ = "qcore.descent"
    _fields = ("edges", "nodes", "gamma", "capacity", "_supply", "_availability")
    edges: Ints
    nodes: Names
    gamma: Floats
    capacity: Floats | None
    _supply: Any  # Supplies, or the observed rows
    _availability: Any  # a probability a node, or the observed rows
    _observed: int  # the number of rows, or 0 for laws
    _tails: Ints
    _heads: Ints
    _uptime: Floats  # of each edge
    _mean: Floats  # of each supply
    _parts: Ints  # each node's component, by the edges that are ever up

    def __init__(
        self,
        edges: Any,
        supply: Any,
        availability: Any = 1.0,
        gamma: ArrayLike = 1.0,
        capacity: Any = None,
        *,
        nodes: Iterable[Hashable] | None = None,
    ) -> None:
        self._lay_out(edges, nodes, width(supply) or length(supply), gamma, capacity)
        size = len(self.nodes)
        laws = Supplies(by_node(supply, "supply", self.nodes, 0.0), size)
        availability = by_node(availability, "availability", self.nodes, 1.0)
        up = check.array(availability, "availability", size=size, low=0, high=1)
        self._set(_supply=laws, _availability=up, _observed=0)
        self._connect(up[self._tails] * up[self._heads], laws.mean)
        self._require_balance(0.0)

    @classmethod
    def from_observations(
        cls,
        edges: Any,
        up: Any,
        supply: Any,
        gamma: ArrayLike = 1.0,
        capacity: Any = None,
        *,
        nodes: Iterable[Hashable] | None = None,
    ) -> Self:
        """A network known from a log, in which failures and supplies may depend on each other.

        `up` says whether each node was up, with a row for each moment in the order of time and a
        column for each node. `supply` has the same shape, or is one row that holds for all; its
        means must balance to within their sampling error. A DataFrame's columns are matched to the
        nodes by name. `edges`, `gamma`, `capacity` and `nodes` are as for `FlowNetwork`.
        """
        self = cls.__new__(cls)
        listed_width = length(up[0]) if isinstance(up, list | tuple) and up else 0
        shape = getattr(up, "shape", None) or (listed_width,)
        self._lay_out(edges, nodes, shape[-1], gamma, capacity)
        states, supplies = self._read_rows(up, supply)
        if len(states) < 2:
            raise ValueError("up must have at least 2 rows")
        self._set(_supply=supplies, _availability=states, _observed=len(states))
        step = self._chunk
        ups = sum(
            (states[at : at + step, self._tails] & states[at : at + step, self._heads]).sum(axis=0)
            for at in range(0, len(states), step)
        )
        self._connect(np.divide(ups, len(states)), supplies.mean(axis=0))
        runs = [run.mean(axis=0) for run in np.array_split(supplies, min(len(supplies), 32))]
        self._require_balance(imbalance_noise(runs, self._parts))
        return self

    @classmethod
    def from_graph(
        cls,
        graph: Any,
        supply: Any = "supply",
        availability: Any = "availability",
        gamma: Any = "gamma",
        capacity: Any = "capacity",
    ) -> Self:
        """A network from a NetworkX `graph`, in the order of `graph.nodes` and `graph.edges`.

        `supply`, `availability` and `capacity` each name a node attribute, and `gamma` an edge
        attribute; or they give values as for `FlowNetwork`, whose defaults hold where an attribute
        is absent. Flow may run against the direction of an edge.
        """
        if not (hasattr(graph, "adj") and hasattr(graph, "nodes")):
            raise TypeError(f"graph must be a NetworkX graph, not {check.show(graph)}")

        def read(given: Any, name: str, default: float) -> Any:
            if not isinstance(given, str):
                return given
            view, other = graph.nodes, graph.edges
            kind, other_kind = "nodes", "edges"
            if name == "gamma":
                view, other, kind, other_kind = other, view, other_kind, kind
            values = [item[-1] for item in view(data=given, default=None)]
            if all(value is None for value in values):
                if given != name or name == "supply":
                    raise ValueError(f"{name}: the graph's {kind} have no attribute {given!r}")
                if any(given in item[-1] for item in other(data=True)):
                    warn(
                        f"{name} belongs to {kind}, so the attribute {given!r} of the graph's "
                        f"{other_kind} is ignored; give {name} as a number to silence this"
                    )
                return None if name == "capacity" else default
            return [default if value is None else value for value in values]

        return cls(
            list(graph.edges()),
            read(supply, "supply", 0.0),
            read(availability, "availability", 1.0),
            read(gamma, "gamma", 1.0),
            read(capacity, "capacity", np.inf),
            nodes=list(graph.nodes),
        )

    def _lay_out(self, edges: Any, nodes: Any, size: int, gamma: Any, capacity: Any) -> None:
        edges, nodes = read_edges(edges, nodes, size)
        gamma = check.array(gamma, "gamma", size=len(edges), low=1e-30, high=1e30)
        if capacity is not None:
            capacity = by_node(capacity, "capacity", nodes, np.inf)
            capacity = check.array(capacity, "capacity", size=len(nodes), low=0, infinite=True)
        tails, heads = np.ascontiguousarray(edges.T)
        self._set(edges=edges, nodes=nodes, gamma=gamma, capacity=capacity)
        self._set(_tails=tails, _heads=heads)

    def _connect(self, uptime: Floats, mean: Floats) -> None:
        parts = components(len(mean), self._tails[uptime > 0], self._heads[uptime > 0])
        self._set(_uptime=uptime, _mean=mean, _parts=parts)

    def _bare(self) -> "FlowNetwork":
        """The same nodes, edges, gamma and capacities, with no supplies and no failures."""
        bare = FlowNetwork(self.edges, np.zeros(len(self.nodes)), 1.0, self.gamma, self.capacity)
        bare._set(nodes=self.nodes)
        return bare

    def _require_balance(self, noise: Floats | float) -> None:
        fault, _ = self._imbalance(self._mean, noise)
        if fault:
            raise ValueError(fault)

    def _imbalance(self, mean: Floats, noise: Floats | float) -> tuple[str, Ints]:
        """What is wrong with these mean supplies, if anything, and the smallest part at fault."""
        totals = np.bincount(self._parts, mean)
        off = np.abs(totals) > noise + 1e-7 * np.bincount(self._parts, np.abs(mean))
        if not off.any():
            return "", np.zeros(0, np.int64)
        part = np.flatnonzero(off)[np.argmin(np.bincount(self._parts)[off])]
        members = np.flatnonzero(self._parts == part)
        where = listed(self.nodes, members)
        if len(totals) > 1:
            where += ", which no working edge joins to the rest"
        fault = f"supply must balance in the mean, but sums to {totals[part]:.6g} over {where}"
        return fault, members

    def _read_rows(self, up: Any, supply: Any) -> tuple[Bools, Floats]:
        """Observed rows, checked, in the order of the nodes."""
        up = by_column(up, "up", self.nodes)
        if not (isinstance(up, np.ndarray) and up.dtype == bool and up.ndim == 2):
            up = check.integers(up, "up", ndim=(1, 2), high=1, empty=True)
        states = np.array(np.atleast_2d(up), dtype=bool, order="C")
        supply = by_column(supply, "supply", self.nodes)
        rows = check.array(supply, "supply", ndim=(1, 2), low=-LARGEST, high=LARGEST, empty=True)
        for name, values in (("up", states), ("supply", rows)):
            if values.shape[-1] != len(self.nodes):
                raise ValueError(
                    f"{name} must have {len(self.nodes)} columns, not {values.shape[-1]}"
                )
        if rows.ndim == 1:
            rows = np.tile(rows, (len(states), 1))
        if len(rows) != len(states):
            raise ValueError(f"up has {len(states)} rows, but supply has {len(rows)}")
        return check.frozen(states), check.frozen(rows)

    @cached_property
    def _open(self) -> Bools:
        """The nodes that no capacity of 0 has closed."""
        return np.ones(len(self.nodes), bool) if self.capacity is None else self.capacity > 0

    @cached_property
    def _chunk(self) -> int:
        """The rows that are drawn at once."""
        return max(1, min(4096, 2**20 // (len(self.nodes) + len(self.edges))))

    def _rows(self, seed: int, stream: int, chunk: int) -> tuple[Bools, Floats]:
        """One chunk of samples. A seed gives the same ones to every method and schedule."""
        if self._observed:
            rows = slice(chunk * self._chunk, (chunk + 1) * self._chunk)
            return self._availability[rows], self._supply[rows]
        up = np.ones((self._chunk, len(self.nodes)), bool)
        kernel.fail(generator_state(seed, stream, chunk), self._availability, up.view(np.uint8))
        return up, self._supply.draw(numpy_generator(seed, stream, chunk), self._chunk)

    def __repr__(self) -> str:
        evidence = f", {self._observed:,} observed rows" if self._observed else ""
        caps = "" if self.capacity is None else ", with capacities"
        return f"FlowNetwork({len(self.nodes):,} nodes, {len(self.edges):,} edges{caps}{evidence})"


def imbalance_noise(runs: list[Floats], parts: Ints) -> Floats:
    """How far from 0 chance may take each part's total, from the mean supplies of runs of rows."""
    from scipy.special import stdtrit

    totals = np.array([np.bincount(parts, run) for run in runs])
    reach = -stdtrit(len(runs) - 1, 1e-5 / totals.shape[1])
    return np.asarray(reach * totals.std(axis=0, ddof=1) / np.sqrt(len(runs)))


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
