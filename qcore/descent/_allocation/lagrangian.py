"""The Lagrangian cost + prices @ constraints, as tapes with derivatives in the decision.

Newton's method jams on a kink, so `abs(s)` becomes `sqrt(s**2 + (smoothing * scale)**2)`, and
maxima and minima likewise. That keeps a function convex. The kernel lowers `smoothing` by steps.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qcore._tape import ONE, ZERO, Compiled, Function, Graph, Op, gradient
from qcore._tape.graph.nodes import ON_POINT
from qcore._tape.graph.operations import CONTINUOUS_KINKS
from qcore._types import Floats
from qcore.descent._allocation.poles import beyond_a_pole

_SHARP = 1e-8  # the kernel's last smoothing


class Tapes(NamedTuple):
    """The kernel's record. Each tape's point is the prices; its columns are x, smoothing and xi.

    `inner` gives the Lagrangian, the sum of its terms' sizes, its gradient, and its Hessian's
    diagonal or lower triangle. The Lagrangian is NaN beyond a pole. `final` adds the constraints,
    and their Jacobian by rows.
    """

    inner: Compiled
    final: Compiled
    diagonal: bool
    kinked: bool
    width: int  # of xi
    lower: Floats
    upper: Floats
    starts: Floats  # a search takes the first at which the Lagrangian is finite and convex
    typical: Floats  # the size of each variable


class _Smoothing(Graph):
    """While `width` is a node, kinks in the point are rounded off, each over its own scale."""

    def __init__(self, scales: Sequence[float] | None) -> None:
        super().__init__()
        self.switches: list[int] = []  # the s of each kink so far
        self.width: int | None = None
        self._scales = scales

    def apply(self, op: Op, a: int, b: int = ZERO, c: int = ZERO) -> int:
        do, moves = super().apply, (self.depends[a] | self.depends[b]) & ON_POINT
        if self.width is None or op not in CONTINUOUS_KINKS or not moves:
            return do(op, a, b, c)
        switch = do(Op.SUBTRACT, a, b)
        self.switches.append(switch)
        if self._scales is None:
            return do(op, a, b, c)
        reach = do(Op.MULTIPLY, self.width, self.constant(self._scales[len(self.switches) - 1]))
        square = do(Op.MULTIPLY, reach, reach)
        root = do(Op.SQRT, do(Op.ADD, do(Op.MULTIPLY, switch, switch), square))
        if op == Op.ABSOLUTE:
            return root
        # (root - abs(s)) / 2, in a form that does not cancel far from the kink.
        ahead = do(Op.LESS_EQUAL, b, a)
        size = do(Op.SELECT, ahead, switch, do(Op.NEGATIVE, switch))
        extra = do(Op.DIVIDE, do(Op.MULTIPLY, square, self.constant(0.5)), do(Op.ADD, root, size))
        if op == Op.MAXIMUM:
            return do(Op.ADD, do(Op.SELECT, ahead, a, b), extra)
        return do(Op.SUBTRACT, do(Op.SELECT, ahead, b, a), extra)


def _write(functions: Sequence[Function], graph: _Smoothing) -> list[int]:
    """The functions' outputs, on a point x and on the columns smoothing and xi."""
    x, (smoothing, *xi) = graph.inputs(functions[0].inputs), graph.columns(1 + functions[0].columns)
    outputs = []
    for function in functions:
        graph.width = smoothing if function.kinks else None
        outputs += function.write(graph, x, xi)
    graph.width = None
    return outputs


def _kink_scales(functions: Sequence[Function], points: Floats, rows: Floats) -> list[float]:
    """The mean distance from each kink, at some points and rows."""
    graph = _Smoothing(None)
    _write(functions, graph)
    if not graph.switches:
        return []
    switches = Compiled(graph, graph.switches, points.shape[1], "each")
    table = np.column_stack([np.zeros(len(rows)), rows])
    sizes = np.abs(np.vstack([switches.each(point, table) for point in points]))
    scales = np.nan_to_num(sizes, posinf=0).mean(axis=0)
    return [float(scale) or 1.0 for scale in scales]


def _slopes(graph: Graph, nodes: Sequence[int], size: int) -> Iterator[list[int]]:
    for node in nodes:
        found = gradient(graph, [(node, ONE)])
        yield [found.get(j, ZERO) for j in range(size)]


def _written(function: Function) -> tuple[Graph, list[int]]:
    graph = Graph()
    point, row = graph.inputs(function.inputs), graph.columns(function.columns)
    return graph, function.write(graph, point, row)


def only_jumps(function: Function) -> bool:
    """Whether some output reads the point, yet has no slope in it, as a comparison does."""
    graph, outputs = _written(function)
    return any(
        graph.depends[node] & ON_POINT and set(slope) == {ZERO}
        for node, slope in zip(outputs, _slopes(graph, outputs, function.inputs), strict=True)
    )


def is_affine(function: Function) -> bool:
    """In the point, as far as its tape shows."""
    graph, outputs = _written(function)
    slopes = (node for row in _slopes(graph, outputs, function.inputs) for node in row)
    return not function.kinks and not any(graph.depends[node] & ON_POINT for node in slopes)


def tapes_of(
    functions: Sequence[Function], box: tuple[Floats, Floats], starts: Floats, rows: Floats
) -> Tapes:
    """`functions` are the cost and then the constraints. `rows` show the scale of the noise."""
    (lower, upper), size, width = box, functions[0].inputs, functions[0].columns
    span = np.where((upper > lower) & (upper - lower < 1), upper - lower, 1.0)
    typical = np.where(starts[0] != 0, np.abs(starts[0]), span)
    nearby = np.clip([starts[0], starts[0] + typical, starts[0] - typical], lower, upper)
    graph = _Smoothing(_kink_scales(functions, nearby, rows))
    cost, *constraints = _write(functions, graph)
    prices = graph.columns(len(constraints), 1 + width)
    # A price of 0 must hide a constraint that is infinite, as it does in the chain rule.
    terms = [cost, *map(graph.apply, [Op.CHAIN] * len(prices), prices, constraints)]
    value = graph.fold(Op.ADD, terms)
    sizes = graph.fold(Op.ADD, [graph.apply(Op.ABSOLUTE, term) for term in terms])
    (slope,) = _slopes(graph, [value], size)
    hessian = [row[: i + 1] for i, row in enumerate(_slopes(graph, slope, size))]
    diagonal = all(entry == ZERO for row in hessian for entry in row[:-1])
    bends = [entry for row in hessian for entry in (row[-1:] if diagonal else row)]
    sharp = np.column_stack([np.full(len(rows), _SHARP), rows])
    beyond = beyond_a_pole(graph, [cost, *constraints], starts, sharp)
    inner = [graph.apply(Op.SELECT, beyond, graph.constant(np.nan), value), sizes, *slope, *bends]
    jacobian = [node for row in _slopes(graph, constraints, size) for node in row]

    swapped = Graph()  # only a point has derivatives, and only columns vary from lane to lane
    columns = swapped.columns(size + 1 + width)
    row = [*columns[size:], *swapped.inputs(len(prices))]
    final = swapped.replay(graph, [*inner, *constraints, *jacobian], columns[:size], row)
    return Tapes(
        inner=Compiled(swapped, final[: len(inner)], len(prices), "each"),
        final=Compiled(swapped, final, len(prices), "each"),
        diagonal=diagonal,
        kinked=bool(graph.switches),
        width=width,
        lower=lower,
        upper=upper,
        starts=starts,
        typical=typical,
    )


class Parts(NamedTuple):
    """The final tape's outputs, for each of some rows."""

    values: Floats
    sizes: Floats
    slopes: Floats
    hessians: Floats  # as the tape lists their entries
    jacobians: Floats


def parts_at(tapes: Tapes, prices: Floats, decisions: Floats, rows: Floats) -> Parts:
    """`decisions` has a row for each of the `rows`, or one for all."""
    size, count = len(tapes.lower), len(prices)
    points = np.broadcast_to(decisions, (len(rows), size))
    out = tapes.final.each(prices, np.column_stack([points, np.full(len(rows), _SHARP), rows]))
    values, sizes, slopes, hessians, _, jacobians = np.split(
        out, [1, 2, 2 + size, -count * (size + 1), -count * size], axis=1
    )
    return Parts(values[:, 0], sizes[:, 0], slopes, hessians, jacobians.reshape(-1, count, size))
