"""One turn of a loop, written in NumPy on traced arrays, to be compiled to machine code.

turn = Recurrence()
mean = turn.read("mean", 3)
turn.write("mean", mean + 0.1 * (turn.row(0, 3) - mean))
code = MachineCode(turn.loop())        # its arrays are `turn.arrays`, in that order
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qcore._tape.backends.machine_code import Carried, Loop
from qcore._tape.backends.program import Program
from qcore._tape.graph.nodes import ZERO
from qcore._tape.graph.operations import Op
from qcore._tape.tracing.array_functions import record_function
from qcore._tape.tracing.recording import Handlers, Recording
from qcore._tape.tracing.tracer import Tracer, lift
from qcore._tape.tracing.ufuncs import record_ufunc


class Recurrence:
    """A turn reads some named arrays and a row of some tables, and writes the arrays."""

    def __init__(self) -> None:
        self._graph = Recording(Handlers(record_ufunc, record_function))
        self.arrays: list[str] = []
        self._inputs = 0
        self._read: dict[str, tuple[list[int], int]] = {}
        self._carried: list[Carried] = []
        self._columns: dict[int, tuple[int, int]] = {}
        self._arguments: list[int] = []
        self._answers: list[int] = []
        self._watched = [ZERO]

    def read(self, array: str, size: int, start: int = 0) -> Any:
        """Return part of an array, as the turn before left it. It must be written too."""
        self._read[array] = self._fresh(size), start
        return Tracer(self._graph, self._read[array][0])

    def write(self, array: str, *parts: Any) -> None:
        """Replace what was read."""
        (old, start), k = self._read.pop(array), len(self.arrays)
        for place, pair in enumerate(zip(old, self._nodes(parts), strict=True), start):
            self._carried.append(Carried(*pair, (k, place)))
        self.arrays.append(array)

    def row(self, table: int, size: int) -> Any:
        """Return this turn's row of a table."""
        nodes = self._graph.columns(size, len(self._columns))
        self._columns.update((node, (table, place)) for place, node in enumerate(nodes))
        return Tracer(self._graph, nodes)

    def run(self, program: Program, point: Sequence[Any], row: Any) -> Any:
        """Return the outputs of a program for one row. The point comes in parts."""
        outputs = program.write(self._graph, self._nodes(point), self._nodes([row]))
        return Tracer(self._graph, outputs)

    def hook(self, size: int, *parts: Any) -> Any:
        """Pass numbers to the kernel's hook, once a turn, and return the first `size` after it."""
        self._arguments, self._answers = self._nodes(parts), self._fresh(size)
        return Tracer(self._graph, self._answers)

    def watch(self, values: Any) -> None:
        """Have the loop's work discarded if one of these is ever not finite.

        The same befalls it if an array ends with such a number.
        """
        self._watched += self._nodes([values])

    def loop(self) -> Loop:
        graph, (total,) = self._graph, self._fresh(1)
        watched = Carried(
            total, graph.apply(Op.ADD, total, graph.fold(Op.ADD, self._watched)), None
        )
        return Loop(graph, [*self._carried, watched], self._columns, self._arguments, self._answers)

    def _fresh(self, size: int) -> list[int]:
        self._inputs += size
        return self._graph.inputs(size, self._inputs - size)

    def _nodes(self, parts: Sequence[Any]) -> list[int]:
        return [int(node) for part in parts for node in np.ravel(lift(self._graph, part).nodes)]
