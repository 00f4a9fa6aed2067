"""Jacobians on a graph. One that would not fit is refused after a small part of the work."""

import random
import statistics
from collections.abc import Sequence

from qcore._tape.derivatives.reverse_mode import gradient
from qcore._tape.graph.means import means
from qcore._tape.graph.nodes import ONE, ZERO, Graph

# All chosen.
_ENTRIES_A_NODE = 4  # zeros take no node, so room for this share refuses only what is far too large
_NODES_A_NODE = 8  # about the most that a gradient and its mean add for each node that they pass
# The rest is forecast from 16 gradients, or from 4 once they have taken a twentieth of the room.
_SAMPLE, _FEW, _SPENT = 16, 4, 0.05
_VARYING = 0.5  # the median of so few may well be twice their mean


def jacobian(
    graph: Graph, outputs: Sequence[int], variables: Sequence[int], *, averaged: bool
) -> list[int]:
    """Return the derivatives of each output in these inputs, by rows.

    If they will be `averaged` over rows, there must be room for that too.
    """

    def row(output: int) -> list[int]:
        found = gradient(graph, [(output, ONE)])
        return [found.get(i, ZERO) for i in variables]

    graph.reserve(len(outputs) * len(variables) // _ENTRIES_A_NODE)
    if len(outputs) > _SAMPLE and _NODES_A_NODE * len(outputs) * len(graph.nodes) > graph.limit:
        growths: list[int] = []
        for output in random.Random(0).sample(outputs, 1 + _SAMPLE):
            before, nodes = len(graph.nodes), row(output)
            if averaged:
                means(graph, nodes)
            growths.append(len(graph.nodes) - before)
            if len(growths) > _FEW and sum(growths) > _SPENT * graph.limit:
                break
        # The first also made what all share.
        graph.reserve(_forecast(growths[1:], len(outputs) - len(growths)))
    return [node for output in outputs for node in row(output)]


def _forecast(growths: list[int], left: int) -> int:
    """Return the nodes that `left` more gradients will add, on the low side.

    Later ones find some of their nodes there already, so any fall in the growth is carried on. Of
    growths that vary, a share of the median counts; of those that do not, all.
    """
    half = len(growths) // 2
    early, late = growths[:half], growths[half:]
    fall = max(min(early) - statistics.median(late), 0) / half
    usual = max(min(late), _VARYING * statistics.median_low(growths))
    return int(max(usual - fall * left / 2, 0) * left)
