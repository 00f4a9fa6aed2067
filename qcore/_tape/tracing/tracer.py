"""The array that a user's function sees while it is traced."""

import math
from collections.abc import Callable, Iterator
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from qcore._tape.graph.operations import Op
from qcore._tape.tracing.recording import ENTRIES_A_NODE, Labelled, Recording

Nodes = NDArray[np.intp]
_Method = TypeVar("_Method", bound=Callable[..., Any])

_METHODS = frozenset(
    [
        "all",
        "any",
        "argmax",
        "argmin",
        "argsort",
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


def _noted(method: _Method) -> _Method:
    """Enter the calls of a method in the transcript, under the method's name."""

    def noted(self: "Tracer", *args: Any, **options: Any) -> Any:
        described = method.__name__, self, args, options
        return self.graph.call(described, partial(method, self, *args, **options))

    return cast(_Method, noted)


class Tracer(NDArrayOperatorsMixin, Labelled):
    """An array of graph nodes. NumPy's functions record operations when they meet one."""

    __pandas_priority__ = 10_000  # above a DataFrame's, so that pandas hands operators over

    def __init__(
        self, graph: Recording, nodes: Any, boolean: bool = False, label: str = ""
    ) -> None:
        self.graph = graph
        self.nodes: Nodes = np.asarray(nodes, dtype=np.intp)
        self.boolean = boolean
        self.label = label

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        work = partial(self.graph.handlers.ufunc, self.graph, ufunc, method, inputs, options)
        return self.graph.call((ufunc.__name__, method, inputs, options), work)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        work = partial(self.graph.handlers.function, self.graph, function, args, options)
        # A function among the arguments, as in np.apply_along_axis, is known only by its calls.
        whole = not any(callable(a) and not isinstance(a, type) for a in (*args, *options.values()))
        return self.graph.call((function.__name__, args, options), work, whole=whole)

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

    @_noted
    def transpose(self, *axes: Any) -> "Tracer":
        return self.like(self.nodes.transpose(*axes))

    @_noted
    def reshape(self, *shape: Any, **options: Any) -> "Tracer":
        return self.like(self.nodes.reshape(*shape, **options))

    @_noted
    def flatten(self, order: Any = "C") -> "Tracer":
        return self.like(self.nodes.flatten(order))

    @_noted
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
        # Not noted: how often NumPy walks through a sequence is its own affair.
        return (
            Tracer(self.graph, nodes, self.boolean, f"{self.label} {i}")
            for i, nodes in enumerate(self.nodes)
        )

    @_noted
    def __getitem__(self, key: Any) -> "Tracer":
        keys = key if isinstance(key, tuple) else (key,)
        if any(isinstance(part, Tracer) for part in keys):
            return self._look_up(keys)
        return self.like(self.nodes[key])

    @_noted
    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, Tracer):
            self.graph.refuse("it assigns through a traced index or mask; use np.where")
        self.nodes[key] = lift(self.graph, value).nodes

    def __bool__(self) -> bool:
        self.graph.refuse(
            "it branches on a traced value (if, and, or, min, max); use np.where, np.minimum or "
            "np.maximum, on arrays built with np.stack in place of np.array",
        )

    def __float__(self) -> float:
        self.graph.refuse(
            "it turns a traced value into a plain number (float, the math module, or storing it "
            "in an array); use NumPy's functions, and build arrays with np.stack",
        )

    def __index__(self) -> int:
        self.graph.refuse("it uses a traced value as an integer; use compositional.take")

    def _look_up(self, keys: tuple[Any, ...]) -> "Tracer":
        """Index by one array of sampled integers, beside any plain indices and slices."""
        axes = [axis for axis, part in enumerate(keys) if isinstance(part, Tracer)]
        axis, index = axes[0], keys[axes[0]]
        if index.boolean:
            self.graph.refuse("it selects with a traced mask; use np.where")
        if len(axes) > 1 or any(part is None or part is Ellipsis for part in keys[:axis]):
            self.graph.refuse("it mixes traced indices; take them one at a time, as a[i][j]")

        def pick(array: Nodes, positions: Any) -> Nodes:
            return np.asarray(array[(*keys[:axis], positions, *keys[axis + 1 :])])

        length = self.shape[axis]
        choices = np.stack([pick(self.nodes, np.full(index.shape, k)) for k in range(length)], -1)
        others = [*self.shape[:axis], *self.shape[axis + 1 :]]
        spread = np.moveaxis(np.broadcast_to(index.nodes.ravel(), (*others, index.size)), -1, axis)
        chosen = pick(spread, np.arange(index.size).reshape(index.shape))
        pairs = zip(choices.reshape(-1, length).tolist(), chosen.ravel().tolist(), strict=True)
        return self.like(np.reshape([_choose(self.graph, *pair) for pair in pairs], chosen.shape))


def _choose(graph: Recording, choices: list[int], index: int) -> int:
    """Return `choices[index]` as a sum over indicators, which is linear in the choices."""
    if graph.positions.get(index, math.inf) <= len(choices):  # it needs no check
        chosen = choices[0]
        for k, choice in enumerate(choices[1:], 1):
            here = graph.apply(Op.EQUAL, index, graph.constant(k))
            chosen = graph.apply(Op.SELECT, here, choice, chosen)
        return chosen
    position = graph.take(np.arange(len(choices), dtype=float), index)
    terms = [
        graph.apply(Op.CHAIN, graph.apply(Op.EQUAL, position, graph.constant(k)), choice)
        for k, choice in enumerate(choices)
    ]
    nan_if_invalid = graph.take(np.zeros(len(choices)), index)
    return graph.fold(Op.ADD, [*terms, nan_if_invalid])


def lift(graph: Recording, value: Any) -> Tracer:
    """Turn numbers, traced values or any nest of them into one traced array."""
    if isinstance(value, Tracer):
        if value.graph is not graph:
            graph.refuse("it keeps a traced value from an earlier call")
        return value
    if type(value) in (int, float):
        return Tracer(graph, graph.constant(float(value)))
    if hasattr(value, "toarray"):
        graph.reserve(int(np.prod(value.shape)) // ENTRIES_A_NODE)
        value = value.toarray()
    array = np.asarray(value)
    entries = array.ravel().tolist()
    if array.dtype == object and any(isinstance(entry, Tracer) for entry in entries):
        parts = [lift(graph, entry) for entry in entries]
        nodes = np.reshape([part.nodes for part in parts], array.shape)
        return Tracer(graph, nodes, all(part.boolean for part in parts))
    if array.dtype.kind not in "biufO":
        graph.refuse(f"it computes with values of type {array.dtype}")
    constants = [graph.constant(float(entry)) for entry in entries]
    return Tracer(graph, np.reshape(constants, array.shape), array.dtype == bool)


def elementwise(graph: Recording, rule: Callable[..., int], *operands: Any) -> Tracer:
    """Apply a rule on nodes to arrays, with broadcasting."""
    arrays = [lift(graph, operand).nodes for operand in operands]
    shape = np.broadcast(*arrays).shape
    graph.reserve(math.prod(shape) // ENTRIES_A_NODE)
    full = (array if array.shape == shape else np.full(shape, array) for array in arrays)
    nodes = list(map(rule, *(array.ravel().tolist() for array in full)))
    return Tracer(graph, np.array(nodes, np.intp).reshape(shape))


def seamless(function: _Method) -> _Method:
    """Mark a function of traced arrays as smooth in them, whatever choices it makes inside."""

    @wraps(function)
    def marked(*args: Any, **options: Any) -> Any:
        operands = [arg for arg in (*args, *options.values()) if isinstance(arg, Tracer)]
        graph = operands[0].graph
        if graph.in_seamless:
            return function(*args, **options)
        graph.in_seamless = True
        try:
            result = function(*args, **options)
        finally:
            graph.in_seamless = False
        nodes = [node for operand in operands for node in operand.nodes.ravel().tolist()]
        graph.seamless.update(dict.fromkeys(set(result.nodes.ravel().tolist()) - set(nodes), nodes))
        return result

    return cast(_Method, marked)


def take(table: Any, index: Any) -> Any:
    """Return `table[index]`, where the index may be sampled.

    NumPy does not hand the indexing of a plain array over to a traced index, so a model looks up
    a constant `table` with this function, along its first axis. It works on plain numbers too.

    `index` holds whole numbers, which may be stored as floats; negative ones count from the end.
    In a traced function, one that is out of range or not whole gives NaN, which fails the run.
    """
    if not isinstance(table, Tracer):
        table = np.asarray(table)
    if table.ndim == 0 or len(table) == 0:
        raise ValueError("table must have at least one entry along its first axis")
    given = index
    if not isinstance(index, Tracer):
        given = index = np.asarray(index)
        if index.dtype != object:
            numbers = index.dtype.kind in "biuf" and np.isfinite(index).all()
            if not numbers or np.any(index % 1):
                raise ValueError(f"index must hold whole numbers, not {index}")
            return table[index.astype(np.intp)]
        if not isinstance(index.flat[0], Tracer):
            raise TypeError(f"index must hold whole numbers, not {index}")
        index = lift(index.flat[0].graph, index)
    return index.graph.call(("take", table, given), partial(_take, table, index))


def _take(table: Any, index: Tracer) -> Tracer:
    graph = index.graph
    if isinstance(table, Tracer) or table.dtype == object:
        return lift(graph, table)[Tracer(graph, index.nodes)]
    columns = np.ascontiguousarray(table.reshape(len(table), -1).T, dtype=float)
    nodes = [[graph.take(column, i) for column in columns] for i in index.nodes.ravel().tolist()]
    return Tracer(graph, np.reshape(nodes, index.shape + table.shape[1:]), table.dtype == bool)
