"""Measured traffic, request by request."""

from __future__ import annotations

import dataclasses
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._durations import SECOND, Duration, nanoseconds, seconds, spell
from qcore._model import Model
from qcore._types import Floats
from qcore.traces import _start
from qcore.traces._cells.rounding import whole_nanoseconds
from qcore.traces._faults import counted
from qcore.traces._reading import MAX_SLOTS, Logged, Reading, Slotted
from qcore.traces._trace import Trace, as_html

if TYPE_CHECKING:
    import pandas as pd

_LONGEST = 9e9  # seconds, or 285 years: about what an int64 holds in nanoseconds
_PART = 1 << 16  # requests put into slots at a time; chosen so that temporaries stay in the cache


class Requests(Model):
    """The time at which each request arrived, and perhaps its work. It can't be changed.

    `times` are seconds, datetimes or timedeltas, in any order. `work` has a number for each, none
    negative. `start` is the moment that a time of 0 stands for, if that is known.

    The attribute `times` holds seconds from the first request, sorted; equal times keep their
    order. `work` is in the same order, or None, and `start` is when the first request came.
    `log[a:b]` holds the requests from `a` up to `b`, in seconds or as text such as "10min".
    """

    __module__ = "qcore"
    _fields = ("times", "work")
    _labels = ("start", "_reading")
    _reading: Reading | None = None
    __iter__ = None  # or Python would try log[0], log[1], ...
    times: Floats
    work: Floats | None
    start: _start.Start

    def __init__(
        self,
        times: ArrayLike,
        work: ArrayLike | None = None,
        *,
        start: datetime | np.datetime64 | float | None = None,
    ) -> None:
        times, first = _in_seconds(times)
        elapsed = check.array(times, "times", low=-_LONGEST, high=_LONGEST)
        order = np.argsort(elapsed, kind="stable")
        if work is not None:
            sizes = check.array(_in_seconds(work)[0], "work", size=len(elapsed), low=0)
            with np.errstate(over="ignore"):
                if not np.isfinite(sizes.sum()):
                    raise ValueError("work is too large to add up")
            work = check.frozen(sizes[order])
        earliest = float(elapsed[order[0]])
        origin = _start.checked(start) if first is None else first
        self._set(
            times=check.frozen(elapsed[order] - earliest),
            work=work,
            start=_start.later(0.0 if origin is None else origin, earliest),
        )

    def _rebuild(self, **fields: Any) -> None:
        reading = fields.pop("_reading", None)
        super()._rebuild(**fields)
        self._set(_reading=reading and Reading(**reading))

    @classmethod
    def _adopt(cls, logged: Logged) -> Requests:
        """Wrap arrays that are known to be sound, without copying them."""
        times, work, start, reading = logged
        log = cls.__new__(cls)
        work = None if work is None else check.frozen(work)
        log._set(times=check.frozen(times), work=work, start=start, _reading=reading)
        return log

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, part: slice) -> Requests:
        if not isinstance(part, slice) or part.step is not None:
            raise TypeError(
                f"requests are sliced by time, as in log[60:120], not by {check.show(part)}"
            )
        low = 0 if part.start is None else self._position(part.start)
        high = len(self) if part.stop is None else self._position(part.stop)
        if low >= high:
            raise ValueError(
                f"the slice holds no requests; the last is at {self.times[-1]:.12g} seconds"
            )
        first = float(self.times[low])
        work = None if self.work is None else self.work[low:high].copy()
        start = _start.later(self.start, first)
        return self._adopt(Logged(self.times[low:high] - first, work, start, None))

    def _position(self, bound: Duration) -> int:
        """The number of requests before a time. A negative one counts back from the last."""
        name = "the bound of a slice"
        if isinstance(bound, int | float | np.integer | np.floating) and not isinstance(
            bound, np.timedelta64
        ):
            time = check.number(bound, name, infinite=True)
        else:
            time = seconds(bound, name) if bound else 0.0
        return int(np.searchsorted(self.times, time + self.times[-1] if time < 0 else time))

    def scaled(self, factor: float) -> Requests:
        """The same requests, arriving `factor` times as fast: 1.3 is 30% more traffic."""
        factor = check.number(factor, "factor", positive=True)
        if float(self.times[-1]) / factor > 2 * _LONGEST:
            raise ValueError(f"factor {factor!r} would stretch the requests over many centuries")
        return self._adopt(Logged(self.times / factor, self.work, self.start, None))

    def trace(self, slot: Duration = 1.0, *, work: bool = True) -> Trace:
        """The work that arrived in each slot. Without work, or with `work=False`, the requests."""
        length, span = nanoseconds(slot, "slot"), float(self.times[-1])
        sizes = self.work if check.flag(work, "work") else None
        if span > _LONGEST or span * SECOND / length >= MAX_SLOTS:
            raise ValueError(
                f"a slot of {spell(length / SECOND)} cuts {spell(span)} into more than "
                f"{MAX_SLOTS:,} slots or 285 years, the limits"
            )
        origin = self.start if isinstance(self.start, float) else 0.0

        def places(times: Floats) -> Any:
            return whole_nanoseconds(times, SECOND, origin=origin) // length

        values = np.zeros(places(self.times[-1:])[0] + 1)
        for at in range(0, len(self), _PART):
            part = slice(at, at + _PART)
            np.add.at(values, places(self.times[part]), 1.0 if sizes is None else sizes[part])
        reading = self._reading
        if reading and sizes is None:
            reading = dataclasses.replace(reading, value=None)
        return Trace._adopt(Slotted(values, length / SECOND, self.start, reading))

    def to_frame(self) -> pd.DataFrame:
        """A row for each request: its "time" in seconds from the first, and any "work"."""
        import pandas as pd

        work = {} if self.work is None else {"work": self.work}
        return pd.DataFrame({"time": self.times, **work}).rename_axis("request")

    def to_dict(self) -> dict[str, Any]:
        """A summary that `json.dumps` accepts, with how the file was read if there was one.

        "span" is in seconds, and "rate" in requests per second, or None if they all came at once.
        """
        span = float(self.times[-1])
        summary = {
            "requests": len(self),
            "start": _start.as_json(self.start),
            "span": span,
            "rate": len(self) / span if span else None,
            "mean_work": None if self.work is None else float(self.work.mean()),
        }
        return summary | (self._reading.to_dict() if self._reading else {})

    def __repr__(self) -> str:
        span = f" in {spell(self.times[-1])}" if self.times[-1] else ""
        start = f" from {self.start}" if self.start else ""
        work = "" if self.work is None else f", mean work {self.work.mean():.6g}"
        reading = f"; read from {self._reading}" if self._reading else ""
        return f"Requests({counted(len(self), 'request')}{span}{start}{work}{reading})"

    def _repr_html_(self) -> str:
        return as_html(self)


def _in_seconds(times: Any) -> tuple[Any, datetime | None]:
    """Turn datetimes or timedeltas into seconds. For datetimes, also return the earliest."""
    try:
        raw = np.asarray(times)
    except ValueError:  # rows of unequal length, which the caller's check names
        return times, None
    if raw.ndim != 1 or not raw.size:
        return times, None
    if raw.dtype.kind not in "mM" and not isinstance(raw[0], datetime | timedelta):
        return times, None
    import pandas as pd

    index = pd.Index(raw).infer_objects()
    if isinstance(index, pd.TimedeltaIndex):
        return np.asarray(index / pd.Timedelta(seconds=1)), None
    if not isinstance(index, pd.DatetimeIndex):
        return times, None
    return np.asarray((index - index.min()) / pd.Timedelta(seconds=1)), index.min()
