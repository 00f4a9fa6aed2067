"""The description of a flow network."""

from collections.abc import Hashable, Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._errors import warn
from qcore._types import Bools, Floats, Ints
from qcore.descent._flow.model.graph import Layout, Names
from qcore.descent._flow.model.inputs import by_node, length, read_layout, read_rows
from qcore.descent._flow.model.sources import Laws, Log, Source
from qcore.descent._flow.model.supplies import Supplies, parameter_length
from qcore.descent._flow.search import SEARCHES
from qcore.descent._method.search import Request, SampledProblem, Search


class FlowNetwork(SampledProblem):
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
    _supply: Supplies | Floats  # laws, or the observed rows
    _availability: Floats | Bools  # a probability per node, or the observed rows
    _source: Source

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
        size = parameter_length(supply) or length(supply)
        layout = read_layout(edges, nodes, size, gamma, capacity)
        size = len(layout.nodes)
        laws = Supplies.read(by_node(supply, "supply", layout.nodes, 0.0), size)
        availability = by_node(availability, "availability", layout.nodes, 1.0)
        up = check.array(availability, "availability", size=size, low=0, high=1)
        self._define(layout, up, laws, Laws)
        self._require_balance()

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
        layout = read_layout(edges, nodes, shape[-1], gamma, capacity)
        states, supplies = read_rows(up, supply, layout.nodes)
        if len(states) < 2:
            raise ValueError("up must have at least 2 rows")
        self._define(layout, states, supplies, Log)
        self._require_balance()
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

    def _define(self, layout: Layout, up: Any, supply: Any, source: type[Laws | Log]) -> None:
        self._set(**layout._asdict(), _availability=up, _supply=supply)
        self._set(_source=source(layout, up, supply))

    def _rebuild(self, **fields: Any) -> None:
        for value in fields.values():
            if isinstance(value, np.ndarray):
                check.frozen(value)
        up, supply = fields.pop("_availability"), fields.pop("_supply")
        if up.ndim == 1:
            self._define(Layout(**fields), up, Supplies(**supply), Laws)
        else:
            self._define(Layout(**fields), up, supply, Log)

    def _require_balance(self) -> None:
        if fault := self._source.imbalance():
            raise ValueError(fault.message)

    def _bare(self) -> "FlowNetwork":
        """The same nodes, edges, gamma and capacities, with no supplies and no failures."""
        bare, size = FlowNetwork.__new__(FlowNetwork), len(self.nodes)
        layout = Layout(self.edges, self.nodes, self.gamma, self.capacity)
        bare._define(layout, np.ones(size), Supplies(np.zeros(size), []), Laws)
        return bare

    @property
    def _observed(self) -> int:
        return self._source.observed

    def _search(self, request: Request) -> Search:
        return SEARCHES[request.settings.algorithm](self._source, request)

    def __repr__(self) -> str:
        evidence = f", {self._observed:,} observed rows" if self._observed else ""
        caps = "" if self.capacity is None else ", with capacities"
        return f"FlowNetwork({len(self.nodes):,} nodes, {len(self.edges):,} edges{caps}{evidence})"
