"""Scalar work, ordered into long runs of one kind of instruction.

An instruction reads the registers `(a, b, c)`, and its result goes to the next free register. Its
kind is an `Op`, or for arithmetic `~(8 * first + second)`, which computes `(a first b) second c`
with the links of arithmetic.h. Such a pair rounds as its two operations would, and spares the
result between them a trip through memory.
"""

from collections import Counter
from collections.abc import Iterable
from itertools import accumulate, groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcore._tape.graph.nodes import ZERO, Graph
from qcore._tape.graph.operations import Op

Indices = NDArray[np.intc]
_Instruction = tuple[int, int, int, int]

_LINKS = {Op.ADD: 0, Op.SUBTRACT: 1, Op.MULTIPLY: 2, Op.CHAIN: 3, Op.DIVIDE: 4}
_REVERSED = {**_LINKS, Op.SUBTRACT: 5, Op.DIVIDE: 6}
_ALONE = 7  # no second operation
_LINK_COUNT = 8


class Stage(NamedTuple):
    """A run `(kind, end)` takes the instructions up to `end`, each a column of `operands`."""

    runs: Indices
    operands: Indices
    first: int  # the register of the first result
    end: int  # the register after the last


def stage(
    graph: Graph, nodes: list[int], wanted: Iterable[int], register: dict[int, int], first: int
) -> Stage:
    """Compile `nodes`. At least those that are `wanted` elsewhere get a place in `register`."""
    code = _paired(graph, nodes, wanted)
    order = _ordered(code)
    register.update((node, first + k) for k, node in enumerate(order))
    runs = [(kind, len(list(run))) for kind, run in groupby(code[node][0] for node in order)]
    ends = accumulate(count for _, count in runs)
    operands = [register[code[node][k]] for k in (1, 2, 3) for node in order]
    return Stage(
        np.array([(kind, end) for (kind, _), end in zip(runs, ends, strict=True)], np.intc),
        np.array(operands, np.intc).reshape(3, -1),
        first,
        first + len(order),
    )


def _paired(graph: Graph, nodes: list[int], wanted: Iterable[int]) -> dict[int, _Instruction]:
    """Merge each piece of arithmetic that is used only once into the arithmetic that uses it."""
    uses = Counter(operand for node in nodes for operand in graph.nodes[node][1:])
    uses.update(wanted)
    code: dict[int, _Instruction] = {}
    single: dict[int, int] = {}  # the link of each node that may yet be merged
    for node in nodes:
        op, a, b, c = graph.nodes[node]
        if op not in _LINKS:
            code[node] = op, a, b, c
        elif a in single or b in single:
            inner, other, link = (a, b, _LINKS[op]) if a in single else (b, a, _REVERSED[op])
            _, a, b, _ = code.pop(inner)
            code[node] = ~(_LINK_COUNT * single[inner] + link), a, b, other
        else:
            code[node] = ~(_LINK_COUNT * _LINKS[op] + _ALONE), a, b, ZERO
            if uses[node] == 1:
                single[node] = _LINKS[op]
    return code


def _ordered(code: dict[int, _Instruction]) -> list[int]:
    """List scheduling by critical path: a node's height is its longest chain of users."""
    users: dict[int, list[int]] = {node: [] for node in code}
    missing = dict.fromkeys(code, 0)
    for node, instruction in code.items():
        for operand in instruction[1:]:
            if operand in users:
                users[operand].append(node)
                missing[node] += 1
    height: dict[int, int] = {}
    for node in reversed(code):
        height[node] = 1 + max(map(height.__getitem__, users[node]), default=0)

    ready: dict[int, list[int]] = {}
    urgency: dict[int, int] = {}

    def release(node: int) -> None:
        kind = code[node][0]
        ready.setdefault(kind, []).append(node)
        urgency[kind] = max(urgency.get(kind, 0), height[node])

    for node in code:
        if not missing[node]:
            release(node)
    order = []
    while ready:
        # Serve the longest chain of waiting work, and with it all that the same kind can do.
        kind = max(ready, key=urgency.__getitem__)
        for node in ready[kind]:  # which grows meanwhile
            order.append(node)
            for user in users[node]:
                missing[user] -= 1
                if not missing[user]:
                    release(user)
        del ready[kind], urgency[kind]
    return order
