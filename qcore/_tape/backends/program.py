"""Programs: from a point and rows of noise to a flat vector of numbers."""

from collections.abc import Callable, Sequence

import numpy as np

from qcore._kernels.common import tape as kernel
from qcore._tape.graph.nodes import Graph
from qcore._types import Floats

#: The rows to pass to a function that takes none.
NO_ROWS = np.zeros((1, 0))

#: Operations on one row each between two chances for Ctrl-C: about 30 ms, at a nanosecond each.
CALL_WORK = 30_000_000
#: The rows that the interpreter takes at once: BLOCK in its kernel.
BLOCK = 64


class Program:
    """Means over rows of some outputs. It does not change, so threads may share it."""

    #: Roughly the nanoseconds that one more row takes, for sizing chunks.
    cost: float

    @property
    def overhead(self) -> float:
        """Roughly the nanoseconds that a call takes apart from its rows."""
        return 0.0

    def machine(self) -> kernel.Machine:
        """Return a new machine, which a kernel opens with `program_of`."""
        raise NotImplementedError

    def write(self, graph: Graph, point: Sequence[int], row: Sequence[int]) -> list[int]:
        """Copy a tape for one row into another graph, where it rounds the same."""
        raise NotImplementedError

    def __call__(self, point: Floats, rows: Floats = NO_ROWS) -> Floats:
        """Return the outputs at a point."""
        return mean_over(self.machine(), self.cost, point, rows)

    def over(self, rows: Floats) -> Callable[[Floats], Floats]:
        """Fix the rows, for many calls from one thread."""
        return lambda point: self(point, rows)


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


def mean_over(machine: kernel.Machine, cost: float, point: Floats, rows: Floats) -> Floats:
    """Run a machine on rows that `cost` nanoseconds each, in calls short enough for Ctrl-C."""
    point = np.ascontiguousarray(point, dtype=float)
    if len(rows) * cost <= CALL_WORK or len(rows) <= BLOCK:
        return machine.run(point, rows if cost else rows[:1])
    size = max(int(CALL_WORK / cost) // BLOCK, 1) * BLOCK
    parts = (rows[i : i + size] for i in range(0, len(rows), size))
    with np.errstate(all="ignore"):
        return np.asarray(sum(machine.run(point, part) * (len(part) / len(rows)) for part in parts))
