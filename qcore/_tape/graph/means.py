"""Means over rows, moved as close to the noise as linearity allows.

The mean of `x * xi**2 + y` is `x * mean(xi**2) + y`: only the square is left to do for each row,
and a mean that no longer depends on the point can be computed once for a whole search.
"""

from collections.abc import Sequence

from qcore._tape.graph.nodes import ON_ROW, ONE, Graph
from qcore._tape.graph.operations import Op


def means(graph: Graph, outputs: Sequence[int]) -> list[int]:
    """Return the nodes of the means of `outputs`. Work that this makes dead stays in the graph."""
    do = graph.apply
    # Each node is `factor * core`, where the factor is the same in every row.
    parts: dict[int, tuple[int, int]] = {}
    mean: dict[int, int] = {}
    for node in graph.needed(outputs):
        op, a, b, _ = graph.nodes[node]
        if not graph.depends[node] & ON_ROW:
            parts[node], mean[node] = (node, ONE), node
            continue
        parts[node] = ONE, node
        if op == Op.NEGATIVE:
            parts[node] = do(op, parts[a][0]), parts[a][1]
            mean[node] = do(op, mean[a])
        elif op in (Op.ADD, Op.SUBTRACT):
            mean[node] = do(op, mean[a], mean[b])
        elif op in (Op.MULTIPLY, Op.CHAIN, Op.DIVIDE):
            factor, core = (do(op, *pair) for pair in zip(parts[a], parts[b], strict=True))
            parts[node] = factor, core
            if parts[b][1] == ONE or (parts[a][1] == ONE and op != Op.DIVIDE):
                mean[node] = do(op, mean[a], mean[b])
            else:
                mean[node] = do(Op.CHAIN, factor, graph.mean(core))
        else:
            mean[node] = graph.mean(node)
    return [mean[node] for node in outputs]
