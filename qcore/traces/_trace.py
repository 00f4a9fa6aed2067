"""Measured traffic, as work per slot."""

from __future__ import annotations

import html
import operator
from datetime import datetime
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._durations import SECOND, Duration, nanoseconds, spell
from qcore._model import Model
from qcore._types import Floats
from qcore.traces import _start
from qcore.traces._faults import counted
from qcore.traces._reading import MAX_SLOTS, Reading, Slotted

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = 10  # rows of a table in a notebook, as pandas shows of a long one


class Trace(Model):
    """The work that arrived in each of a row of equally long slots. It can't be changed.

    `values` is the work in each slot: finite numbers, none negative. `slot` is the length of a
    slot, in seconds, as a timedelta or as text such as "100ms". `start` is when the first slot
    begins, as a datetime or in seconds, if that is known.

    The attributes have the same names: `values` is a read-only float64 array, and `slot` is in
    seconds. Two traces are equal if their values and slots are. `trace[a:b]` is the trace of the
    slots from `a` up to `b`.
    """

    __module__ = "qcore"
    _fields = ("values", "slot")
    _labels = ("start", "_reading")
    # Pickles of the first release look for `Reading` in this module.
    _reading: Reading | None = None
    values: Floats
    slot: float
    start: _start.Start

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
        length = nanoseconds(slot, "slot") / SECOND
        self._set(values=array, slot=length, start=_start.checked(start))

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

    @overload
    def __getitem__(self, part: int) -> float: ...
    @overload
    def __getitem__(self, part: slice) -> Trace: ...
    def __getitem__(self, part: int | slice) -> float | Trace:
        try:
            if not isinstance(part, slice):
                return float(self.values[operator.index(part)])
            low, high, step = part.indices(len(self))
        except TypeError:
            raise TypeError(
                f"a trace is sliced by whole slots, as in trace[60:120], not by {check.show(part)}"
            ) from None
        if step != 1:
            raise ValueError("a slice of a trace takes no step, which would leave out work")
        if low >= high:
            raise ValueError(f"the slice holds none of the trace's {counted(len(self), 'slot')}")
        start = _start.later(self.start, low * self.slot)
        return self._adopt(Slotted(self.values[low:high].copy(), self.slot, start, None))

    def scaled(self, factor: float) -> Trace:
        """The trace with `factor` times the work in each slot: 1.3 is 30% more traffic."""
        factor = check.number(factor, "factor", low=0)
        if not np.isfinite(factor * float(self.values.sum())):
            raise ValueError(f"factor {factor!r} makes the work too large to add up")
        return self._adopt(Slotted(self.values * factor, self.slot, self.start, None))

    def to_frame(self) -> pd.DataFrame:
        """A row for each slot, indexed by the time at which it begins.

        That is a datetime if `start` is one, and otherwise seconds. The column is named as in the
        file, or else "work".
        """
        import pandas as pd

        step = nanoseconds(self.slot, "slot")
        if isinstance(self.start, datetime):
            index: Any = pd.date_range(self.start, periods=len(self), freq=f"{step}ns", unit="ns")
        else:
            index = (self.start or 0.0) + np.arange(len(self)) * float(step) / SECOND
        name = (self._reading and self._reading.value) or "work"
        return pd.DataFrame({name: self.values}, index=pd.Index(index, name="time"))

    def _repr_html_(self) -> str:
        return as_html(self)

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
            "start": _start.as_json(self.start),
            "span": len(self) * self.slot,
            "total": float(self.values.sum()),
            "mean": mean,
            "peak": peak,
            "burstiness": float((self.values / peak).var() * peak * (peak / mean)) if mean else 0.0,
            "empty": int(gaps.sum()),
            "longest_gap": int(gaps.max(initial=0)),
        }
        return summary | (self._reading.to_dict() if self._reading else {})

    def __repr__(self) -> str:
        size = f"{counted(len(self), 'slot')} of {spell(self.slot)}"
        start = "" if self.start is None else f" from {self.start}"
        reading = f"; read from {self._reading}" if self._reading else ""
        return f"Trace({size}{start}, total {self.values.sum():,.12g}{reading})"


def as_html(traffic: Any) -> str:
    """A trace or requests in a notebook: the summary, above the first and last rows."""
    return f"<p>{html.escape(repr(traffic))}</p>{traffic.to_frame().to_html(max_rows=_SHOWN)}"
