"""Excel workbooks, streamed row by row through openpyxl."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from qcore._errors import muted
from qcore.traces._cells import naming
from qcore.traces._cells.arrays import as_text, object_cells
from qcore.traces._cells.kinds import NUMBER, TIME, type_of
from qcore.traces._faults import EmptyError, UnreadableError, listing, option, quote
from qcore.traces._formats.table import BATCH, SAMPLE, Rows, Table, Wanted
from qcore.traces._formats.tables.layout import find_layout, is_blank, transpose
from qcore.traces._options import Options
from qcore.traces._sources.stream import Source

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


class _Sheet(NamedTuple):
    title: str
    head: list[Any]
    rest: Iterator[Any]


def _promise(sheet: _Sheet, options: Options) -> tuple[bool, bool, bool]:
    """Whether a sheet has the columns that were named, data and not notes, and times."""
    rows = [list(map(as_text, row)) for row in sheet.head[:_JUDGED]]
    titles = {" ".join(naming.words(cell)) for row in rows for cell in row}
    named = [*(options.time or ()), *filter(None, [options.value]), *options.where]
    types = [set(map(type_of, row)) for row in rows]
    has_data = sum(bool(row & {TIME, NUMBER}) for row in types) > 2
    timed = sum(TIME in row for row in types) > 2 or any(map(naming.is_time, titles))
    bare = all(sum(map(bool, row)) < 2 for row in rows)
    return all(" ".join(naming.words(name)) in titles for name in named), has_data, timed or bare


def _named(sheets: list[Any], wanted: str) -> Any:
    """The sheet of that name or, failing that, of that number, counted from 1."""
    titles = [sheet.title.strip().casefold() for sheet in sheets]
    titles += map(str, range(1, len(sheets) + 1))
    if (key := wanted.strip().casefold()) not in titles:
        raise UnreadableError(
            f"{option('sheet')} names {quote(wanted)}, but the sheets are "
            f"{listing(sheet.title for sheet in sheets)}"
        )
    return sheets[titles.index(key) % len(sheets)]


def workbook_table(source: Source, top: int, options: Options) -> Table:
    """Read the sheet that is named, or else the first that holds what is looked for."""
    try:
        import openpyxl
    except ImportError as error:
        raise UnreadableError(
            "reading xlsx needs openpyxl: pip install 'qcore-queueing[excel]'"
        ) from error
    with _guarded():
        book = openpyxl.load_workbook(source.seekable(), read_only=True, data_only=True)
    source.stack.callback(book.close)
    sheets = []
    for sheet in [_named(book.worksheets, options.sheet)] if options.sheet else book.worksheets:
        sheet.reset_dimensions()  # some writers understate them
        rows = sheet.iter_rows(values_only=True)
        head = _take(rows, SAMPLE)
        if any(cell is not None for row in head for cell in row):
            sheets.append(_Sheet(sheet.title, head, rows))
    if not sheets:
        raise EmptyError(f"the {'sheet' if options.sheet else 'workbook'} is empty")
    title, head, rest = max(sheets, key=lambda sheet: _promise(sheet, options))
    texts = [list(map(as_text, row)) for row in head]
    widest = max(map(len, texts))
    layout = find_layout([row + [""] * (widest - len(row)) for row in texts])

    def read(wanted: Wanted) -> Iterator[Rows]:
        numbered = itertools.islice(enumerate(itertools.chain(head, rest), top), layout.first, None)
        while batch := _take(numbered, BATCH):
            kept = {line: row for line, row in batch if not is_blank(list(map(as_text, row)))}
            picked = {
                at: [row[at] if at < len(row) else None for row in kept.values()] for at in wanted
            }
            yield Rows({at: object_cells(cells, list(kept)) for at, cells in picked.items()})

    sample = [row for row in texts[layout.first :] if not is_blank(row)]
    columns = transpose(sample, len(layout.names))
    table = Table(f"xlsx, sheet {quote(title)}", layout.names, columns, read)
    table.named = layout.header is not None
    table.remarks += layout.remarks
    if len(sheets) > 1:
        others = listing(sheet.title for sheet in sheets if sheet.title != title)
        table.warnings.append(
            f"only sheet {quote(title)} was read, one of {len(sheets)}; for another ({others}) "
            f"pass {option('sheet')}"
        )
    return table
