"""Apache and nginx access logs, in the common and the combined format."""

from __future__ import annotations

import re
from collections.abc import Iterator

from qcore.traces._cells.arrays import text_cells
from qcore.traces._faults import UnreadableError, quote
from qcore.traces._formats.lines import first_lines, mostly, numbered_lines
from qcore.traces._formats.table import Rows, Table, Wanted
from qcore.traces._sources.text import Text

_REQUEST = re.compile(
    r'\S+ \S+ (?:[^"\[]*\[)+?(\d\d?/\w{3}/\d{4}:[^\]]*|\d{4}-\d\d-\d\dT[^\]]*)\] '
)
_RESPONSE = re.compile(r'[^"]*"[^"\\]*(?:\\.[^"\\]*)*" (\d{3}|-) (\d+|-)')


def recognises(lines: list[str]) -> bool:
    """Tell whether a file's first lines are requests."""
    return mostly(lines, _REQUEST.match)


def table(text: Text) -> Table:
    """Offer the time, status and size of each request."""

    def read(wanted: Wanted) -> Iterator[Rows]:
        for numbers, lines in numbered_lines(text):
            columns = {at: _fields(lines, at) for at in {0, *wanted}}
            if "" in columns[0]:
                at = columns[0].index("")
                raise UnreadableError(
                    f"{quote(lines[at])} is not an access log line with a time", numbers[at]
                )
            yield Rows({at: text_cells(columns[at], numbers) for at in wanted})

    sample = [_fields(list(filter(_REQUEST.match, first_lines(text))), at) for at in range(3)]
    return Table("access log", ["time", "status", "bytes"], sample, read, events=True)


def _fields(lines: list[str], column: int) -> list[str]:
    """Return the time, status or size on each line, or "" where it is absent."""
    matches = map(_RESPONSE.match if column else _REQUEST.match, lines)
    cells = [match[column or 1] if match else "" for match in matches]
    return ["0" if cell == "-" else cell for cell in cells] if column else cells
