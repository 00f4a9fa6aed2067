"""Reads nodes and edges as users give them, and values that follow their order."""

import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._types import Bools, Floats, Ints
from qcore.descent._flow.model.graph import Layout, Names
from qcore.descent._flow.model.supplies import LARGEST_SUPPLY

# Chosen, so that the Laplacian solver's 32-bit numbers reach every node and half-edge.
MAX_NODES = 10**7
MAX_EDGES = 10**8
_GAMMA_RANGE = 1e-30, 1e30  # chosen, so that curvatures, which go like gamma**2, stay finite


def read_layout(edges: Any, nodes: Any, size: int, gamma: Any, capacity: Any) -> Layout:
    """Numbered nodes are at least `size`."""
    edges, nodes = _read_edges(edges, nodes, size)
    gamma = check.array(gamma, "gamma", size=len(edges), low=_GAMMA_RANGE[0], high=_GAMMA_RANGE[1])
    if capacity is not None:
        capacity = by_node(capacity, "capacity", nodes, np.inf)
        capacity = check.array(capacity, "capacity", size=len(nodes), low=0, infinite=True)
    return Layout(edges, nodes, gamma, capacity)


def read_rows(up: Any, supply: Any, nodes: Names) -> tuple[Bools, Floats]:
    """Observed rows, checked, in the order of the nodes."""
    up = _by_column(up, "up", nodes)
    if not (isinstance(up, np.ndarray) and up.dtype == bool and up.ndim == 2):
        up = check.integers(up, "up", ndim=(1, 2), high=1, empty=True)
    states = np.array(np.atleast_2d(up), dtype=bool, order="C")
    supply = _by_column(supply, "supply", nodes)
    rows = check.array(
        supply, "supply", ndim=(1, 2), low=-LARGEST_SUPPLY, high=LARGEST_SUPPLY, empty=True
    )
    for name, values in (("up", states), ("supply", rows)):
        if values.shape[-1] != len(nodes):
            raise ValueError(f"{name} must have {len(nodes)} columns, not {values.shape[-1]}")
    if rows.ndim == 1:
        rows = np.tile(rows, (len(states), 1))
    if len(rows) != len(states):
        raise ValueError(f"up has {len(states)} rows, but supply has {len(rows)}")
    return check.frozen(states), check.frozen(rows)


def _read_edges(edges: Any, nodes: Iterable[Hashable] | None, size: int) -> tuple[Ints, Names]:
    """The edges as node numbers, and the nodes' names."""
    if hasattr(edges, "adj"):
        raise TypeError("edges must be pairs of nodes; for a graph, use FlowNetwork.from_graph")
    if hasattr(edges, "to_numpy"):
        edges = edges.to_numpy()
    if not (isinstance(edges, np.ndarray) and edges.dtype.kind in "iuf"):
        edges = _pairs(edges)
    elif edges.ndim != 2 or edges.shape[1] != 2:
        raise ValueError(f"edges must have one row (tail, head) per edge, not shape {edges.shape}")
    if not 0 < len(edges) <= MAX_EDGES:
        raise ValueError(f"edges must hold from 1 to {MAX_EDGES:,} edges, not {len(edges):,}")
    names: Names
    if nodes is None and (
        isinstance(edges, np.ndarray)
        or all(issubclass(kind, numbers.Real) for kind in {type(v) for e in edges for v in e})
    ):
        numbered = check.integers(edges, "edges", ndim=2, high=MAX_NODES - 1)
        names = range(max(int(numbered.max()) + 1, size))
    else:
        numbered, names = _number(edges.tolist() if isinstance(edges, np.ndarray) else edges, nodes)
    loops = np.flatnonzero(numbered[:, 0] == numbered[:, 1])
    if len(loops):
        raise ValueError(f"edges[{loops[0]}] joins node {names[numbered[loops[0], 0]]!r} to itself")
    return numbered, names


def _pairs(edges: Any) -> list[tuple[Any, Any]]:
    try:
        rows = edges.tolist() if isinstance(edges, np.ndarray) else list(edges)
        if any(isinstance(row, str | bytes) for row in rows):
            raise TypeError
        return [(tail, head) for tail, head in rows]
    except (TypeError, ValueError):
        raise TypeError(f"edges must be pairs (tail, head), not {check.show(edges)}") from None


def _number(pairs: Sequence[Any], nodes: Iterable[Hashable] | None) -> tuple[Ints, Names]:
    try:
        if isinstance(nodes, str | set):
            raise TypeError
        names = tuple(dict.fromkeys(v for e in pairs for v in e) if nodes is None else nodes)
        names = tuple(name.item() if isinstance(name, np.generic) else name for name in names)
        index = {name: number for number, name in enumerate(names)}
        numbered = np.array([(index[tail], index[head]) for tail, head in pairs], np.int64)
    except TypeError:
        raise TypeError("nodes must be a list of names, and edges must be pairs of them") from None
    except KeyError as error:
        raise ValueError(f"edges has the node {error}, which is not among the nodes") from None
    if len(index) < len(names):
        repeated = next(name for number, name in enumerate(names) if index[name] != number)
        raise ValueError(f"nodes has {repeated!r} more than once")
    return check.frozen(numbered), names


def length(values: Any) -> int:
    """The number of entries of a list in the order of the nodes; 0 for anything else."""
    try:
        return 0 if isinstance(values, Mapping | str) else len(values)
    except TypeError:
        return 0


def by_node(values: Any, name: str, nodes: Names, default: float) -> Any:
    """Put a mapping or a labelled Series in the order of the nodes. Anything else passes."""
    if hasattr(values, "iloc") and values.ndim == 1 and (labels := _named(values.index, nodes)):
        if len(set(labels)) < len(labels):
            raise ValueError(f"{name} has a node more than once")
        values = dict(zip(labels, values.tolist(), strict=True))
    if not isinstance(values, Mapping):
        return values
    unknown = set(values).difference(nodes)
    if unknown:
        raise ValueError(f"{name} has an entry for {min(unknown, key=str)!r}, which is not a node")
    return [values.get(node, default) for node in nodes]


def _by_column(rows: Any, name: str, nodes: Names) -> Any:
    """Put the columns of a DataFrame, or a labelled row, in the order of the nodes."""
    if isinstance(rows, Mapping):
        labels = _named(rows, nodes) or list(rows)
    elif not (hasattr(rows, "iloc") and (labels := _named(rows.keys(), nodes))):
        return rows
    odd = set(labels).symmetric_difference(nodes)
    if odd or len(labels) != len(nodes):
        culprit = f", but differs at {min(odd, key=str)!r}" if odd else ""
        raise ValueError(f"{name} must have one column for each node{culprit}")
    keys = dict(zip(labels, rows.keys(), strict=True))
    if hasattr(rows, "columns"):
        return rows[[keys[node] for node in nodes]].to_numpy()
    try:
        return np.array([rows[keys[node]] for node in nodes]).T
    except ValueError:
        raise ValueError(f"{name} must have columns of equal length") from None


def _named(given: Iterable[Any], nodes: Names) -> list[Any]:
    """The nodes that pandas labels name; empty if they count positions or merely describe."""
    labels = list(given)
    if isinstance(nodes, range):  # a CSV file's header gives node numbers as text
        labels = [int(v) if isinstance(v, str) and v.isdecimal() else v for v in labels]
    if labels == list(range(len(labels))) and set(labels) != set(nodes):
        return []
    return labels if not isinstance(nodes, range) or set(labels) <= set(nodes) else []
