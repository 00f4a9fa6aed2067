"""The front door. pandas is loaded only when something is read."""

from __future__ import annotations

from contextlib import ExitStack
from typing import IO, TYPE_CHECKING, Any, Literal

import numpy as np

from qcore import _checks as check
from qcore._errors import InputError, warn
from qcore._types import Path
from qcore.traces._durations import Duration
from qcore.traces._faults import UnreadableError, plain
from qcore.traces._options import Options, check_options
from qcore.traces._trace import Trace

if TYPE_CHECKING:
    import pandas as pd


def read_trace(
    source: Path | IO[Any] | pd.Series[Any] | pd.DataFrame,
    *,
    slot: Duration | None = None,
    kind: Literal["events", "counts"] | None = None,
    time: str | tuple[str, str] | None = None,
    value: str | None = None,
    unit: str | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    cumulative: bool | None = None,
    gaps: Literal["zero", "skip"] = "zero",
    progress: bool = False,
) -> Trace:
    """Read a log or a table of counts as work per slot. The repr says how it was understood.

    `source` is a local path, "-" for standard input, a file object, a Series or a DataFrame. A
    file may hold CSV or the like, JSON Lines, an Apache or nginx access log, an xlsx workbook or
    bare numbers, and may be compressed. The other arguments settle what the file leaves open:

    - `slot`: the length of a slot, in seconds, as a timedelta or as text such as "100ms" or "5min".
      By default it is the interval of a count file, and otherwise one second.
    - `kind`: "events" (a row a request) or "counts" (a row an interval). By default, distinct times
      on a regular grid beside a column of numbers are counts.
    - `time`: the column of times, or a pair for a date and a time of day or an hour. Nested JSON
      keys are joined by dots, and the columns of a headerless file are "column1", "column2", ...
    - `value`: the column of counts, or of sizes to add up in place of counting events.
    - `unit`: of numeric times: "ns", "us", "ms", "s", "min", "h" or "d". By default it follows from
      the column's name, then from their size if they count from 1970, and is otherwise seconds.
    - `dayfirst`: whether 03/04/2024 is in April. It is needed only if no row settles that.
    - `decimal`: the decimal mark, "." or ",". It is needed only if no cell settles that.
    - `cumulative`: True takes differences of a running counter; False says that it is not one.
    - `gaps`: whether intervals missing from a count file are "zero", with a warning, or closed up
      ("skip").
    - `progress`: whether to show a progress bar.

    Raises `InputError`, with the line and the cause, for a file that is unreadable or ambiguous.
    """
    options = check_options(
        slot=slot,
        kind=kind,
        time=time,
        value=value,
        unit=unit,
        dayfirst=dayfirst,
        decimal=decimal,
        cumulative=cumulative,
        gaps=gaps,
    )
    progress = check.flag(progress, "progress")

    from qcore.traces._interpret import Interpreter
    from qcore.traces._sources import is_frame, name_of, open_table

    name = name_of(source)
    try:
        with ExitStack() as stack:
            interpreter = Interpreter(name, open_table(source, stack, progress=progress), options)
            trace = interpreter.trace()
    except UnreadableError as error:
        place = "position" if is_frame(source) else "line"
        where = "" if error.line is None else f", {place} {error.line}"
        raise InputError(f"{plain(name)}{where}: {error.cause}") from error.__cause__
    for message in interpreter.warnings:
        warn(f"{plain(name)}: {message}")
    return trace


def count_times(times: Any, slot: int) -> Trace:
    """The work of `Trace.from_times`, with the slot in nanoseconds."""
    import pandas as pd

    from qcore.traces._frames import frame_table
    from qcore.traces._interpret import Interpreter

    try:
        flat = np.ndim(times) == 1
    except ValueError:  # rows of unequal length
        flat = False
    if not flat:
        raise TypeError(f"times must be a list of times, not {check.show(times)}")
    if len(times) == 0:
        raise ValueError("times is empty")
    column = pd.Series(times).reset_index(drop=True).rename("times")
    options = Options(slot=slot, kind="events", time=("times",), unit="s")
    try:
        interpreter = Interpreter("times", frame_table(column), options)
        trace = interpreter.trace()
    except UnreadableError as error:
        where = "" if error.line is None else f"[{error.line}]"
        raise ValueError(f"times{where}: {error.cause}") from None
    for message in interpreter.warnings:
        warn(f"times: {message}")
    return trace
