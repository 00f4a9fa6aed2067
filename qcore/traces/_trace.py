"""Measured traffic, as work per slot."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcore.traces._durations import Duration, nanoseconds, spell

MAX_SLOTS = 100_000_000


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Trace:
    """The work that arrived in each of a row of equally long slots."""

    values: NDArray[np.float64]
    slot: float
    start: datetime | float | None

    def __init__(
        self, values: ArrayLike, *, slot: Duration = 1.0, start: datetime | float | None = None
    ) -> None:
        array = np.array(values, dtype=np.float64)
        if array.ndim != 1 or not 1 <= array.size <= MAX_SLOTS:
            raise ValueError(f"values must be a list of 1 to {MAX_SLOTS:,} numbers")
        if not (np.isfinite(array).all() and array.min() >= 0):
            raise ValueError("values must be finite and not negative")
        array.flags.writeable = False
        vars(self).update(values=array, slot=nanoseconds(slot, "slot") / 1e9, start=start)

    def __len__(self) -> int:
        return len(self.values)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state["values"].flags.writeable = False
        vars(self).update(state)

    def __repr__(self) -> str:
        return f"Trace({len(self):,} slots of {spell(self.slot)})"
