"""The array that a user's function sees while it is traced."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from qcore._tape._graph import Graph
from qcore._tape._operations import Op

Nodes = NDArray[np.intp]

#: Filled by `_ufuncs` and `_arrays`, which need the class below.
HANDLERS: dict[str, Callable[..., Any]] = {}

_METHODS = frozenset(
    [
        "all",
        "any",
        "clip",
        "copy",
        "cumprod",
        "cumsum",
        "diagonal",
        "dot",
        "max",
        "mean",
        "min",
        "prod",
        "ravel",
        "repeat",
        "round",
        "squeeze",
        "std",
        "sum",
        "swapaxes",
        "take",
        "trace",
        "var",
    ]
)


class UntraceableError(TypeError):
    """The function did something that a tape cannot hold."""


def refuse(graph: Graph, reason: str) -> NoReturn:
    """Stop tracing."""
    graph.refusal = graph.refusal or reason
    raise UntraceableError(reason)


class Tracer(NDArrayOperatorsMixin):
    """An array of graph nodes. NumPy's functions record operations when they meet one."""

    __pandas_priority__ = 10_000

    def __init__(self, graph: Graph, nodes: Any, boolean: bool = False) -> None:
        self.graph = graph
        self.nodes: Nodes = np.asarray(nodes, dtype=np.intp)
        self.boolean = boolean

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return HANDLERS["ufunc"](self.graph, ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return HANDLERS["function"](self.graph, function, args, options)

    def __getattr__(self, name: str) -> Any:
        # Besides the array methods: np.exp on np.array([a, b]) calls a.exp() and b.exp().
        if name in _METHODS or isinstance(vars(np).get(name), np.ufunc):
            return partial(getattr(np, name), self)
        raise AttributeError(f"a traced array has no attribute {name!r}")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nodes.shape

    @property
    def ndim(self) -> int:
        return self.nodes.ndim

    @property
    def size(self) -> int:
        return self.nodes.size

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(bool if self.boolean else float)

    @property
    def T(self) -> "Tracer":
        return self.transpose()

    def transpose(self, *axes: Any) -> "Tracer":
        return self.like(self.nodes.transpose(*axes))

    def reshape(self, *shape: Any, **options: Any) -> "Tracer":
        return self.like(self.nodes.reshape(*shape, **options))

    def flatten(self, order: Any = "C") -> "Tracer":
        return self.like(self.nodes.flatten(order))

    def astype(self, dtype: Any) -> Any:
        kind = np.dtype(dtype).kind
        if kind == "b":
            return self != 0
        numbers: Any = Tracer(self.graph, self.nodes.copy())
        return numbers if kind == "f" or self.boolean else np.trunc(numbers)

    def like(self, nodes: Any) -> "Tracer":
        """Return other nodes of the same graph and type."""
        return Tracer(self.graph, nodes, self.boolean)

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator["Tracer"]:
        return map(self.like, self.nodes)

    def __getitem__(self, key: Any) -> "Tracer":
        keys = key if isinstance(key, tuple) else (key,)
        if any(isinstance(part, Tracer) for part in keys):
            return self._look_up(keys)
        return self.like(self.nodes[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, Tracer):
            refuse(self.graph, "it assigns through a traced index or mask; use np.where")
        self.nodes[key] = lift(self.graph, value).nodes

    def __bool__(self) -> bool:
        refuse(
            self.graph,
            "it branches on a traced value (if, and, or, min, max); use np.where, np.minimum or "
            "np.maximum, on arrays built with np.stack in place of np.array",
        )

    def __float__(self) -> float:
        refuse(
            self.graph,
            "it turns a traced value into a plain number (float, the math module, or storing it "
            "in an array); use NumPy's functions, and build arrays with np.stack",
        )

    def __index__(self) -> int:
        refuse(self.graph, "it uses a traced value as an integer; use compositional.take")

    def _look_up(self, keys: tuple[Any, ...]) -> "Tracer":
        """Index by one array of sampled integers, beside any plain indices and slices."""
        axes = [axis for axis, part in enumerate(keys) if isinstance(part, Tracer)]
        axis, index = axes[0], keys[axes[0]]
        if index.boolean:
            refuse(self.graph, "it selects with a traced mask; use np.where")
        if len(axes) > 1 or any(part is None or part is Ellipsis for part in keys[:axis]):
            refuse(self.graph, "it mixes traced indices; take them one at a time, as a[i][j]")

        def pick(array: Nodes, positions: Any) -> Nodes:
            return np.asarray(array[(*keys[:axis], positions, *keys[axis + 1 :])])

        length = self.shape[axis]
        choices = np.stack([pick(self.nodes, np.full(index.shape, k)) for k in range(length)], -1)
        others = [*self.shape[:axis], *self.shape[axis + 1 :]]
        spread = np.moveaxis(np.broadcast_to(index.nodes.ravel(), (*others, index.size)), -1, axis)
        chosen = pick(spread, np.arange(index.size).reshape(index.shape))
        pairs = zip(choices.reshape(-1, length).tolist(), chosen.ravel().tolist(), strict=True)
        return self.like(np.reshape([_choose(self.graph, *pair) for pair in pairs], chosen.shape))


def _choose(graph: Graph, choices: list[int], index: int) -> int:
    """Return `choices[index]` as a sum over indicators, which is linear in the choices."""
    position = graph.take(np.arange(len(choices), dtype=float), index)
    terms = [
        graph.apply(Op.CHAIN, graph.apply(Op.EQUAL, position, graph.constant(k)), choice)
        for k, choice in enumerate(choices)
    ]
    nan_if_invalid = graph.take(np.zeros(len(choices)), index)
    return graph.fold(Op.ADD, [*terms, nan_if_invalid])


def lift(graph: Graph, value: Any) -> Tracer:
    """Turn numbers, traced values or any nest of them into one traced array."""
    if isinstance(value, Tracer):
        if value.graph is not graph:
            refuse(graph, "it keeps a traced value from an earlier call")
        return value
    if hasattr(value, "toarray"):
        graph.reserve(int(np.prod(value.shape)) // 16)
        value = value.toarray()
    array = np.asarray(value)
    entries = array.ravel().tolist()
    if array.dtype == object and any(isinstance(entry, Tracer) for entry in entries):
        parts = [lift(graph, entry) for entry in entries]
        nodes = np.reshape([part.nodes for part in parts], array.shape)
        return Tracer(graph, nodes, all(part.boolean for part in parts))
    if array.dtype.kind not in "biufO":
        refuse(graph, f"it computes with values of type {array.dtype}")
    constants = [graph.constant(float(entry)) for entry in entries]
    return Tracer(graph, np.reshape(constants, array.shape), array.dtype == bool)


def elementwise(graph: Graph, rule: Callable[..., int], *operands: Any) -> Tracer:
    """Apply a rule on nodes to arrays, with broadcasting."""
    arrays = np.broadcast_arrays(*(lift(graph, operand).nodes for operand in operands))
    graph.reserve(arrays[0].size // 16)
    nodes = list(map(rule, *(array.ravel().tolist() for array in arrays)))
    return Tracer(graph, np.reshape(nodes, arrays[0].shape))


def take(table: Any, index: Any) -> Any:
    """Return `table[index]`, where the index may be sampled.

    NumPy does not hand the indexing of a plain array over to a traced index, so a model looks up
    a constant table with this function. It works on plain numbers too.

    Parameters
    ----------
    table : array_like
        The values, indexed along the first axis.
    index : array_like
        Whole numbers, which may be stored as floats. Negative ones count from the end. In a traced
        function, an index that is out of range or not whole gives NaN, which fails the run.

    Returns
    -------
    array_like
        Of shape ``index.shape + table.shape[1:]``.
    """
    if not isinstance(table, Tracer):
        table = np.asarray(table)
    if table.ndim == 0 or len(table) == 0:
        raise ValueError("table must have at least one entry along its first axis")
    if not isinstance(index, Tracer):
        index = np.asarray(index)
        if index.dtype != object:
            numbers = index.dtype.kind in "biuf" and np.isfinite(index).all()
            if not numbers or np.any(index % 1):
                raise ValueError(f"index must hold whole numbers, not {index}")
            return table[index.astype(np.intp)]
        if not isinstance(index.flat[0], Tracer):
            raise TypeError(f"index must hold whole numbers, not {index}")
        index = lift(index.flat[0].graph, index)
    graph = index.graph
    if isinstance(table, Tracer) or table.dtype == object:
        return lift(graph, table)[Tracer(graph, index.nodes)]
    columns = np.ascontiguousarray(table.reshape(len(table), -1).T, dtype=float)
    nodes = [[graph.take(column, i) for column in columns] for i in index.nodes.ravel().tolist()]
    return Tracer(graph, np.reshape(nodes, index.shape + table.shape[1:]), table.dtype == bool)
