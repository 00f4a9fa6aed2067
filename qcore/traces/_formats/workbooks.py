"""Excel workbooks, streamed row by row through openpyxl."""

from __future__ import annotations

import itertools
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from qcore._errors import muted
from qcore.traces._cells.arrays import as_text, object_cells
from qcore.traces._cells.kinds import NUMBER, TIME, type_of
from qcore.traces._faults import UnreadableError, quote
from qcore.traces._formats.layout import find_layout, is_blank, transpose
from qcore.traces._formats.table import BATCH, SAMPLE, Rows, Table, Wanted
from qcore.traces._sources.stream import Stream

ZIP_MAGIC = b"PK\x03\x04"
_JUDGED = 200  # rows that tell a table from a sheet of notes; chosen


@contextmanager
def _guarded() -> Iterator[None]:
    """Report damage, which openpyxl raises under a dozen names, and hush its notes on styles."""
    try:
        with muted():
            yield
    except (UnreadableError, MemoryError):
        raise
    except Exception as error:
        raise UnreadableError(
            f"this binary file is a zip archive, but not a readable xlsx workbook ({quote(error)})"
        ) from error


def _take(rows: Iterator[Any], count: int) -> list[Any]:
    with _guarded():
        return list(itertools.islice(rows, count))


def _has_data(rows: list[Any]) -> bool:
    """Tell a table from a sheet of notes."""
    typed = (
        any(type_of(as_text(cell)) in (TIME, NUMBER) for cell in row) for row in rows[:_JUDGED]
    )
    return sum(typed) > 2


def workbook_table(stream: Stream, stack: ExitStack) -> Table:
    """Read the first sheet that holds data. `stack` closes the workbook."""
    try:
        import openpyxl
    except ImportError as error:
        raise UnreadableError(
            "reading xlsx needs openpyxl: pip install 'qcore-queueing[excel]'"
        ) from error
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115  (a zip needs seeking)
    shutil.copyfileobj(stream, copy)
    with _guarded():
        book = openpyxl.load_workbook(copy, read_only=True, data_only=True)
    stack.callback(book.close)
    sheets = []
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers understate them
        rows = sheet.iter_rows(values_only=True)
        head = _take(rows, SAMPLE)
        if any(cell is not None for row in head for cell in row):
            sheets.append((sheet.title, head, rows))
    if not sheets:
        raise UnreadableError("the workbook is empty")
    title, head, rest = max(sheets, key=lambda sheet: _has_data(sheet[1]))
    texts = [list(map(as_text, row)) for row in head]
    widest = max(map(len, texts))
    layout = find_layout([row + [""] * (widest - len(row)) for row in texts])

    def read(wanted: Wanted) -> Iterator[Rows]:
        numbered = itertools.islice(enumerate(itertools.chain(head, rest), 1), layout.first, None)
        while batch := _take(numbered, BATCH):
            kept = {line: row for line, row in batch if not is_blank(list(map(as_text, row)))}
            picked = {
                at: [row[at] if at < len(row) else None for row in kept.values()] for at in wanted
            }
            yield Rows({at: object_cells(cells, list(kept)) for at, cells in picked.items()})

    sample = [row for row in texts[layout.first :] if not is_blank(row)]
    columns = transpose(sample, len(layout.names))
    table = Table(f"xlsx, sheet {quote(title)}", layout.names, columns, read, named=layout.named)
    table.remarks += layout.remarks
    if len(sheets) > 1:
        table.warnings.append(f"only sheet {quote(title)} was read, one of {len(sheets)}")
    return table
