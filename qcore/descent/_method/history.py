"""What a search keeps of its steps, and shows to a callback."""

from typing import Any

import numpy as np

from qcore._run.recorder import Callback, Recorder
from qcore._run.result import Result
from qcore._types import Bools, Floats, Ints

# Chosen, so that a history draws smoothly on a logarithmic axis, yet stays small for a large x.
_ROWS_PER_DOUBLING = 8
_MANY_VARIABLES = 1000  # above which it keeps one row per doubling


class History(Recorder):
    """`x` has `size` entries. Stored states hold the tables, so their columns are a file format."""

    def __init__(self, size: int, callback: Callback = None) -> None:
        columns = "step", "spent", "fun", "updates"
        super().__init__(callback, size, columns, counts=("step", "spent", "updates"))
        self._shown = 0

    def show(self, updates: Ints) -> bool:
        """Notify the callback; True if it says stop. It gets no error bars, which cost a solve."""
        return self.notify(lambda: self._so_far(updates))

    def follow(self, tables: list[Floats], updates: Ints) -> bool:
        """Take the tables of a stored state, and `show` them if they have grown."""
        grown, self.tables, self._shown = len(tables) > self._shown, tables, len(tables)
        return grown and self.show(updates)

    def _so_far(self, updates: Ints) -> Result:
        step, spent = self.tables[-1][-1, :2]
        return self.result(nit=int(step), samples=int(spent), updates=updates.copy())


def table(step: Any, spent: Any, fun: Any, updates: Any, x: Floats) -> Floats:
    """Rows for a History: one from numbers and a vector, or several from arrays and a matrix."""
    return np.column_stack([step, spent, fun, updates, np.atleast_2d(x)])


def landmarks(done: int, count: int, variables: int = 1) -> Bools:
    """Which of the `count` steps after `done` to keep: a few each time their number doubles."""
    density = _ROWS_PER_DOUBLING if variables <= _MANY_VARIABLES else 1
    with np.errstate(divide="ignore"):
        levels = np.floor(density * np.log2(np.arange(done, done + count + 1)))
    return np.asarray(levels[1:] > levels[:-1])
