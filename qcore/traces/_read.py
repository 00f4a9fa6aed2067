"""The front door. pandas is loaded only when something is read."""

from __future__ import annotations

from typing import IO, TYPE_CHECKING, Any, Literal

from qcore import _checks as check
from qcore._durations import Duration
from qcore._types import Path
from qcore.traces._options import check_options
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

    from qcore.traces import _stages

    return Trace._adopt(_stages.read(source, options, progress=progress))
