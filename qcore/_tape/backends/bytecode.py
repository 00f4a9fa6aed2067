"""From a graph to the arrays that csrc/common/tape.pyx interprets.

Code has three parts: scalar work before the rows, a body for each block of rows, and scalar work
on the body's means. The scalar registers are, in order: the point, the row (if there is only
one), constants, results before the rows, means, and results after the rows.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from qcore._tape.backends.scalar_code import Indices, Stage, stage
from qcore._tape.graph.nodes import ON_ROW, Graph
from qcore._tape.graph.operations import Op
from qcore._types import Floats

#: "mean" runs MEAN nodes over many rows, "one" reads a single row, "each" answers row by row.
Mode = Literal["mean", "one", "each"]


class Code(NamedTuple):
    """A row of `body` is `(op, target, a, b, c)`, where operand `~k` means scalar register k."""

    inputs: int
    columns: int
    outputs: int
    scalars: Floats
    tables: Floats
    loaded: int  # entries of the row that go to scalar registers
    before: Stage
    body: Indices
    vectors: int
    means: int
    after: Stage
    results: Indices | None  # the outputs' registers, unless the body stores them


def compile_graph(
    graph: Graph, outputs: Sequence[int], inputs: int, mode: Mode, given: Sequence[int] = ()
) -> Code:
    """Compile what `outputs` need. The values of the nodes `given` follow the point's `inputs`."""
    register = {node: inputs + k for k, node in enumerate(given)}
    inputs += len(given)
    nodes = [node for node in graph.needed(outputs, given) if node not in register]
    leaves = [(node, *graph.nodes[node][:2]) for node in nodes if graph.nodes[node][0] <= Op.COLUMN]
    columns = max((number + 1 for _, op, number in leaves if op == Op.COLUMN), default=0)
    loaded = columns if mode == "one" else 0
    values = [0.0] * (inputs + loaded)
    for node, op, number in leaves:
        if op == Op.CONSTANT:
            register[node] = len(values)
            values.append(graph.values[node])
        elif op == Op.INPUT or mode == "one":
            register[node] = number if op == Op.INPUT else inputs + number

    early, varying, means, late = (list[int]() for _ in range(4))
    waiting: set[int] = set()
    for node in nodes:
        op, *operands = graph.nodes[node]
        if node in register:
            continue
        if mode != "one" and graph.depends[node] & ON_ROW:
            varying.append(node)
        elif op == Op.MEAN or not waiting.isdisjoint(operands):
            (means if op == Op.MEAN else late).append(node)
            waiting.add(node)
        else:
            early.append(node)

    later = (node for node in varying + means + late if graph.nodes[node][0] != Op.COLUMN)
    wanted = [*outputs, *(operand for node in later for operand in graph.nodes[node][1:])]
    before = stage(graph, early, wanted, register, len(values))
    register.update((node, before.end + k) for k, node in enumerate(means))
    after = stage(graph, late, outputs, register, before.end + len(means))
    if mode == "each":
        exits = [(Op.STORE, k, node) for k, node in enumerate(outputs)]
    else:
        exits = [(Op.MEAN, k, graph.nodes[node][1]) for k, node in enumerate(means)]
    body, vectors = _body(graph, varying, exits, register)
    scalars = np.zeros(after.end)
    scalars[: len(values)] = values
    results = None if mode == "each" else np.array([register[node] for node in outputs], np.intc)
    tables = np.array(graph.tables, dtype=float)
    return Code(
        inputs=inputs, columns=columns, outputs=len(outputs), scalars=scalars, tables=tables,
        loaded=loaded, before=before, body=body, vectors=vectors, means=len(means), after=after,
        results=results,
    )  # fmt: skip


def _body(
    graph: Graph, nodes: list[int], exits: list[tuple[Op, int, int]], scalar: dict[int, int]
) -> tuple[Indices, int]:
    """Order vector work depth first and reuse registers, so that a block stays in the cache."""
    uses = Counter(node for _, _, node in exits)
    for node in nodes:
        if graph.nodes[node][0] != Op.COLUMN:
            uses.update(graph.nodes[node][1:])
    code: list[tuple[int, ...]] = []
    vector: dict[int, int] = {}
    free: list[int] = []
    count = 0

    def read(operands: Sequence[int]) -> list[int]:
        for operand in operands:
            uses[operand] -= 1
            if not uses[operand] and operand in vector:
                free.append(vector[operand])
        return [vector[operand] if operand in vector else ~scalar[operand] for operand in operands]

    def compute(wanted: Sequence[int]) -> None:
        nonlocal count
        stack = list(wanted)
        while stack:
            node = stack.pop()
            if node in vector or node in scalar:
                continue
            op, *operands = graph.nodes[node]
            if op != Op.COLUMN:
                lacking = [k for k in operands if k not in vector and k not in scalar]
                if lacking:
                    stack += [node, *lacking]
                    continue
                operands = read(operands)
            if not free:
                free.append(count)
                count += 1
            vector[node] = free.pop()
            code.append((op, vector[node], *operands))

    for op, target, node in sorted(exits, key=lambda exit: exit[2]):
        last, a, b, _ = graph.nodes[node]
        fused = op == Op.MEAN and last == Op.MULTIPLY and uses[node] == 1 and node not in vector
        if fused and a not in scalar and b not in scalar:
            compute([a, b])
            code.append((Op.MEAN_PRODUCT, target, *read([a, b]), -1))
        else:
            compute([node])
            code.append((op, target, *read([node]), -1, -1))
    return np.array(code, np.intc), count
