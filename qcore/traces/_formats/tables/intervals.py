"""A column of intervals, such as 09:00-09:30, stands for their starts."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

from qcore.traces._cells.arrays import as_texts, text_cells
from qcore.traces._faults import quote
from qcore.traces._formats.table import Rows, Table, Wanted

_JUDGED = 100  # cells that a column is judged by; chosen
_MINUTES_A_DAY = 24 * 60
_INTERVAL = re.compile(
    r"\s*(?P<date>.{6,30}?[ T])??"
    r"(?P<h0>\d\d?)(?P<colon>:?)(?:(?P<m0>[0-5]\d)(?P<s0>:\d\d)?)?\s?(?P<half0>[AP]M)?"
    r"(?P<dash>\s*(?:[-/~\N{EN DASH}\N{EM DASH}]|to|bis)\s*)(?(date)(?P<end_date>.{6,30}?[ T])??)"
    r"(?P<h1>\d\d?)(?P=colon)(?:(?P<m1>[0-5]\d)(?::\d\d)?)?\s?(?P<half1>[AP]M)?\s*",
    re.IGNORECASE,
)
# ISO 8601 writes the start, a slash, and then the end or the length.
_ISO_INTERVAL = re.compile(r"\s*(\d{4}-\d\d-\d\dT[\d:.Z+-]+)/(?:\d{4}-\d\d-\d\dT|P)\S+\s*")


def by_their_starts(table: Table) -> Table:
    """The table with each column of intervals replaced."""
    columns = [at for at, cells in enumerate(table.sample) if _are_intervals(cells[:_JUDGED])]
    if not columns:
        return table

    def read(wanted: Wanted) -> Iterator[Rows]:
        for rows in table.read({at: "" if at in columns else wanted[at] for at in wanted}):
            for at in rows.cells.keys() & columns:
                cells = as_texts(rows.cells[at])
                rows.cells[at] = text_cells(list(map(_start, cells)), cells.index)
            yield rows

    sample = [
        list(map(_start, cells)) if at in columns else cells
        for at, cells in enumerate(table.sample)
    ]
    remarks = [f"each interval in {quote(table.names[at])} stands for its start" for at in columns]
    return replace(table, read=read, sample=sample, remarks=table.remarks + remarks)


def _are_intervals(cells: list[str]) -> bool:
    if 2 * sum(map(bool, map(_ISO_INTERVAL.fullmatch, cells))) > len(cells):
        return True
    matches = list(filter(None, map(_interval, cells)))
    if 2 * len(matches) <= len(cells):
        return False
    first = matches[0]
    if all(re.fullmatch(r"(19|20)\d\d-\d{4}", match[0].strip()) for match in matches):
        return False  # years
    if not first["date"] or first["end_date"] or first["dash"] not in ("-", " -"):
        return True
    # 2025-01-06 09:00-09:30 could have an offset from UTC. But an offset stays as the time moves
    # on, and the end of an interval moves with it.
    ends = [60 * int(match["h1"]) + int(match["m1"] or 0) for match in matches]
    starts = [60 * int(match["h0"]) + int(match["m0"] or 0) for match in matches]
    lengths = {(end - start) % _MINUTES_A_DAY for start, end in zip(starts, ends, strict=True)}
    return len(set(ends)) > (1 if len(lengths) == 1 else 2)


def _interval(cell: str) -> re.Match[str] | None:
    """Match 9:00-9:30, 0900-0930 or 9-10am, but no other pair of numbers."""
    if (match := _INTERVAL.fullmatch(cell)) is None or max(int(match["h0"]), int(match["h1"])) > 24:
        return None
    minutes = match["m0"] and match["m1"]
    packed = minutes and not match["date"] and len(match["h0"] + match["h1"]) == 4
    return match if match["half1"] or (minutes and match["colon"]) or packed else None


def _start(cell: str) -> str:
    if iso := _ISO_INTERVAL.fullmatch(cell):
        return iso[1]
    if (match := _interval(cell)) is None:
        return cell
    half = match["half0"] or match["half1"]
    if half and not match["half0"] and int(match["h0"]) % 12 > int(match["h1"]) % 12:
        half = "AM" if half.upper() == "PM" else "PM"  # 11:30-12:00 PM
    clock = f"{match['h0']}:{match['m0'] or '00'}{match['s0'] or ''} {half or ''}"
    return f"{match['date'] or ''}{clock.rstrip()}"
