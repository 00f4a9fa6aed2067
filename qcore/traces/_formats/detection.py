"""Which format a file is in, told by its content."""

from __future__ import annotations

from contextlib import ExitStack

from qcore.traces._formats import access_log, json_lines
from qcore.traces._formats.delimited import delimited_table
from qcore.traces._formats.lines import first_lines
from qcore.traces._formats.table import Table
from qcore.traces._formats.workbooks import ZIP_MAGIC, workbook_table
from qcore.traces._sources.files import Source
from qcore.traces._sources.text import decode

_LINE_FORMATS = [
    (json_lines.recognises, json_lines.table),
    (access_log.recognises, access_log.table),
]


def file_table(source: Source, stack: ExitStack) -> Table:
    """Read the top of a file. `stack` closes whatever is opened here."""
    if source.stream.head.startswith(ZIP_MAGIC):
        return workbook_table(source.stream, stack)
    text = decode(source.stream)
    lines = first_lines(text)
    known = (read for recognises, read in _LINE_FORMATS if recognises(lines))
    table = next(known, delimited_table)(text)
    table.form = ", ".join(filter(None, [table.form, text.encoding, *source.packing]))
    return table
