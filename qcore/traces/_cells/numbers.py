"""Numbers in text, with a decimal point or a decimal comma and with thousands separators."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from qcore._types import Floats
from qcore.traces._cells.arrays import Cells, as_texts
from qcore.traces._faults import UnreadableError, option, quote

_OTHER = {".": ",", ",": "."}
_NEAR_THOUSAND = 100  # a plain number within a factor of ten of those that need a separator


def _grammar(mark: str) -> re.Pattern[str]:
    point, group = re.escape(mark), f"[{_OTHER[mark]} '\N{RIGHT SINGLE QUOTATION MARK}]"
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    body = rf"(?:{grouped}|\d+)(?:{point}\d*)?|{point}\d+"
    return re.compile(rf"[+-]?(?:{body})(?:[eE][+-]?\d+)?", re.ASCII)


_GRAMMARS = {mark: _grammar(mark) for mark in ".,"}
_PLAIN = {mark: str.maketrans(mark, ".", f"{_OTHER[mark]} '\u2019") for mark in ".,"}


def number(cell: str, mark: str) -> float:
    """Read one cell with `mark` as the decimal mark. Return NaN if it is not such a number."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    cell = cell.strip()
    return float(cell.translate(_PLAIN[mark])) if _GRAMMARS[mark].fullmatch(cell) else np.nan


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return not (math.isnan(number(cell, ".")) and math.isnan(number(cell, ",")))


def _proven_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first cell that can be read in one way only."""
    for cell in cells:
        if "." in cell or "," in cell:
            point, comma = np.isnan(number(cell, ".")), np.isnan(number(cell, ","))
            if point != comma:
                return "," if point else "."
    return None


class Numbers:
    """Reads one column of numbers, and holds it to one decimal mark."""

    def __init__(self, sample: list[str], separator: str | None, decimal: str | None) -> None:
        self._separator = separator
        self.mark = decimal or _proven_mark(sample)
        self._proved = bool(self.mark and not decimal)

    @property
    def kinds(self) -> str:
        """The dtype kinds that a parser gets right for this column."""
        return "if" if self.mark == "." else "i"

    def read(self, cells: Cells) -> Floats:
        """Return the numbers, with NaN for each cell that is not one."""
        if cells.dtype.kind in "iuf":
            return cells.to_numpy(dtype=np.float64)
        cells = as_texts(cells)
        codes, distinct = pd.factorize(cells.to_numpy())
        if self.mark is None:
            proven = _proven_mark(distinct)
            self.mark, self._proved = proven or self._likely_mark(cells), bool(proven)
        return np.array([number(cell, self.mark or ".") for cell in distinct])[codes]

    def _likely_mark(self, cells: Cells) -> str | None:
        """Settle cells like ``1,234`` and ``1.234`` when no other cell proves the mark."""
        marked = cells.str.contains("[.,]") & cells.map(is_number)
        if not marked.any():
            return None
        first = cells[marked].iloc[0]
        seen = "." if "." in first else ","
        if seen == "," and self._separator in (",", None):
            return "."
        # Beside 987, the cells 1.204 and 2.310 are far more likely thousands than fractions.
        whole = cells[~marked].map(lambda cell: number(cell, seen)).max()
        thousands = (
            whole >= _NEAR_THOUSAND and whole > cells[marked].map(lambda c: number(c, seen)).max()
        )
        if thousands and (seen == "," or self._separator == ";"):
            return _OTHER[seen]
        if not thousands and seen == "." and self._separator != ";":
            return "."
        raise UnreadableError(
            f"{quote(first)} may have a decimal mark or a thousands separator; "
            f"pass {option('decimal', '.')} or {option('decimal', ',')}",
            cells.index[marked][0],
        )

    def amounts(self, cells: Cells, name: str) -> Floats:
        """Return amounts of work, or raise at the first cell that is not one."""
        values = self.read(cells)
        valid = np.isfinite(values) & (values >= 0)
        if valid.all():
            return values
        raise self.fault(cells[~valid], name)

    def fault(self, cells: Cells, name: str) -> UnreadableError:
        """Say why the first of these cells is no amount of work."""
        cell, value = str(cells.iloc[0]), self.read(cells.iloc[:1])[0]
        if not cell.strip():
            cause = f"the cell in column {quote(name)} is empty"
        elif value < 0:
            cause = f"{quote(cell)} in column {quote(name)} is negative"
        elif np.isnan(value) and is_number(cell):
            # The other mark is no way out if a cell has proved this one.
            other = (
                "" if self._proved else f", or pass {option('decimal', _OTHER[self.mark or '.'])}"
            )
            cause = (
                f"{quote(cell)} in column {quote(name)} does not fit the decimal mark "
                f"{self.mark!r}; correct it{other}"
            )
        else:
            cause = f"{quote(cell)} in column {quote(name)} is not a finite number"
        return UnreadableError(cause, cells.index[0])
