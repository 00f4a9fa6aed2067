"""History, callback and stopping, the same in every optimiser.

recorder = Recorder(callback, len(x0))
while searching:
    recorder.add(spent, fun, x=x)
    if recorder.notify(lambda: recorder.result(nit=steps)):
        break
result = recorder.result(nit=steps)
result.update(estimate=final_check, success=not fault, message=fault or "converged")
return recorder.conclude(result)
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeAlias

import numpy as np

from qcore import _checks as check
from qcore._run.result import Result
from qcore._types import Floats

Callback: TypeAlias = Callable[[Result], object] | None

UNDER_WAY = "the search is under way"
STOPPED = "the callback stopped the search"


class Recorder:
    """Keeps a search's history, shows it to the user's callback, and remembers if that said stop.

    A row of the history holds the `columns`, among them "spent" and "fun", and then the `size`
    entries of x. The columns in `counts` are whole numbers. `tables` holds the rows, in 2-D arrays;
    a search whose stored state keeps its own rows assigns them there instead of calling `add`.
    """

    def __init__(
        self,
        callback: Callback,
        size: int,
        columns: Sequence[str] = ("spent", "fun"),
        counts: Collection[str] = (),
    ) -> None:
        self._callback = None if callback is None else check.function(callback, "callback")
        self._size, self._columns, self._counts = size, columns, counts
        self.tables: list[Floats] = []
        self.stopped = False

    def __len__(self) -> int:
        return sum(map(len, self.tables))

    def add(self, *columns: float, x: Floats) -> None:
        self.tables.append(np.concatenate([np.array(columns, np.float64), x])[None])

    def history(self) -> dict[str, Any]:
        """Equally long arrays, which share no memory with the search."""
        width = len(self._columns)
        rows = np.concatenate([np.empty((0, width + self._size)), *self.tables])
        columns = {
            name: column.astype(np.int64 if name in self._counts else np.float64)
            for name, column in zip(self._columns, rows.T, strict=False)
        }
        return {**columns, "x": rows[:, width:]}

    def result(self, **fields: Any) -> Result:
        """An unchecked result. `x` and `fun` are the last row's, unless `fields` has them."""
        history = self.history()
        rows = len(history["fun"])
        common = {
            "x": history["x"][-1].copy() if rows else None,
            "fun": float(history["fun"][-1]) if rows else np.nan,
            "success": False,
            "message": UNDER_WAY,
            "nit": rows,
            "history": history,
            "estimate": None,
        }
        return Result(common | fields)

    def notify(self, so_far: Callable[[], Result]) -> bool:
        """Give the callback, if there is one, `so_far()`. True once it has raised StopIteration."""
        if self._callback is not None and not self.stopped:
            try:
                self._callback(so_far())
            except StopIteration:
                self.stopped = True
        return self.stopped

    def conclude(self, result: Result) -> Result:
        """A search that was stopped is no success. Its message keeps any other fault it has."""
        if self.stopped:
            faulty = not result.success and result.message != UNDER_WAY
            message = f"{STOPPED}; {result.message}" if faulty else STOPPED
            result.update(success=False, message=message)
        return result
