"""A step of a streaming method on the tape, from which its loop is compiled.

A method's `record` repeats its kernel operation for operation, so both give the same bits. It
covers only ordinary steps of one row: never the first, one that fails, or one that picks an output.
"""

from typing import Any

import numpy as np

from qcore._tape import Recurrence
from qcore.compositional._problem import Problem
from qcore.compositional._streaming.oracle import Oracle

_SIZES, _FIRST_ROW, _LAST_ROW = range(3)  # the tables that the kernel's `Stepper` passes


class Turn(Recurrence):
    """What the kernel's `Stepper` offers, on traced arrays. `x` and `y` start the step."""

    def __init__(self, problem: Problem, oracle: Oracle) -> None:
        super().__init__()
        self._domain, self._oracle, n = problem.domain, oracle, len(problem.x0)
        self._width = problem._inner.columns + problem._outer.columns
        point = self.read("point", n + problem._inner.size)
        self.x, self.y = point[:n], point[n:]
        self._row = self.row(_FIRST_ROW, self._width)

    def sizes(self, count: int) -> Any:
        return self.row(_SIZES, count)

    def inner_means(self, x: Any, *, last: bool = False) -> Any:
        row = self.row(_LAST_ROW, self._width) if last else self._row
        return self.run(self._oracle.values, [x], row)

    def differentiate(self, x: Any, y: Any) -> tuple[Any, Any, list[tuple[Any, Any]], Any]:
        """Count x in the answer. Return q, Df, the variables and entries of each Dq, and any g."""
        oracle, n = self._oracle, len(x)
        self.write("totals", self.read("totals", n, start=n) + x)
        out, count = self.run(oracle.slopes, [x, y], self._row), len(oracle.starts) - 1
        q, slope, rest = out[:count], out[count : count + n], out[count + n :]
        spans = map(slice, oracle.starts[:-1], oracle.starts[1:])
        return q, slope, [(oracle.where[s], rest[s]) for s in spans], rest[oracle.starts[-1] :]

    def confine(self, x: Any, *scales: Any) -> Any:
        """Project on the domain: a box on the tape, and any other set in the kernel."""
        if self._domain._parts:
            return self.hook(len(x), x, *scales)
        return np.clip(x, self._domain._lower, self._domain._upper)


def track(mean: Any, sample: Any, weight: Any) -> Any:
    return (1 - weight) * mean + weight * sample
