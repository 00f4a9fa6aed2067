"""Programs: from a point and rows of noise to a flat vector of numbers."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from qcore._kernels.common import tape as kernel
from qcore._tape._compile import Code, Mode, compile_graph
from qcore._tape._graph import ON_POINT, Graph
from qcore._tape._means import means
from qcore._tape._operations import Op
from qcore._types import Floats

#: The rows to pass to a function that takes none.
NO_ROWS = np.zeros((1, 0))

_WORK = 30_000_000  # operations on one row each, between two chances for Ctrl-C


class Program:
    """Means over rows of some outputs. It does not change, so threads may share it."""

    #: Roughly the nanoseconds that one more row takes, for sizing chunks.
    cost: float

    def machine(self) -> kernel.Machine:
        """Return a new machine, which a kernel opens with `program_of`."""
        raise NotImplementedError

    def __call__(self, point: Floats, rows: Floats = NO_ROWS) -> Floats:
        """Return the outputs at a point."""
        return _average(self.machine(), self.cost, point, rows)

    def over(self, rows: Floats) -> Callable[[Floats], Floats]:
        """Fix the rows, for many calls from one thread."""
        return lambda point: self(point, rows)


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
        """Roughly the nanoseconds that a call takes apart from its rows."""
        return 2.0 * (len(self.code.scalars) + self.code.outputs)

    def machine(self) -> kernel.Machine:
        return kernel.Interpreter(self.code)

    def over(self, rows: Floats) -> Callable[[Floats], Floats]:
        """Fix the rows, and compute once the means that do not depend on the point."""
        first, rest = self._split
        known = _average(kernel.Interpreter(first), len(first.body), np.zeros(0), rows)
        machine, cost = kernel.Interpreter(rest), len(rest.body)
        return lambda point: _average(machine, cost, np.concatenate([point, known]), rows)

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
        machine, size = self.machine(), max(int(_WORK / self.cost), 64)
        point = np.ascontiguousarray(point, dtype=float)
        parts = [machine.run(point, rows[i : i + size]) for i in range(0, len(rows), size)]
        return (parts[0] if len(parts) == 1 else np.hstack(parts)).T


class Interpreted(Program):
    """A Python `function(point, rows)` that returns `outputs` numbers."""

    def __init__(
        self,
        function: Callable[[Floats, Floats], Floats],
        inputs: int,
        columns: int,
        outputs: int,
        cost: float,
    ) -> None:
        self._function, self._sizes, self.cost = function, (inputs, columns, outputs), cost

    def machine(self) -> kernel.Machine:
        return kernel.Callback(self._function, *self._sizes)

    def __call__(self, point: Floats, rows: Floats = NO_ROWS) -> Floats:
        return self._function(point, rows)


def _average(machine: kernel.Machine, cost: float, point: Floats, rows: Floats) -> Floats:
    point = np.ascontiguousarray(point, dtype=float)
    if len(rows) * cost <= _WORK or len(rows) <= 64:
        return machine.run(point, rows if cost else rows[:1])
    size = max(int(_WORK / cost) // 64, 1) * 64
    parts = (rows[i : i + size] for i in range(0, len(rows), size))
    with np.errstate(all="ignore"):
        return np.asarray(sum(machine.run(point, part) * (len(part) / len(rows)) for part in parts))
