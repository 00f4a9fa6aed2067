"""Several functions side by side as one, so that no solver has to count constraints."""

from collections.abc import Sequence

import numpy as np

from qcore._run.fingerprint import fingerprint
from qcore._tape.backends.program import NO_ROWS, Interpreted, Program
from qcore._tape.functions.base import RECORD_VERSION, Function, Record, Variables
from qcore._tape.functions.traced import Traced
from qcore._tape.graph.nodes import Graph
from qcore._tape.graph.operations import Op
from qcore._types import Floats, Ints

#: Each function, with the coordinates of the common point that it reads.
Parts = Sequence[tuple[Function, Ints]]


def join(name: str, parts: Parts, inputs: int) -> Function:
    """Return the function whose outputs are those of all the parts."""
    if len(parts) == 1 and parts[0][0].inputs == inputs:
        return parts[0][0]
    if not all(function.has_tape for function, _ in parts):
        return Joined(name, parts, inputs)
    graph, outputs, kinks = Graph(), [], frozenset[Op]()
    columns = max(function.columns for function, _ in parts)
    point, row = np.array(graph.inputs(inputs)), graph.columns(columns)
    for function, reads in parts:
        outputs += function.write(graph, point[reads].tolist(), row)
        kinks |= function.kinks
    graph, outputs = graph.pruned(outputs, inputs, columns)
    traced = Traced(name, graph, outputs, inputs, columns, digest=fingerprint(parts), kinks=kinks)
    if any(function._released_identity for function, _ in parts):
        traced._released_identity = "_Mixed", parts
    return traced


def mirrored(function: Function, outputs: Ints) -> Function:
    """Return the function followed by the negatives of these outputs of it."""
    if not function.has_tape:
        return _Mirrored(function, outputs)
    graph = Graph()
    nodes = function.write(graph, graph.inputs(function.inputs), graph.columns(function.columns))
    nodes += [graph.apply(Op.NEGATIVE, nodes[k]) for k in outputs]
    return Traced(
        function.name, graph, nodes, function.inputs, function.columns,
        digest=fingerprint((function, outputs)), kinks=function.kinks,
    )  # fmt: skip


class _Mirrored(Function):
    def __init__(self, function: Function, outputs: Ints) -> None:
        self.name, self.inputs, self.columns = function.name, function.inputs, function.columns
        self._function, self._outputs, self.size = function, outputs, function.size + len(outputs)

    def _identity(self) -> object:
        return self._function, self._outputs

    def at(self, points: Floats, row: Floats = NO_ROWS[0]) -> Floats:
        values = self._function.at(points, row)
        return np.hstack([values, -values[:, self._outputs]])

    def program(self, order: int = 0, variables: Variables = None, *, one: bool = False) -> Program:
        assert order < 2 and variables is None
        program, size = self._function.program(order), self._function.size

        def run(point: Floats, rows: Floats) -> Floats:
            parts = (part.reshape(size, -1) for part in np.split(program(point, rows), [size]))
            return np.concatenate(
                [np.vstack([part, -part[self._outputs]]).ravel() for part in parts]
            )

        outputs = self.size * (1 + order * self.inputs)
        return Interpreted(run, self.inputs, self.columns, outputs, program.cost)


class JoinedRecord(Record):
    inputs: int
    parts: list[tuple[Record, Ints]]


class Joined(Function):
    """Parts of which some are callbacks. It offers values and whole Jacobians."""

    def __init__(self, name: str, parts: Parts, inputs: int) -> None:
        self.name, self._parts, self.inputs = name, parts, inputs
        self.columns = max(function.columns for function, _ in parts)
        self.size = sum(function.size for function, _ in parts)

    def record(self) -> JoinedRecord:
        return {
            "version": RECORD_VERSION,
            "kind": "joined",
            "name": self.name,
            "inputs": self.inputs,
            "parts": [(function.record(), reads) for function, reads in self._parts],
        }

    def _identity(self) -> object:
        return self._parts

    def at(self, points: Floats, row: Floats = NO_ROWS[0]) -> Floats:
        return np.hstack([function.at(points[:, reads], row) for function, reads in self._parts])

    def program(self, order: int = 0, variables: Variables = None, *, one: bool = False) -> Program:
        assert order < 2 and variables is None
        programs = [function.program(order) for function, _ in self._parts]

        def run(point: Floats, rows: Floats) -> Floats:
            values, jacobian, end = [], np.zeros((self.size, order * self.inputs)), 0
            for program, (function, reads) in zip(programs, self._parts, strict=True):
                result = program(point[reads], rows if function.columns else rows[:1])
                values.append(result[: function.size])
                end += function.size
                if order:
                    block = result[function.size :].reshape(function.size, -1)
                    jacobian[end - function.size : end, reads] = block
            return np.concatenate([*values, jacobian.ravel()])

        outputs = self.size * (1 + order * self.inputs)
        return Interpreted(run, self.inputs, self.columns, outputs, sum(p.cost for p in programs))
