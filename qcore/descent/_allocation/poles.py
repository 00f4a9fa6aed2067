"""Which side of each pole a decision must keep to.

A delay such as `1 / (x - xi)` means nothing beyond its pole, yet there it is negative, and so looks
attractive. The Lagrangian's curvature does not tell the sides apart: a convex cost can outweigh the
delay's, and a price of 0 hides it. A convex function can only rise towards a pole, so each divisor
keeps the sign with which it does.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from qcore._tape import ZERO, Compiled, Graph, Op
from qcore._tape.graph.nodes import ON_POINT
from qcore._types import Floats

_BISECTIONS = 110  # take the farthest start, at 1e12, to the rounding of a decision of 1e-5
# Chosen. At these distances, over the decision's size, a pole's two sides differ a hundred times
# as much at the first as at the second; those of a removable singularity differ less.
_DISTANCES = 1e-8, 1e-6
_GROWTH = 10


def beyond_a_pole(graph: Graph, functions: list[int], starts: Floats, rows: Floats) -> int:
    """A node that is not 0 where a divisor in these convex `functions` has the wrong sign."""
    divisors, count = _divisors(graph, functions), len(functions)
    if not divisors:
        return ZERO
    tape, points = Compiled(graph, functions + divisors, starts.shape[1], "each"), _probes(starts)
    signs = np.sign(np.nan_to_num([tape.each(point, rows)[:, count:] for point in points]))

    def values_at(row: int, column: int, point: Floats) -> Floats:
        return tape.each(point, rows[row : row + 1])[0, [*range(count), column]]

    breaches = [ZERO]
    for k, divisor in enumerate(divisors):
        seen = signs[:, :, k]
        crossed = np.flatnonzero((seen > 0).any(axis=0) & (seen < 0).any(axis=0))
        side = seen.max() + seen.min()  # the only sign so far, if there is just one
        if len(crossed):
            ends = points[[seen[:, crossed[0]].argmin(), seen[:, crossed[0]].argmax()]]
            side = _rising_side(partial(values_at, crossed[0], count + k), *ends)
        if side:
            pair = (divisor, ZERO) if side > 0 else (ZERO, divisor)
            breaches.append(graph.apply(Op.LESS, *pair))
    return graph.fold(Op.ADD, breaches)


def _divisors(graph: Graph, outputs: list[int]) -> list[int]:
    """The factors of denominators that read the point."""
    stack, seen = [], set()
    for node in graph.needed(outputs):
        op, a, b, _ = graph.nodes[node]
        if op == Op.DIVIDE or (op == Op.POWER and graph.values.get(b, 0) < 0):
            stack.append(b if op == Op.DIVIDE else a)
    while stack:
        if (node := stack.pop()) not in seen and graph.depends[node] & ON_POINT:
            seen.add(node)
            op, a, b, _ = graph.nodes[node]
            stack += {Op.MULTIPLY: [a, b], Op.DIVIDE: [a]}.get(op, [])
    return sorted(node for node in seen if graph.nodes[node][0] not in (Op.MULTIPLY, Op.DIVIDE))


def _probes(starts: Floats) -> Floats:
    """The starts, and the first of them with one variable at a time moved to its extremes."""
    alone, ends = np.eye(starts.shape[1], dtype=bool), (starts.min(axis=0), starts.max(axis=0))
    return np.vstack([starts, *(np.where(alone, end, starts[0]) for end in ends)])


def _rising_side(values_at: Callable[[Floats], Floats], below: Floats, above: Floats) -> int:
    """The divisor's sign where a function rises without end, or 0 if neither side stands out.

    `values_at` gives the functions, then the divisor: negative `below`, and positive `above`.
    """
    way = (above - below) / np.abs(above - below).max()
    for _ in range(_BISECTIONS):
        middle = (below + above) / 2
        below, above = (below, middle) if values_at(middle)[-1] > 0 else (middle, above)
    reach = way * (np.abs(above[way != 0]).max() or 1.0)
    with np.errstate(all="ignore"):
        near, far = (
            (values_at(above + distance * reach) - values_at(above - distance * reach))[:-1]
            for distance in _DISTANCES
        )
        return int(np.sign(np.sign(near[np.abs(near) > _GROWTH * np.abs(far)]).sum()))
