"""Measured traffic, as work per slot."""

from __future__ import annotations

import dataclasses
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._durations import SECOND, Duration, nanoseconds, spell
from qcore._model import Model
from qcore._types import Floats
from qcore.traces._faults import counted
from qcore.traces._reading import MAX_SLOTS, Reading, Slotted


class Trace(Model):
    """The work that arrived in each of a row of equally long slots. It can't be changed.

    `values` is the work in each slot: finite numbers, none negative. `slot` is the length of a
    slot, in seconds, as a timedelta or as text such as "100ms". `start` is when the first slot
    begins, as a datetime or in seconds, if that is known.

    The attributes have the same names: `values` is a read-only float64 array, and `slot` is in
    seconds. Two traces are equal if their values and slots are.
    """

    __module__ = "qcore"
    _fields = ("values", "slot")
    _labels = ("start", "_reading")
    _reading: Reading | None = (
        None  # pickles of the first release look for `Reading` in this module
    )
    values: Floats
    slot: float
    start: datetime | float | None

    def __init__(
        self,
        values: ArrayLike,
        *,
        slot: Duration = 1.0,
        start: datetime | np.datetime64 | float | None = None,
    ) -> None:
        size = len(values) if hasattr(values, "__len__") and getattr(values, "ndim", 1) else 0  # type: ignore[arg-type]
        if size > MAX_SLOTS:
            raise ValueError(f"values has {size:,} slots, and the limit is {MAX_SLOTS:,}")
        array = check.array(values, "values", low=0)
        with np.errstate(over="ignore"):
            if not np.isfinite(array.sum()):
                raise ValueError("values are too large to add up")
        if isinstance(start, np.datetime64):
            start = start.astype("datetime64[us]").item() or np.nan
        if start is not None and not isinstance(start, datetime):
            start = check.number(start, "start")
        self._set(values=array, slot=nanoseconds(slot, "slot") / SECOND, start=start)

    def _rebuild(self, **fields: Any) -> None:
        reading = fields.pop("_reading", None)
        super()._rebuild(**fields)
        self._set(_reading=reading and Reading(**reading))

    @classmethod
    def _adopt(cls, slotted: Slotted) -> Trace:
        """Wrap values that are known to be sound, without copying them."""
        values, slot, start, reading = slotted
        trace = cls.__new__(cls)
        trace._set(values=check.frozen(values), slot=slot, start=start, _reading=reading)
        return trace

    @classmethod
    def from_times(cls, times: ArrayLike, slot: Duration) -> Trace:
        """Count the events in each slot.

        `times` holds the time of each event, in any order: seconds, datetimes, timedeltas or
        dates as text. `slot` is the length of a slot. The first starts at the earliest time.
        """
        from qcore.traces import _stages  # loads pandas

        return cls._adopt(_stages.count_times(times, nanoseconds(slot, "slot")))

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.values, dtype) if copy else np.asarray(self.values, dtype)

    def to_dict(self) -> dict[str, Any]:
        """A summary that `json.dumps` accepts, with how the file was read if there was one.

        "slot" and "span" are in seconds. "mean" and "peak" are work a slot. "burstiness" is the
        variance over the mean, which is 1 for Poisson counts. "empty" counts the slots without
        work, and "longest_gap" the most of them in a row.
        """
        mean, peak = float(self.values.mean()), float(self.values.max())
        edges = np.flatnonzero(np.diff(self.values == 0, prepend=False, append=False))
        gaps = edges[1::2] - edges[::2]
        summary: dict[str, Any] = {
            "slots": len(self),
            "slot": self.slot,
            "start": self.start.isoformat() if isinstance(self.start, datetime) else self.start,
            "span": len(self) * self.slot,
            "total": float(self.values.sum()),
            "mean": mean,
            "peak": peak,
            "burstiness": float((self.values / peak).var() * peak * (peak / mean)) if mean else 0.0,
            "empty": int(gaps.sum()),
            "longest_gap": int(gaps.max(initial=0)),
        }
        if self._reading:
            summary |= dataclasses.asdict(self._reading)
            summary["remarks"] = list(self._reading.remarks)
        return summary

    def __repr__(self) -> str:
        size = f"{counted(len(self), 'slot')} of {spell(self.slot)}"
        start = "" if self.start is None else f" from {self.start}"
        reading = f"; read from {self._reading}" if self._reading else ""
        return f"Trace({size}{start}, total {self.values.sum():,.12g}{reading})"
