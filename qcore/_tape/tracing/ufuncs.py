"""NumPy's and SciPy's ufuncs on traced arrays."""

import math
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import special

from qcore._tape.graph.nodes import ONE, ZERO
from qcore._tape.graph.operations import UFUNCS, Op
from qcore._tape.tracing.recording import Recording
from qcore._tape.tracing.special_functions import SPECIAL_FUNCTIONS
from qcore._tape.tracing.tracer import Tracer, elementwise, lift, seamless

# As ENTRIES_A_NODE, for the terms of a matrix product. Chosen higher: matrices are often sparse.
_PRODUCTS_A_NODE = 64

_PRIMITIVES = {ufunc.__name__: op for op, ufunc in UFUNCS.items()}


@seamless
def _logaddexp(a: Any, b: Any) -> Any:
    # One test picks both terms, so the slope is right at a tie as well.
    high, low = np.where(a < b, b, a), np.where(a < b, a, b)
    return high + np.log1p(np.exp(low - high))


def _times(a: Any, logarithm: Any) -> Any:
    # No test for a == 0, which would hide the slope there and hold a search at an entropy's edge.
    return elementwise(a.graph, partial(a.graph.apply, Op.CHAIN), a, logarithm)


#: Ufuncs written in terms of the primitives.
_COMPOSITES: dict[str, Callable[..., Any]] = {
    "positive": lambda a: a * 1.0,
    "conjugate": lambda a: a * 1.0,
    "fabs": np.absolute,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "float_power": np.power,
    "exp2": lambda a: np.exp(a * math.log(2)),
    "exp10": lambda a: np.exp(a * math.log(10)),
    "log2": lambda a: np.log(a) / math.log(2),
    "log10": lambda a: np.log(a) / math.log(10),
    "logaddexp": _logaddexp,
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "ceil": lambda a: -np.floor(-a),
    "trunc": lambda a: np.where(a < 0, np.ceil(a), np.floor(a)),
    "floor_divide": lambda a, b: np.rint((a - a % b) / b),
    "sign": lambda a: np.where(a > 0, 1.0, np.where(a < 0, -1.0, a - np.floor(a))),
    "heaviside": lambda a, b: np.where(a == 0, b, np.maximum(np.sign(a), 0)),
    "fmin": lambda a, b: np.where((a <= b) | (b != b), a, b),
    "fmax": lambda a, b: np.where((a >= b) | (b != b), a, b),
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    "deg2rad": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "logit": lambda a: np.log(a / (1 - a)),
    "log_expit": lambda a: -np.logaddexp(0.0, -a),
    "ndtr": lambda a: special.erfc(a * -math.sqrt(0.5)) / 2,
    "xlogy": lambda a, b: _times(a, np.log(b)),
    "xlog1py": lambda a, b: _times(a, np.log1p(b)),
    "greater": lambda a, b: b < a,
    "greater_equal": lambda a, b: b <= a,
    "not_equal": lambda a, b: (a == b) == 0,
    "isnan": lambda a: a != a,
    "isinf": lambda a: abs(a) == np.inf,
    "isfinite": lambda a: abs(a) < np.inf,
    "logical_not": lambda a: a == 0,
    "logical_and": lambda a, b: np.minimum(_truth(a), _truth(b)),
    "logical_or": lambda a, b: np.maximum(_truth(a), _truth(b)),
    "logical_xor": lambda a, b: _truth(a) != _truth(b),
}

#: What these ufuncs mean when every operand is boolean.
_ON_BOOLEANS = {
    "add": "logical_or",
    "invert": "logical_not",
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
}

_IDENTITIES = {"add": ZERO, "multiply": ONE, "logical_or": ZERO, "logical_and": ONE}


def _truth(a: Tracer) -> Any:
    return a if a.boolean else a != 0


def _call(graph: Recording, name: str, *inputs: Any) -> Tracer:
    operands = [lift(graph, value) for value in inputs]
    booleans = all(operand.boolean for operand in operands)
    if booleans:
        name = _ON_BOOLEANS.get(name, name)
    if name == "matmul":
        return _matmul(graph, *operands)
    graph.beyond_first_release |= name in SPECIAL_FUNCTIONS or name == "xlog1py"
    if name in SPECIAL_FUNCTIONS:
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
        return lift(graph, SPECIAL_FUNCTIONS[name](*(np.broadcast_to(a, shape) for a in operands)))
    if name in _COMPOSITES:
        return lift(graph, _COMPOSITES[name](*operands))
    if name not in _PRIMITIVES:
        graph.refuse(f"it calls {name}, which a tape cannot hold")
    op = _PRIMITIVES[name]
    result = elementwise(graph, partial(graph.apply, op), *operands)
    result.boolean = op in (Op.LESS, Op.LESS_EQUAL, Op.EQUAL) or (
        booleans and op in (Op.MULTIPLY, Op.MINIMUM, Op.MAXIMUM)
    )
    return result


def _matmul(graph: Recording, a: Tracer, b: Tracer) -> Tracer:
    shape = np.matmul(np.zeros(a.shape, np.float32), np.zeros(b.shape, np.float32)).shape
    left = np.atleast_2d(a.nodes)[..., :, None, :]
    right = np.swapaxes(b.nodes if b.ndim > 1 else b.nodes[:, None], -1, -2)[..., None, :, :]
    graph.reserve(np.broadcast(left, right).size // _PRODUCTS_A_NODE)
    left, right = (
        side.reshape(math.prod(shape), a.shape[-1]) for side in np.broadcast_arrays(left, right)
    )
    live = (left != ZERO) & (right != ZERO)
    graph.reserve(int(live.sum()))
    product = partial(graph.apply, Op.MULTIPLY)
    nodes = [
        graph.fold(Op.ADD, list(map(product, p[kept].tolist(), q[kept].tolist())) or [ZERO])
        for p, q, kept in zip(left, right, live, strict=True)
    ]
    return Tracer(graph, np.reshape(nodes, shape), False)


def _pair(graph: Recording, name: str) -> Callable[[int, int], int]:
    """Return a ufunc of two numbers as a function of two nodes."""
    if name in _PRIMITIVES:
        return partial(graph.apply, _PRIMITIVES[name])
    return lambda a, b: int(_call(graph, name, Tracer(graph, a), Tracer(graph, b)).nodes)


def _reduce(
    graph: Recording, name: str, array: Any, axis: Any = 0, keepdims: bool = False
) -> Tracer:
    logical = name.startswith("logical")
    nodes = (_truth(lift(graph, array)) if logical else lift(graph, array)).nodes
    shape = np.zeros(nodes.shape, bool).any(axis=axis, keepdims=keepdims).shape
    axes = list(range(nodes.ndim)) if axis is None else np.atleast_1d(axis).tolist()
    nodes = np.moveaxis(nodes, axes, range(-len(axes), 0))
    results = []
    for terms in nodes.reshape(math.prod(shape), nodes.size // max(math.prod(shape), 1)).tolist():
        if name in ("add", "multiply", "minimum", "maximum") and terms:
            results.append(graph.fold(_PRIMITIVES[name], terms))
        else:
            results.append([*accumulate(terms or [_IDENTITIES[name]], _pair(graph, name))][-1])
    return Tracer(graph, np.reshape(results, shape), logical)


def _accumulate(graph: Recording, name: str, array: Any, axis: int = 0) -> Tracer:
    def along(terms: Any) -> Any:
        return list(accumulate(terms.tolist(), _pair(graph, name)))

    return Tracer(graph, np.apply_along_axis(along, axis, lift(graph, array).nodes))


def _outer(graph: Recording, name: str, a: Any, b: Any) -> Tracer:
    a, b = lift(graph, a), lift(graph, b)
    return _call(graph, name, a.reshape(a.shape + (1,) * b.ndim), b)


_METHODS: dict[str, Callable[..., Tracer]] = {
    "__call__": _call,
    "reduce": _reduce,
    "accumulate": _accumulate,
    "outer": _outer,
}


def record_ufunc(
    graph: Recording, ufunc: np.ufunc, method: str, inputs: Any, options: Any
) -> Tracer:
    """Record a call that NumPy handed to `Tracer.__array_ufunc__`."""
    (target,) = options.pop("out", (None,))
    if options.pop("dtype", None) not in (None, float, np.float64):
        graph.refuse(f"it gives {ufunc.__name__} a dtype")
    if method not in _METHODS or set(options) - {"axis", "keepdims"}:
        graph.refuse(f"it calls {ufunc.__name__} in a way that a tape cannot hold")
    result = _METHODS[method](graph, ufunc.__name__, *inputs, **options)
    if isinstance(target, np.ndarray):
        graph.refuse("it updates a plain array in place; write a = a + b, or use np.zeros_like(x)")
    # A traced scalar is immutable, as NumPy's scalars are.
    if target is None or target.ndim == 0:
        return result
    target[...] = result
    return lift(graph, target)
