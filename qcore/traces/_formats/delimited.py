"""CSV, TSV and their kin.

Blocks in which every line is one full row go through pandas' C parser, but for their ISO times.
The rest go through the `csv` module, which is slower but says where each row stands.
"""

from __future__ import annotations

import csv
import io
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from qcore._types import Ints
from qcore.traces._cells.arrays import Cells, text_cells
from qcore.traces._cells.dates import ZEROS
from qcore.traces._cells.iso import parse_iso
from qcore.traces._cells.kinds import NUMBER, TIME, type_of
from qcore.traces._cells.numbers import is_number
from qcore.traces._faults import UnreadableError, quote
from qcore.traces._formats.layout import (
    ONE_COLUMN,
    find_layout,
    find_separator,
    is_blank,
    split,
    transpose,
)
from qcore.traces._formats.table import SAMPLE, Rows, Table, Wanted
from qcore.traces._sources.text import Text

_SHORTEST_TIME = len("10:05:03")  # shorter cells resemble each other by chance
_FORMS = {
    ",": "CSV",
    "\t": "TSV",
    ";": "CSV with semicolons",
    " ": "text with spaces between cells",
    ONE_COLUMN: "one column",
}


def delimited_table(text: Text) -> Table:
    """Read the layout from the first block of text."""
    body = text.head.lstrip("\n")
    top = 1 + len(text.head) - len(body)
    lines = _lines(body, 2 * SAMPLE)
    if len(lines) == 1 and _is_list(cells := lines[0].replace(",", " ").split()):
        rows = Rows({0: text_cells(cells, [top] * len(cells))})
        return Table("one row", ["column1"], [cells[:SAMPLE]], lambda _: iter([rows]), named=False)
    try:
        separator = find_separator(lines)
        records = list(itertools.islice(split(lines, separator), SAMPLE))
    except csv.Error as error:
        raise UnreadableError(f"the first rows are not a table ({error})") from error
    layout = find_layout([cells for _, _, cells in records], spaced=separator == " ")
    skipped = records[layout.first - 1][1] + 1 if layout.first else 0
    sample = [cells for _, _, cells in records[layout.first :] if not is_blank(cells)]
    reader = _Reader(separator, len(layout.names), top + skipped)
    blocks = itertools.chain([body[sum(map(len, lines[:skipped])) :]], text.rest)
    return Table(
        _FORMS.get(separator, f"text with {separator!r} between cells"),
        layout.names,
        transpose(sample, len(layout.names)),
        lambda wanted: reader.read(blocks, dict(wanted)),
        named=layout.named,
        separator=separator,
        remarks=layout.remarks,
    )


def _lines(text: str, most: int = -1) -> list[str]:
    """Split at line feeds alone, which `str.splitlines` does not."""
    return [line + "\n" for line in text.split("\n", most)[:-1]]


def _is_list(cells: list[str]) -> bool:
    return len(cells) > 2 and all(map(is_number, cells))


class _Reader:
    def __init__(self, separator: str, width: int, line: int) -> None:
        self._separator = separator
        self._width = width
        self._line = line  # of the next block's first line

    def read(self, blocks: Iterator[str], wanted: dict[int, str]) -> Iterator[Rows]:
        unfinished = ""
        for block in blocks:
            text, unfinished = unfinished + block, ""
            if cells := self._read_regular(text, wanted):
                yield Rows(cells)
            elif text:
                rows, unfinished = self._read_irregular(text, wanted)
                yield rows
        if unfinished:
            raise UnreadableError("a quotation mark opens here and never closes", self._line)

    def _read_regular(self, text: str, wanted: dict[int, str]) -> dict[int, Cells] | None:
        if not text or not self._separator.isascii():
            return None
        data = text.encode()
        leading = next(iter(wanted))
        starts = self._starts(data, leading)
        if starts is None:
            return None
        columns: dict[int, Any] = {}
        times = parse_iso(data, starts, self._separator) if wanted[leading] == "M" else None
        if times is not None:
            columns[leading] = times
        try:
            columns |= self._parse(data, [at for at in wanted if at not in columns], wanted)
        except (ValueError, OverflowError):  # pandas' ParserError is a ValueError
            return None
        if any(len(column) != len(starts) for column in columns.values()):
            return None  # a blank line
        if columns[leading].dtype == object and not all(columns[leading].tolist()):
            return None  # perhaps a row of bare separators
        lines = pd.RangeIndex(self._line, self._line + len(starts))
        self._line += len(starts)
        return {
            at: pd.Series(columns[at], index=lines, dtype=columns[at].dtype, copy=False)
            for at in wanted
        }

    def _starts(self, data: bytes, column: int) -> Ints | None:
        """Find where a column starts on each line, unless some line is not one full row."""
        codes = np.frombuffer(data, np.uint8)
        ends = np.flatnonzero(codes == ord("\n"))
        quotes = np.flatnonzero(codes == ord('"')) if b'"' in data else None
        if quotes is not None and (np.searchsorted(quotes, ends) % 2).any():
            return None
        line_starts = np.append(0, ends[:-1] + 1)
        separators = np.flatnonzero(codes == ord(self._separator))
        if quotes is not None:
            separators = separators[np.searchsorted(quotes, separators) % 2 == 0]
        if len(separators) != (self._width - 1) * len(ends):
            return None
        grid = separators.reshape(len(ends), self._width - 1)
        if (grid[:, :1] < line_starts[:, None]).any() or (grid[:, -1:] > ends[:, None]).any():
            return None
        return grid[:, column - 1] + 1 if column else line_starts

    def _parse(self, data: bytes, columns: list[int], wanted: dict[int, str]) -> dict[int, Any]:
        """Return the columns as numbers where that is allowed and works, otherwise as strings."""
        if not columns:
            return {}
        frame = pd.read_csv(
            io.BytesIO(data),
            sep=self._separator,
            header=None,
            usecols=columns,
            dtype={at: object for at in columns if "i" not in wanted[at]},
            na_filter=False,
            skipinitialspace=True,
            low_memory=False,
        )
        numeric = [at for at in columns if "i" in wanted[at]]
        if unfit := [at for at in numeric if frame[at].dtype.kind not in wanted[at]]:
            wanted.update(dict.fromkeys(unfit, ""))  # for this block and those after it
            return self._parse(data, columns, wanted)
        return {at: frame[at].to_numpy() for at in columns}

    def _read_irregular(self, text: str, wanted: Wanted) -> tuple[Rows, str]:
        """Return the rows, and the text of a last one whose quoted cell runs on."""
        lines = _lines(text)
        rows, numbers, overfull, done = [], [], None, 0
        try:
            # The extra line is swallowed only by a record that is still open at the end.
            for first, last, cells in split([*lines, "\n"], self._separator):
                if last == len(lines):
                    break
                done = last + 1
                if last > first:
                    self._check_quotes(lines, first, last, next(iter(wanted)))
                if is_blank(cells) and not (self._width == 1 and '"' in lines[first]):
                    continue
                if len(cells) > self._width and not is_blank(cells[self._width :]):
                    self._check_joined(cells, first, next(iter(wanted)))
                    overfull = overfull or self._line + first
                elif len(cells) == 1 < self._width and is_number(cells[0]):
                    raise UnreadableError(
                        f"{quote(cells[0])} stands alone, but the table has {self._width} columns",
                        self._line + first,
                    )
                rows.append(cells)
                numbers.append(self._line + first)
        except csv.Error as error:
            raise UnreadableError(
                "a cell is too long, or a quotation mark opens here and never closes",
                self._line + done,
            ) from error
        self._line += done
        columns = {
            at: text_cells([row[at] if at < len(row) else "" for row in rows], numbers)
            for at in wanted
        }
        return Rows(columns, None if self._separator == " " else overfull), "".join(lines[done:])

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
