"""The programs that one step of a streaming method runs.

Their point is x followed by the tracked means, and their row is xi followed by zeta.
"""

from typing import NamedTuple

import numpy as np

from qcore._tape import (
    ONE,
    ZERO,
    Compiled,
    Function,
    Graph,
    Interpreted,
    Op,
    Program,
    gradient,
)
from qcore._tape.graph.operations import STEPS
from qcore._types import Floats, Ints
from qcore.compositional._chain_rule import chain
from qcore.compositional._problem import Problem

_CHAIN_COST = 50_000  # nanoseconds, a guess at the chain rule in NumPy


class Oracle(NamedTuple):
    #: The inner functions, of x alone.
    values: Program
    #: The constraints q; the objective's gradient Df; the entries of the constraints' gradients Dq
    #: that can be nonzero; and, if asked for, the inner functions again, sharing their work.
    slopes: Program
    #: The objective f.
    objective: Program
    #: Entries starts[j] to starts[j + 1] belong to constraint j, and `where` gives their variables.
    starts: Ints
    where: Ints


def oracle_of(problem: Problem, batch: int, with_values: bool) -> Oracle:
    """Return the programs, which are built once for each problem."""
    key = batch == 1, with_values
    if key not in problem._oracles:
        inner, outer = problem._inner, problem._outer
        if inner.has_tape and outer.has_tape:
            problem._oracles[key] = _fused(inner, outer, *key)
        else:
            problem._oracles[key] = _called(problem, with_values)
    oracle: Oracle = problem._oracles[key]
    return oracle


class _FewerDivisions(Graph):
    """It divides what depends on the `means` by multiplying with the reciprocal.

    That of a constant is free, and the derivative needs any other. A division is the slowest link
    in the chain from one step to the next, and a running mean has no exact digits to lose.
    """

    def __init__(self) -> None:
        super().__init__()
        self.means: set[int] = set()

    def apply(self, op: Op, a: int, b: int = ZERO, c: int = ZERO) -> int:
        if self.means.isdisjoint((a, b)) or op == Op.SELECT or op in STEPS:
            return super().apply(op, a, b, c)
        kind, factor, constant, _ = self.nodes[b]
        if op == Op.DIVIDE and kind == Op.MULTIPLY and constant in self.values:
            scale = super().apply(op, ONE, constant)  # which then need not wait for the divisor
            return self.apply(op, self.apply(Op.MULTIPLY, a, scale), factor)
        if op == Op.DIVIDE and a != ONE:
            op, b = Op.MULTIPLY, super().apply(op, ONE, b)
        node = super().apply(op, a, b, c)
        if node not in self.values:
            self.means.add(node)
        return node


def _fused(inner: Function, outer: Function, one: bool, with_values: bool) -> Oracle:
    """Write both functions and the chain rule into one graph, so that they share their work."""
    graph, n = _FewerDivisions(), inner.inputs
    point = graph.inputs(outer.inputs)
    values = inner.write(graph, point[:n], graph.columns(inner.columns))
    graph.means.update(point[n:])
    results = outer.write(graph, point, graph.columns(outer.columns, inner.columns))
    graph.means.clear()
    gradients = []
    for result in results:
        partial = gradient(graph, [(result, ONE)])
        total = gradient(graph, [(values[i - n], node) for i, node in partial.items() if i >= n])
        for i, node in partial.items():
            if i < n:
                total[i] = graph.apply(Op.ADD, total.get(i, ZERO), node)
        gradients.append(dict(sorted(total.items())))
    slopes = results[1:] + [gradients[0].get(i, ZERO) for i in range(n)]
    slopes += [node for found in gradients[1:] for node in found.values()]

    # A kernel reads the outputs in place while it moves the point, so none may be an input itself.
    inputs = set(point)

    def compiled(outputs: list[int], size: int = len(point)) -> Program:
        outputs = [graph.apply(Op.MAXIMUM, k, k) if k in inputs else k for k in outputs]
        return Compiled(graph, outputs, size, "one" if one else "mean")

    return Oracle(
        compiled(values, n),
        compiled(slopes + values if with_values else slopes),
        compiled(results[:1]),
        np.cumsum([0, *map(len, gradients[1:])], dtype=np.int64),
        np.array([i for found in gradients[1:] for i in found], np.int64),
    )


def _called(problem: Problem, with_values: bool) -> Oracle:
    """Call the functions in turn, and join their dense Jacobians in NumPy."""
    inner, outer = problem._inner, problem._outer
    n, width, constraints = inner.inputs, inner.columns, outer.size - 1
    g, dg, f, df = inner.program(0), inner.program(1), outer.program(0), outer.program(1)

    def zetas(rows: Floats) -> Floats:
        return rows[:, width:] if outer.columns else rows[:1, width:]

    def slopes(point: Floats, rows: Floats) -> Floats:
        first = dg(point[:n], rows[:, :width])
        with np.errstate(all="ignore"):
            results, jacobian = chain(first, df(point, zetas(rows)), n)
        return np.concatenate([results[1:], jacobian.ravel(), first[: with_values * inner.size]])

    sizes = outer.inputs, width + outer.columns
    outputs = constraints + outer.size * n + with_values * inner.size
    return Oracle(
        Interpreted(lambda point, rows: g(point, rows[:, :width]), n, sizes[1], inner.size, g.cost),
        Interpreted(slopes, *sizes, outputs, _CHAIN_COST + dg.cost + df.cost),
        Interpreted(lambda point, rows: f(point, zetas(rows))[:1], *sizes, 1, f.cost),
        n * np.arange(outer.size, dtype=np.int64),
        np.tile(np.arange(n, dtype=np.int64), constraints),
    )
