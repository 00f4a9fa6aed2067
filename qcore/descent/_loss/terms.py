"""A traced loss as a sum of terms, so that work on a few variables costs only their own terms."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from qcore._tape import ONE, ZERO, Function, Graph, Op, Program, Traced
from qcore._tape.functions.base import Variables
from qcore._tape.graph.nodes import ON_POINT, ON_ROW
from qcore._types import Floats

_FEW_VARIABLES = 8  # chosen: so few take less time on the whole tape than their own take to compile


class Terms:
    """The terms of a loss, found by opening its outermost sums.

    A term is wide if it reads more than the root of the number of variables. Wide terms stay
    together, since a copy for each of their variables would take quadratic time to compile.
    """

    def __init__(self, function: Function) -> None:
        self._whole, self._graph = function, Graph()
        self._near: dict[tuple[int, ...], Function] = {}

    def near(self, variables: Sequence[int]) -> Function:
        """The loss, less some or all of the terms that do not read these variables."""
        key = tuple(variables)
        if key not in self._near:
            self._near[key] = self._gather(key)
        return self._near[key]

    @cached_property
    def may_have_poles(self) -> bool:
        if not self._whole.has_tape:
            return True
        graph = self._graph
        nodes = (graph.nodes[node] for node in graph.needed([self._output]))
        operands = (
            b if op == Op.DIVIDE else a
            for op, a, b, _ in nodes
            if op in (Op.DIVIDE, Op.TAN) or (op == Op.POWER and graph.values.get(b, -1) < 0)
        )
        return any(graph.depends[operand] & ON_POINT for operand in operands)

    def _gather(self, variables: tuple[int, ...]) -> Function:
        size = self._whole.inputs
        if not self._whole.has_tape or size <= _FEW_VARIABLES or 2 * len(variables) > size:
            return self._whole
        narrow, wide = self._sorted
        if wide is self._whole:
            return wide
        own = self._part(sorted({term for j in variables for term in narrow[j]}), variables)
        return own if wide is None else _Sum(own, wide)

    @cached_property
    def _output(self) -> int:
        graph, whole = self._graph, self._whole
        return whole.write(graph, graph.inputs(whole.inputs), graph.columns(whole.columns))[0]

    @cached_property
    def _sorted(self) -> tuple[list[list[int]], Function | None]:
        """Each variable's narrow terms, and the sum of the wide ones.

        If a wide one reads the noise it costs a pass over the rows, and the whole loss stands in.
        """
        graph, size = self._graph, self._whole.inputs
        terms = _open_sums(graph, self._output)
        reads = _inputs_read(graph, terms)
        narrow: list[list[int]] = [[] for _ in range(size)]
        wide = []
        for term in terms:
            bits = reads[term]
            if bits.bit_count() > max(math.isqrt(size), _FEW_VARIABLES):
                wide.append(term)
                continue
            while bits:
                narrow[bits.bit_length() - 1].append(term)
                bits ^= 1 << (bits.bit_length() - 1)
        if any(graph.depends[term] & ON_ROW for term in wide):
            return narrow, self._whole
        return narrow, self._part(wide) if wide else None

    def _part(self, terms: list[int], variables: Sequence[int] = ()) -> Function:
        """The sum of some terms, on a graph of just the variables and columns that they read."""
        whole, graph, small = self._whole, self._graph, Graph()
        output = graph.fold(Op.ADD, terms or [ZERO])
        nodes = [graph.nodes[node] for node in graph.needed([output])]
        read = sorted({*variables, *(a for op, a, _, _ in nodes if op == Op.INPUT)})
        columns = [a for op, a, _, _ in nodes if op == Op.COLUMN] or [0]
        first, width = min(columns), max(columns) + 1 - min(columns)
        point = [ZERO] * whole.inputs
        for j, node in zip(read, small.inputs(len(read)), strict=True):
            point[j] = node
        outputs = small.replay(graph, [output], point, [ZERO] * first + small.columns(width))
        traced = Traced(whole.name, small, outputs, len(read), width, digest="", kinks=whole.kinks)
        return _Part(traced, whole.inputs, read, slice(first, first + width))


class Undivided(Terms):
    """For a loss that is not a graph, and has no poles."""

    may_have_poles = False

    def near(self, variables: Sequence[int]) -> Function:
        return self._whole


def _open_sums(graph: Graph, output: int) -> list[int]:
    """Nodes whose sum is the output, apart from what is free of the point.

    Factors that are free of the point are carried inwards, as adjoints are in reverse mode.
    """
    do, depends = graph.apply, graph.depends
    factors, terms = {output: [ONE]}, []
    for node in reversed(graph.needed([output])):
        if node not in factors or not depends[node] & ON_POINT:
            continue
        factor = graph.fold(Op.ADD, factors.pop(node))
        op, a, b, _ = graph.nodes[node]
        if op == Op.MULTIPLY and not depends[a] & ON_POINT:
            a, b = b, a
        if op in (Op.ADD, Op.SUBTRACT):
            inner = [(a, factor), (b, factor if op == Op.ADD else do(Op.NEGATIVE, factor))]
        elif op == Op.NEGATIVE:
            inner = [(a, do(op, factor))]
        elif op in (Op.MULTIPLY, Op.DIVIDE) and not depends[b] & ON_POINT:
            inner = [(a, do(op, factor, b))]
        else:
            inner = []
            terms.append(do(Op.MULTIPLY, node, factor))
        for operand, share in inner:
            factors.setdefault(operand, []).append(share)
    return terms


def _inputs_read(graph: Graph, outputs: list[int]) -> dict[int, int]:
    """For each node that the outputs need, a number whose bit j says that it reads x[j]."""
    reads: dict[int, int] = {}
    for node in graph.needed(outputs):
        op, a, b, c = graph.nodes[node]
        if op == Op.INPUT:
            reads[node] = 1 << a
        else:
            reads[node] = reads[a] | reads[b] | reads[c] if op > Op.COLUMN else 0
    return reads


class _Part(Function):
    """A function of the variables `read` and of a run of columns, seen as one of them all."""

    def __init__(self, function: Function, inputs: int, read: list[int], columns: slice) -> None:
        self._function, self.inputs, self._columns = function, inputs, columns
        self._read, self._local = np.array(read), {j: k for k, j in enumerate(read)}

    def program(self, order: int = 0, variables: Variables = None, *, one: bool = False) -> Program:
        local, places, size = self._layout(order, variables)
        program = self._function.program(order, local)

        def over(rows: Floats) -> Callable[[Floats], Floats]:
            mean = program.over(rows[:, self._columns])
            return lambda point: _scattered(mean(point[self._read]), places, size)

        return _Means(over)

    def each(
        self, point: Floats, rows: Floats, order: int = 0, variables: Variables = None
    ) -> Floats:
        local, places, size = self._layout(order, variables)
        values = self._function.each(point[self._read], rows[:, self._columns], order, local)
        return _scattered(values, places, size)

    def _layout(self, order: int, variables: Variables) -> tuple[list[int], list[int], int]:
        """Its own variables among those wanted, their outputs' places, and the count of outputs."""
        count = self.inputs if variables is None else len(variables)
        wanted = ((j, j) for j in self._local) if variables is None else enumerate(variables)
        local = {at: self._local[j] for at, j in wanted if j in self._local}
        slopes = [1 + at for at in local if order > 0]
        bends = [1 + count * (1 + i) + j for i in local for j in local] if order > 1 else []
        return list(local.values()), [0, *slopes, *bends], sum(count**k for k in range(order + 1))


def _scattered(values: Floats, places: list[int], size: int) -> Floats:
    out = np.zeros((*values.shape[:-1], size))
    out[..., places] = values
    return out


class _Sum(Function):
    """A function, plus one that is free of the noise."""

    def __init__(self, noisy: Function, fixed: Function) -> None:
        self._noisy, self._fixed = noisy, fixed

    def program(self, order: int = 0, variables: Variables = None, *, one: bool = False) -> Program:
        def over(rows: Floats) -> Callable[[Floats], Floats]:
            noisy = self._noisy.program(order, variables).over(rows)
            fixed = self._fixed.program(order, variables).over(rows[:1])
            return lambda point: np.add(noisy(point), fixed(point))

        return _Means(over)

    def each(
        self, point: Floats, rows: Floats, order: int = 0, variables: Variables = None
    ) -> Floats:
        fixed = self._fixed.program(order, variables).over(rows[:1])(point)
        return self._noisy.each(point, rows, order, variables) + fixed


class _Means(Program):
    def __init__(self, over: Callable[[Floats], Callable[[Floats], Floats]]) -> None:
        self._over = over

    def over(self, rows: Floats) -> Callable[[Floats], Floats]:
        return self._over(rows)
