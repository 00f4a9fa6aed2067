"""NumPy's array functions on traced arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qcore._tape.graph.operations import Op
from qcore._tape.tracing.linear_algebra import LINEAR_ALGEBRA
from qcore._tape.tracing.recording import Recording
from qcore._tape.tracing.tracer import Tracer, elementwise, lift, seamless, take

#: Functions that only move entries, or fill in zeros: node 0 is the constant 0.
_REARRANGE = frozenset(
    [
        "array_split",
        "atleast_1d",
        "atleast_2d",
        "broadcast_to",
        "copy",
        "delete",
        "diag",
        "diagonal",
        "expand_dims",
        "flip",
        "moveaxis",
        "ravel",
        "repeat",
        "reshape",
        "roll",
        "split",
        "squeeze",
        "swapaxes",
        "tile",
        "transpose",
        "tril",
        "triu",
    ]
)
_JOIN = frozenset({"column_stack", "concatenate", "dstack", "hstack", "stack", "vstack"})
_REDUCE: dict[str, np.ufunc] = {
    "sum": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "amax": np.maximum,
    "min": np.minimum,
    "amin": np.minimum,
    "any": np.logical_or,
    "all": np.logical_and,
}


def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = np.sum(a, axis=axis, keepdims=keepdims)
    return total / (a.size // total.size)


def _var(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    total = np.sum((a - _mean(a, axis, keepdims=True)) ** 2, axis=axis, keepdims=keepdims)
    return total / (a.size // total.size - ddof)


def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return _mean(a, axis)
    weights = lift(a.graph, weights)
    if weights.shape != a.shape:
        return np.moveaxis(a, axis, -1) @ weights / weights.sum()
    return np.sum(a * weights, axis) / np.sum(weights, axis)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    along = {"axis": axis, "keepdims": keepdims}
    if ord in (None, "fro"):
        return np.sqrt(np.sum(x * x, **along))
    if np.size(axis) > 1 or (axis is None and x.ndim > 1):
        raise TypeError(f"a tape cannot hold the matrix norm of order {ord}")
    if abs(ord) == np.inf:
        return (np.max if ord > 0 else np.min)(abs(x), **along)
    if ord == 0:
        return np.sum(x != 0, **along)
    return np.sum(x * x if ord == 2 else abs(x) ** ord, **along) ** (1 / ord)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Any:
    low, high = named.pop("min", a_min), named.pop("max", a_max)
    if named:
        raise TypeError(f"a tape cannot hold np.clip with {', '.join(named)}")
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _sort(a: Any, axis: int = -1) -> Any:
    """Sort by odd-even transposition, whose comparisons do not depend on the values."""
    a = np.moveaxis(a, axis, 0).copy()
    for turn in range(len(a)):
        left, right = a[turn % 2 : -1 : 2], a[turn % 2 + 1 :: 2]
        left[...], right[...] = np.minimum(left, right), np.maximum(left, right)
    return np.moveaxis(a, 0, axis)


def _as_positions(found: Any, length: int) -> Any:
    found.graph.positions.update(dict.fromkeys(found.nodes.ravel().tolist(), length))
    return found


def _first_extreme(better: np.ufunc, a: Any, axis: int | None = None) -> Any:
    """The position of the first entry that no other is `better` than."""
    a = a.ravel() if axis is None else np.moveaxis(a, axis, 0)
    best, position = a[0], np.zeros_like(a[0], float)
    for k in range(1, len(a)):
        wins = better(a[k], best)
        best, position = np.where(wins, a[k], best), np.where(wins, k, position)
    return _as_positions(position, len(a))


def _argsort(a: Any, axis: int = -1, kind: Any = None, *, stable: Any = None) -> Any:
    """A stable order. An entry's rank is the number of those that come before it."""
    a = np.moveaxis(a, axis, 0)
    places = np.arange(len(a)).reshape(-1, *(1,) * (a.ndim - 1))
    ranks = np.zeros_like(a, float) + places
    for k in range(len(a) - 1):
        overtakes = (a[k + 1 :] < a[k]).astype(float)
        ranks[k] += overtakes.sum(axis=0)
        ranks[k + 1 :] -= overtakes
    order = np.zeros_like(ranks)
    for k in range(1, len(a)):
        order = np.where(ranks[k] == places, k, order)
    return _as_positions(np.moveaxis(order, 0, axis), len(a))


def _quantile(a: Any, q: Any, axis: int | None = None) -> Any:
    """Linear between the order statistics, as NumPy's default is."""
    ranked = _sort(a.ravel() if axis is None else np.moveaxis(a, axis, 0), 0)
    if not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
        raise ValueError("quantiles must be from 0 to 1")
    places = np.multiply(q, len(ranked) - 1)
    below, above = ranked[np.floor(places).astype(int)], ranked[np.ceil(places).astype(int)]
    return below + (above - below) * np.reshape(places % 1, places.shape + (1,) * (ranked.ndim - 1))


def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    values = lift(a.graph, v)[..., None]
    return _as_positions(np.sum(a < values if side == "left" else a <= values, -1), len(a) + 1)


def _nan_to_num(x: Any, *, nan: float = 0, posinf: Any = None, neginf: Any = None) -> Any:
    most = np.finfo(float).max
    x = np.where(x == np.inf, most if posinf is None else posinf, x)
    x = np.where(x == -np.inf, -most if neginf is None else neginf, x)
    return np.where(np.isnan(x), nan, x)


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    slopes = np.diff(fp) / np.diff(xp)
    return fp[0] + (np.clip(x[..., None], xp[:-1], xp[1:]) - xp[:-1]) @ slopes


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _running(ufunc: np.ufunc, a: Any, axis: int | None = None) -> Any:
    return ufunc.accumulate(a.ravel()) if axis is None else ufunc.accumulate(a, axis=axis)


def _full_like(a: Tracer, fill_value: Any, dtype: Any = None, shape: Any = None) -> Any:
    nodes = np.broadcast_to(lift(a.graph, fill_value).nodes, a.shape if shape is None else shape)
    return Tracer(a.graph, nodes.copy(), np.dtype(dtype or a.dtype) == bool)


def _take(a: Any, indices: Any, axis: int | None = None) -> Any:
    if axis is None:
        return take(a.ravel(), indices)
    return take(a, indices) if axis == 0 else a[(slice(None),) * (axis % a.ndim) + (indices,)]


#: Functions written in terms of others. Their first argument is made a traced array.
_COMPOSITES: dict[str, Callable[..., Any]] = {
    "mean": _mean,
    "average": _average,
    "var": _var,
    "std": lambda *args, **options: np.sqrt(_var(*args, **options)),
    "norm": _norm,
    "clip": _clip,
    "sort": _sort,
    "interp": _interp,
    "take": _take,
    "cumsum": partial(_running, np.add),
    "cumprod": partial(_running, np.multiply),
    "round": lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals,
    "count_nonzero": lambda a, axis=None: np.sum(a != 0, axis=axis),
    "outer": lambda a, b: np.multiply.outer(a.ravel(), np.ravel(b)),
    "full_like": _full_like,
    "zeros_like": lambda a, *rest, **options: _full_like(a, 0, *rest, **options),
    "empty_like": lambda a, *rest, **options: _full_like(a, 0, *rest, **options),
    "ones_like": lambda a, *rest, **options: _full_like(a, 1, *rest, **options),
    "shape": lambda a: a.shape,
    "ndim": lambda a: a.ndim,
    "size": lambda a, axis=None: np.size(a.nodes, axis),
}


#: As those, for calls that the first release could not trace.
_LATER_COMPOSITES: dict[str, Callable[..., Any]] = {
    **LINEAR_ALGEBRA,
    "partition": lambda a, kth, axis=-1: _sort(a, axis),
    "argsort": _argsort,
    "argpartition": lambda a, kth, axis=-1: _argsort(a, axis),
    "argmin": partial(_first_extreme, np.less),
    "argmax": partial(_first_extreme, np.greater),
    "quantile": _quantile,
    "percentile": lambda a, q, axis=None: _quantile(a, np.divide(q, 100), axis),
    "median": lambda a, axis=None: _quantile(a, 0.5, axis),
    "ptp": lambda a, axis=None: np.max(a, axis) - np.min(a, axis),
    "searchsorted": _searchsorted,
    "sinc": seamless(
        lambda x: np.where(x == 0, 1 - (np.pi * x) ** 2 / 6, np.sin(np.pi * x) / (np.pi * x))
    ),
    "linspace": lambda start, stop, num=50: (
        start + np.multiply.outer(np.linspace(0, 1, num), stop - start)
    ),
    "nan_to_num": _nan_to_num,
    "nansum": lambda a, axis=None: np.sum(np.where(np.isnan(a), 0.0, a), axis),
}


def _as_objects(value: Any) -> Any:
    """Replace traced arrays by plain arrays of traced scalars."""
    if isinstance(value, list | tuple):
        return type(value)(map(_as_objects, value))
    if not isinstance(value, Tracer):
        return value
    objects = np.empty(value.shape, dtype=object)
    for position, node in np.ndenumerate(value.nodes):
        objects[position] = Tracer(value.graph, node, value.boolean, f"{value.label} {position}")
    return objects


def record_function(graph: Recording, function: Any, args: Any, options: Any) -> Any:
    """Record a call that NumPy handed to `Tracer.__array_function__`."""
    name = function.__name__
    if name == "where" and len(args) == 3:
        result = elementwise(graph, partial(graph.apply, Op.SELECT), *args)
        result.boolean = all(lift(graph, choice).boolean for choice in args[1:])
        return result
    if name == "select":
        return _select(*args, **options)
    if name in _JOIN:
        parts = [lift(graph, part) for part in args[0]]
        nodes = function([part.nodes for part in parts], *args[1:], **options)
        return Tracer(graph, nodes, all(part.boolean for part in parts))
    if name == "dot" and {np.ndim(args[0]), np.ndim(args[1])} <= {1, 2}:
        return np.matmul(*args, **options)
    if name in _REDUCE:
        axis = args[1] if len(args) > 1 else options.pop("axis", None)
        return _REDUCE[name].reduce(args[0], axis, *args[2:], **options)
    if name in _LATER_COMPOSITES:
        graph.beyond_first_release = True
        return _LATER_COMPOSITES[name](lift(graph, args[0]), *args[1:], **options)
    if name in _COMPOSITES:
        return _COMPOSITES[name](lift(graph, args[0]), *args[1:], **options)
    if name in _REARRANGE and not any(isinstance(arg, Tracer) for arg in args[1:]):
        moved = function(args[0].nodes, *args[1:], **options)
        return [*map(args[0].like, moved)] if isinstance(moved, list) else args[0].like(moved)
    # Whatever NumPy can do on objects with arithmetic alone: einsum, diff, polyval, kron, ...
    named = {key: _as_objects(value) for key, value in options.items()}
    result = function(*_as_objects(args), **named)
    if isinstance(result, list | tuple):
        return [lift(graph, part) for part in result]
    return lift(graph, result)
