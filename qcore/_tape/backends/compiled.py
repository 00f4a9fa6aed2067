"""Nodes of a graph as a program, which the interpreter runs."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from qcore._kernels.common import tape as kernel
from qcore._tape.backends.bytecode import Code, Mode, compile_graph
from qcore._tape.backends.program import BLOCK, CALL_WORK, Program, mean_over
from qcore._tape.graph.means import means
from qcore._tape.graph.nodes import ON_POINT, Graph
from qcore._tape.graph.operations import Op
from qcore._types import Floats

# Nanoseconds for a scalar instruction, where a vector one takes 1 a row. A rough guess, but it
# sizes the chunks of stored runs, so it must not follow the machine.
_SCALAR_COST = 2.0


class Compiled(Program):
    """Nodes of a graph, whose point has `inputs` coordinates."""

    def __init__(self, graph: Graph, outputs: Sequence[int], inputs: int, mode: Mode = "mean"):
        self._graph, self._inputs, self._mode = graph, inputs, mode
        self._outputs = means(graph, outputs) if mode == "mean" else outputs

    @cached_property
    def code(self) -> Code:
        return compile_graph(self._graph, self._outputs, self._inputs, self._mode)

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        return self.overhead if self._mode == "one" else 1.0 + len(self.code.body)

    @property
    def overhead(self) -> float:
        return _SCALAR_COST * (len(self.code.scalars) + self.code.outputs)

    def machine(self) -> kernel.Machine:
        return kernel.Interpreter(self.code)

    def write(self, graph: Graph, point: Sequence[int], row: Sequence[int]) -> list[int]:
        return graph.replay(self._graph, self._outputs, point, row)

    def over(self, rows: Floats) -> Callable[[Floats], Floats]:
        """Fix the rows, and compute once the means that do not depend on the point."""
        first, rest = self._split
        known = mean_over(kernel.Interpreter(first), len(first.body), np.zeros(0), rows)
        machine, cost = kernel.Interpreter(rest), len(rest.body)
        return lambda point: mean_over(machine, cost, np.concatenate([point, known]), rows)

    @cached_property
    def _split(self) -> tuple[Code, Code]:
        graph = self._graph
        fixed = [
            node
            for node in graph.needed(self._outputs)
            if graph.nodes[node][0] == Op.MEAN and not graph.depends[node] & ON_POINT
        ]
        rest = compile_graph(graph, self._outputs, self._inputs, self._mode, fixed)
        return compile_graph(graph, fixed, 0, self._mode), rest

    def each(self, point: Floats, rows: Floats) -> Floats:
        """Return a row of outputs for each row. The mode must be "each"."""
        machine, size = self.machine(), max(int(CALL_WORK / self.cost), BLOCK)
        point = np.ascontiguousarray(point, dtype=float)
        parts = [machine.run(point, rows[i : i + size]) for i in range(0, len(rows), size)]
        return (parts[0] if len(parts) == 1 else np.hstack(parts)).T
