"""The front door. pandas is loaded only when something is read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import IO, TYPE_CHECKING, Any, Literal, TypeAlias

from qcore._durations import Duration
from qcore._types import Path
from qcore.traces._options import DEFAULT_GAPS, check_options
from qcore.traces._reading import Logged
from qcore.traces._requests import Requests
from qcore.traces._trace import Trace

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "Path | IO[Any] | Sequence[Path | IO[Any]] | pd.Series[Any] | pd.DataFrame"


def read_trace(
    source: Source,
    *,
    slot: Duration | None = None,
    kind: Literal["events", "counts"] | None = None,
    time: str | tuple[str, str] | None = None,
    value: str | None = None,
    unit: str | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    cumulative: bool | None = None,
    gaps: Literal["zero", "skip"] = DEFAULT_GAPS,
    where: Mapping[str, Any] | None = None,
    sheet: str | int | None = None,
    rate: bool | None = None,
    format: str | None = None,
    progress: bool = False,
) -> Trace:
    """Read a log or a table of counts as work per slot. The repr says how it was understood.

    `source` is a local path, a pattern such as "access.log*", "-" for standard input, a file
    object, a list of those, a Series or a DataFrame. A file may hold the log of a server, a proxy
    or a load tool, CSV or the like, JSON, xlsx, Parquet or bare numbers, and may be compressed or
    in an archive. The other arguments settle what the file leaves open:

    - `slot`: the length of a slot, in seconds, as a timedelta or as text such as "100ms" or "5min".
      By default it is the interval of a count file, and otherwise one second.
    - `kind`: "events" (a row a request) or "counts" (a row an interval). By default, distinct times
      on a regular grid beside a column of numbers are counts.
    - `time`: the column of times, or a pair for a date and a time of day or an hour. Nested JSON
      keys are joined by dots, and the columns of a headerless file are "column1", "column2", ...
    - `value`: the column of counts, or of sizes to add up in place of counting events.
    - `unit`: of numeric times: "ns", "us", "ms", "s", "min", "h" or "d", or "hhmmss" or "hhmm". By
      default it follows from the column's name, then from their size if they count from 1970, and
      is otherwise seconds.
    - `dayfirst`: whether 03/04/2024 is in April. It is needed only if no row settles that.
    - `decimal`: the decimal mark, "." or ",". It is needed only if no cell settles that.
    - `cumulative`: True takes differences of a running counter; False says that it is not one.
    - `gaps`: whether intervals missing from a count file are "zero", with a warning, or closed up
      ("skip"). If it is given, it also stands for cells such as "null", which are otherwise errors.
    - `where`: the rows to keep, as in {"status": 200} or {"method": ["GET", "HEAD"]}.
    - `sheet`: the name of a workbook's sheet, or its number from 1.
    - `rate`: True says that the values are per second, and False that they are counts. By default
      that follows from the column's name and cells.
    - `format`: such as "haproxy", "csv" or "text", in place of what the content suggests.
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
        where=where,
        sheet=sheet,
        rate=rate,
        format=format,
        progress=progress,
    )
    from qcore.traces import _stages

    return Trace._adopt(_stages.read(source, options, "trace"))


def read_requests(
    source: Source,
    *,
    kind: Literal["events", "counts"] | None = None,
    time: str | tuple[str, str] | None = None,
    value: str | None = None,
    unit: str | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    cumulative: bool | None = None,
    gaps: Literal["zero", "skip"] = DEFAULT_GAPS,
    where: Mapping[str, Any] | None = None,
    sheet: str | int | None = None,
    rate: bool | None = None,
    format: str | None = None,
    progress: bool = False,
) -> Requests:
    """Read a log request by request. The arguments are those of `read_trace`, but for `slot`.

    `value` names the column of each request's work; "duration" finds it in any known format that
    logs one. Lengths of time become seconds. Where a format's time marks the end of a request, the
    arrival is that less the duration. Requests that share a whole second are spread within it, the
    same way every time and in the file's order. The repr says how the file was understood.

    Raises `InputError` as `read_trace` does, and for a file of counts.
    """
    options = check_options(
        kind=kind,
        time=time,
        value=value,
        unit=unit,
        dayfirst=dayfirst,
        decimal=decimal,
        cumulative=cumulative,
        gaps=gaps,
        where=where,
        sheet=sheet,
        rate=rate,
        format=format,
        progress=progress,
    )
    from qcore.traces import _stages

    return Requests._adopt(_stages.read(source, options, "requests"))


def read_either(source: Source, **keywords: Any) -> Requests | Trace:
    """Read events so that they can be cut into slots of any length later, and counts as a trace."""
    from qcore.traces import _stages

    found = _stages.read(source, check_options(**keywords), "either")
    return Requests._adopt(found) if isinstance(found, Logged) else Trace._adopt(found)
