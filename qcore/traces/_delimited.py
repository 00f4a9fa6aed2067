"""CSV, TSV and their kin.

Blocks in which every line is one full row go through pandas' C parser. The rest go through
the `csv` module, which is slower but says on which line each row stands.
"""

from __future__ import annotations

import csv
import io
import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from qcore._types import Ints
from qcore.traces._faults import UnreadableError
from qcore.traces._layout import (
    NUMBER,
    ONE_COLUMN,
    TIME,
    find_layout,
    find_separator,
    is_blank,
    split,
    transpose,
    type_of,
)
from qcore.traces._numbers import is_number
from qcore.traces._table import SAMPLE, Cells, Rows, Table, Wanted, text_cells

_FORMS = {
    ",": "CSV",
    "\t": "TSV",
    ";": "CSV with semicolons",
    " ": "text with spaces between cells",
    ONE_COLUMN: "one column",
}


def delimited_table(head: str, blocks: Iterator[str]) -> Table:
    """Read the layout from the first block of text."""
    body = head.lstrip("\n")
    top = 1 + len(head) - len(body)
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
    text = itertools.chain([body[sum(map(len, lines[:skipped])) :]], blocks)
    return Table(
        _FORMS.get(separator, f"text with {separator!r} between cells"),
        layout.names,
        transpose(sample, len(layout.names)),
        lambda wanted: reader.read(text, dict(wanted)),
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
        data = text.encode()
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
        # A surplus separator shifts the cells after it, or cuts a number short.
        checked = list(wanted.items()) != [(0, "")]
        if not ends.size or not self._separator.isascii():
            return None
        if checked and not self._is_rectangular(data, ends):
            return None
        try:
            frame = self._parse(data, wanted)
            unfit = [at for at in wanted if wanted[at] and frame[at].dtype.kind not in wanted[at]]
            if unfit:
                wanted.update(dict.fromkeys(unfit, ""))
                frame = self._parse(data, wanted)
        except (ValueError, OverflowError):  # pandas' ParserError is a ValueError
            return None
        if len(frame) != len(ends):
            return None
        frame.index = pd.RangeIndex(self._line, self._line + len(ends))
        cells = {at: frame[at] for at in wanted}
        leading = next(iter(cells.values())).to_numpy()
        if leading.dtype == object and not all(leading.tolist()):
            return None  # perhaps a row of bare separators
        self._line += len(ends)
        return cells

    def _is_rectangular(self, data: bytes, ends: Ints) -> bool:
        codes = np.frombuffer(data, np.uint8)
        separators = np.flatnonzero(codes == ord(self._separator))
        if b'"' in data:
            quotes = np.flatnonzero(codes == ord('"'))
            separators = separators[np.searchsorted(quotes, separators) % 2 == 0]
        each = self._width - 1
        if len(separators) != each * len(ends):
            return False
        return each == 0 or bool(
            (separators[each - 1 :: each] < ends).all()
            and (separators[each::each] > ends[:-1]).all()
        )

    def _parse(self, data: bytes, wanted: Wanted) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(data),
            sep=self._separator,
            header=None,
            usecols=list(wanted),
            dtype={at: object for at, kinds in wanted.items() if not kinds},
            na_filter=False,
            skipinitialspace=True,
            low_memory=False,
        )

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
                    overfull = overfull or self._line + first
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

    def _check_quotes(self, lines: list[str], first: int, last: int, column: int) -> None:
        """Refuse a quoted cell that has swallowed what look like whole rows."""
        for line in lines[first + 1 : last + 1]:
            cells = line.split(self._separator)
            if len(cells) >= self._width and type_of(cells[column].strip('"\n')) in (TIME, NUMBER):
                raise UnreadableError(
                    "a quotation mark opens here and swallows the rows below it",
                    self._line + first,
                )
