"""A function that is known as a graph."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qcore._tape.backends.bytecode import Mode
from qcore._tape.backends.compiled import Compiled
from qcore._tape.backends.program import NO_ROWS, Program
from qcore._tape.derivatives.jacobians import jacobian
from qcore._tape.derivatives.reverse_mode import gradient
from qcore._tape.functions.base import RECORD_VERSION, Function, Record, Variables
from qcore._tape.graph.means import means
from qcore._tape.graph.nodes import ON_POINT, ZERO, Graph, GraphRecord, TapeTooLongError
from qcore._tape.graph.operations import CONTINUOUS_KINKS, Op
from qcore._types import Floats


class TracedRecord(Record):
    inputs: int
    columns: int
    graph: GraphRecord
    outputs: NDArray[np.int32]
    kinks: list[int]  # operation codes
    digest: str  # of the calls that made it: its fingerprint follows from this alone


class Traced(Function):
    """A function that is known as nodes of a graph, and to stored files by its `digest`."""

    has_tape = True

    def __init__(
        self,
        name: str,
        graph: Graph,
        outputs: list[int],
        inputs: int,
        columns: int,
        *,
        digest: str,
        kinks: frozenset[Op],
    ) -> None:
        """It keeps `graph`, which should hold no dead work: see `Graph.pruned`."""
        self.name, self.inputs, self.columns, self.size = name, inputs, columns, len(outputs)
        self._graph, self._outputs, self._digest, self.kinks = graph, outputs, digest, kinks
        self.smooth, self.stepped = not kinks, not kinks <= CONTINUOUS_KINKS
        self._programs: dict[object, Compiled] = {}
        self._weighted: Traced | None = None

    def record(self) -> TracedRecord:
        return {
            "version": RECORD_VERSION,
            "kind": "traced",
            "name": self.name,
            "inputs": self.inputs,
            "columns": self.columns,
            "graph": self._graph.record(),
            "outputs": np.array(self._outputs, np.int32),
            "kinks": sorted(map(int, self.kinks)),
            "digest": self._digest,
        }

    @classmethod
    def restore(cls, record: TracedRecord) -> Self:
        return cls(
            record["name"], Graph.restore(record["graph"]), record["outputs"].tolist(),
            record["inputs"], record["columns"],
            digest=record["digest"], kinks=frozenset(map(Op, record["kinks"])),
        )  # fmt: skip

    def __getstate__(self) -> dict[str, Any]:
        """For workers, which compile their own programs."""
        return {**vars(self), "_programs": {}, "_weighted": None, "_released_identity": None}

    def _identity(self) -> object:
        return self._digest

    @cached_property
    def separable(self) -> bool:
        graph = Graph()
        outputs = self.write(graph, graph.inputs(self.inputs), graph.columns(self.columns))
        return not any(
            graph.nodes[node][0] == Op.MEAN and graph.depends[node] & ON_POINT
            for node in graph.needed(means(graph, outputs))
        )

    @cached_property
    def hides_poles(self) -> bool:
        """A tangent does, and so does the gamma family, which reflects through a sine."""
        graph = self._graph
        return any(
            node[0] in (Op.TAN, Op.SIN) and depends & ON_POINT
            for node, depends in zip(graph.nodes, graph.depends, strict=True)
        )

    def write(self, graph: Graph, point: Sequence[int], row: Sequence[int]) -> list[int]:
        return graph.replay(self._graph, self._outputs, point, row)

    def weighted(self) -> Function:
        if self._weighted is None:
            graph = Graph()
            point, weights = graph.inputs(self.inputs), graph.inputs(self.size, self.inputs)
            outputs = self.write(graph, point, graph.columns(self.columns))
            slopes = gradient(graph, zip(outputs, weights, strict=True))
            self._weighted = Traced(
                f"the gradient of {self.name}", graph,
                outputs + [slopes.get(i, ZERO) for i in range(self.inputs)],
                self.inputs + self.size, self.columns, digest=self._digest, kinks=self.kinks,
            )  # fmt: skip
        return self._weighted

    def divisors(self) -> Program | None:
        if "divisors" not in self._programs and (nodes := self._divisor_nodes):
            self._programs["divisors"] = Compiled(self._graph, nodes, self.inputs, "one")
        return self._programs.get("divisors")

    @cached_property
    def _divisor_nodes(self) -> list[int]:
        return _divisors(self._graph, self._outputs)

    def program(self, order: int = 0, variables: Variables = None, *, one: bool = False) -> Program:
        return self._compiled(order, variables, "one" if one else "mean")

    def each(
        self, point: Floats, rows: Floats, order: int = 0, variables: Variables = None
    ) -> Floats:
        return self._compiled(order, variables, "each").each(point, rows)

    def at(self, points: Floats, row: Floats = NO_ROWS[0]) -> Floats:
        if "at" not in self._programs:
            graph = Graph()
            outputs = self.write(graph, graph.columns(self.inputs), graph.inputs(self.columns))
            self._programs["at"] = Compiled(graph, outputs, self.columns, "each")
        return self._programs["at"].each(row, points)

    def _compiled(self, order: int, variables: Variables, mode: Mode) -> Compiled:
        wanted = range(self.inputs) if variables is None else tuple(map(int, variables))
        key = order, wanted, mode
        if key not in self._programs:
            graph = Graph()
            outputs = last = self.write(
                graph, graph.inputs(self.inputs), graph.columns(self.columns)
            )
            try:
                for _ in range(order):
                    last = jacobian(graph, last, wanted, averaged=mode == "mean")
                    outputs = outputs + last
                self._programs[key] = Compiled(graph, outputs, self.inputs, mode)
            except TapeTooLongError as error:
                raise TapeTooLongError(f"{self.name} has too many derivatives: {error}") from None
        return self._programs[key]


def _divisors(graph: Graph, outputs: Sequence[int]) -> list[int]:
    """Return the nodes, free of the row, that are a factor of some denominator."""
    found, seen = set(), set()
    stack = [(node, False) for node in outputs]
    while stack:
        node, divides = entry = stack.pop()
        op, a, b, _ = graph.nodes[node]
        if entry in seen or not graph.depends[node] & ON_POINT:
            continue
        seen.add(entry)
        if op in (Op.MULTIPLY, Op.DIVIDE):
            stack += [(a, divides), (b, divides != (op == Op.DIVIDE))]
            continue
        if op == Op.POWER and b in graph.values:
            stack.append((a, divides != (graph.values[b] < 0)))
            continue
        if divides and graph.depends[node] == ON_POINT:
            found.add(node)
        if op > Op.TAKE:
            stack += [(a, False), (b, False)]
    return sorted(found)
