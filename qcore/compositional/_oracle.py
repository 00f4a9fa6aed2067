"""The programs that one step of a tracking method runs.

Their point is x followed by the tracked means, and their row is xi followed by zeta.
"""

from typing import NamedTuple

import numpy as np

from qcore._tape import (
    ONE,
    ZERO,
    Compiled,
    Graph,
    Interpreted,
    Op,
    Program,
    Traced,
    gradient,
)
from qcore._types import Floats, Ints
from qcore.compositional._problem import Problem


class Oracle(NamedTuple):
    #: The inner functions.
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
    key = batch == 1, with_values
    if key not in problem._oracles:
        inner, outer = problem._inner, problem._outer
        if isinstance(inner, Traced) and isinstance(outer, Traced):
            problem._oracles[key] = _fused(inner, outer, *key)
        else:
            problem._oracles[key] = _called(problem, with_values)
    oracle: Oracle = problem._oracles[key]
    return oracle


def _fused(inner: Traced, outer: Traced, one: bool, with_values: bool) -> Oracle:
    graph, n = Graph(), inner.inputs
    point = graph.inputs(outer.inputs)
    values = inner.write(graph, point[:n], graph.columns(inner.columns))
    results = outer.write(graph, point, graph.columns(outer.columns, inner.columns))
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

    def compiled(outputs: list[int]) -> Program:
        return Compiled(graph, outputs, len(point), "one" if one else "mean")

    return Oracle(
        compiled(values),
        compiled(slopes + values if with_values else slopes),
        compiled(results[:1]),
        np.cumsum([0, *map(len, gradients[1:])], dtype=np.int64),
        np.array([i for found in gradients[1:] for i in found], np.int64),
    )


def chain(inner: Floats, outer: Floats, n: int) -> tuple[Floats, Floats]:
    """Join the first-order results of the two functions: the values, and their Jacobian in x.

    Results may be stacked along a first axis.
    """
    stack, means = inner.shape[:-1], inner.shape[-1] // (1 + n)
    size = outer.shape[-1] // (1 + n + means)
    partial = outer[..., size:].reshape(*stack, size, -1)
    through = partial[..., n:] @ inner[..., means:].reshape(*stack, means, n)
    return outer[..., :size], partial[..., :n] + through


def _called(problem: Problem, with_values: bool) -> Oracle:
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
        Interpreted(lambda point, rows: g(point[:n], rows[:, :width]), *sizes, inner.size, g.cost),
        Interpreted(slopes, *sizes, outputs, 50_000 + dg.cost + df.cost),
        Interpreted(lambda point, rows: f(point, zetas(rows))[:1], *sizes, 1, f.cost),
        n * np.arange(outer.size, dtype=np.int64),
        np.tile(np.arange(n, dtype=np.int64), constraints),
    )


def batches_for_asa(problem: Problem) -> int | None:
    """How many independent batches give an unbiased gradient: 1, 2, or 0 if no number does.

    None if the outer function has no tape to tell by.
    """
    outer, n = problem._outer, len(problem.x0)
    if not isinstance(outer, Traced):
        return None
    graph = Graph()
    (result,) = outer.write(graph, graph.inputs(outer.inputs), graph.columns(outer.columns))
    partial = gradient(graph, [(result, ONE)])
    degree: dict[int, int] = {}  # as a polynomial in y, where 2 stands for anything above 1
    for node in graph.needed(partial.values()):
        op, a, b, c = graph.nodes[node]
        if op <= Op.COLUMN:
            degree[node] = int(op == Op.INPUT and a >= n)
        elif op in (Op.ADD, Op.SUBTRACT, Op.NEGATIVE):
            degree[node] = max(degree[a], degree[b])
        elif op in (Op.MULTIPLY, Op.CHAIN):
            degree[node] = min(degree[a] + degree[b], 2)
        elif op == Op.DIVIDE and not degree[b]:
            degree[node] = degree[a]
        elif op == Op.SELECT and not degree[a]:
            degree[node] = max(degree[b], degree[c])
        else:
            degree[node] = 2 * any((degree[a], degree[b], degree[c]))
    if any(degree[node] > 1 for node in partial.values()):
        return 0
    return 1 + any(degree[node] for i, node in partial.items() if i >= n)
