"""The history of a search, and the view of it that a callback gets."""

from typing import Any

import numpy as np

from qcore._run.result import Result
from qcore._types import Floats, Ints


def as_history(rows: list[Floats]) -> dict[str, Any]:
    """From tables whose rows hold the step, the samples, the objective, the updates, and then x."""
    table = np.concatenate(rows)
    step, spent, updates = (table[:, k].astype(np.int64) for k in (0, 1, 3))
    return {"step": step, "spent": spent, "fun": table[:, 2], "updates": updates, "x": table[:, 4:]}


def so_far(rows: list[Floats], updates: Ints) -> Result:
    """The last point of the history. It has no error bars, which cost a solve of their own."""
    history = as_history(rows)
    return Result(
        success=False,
        message="running",
        x=history["x"][-1].copy(),
        fun=float(history["fun"][-1]),
        estimate=None,
        nit=int(history["step"][-1]),
        samples=int(history["spent"][-1]),
        updates=updates.copy(),
        history=history,
    )


def stopped(result: Result) -> Result:
    """Mark a result as cut short by the callback."""
    result.update(success=False, message=f"the callback stopped the search; {result.message}")
    return result
