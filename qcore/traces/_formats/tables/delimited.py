"""CSV, TSV and their kin.

Blocks in which every line is one full row go through the kernel. The rest go through the `csv`
module, which is slower but takes any row and says where it stands.
"""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from qcore.traces._cells.dates import ZEROS, epoch_unit
from qcore.traces._cells.kinds import NUMBER, TIME, type_of
from qcore.traces._cells.numbers import is_number
from qcore.traces._cells.spans import cut_cells, typed_cells
from qcore.traces._faults import UnreadableError, quote
from qcore.traces._formats.lines import Format, beginning
from qcore.traces._formats.table import SAMPLE, Rows, Table, Wanted
from qcore.traces._formats.tables.layout import (
    FOOTER,
    ONE_COLUMN,
    RULE,
    find_layout,
    find_separator,
    is_blank,
    split,
    transpose,
)
from qcore.traces._ledger import Ledger
from qcore.traces._options import Options
from qcore.traces._sources.text import Text

_PROSE = re.compile(r"[a-z]{3} [a-z]{3}")  # two words, which no time or number has
_SHORTEST_TIME = len("10:05:03")  # shorter cells resemble each other by chance
_ERA = 3  # leading digits that times since 1970 share for 10**7 s, or four months
_FORMS = {
    ",": "CSV",
    "\t": "TSV",
    ";": "CSV with semicolons",
    " ": "text with spaces between cells",
    ONE_COLUMN: "one column",
}


def _table(text: Text, _: Options) -> Table:
    """Read the layout from the first block of text."""
    body = text.head.lstrip(b"\n")
    top = text.top + len(text.head) - len(body)
    lines = _lines(beginning(replace(text, head=body), 2 * SAMPLE).head)
    if len(lines) == 1 and _is_list(cells := lines[0].replace(",", " ").split()):
        rows = Rows({0: typed_cells(cells, "", [top] * len(cells))})
        return Table("one row", ["column1"], [cells[:SAMPLE]], lambda _: iter([rows]), named=False)
    try:
        separator = find_separator(lines)
        records = list(itertools.islice(split(lines, separator), SAMPLE))
    except csv.Error as error:
        raise UnreadableError(f"the first rows are not a table ({error})") from error
    layout = find_layout([cells for _, _, cells in records], spaced=separator == " ")
    skipped = records[layout.first - 1][1] + 1 if layout.first else 0
    header = None if layout.header is None else lines[records[layout.header][0]]
    reader = _Reader(separator, len(layout.names), top + skipped, header, text.ledger)
    sample = [
        cells
        for first, _, cells in records[layout.first :]
        if not is_blank(cells) and not reader.is_stray(lines[first], cells)
    ]
    reader.ragged = any(len(cells) < len(layout.names) for cells in sample[:-1])
    blocks = itertools.chain([b"".join(body.split(b"\n", skipped)[skipped:])], text.rest)
    return Table(
        _FORMS.get(separator, f"text with {separator!r} between cells"),
        layout.names,
        transpose(sample, len(layout.names)),
        lambda wanted: reader.read(blocks, wanted),
        named=layout.header is not None,
        separator=separator,
        remarks=layout.remarks,
    )


def _lines(data: bytes) -> list[str]:
    """Split at line feeds alone, which `str.splitlines` does not. Each line ends in one."""
    return [line + "\n" for line in data.decode(errors="replace").removesuffix("\n").split("\n")]


def _is_list(cells: list[str]) -> bool:
    return len(cells) > 2 and all(map(is_number, cells))


def _is_part_of_a_time(cell: str, above: str) -> bool:
    """Tell whether a cell is the mere beginning of a time like the one above it.

    That may read as a time itself, and a far earlier one: a date, or a small number of seconds.
    """
    if len(cell) >= len(above) or not above.translate(ZEROS).startswith(cell.translate(ZEROS)):
        return False
    if type_of(above) == TIME:
        return type_of(cell) != TIME or (above.startswith(cell) and ":" in above[len(cell) :])
    whole = above.partition(".")[0]
    since_1970 = whole.isdecimal() and epoch_unit(float(whole)) is not None
    return since_1970 and len(cell) < len(whole) and whole.startswith(cell[:_ERA])


class _Reader:
    def __init__(
        self, separator: str, width: int, line: int, header: str | None, ledger: Ledger
    ) -> None:
        self._separator = separator
        self._width = width
        self._line = line  # of the next block's first line
        self._header = header
        self._ledger = ledger
        self.ragged = False  # whether rows may lack their last cells

    def is_stray(self, line: str, cells: list[str]) -> bool:
        """Tell the header or a notice from a row. A footer is left to whoever reads the rows."""
        if line == self._header:
            return True
        if not (len(cells) < self._width or (self._width == 1 and _PROSE.search(line))):
            return False
        worded = not {TIME, NUMBER} & set(map(type_of, cells))
        return worded and bool(RULE.match(line) or not FOOTER.match(cells[0]))

    def read(self, blocks: Iterator[bytes], wanted: Wanted) -> Iterator[Rows]:
        unfinished = b""
        for block in blocks:
            data, unfinished = unfinished + block, b""
            if data and (rows := self._read_regular(data, wanted)):
                yield rows
            elif data:
                rows, unfinished = self._read_irregular(data, wanted)
                yield rows
        if unfinished:
            raise UnreadableError("a quotation mark opens here and never closes", self._line)

    def _read_regular(self, data: bytes, wanted: Wanted) -> Rows | None:
        if not self._separator.isascii():
            return None
        columns = cut_cells(data, self._separator, self._width, list(wanted))
        if columns is None or self._ends_cut(data, next(iter(wanted))):
            return None
        lines = pd.RangeIndex(self._line, self._line + len(columns[0].bounds))
        pairs = zip(wanted, columns, strict=True)
        cells = {at: spans.cells(wanted[at], lines) for at, spans in pairs}
        if next(iter(cells.values())).dtype == object and self._may_have_strays(data):
            return None
        self._line += len(lines)
        return Rows(cells)

    def _may_have_strays(self, data: bytes) -> bool:
        """Rows that are all full may still hold the header, or a notice if they have one cell."""
        if self._header and self._header.removesuffix("\n").encode() in data:
            return True
        return self._width == 1 and bool(_PROSE.search(data.decode(errors="replace")))

    def _ends_cut(self, data: bytes, column: int) -> bool:
        """Tell whether the last of some full rows stops inside its time."""
        if data.endswith(b"\n"):
            return False
        lines = _lines(b"\n".join(data.rsplit(b"\n", 2)[-2:]))
        *before, last = (cells for _, _, cells in split(lines, self._separator))
        return self._is_cut(last, before, column)

    def _read_irregular(self, data: bytes, wanted: Wanted) -> tuple[Rows, bytes]:
        """Return the rows, and the text of a last one whose quoted cell runs on."""
        lines, leading = _lines(data), next(iter(wanted))
        cut = None if data.endswith(b"\n") else len(lines) - 1
        rows: list[list[str]] = []
        numbers, overfull, done = [], None, 0
        try:
            # The extra line is swallowed only by a record that is still open at the end.
            for first, last, cells in split([*lines, "\n"], self._separator):
                if last == len(lines) and first != cut:
                    break
                done, line = last + 1, self._line + first
                if is_blank(cells) and not (self._width == 1 and '"' in lines[first]):
                    continue
                if first == cut and (last > first or self._is_cut(cells, rows[-1:], leading)):
                    self._ledger.pass_over(line, f"{quote(lines[first])} is cut off", expected=True)
                    continue
                if self.is_stray(lines[first], cells):
                    self._pass_over(lines[first], line)
                    continue
                if last > first:
                    self._check_quotes(lines, first, last, leading)
                if len(cells) > self._width and not is_blank(cells[self._width :]):
                    self._check_joined(cells, first, leading)
                    overfull = overfull or line
                elif len(cells) == 1 < self._width and is_number(cells[0]):
                    raise UnreadableError(
                        f"{quote(cells[0])} stands alone, but the table has {self._width} columns",
                        line,
                    )
                rows.append(cells)
                numbers.append(line)
        except csv.Error as error:
            raise UnreadableError(
                f"a cell is longer than {csv.field_size_limit():,} characters, which is the limit, "
                "or a quotation mark opens here and never closes",
                self._line + done,
            ) from error
        self._line += done
        columns = {
            at: typed_cells([row[at] if at < len(row) else "" for row in rows], kinds, numbers)
            for at, kinds in wanted.items()
        }
        unfinished = "".join(lines[done:]).encode()
        return Rows(columns, None if self._separator == " " else overfull), unfinished

    def _pass_over(self, text: str, line: int) -> None:
        if text == self._header:
            self._ledger.pass_over(line, f"the header {quote(text)} comes again", expected=True)
        else:
            self._ledger.pass_over(line, f"{quote(text)} is no row of the table")

    def _is_cut(self, cells: list[str], before: list[list[str]], column: int) -> bool:
        """Tell whether a last line without a line end lacks cells, or the end of its time."""
        if FOOTER.match(cells[0]) or not before:
            return False
        if len(cells) < self._width:
            return not self.ragged
        return column == self._width - 1 and _is_part_of_a_time(cells[-1], before[0][-1])

    def _check_joined(self, cells: list[str], at: int, column: int) -> None:
        """Refuse two rows on one line, as left by joining files that lack a last line end."""
        if len(cells) == 2 * self._width - 1 and len(cells[column]) >= _SHORTEST_TIME:
            time, second = cells[column], cells[column + self._width - 1]
            if time.translate(ZEROS) in second.translate(ZEROS):
                raise UnreadableError("two rows stand on this line", self._line + at)

    def _check_quotes(self, lines: list[str], first: int, last: int, column: int) -> None:
        """Refuse a quoted cell that has swallowed what look like whole rows."""
        for line in lines[first + 1 : last + 1]:
            cells = line.split(self._separator)
            if len(cells) >= self._width and type_of(cells[column].strip('"\n')) in (TIME, NUMBER):
                raise UnreadableError(
                    "a quotation mark opens here and swallows the rows below it",
                    self._line + first,
                )


FORMAT = Format(("csv", "tsv", "table"), lambda _: 1.0, _table)
