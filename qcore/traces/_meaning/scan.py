"""The one pass over the input, which turns cells into numbers and refuses the bad ones."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import reduce

import numpy as np

from qcore._durations import DAY, UNITS
from qcore._types import Bools, Floats, Ints
from qcore.traces._cells.arrays import Cells, as_texts, text_cells
from qcore.traces._cells.dates import MISSING, style_of
from qcore.traces._cells.numbers import Numbers
from qcore.traces._faults import UnreadableError, option, quote
from qcore.traces._formats.table import Rows, Table
from qcore.traces._meaning.clocks import Clock, DateClock, number_clock
from qcore.traces._meaning.columns import MIDNIGHT, Columns
from qcore.traces._meaning.spacing import Spacing
from qcore.traces._meaning.spool import Spool
from qcore.traces._options import Options

_FOOTER = re.compile(
    r"\s*(?:(?:grand |sub)?totals?\b|sum\b|summe\b|gesamt|average\b|generated\b|exported\b"
    r"|printed\b|end of\b|source\b|notes?\b|copyright\b|report\b|\(?\d+ (?:rows?|records?)\b"
    r"|#(?![A-Z/]+[!?0]|N/A|#)|```|---|\N{COPYRIGHT SIGN})",
    re.IGNORECASE,
)
_MAX_FOOTER = 10  # rows
_TELLING = 100  # times in a sample that can rule out counts


class Scan:
    """Reads a table's times and amounts.

    A fault in a column that only *may* be the count waits in `fault`, since it does not matter
    if the rows turn out to be events.
    """

    def __init__(self, table: Table, columns: Columns, options: Options) -> None:
        self._table = table
        self._columns = columns
        self._options = options
        self._footer: tuple[int, str] | None = None
        self._footer_rows = 0
        self.last_lines: list[int] = []  # of the last three bare numbers
        self._needed = bool(options.value or options.says_counts or not columns.time)
        self.fault: UnreadableError | None = None
        self.value = columns.amounts[0] if len(columns.amounts) == 1 else None
        if self.value is not None and not self._needed and self._surely_events():
            self.value = None
            self.fault = UnreadableError(
                f"the first rows look like events, but the whole like counts; pass {option('kind')}"
            )

    def _surely_events(self) -> bool:
        """Tell whether the sample rules out counts, so that no second column need be parsed."""
        if self._options.kind == "events" or self._table.events:
            return True
        sample = [self._sample(at) for at in self._columns.time]
        try:
            times = self._times(self.clock(), sample, reduce(_join, sample))[0]
        except UnreadableError:
            return False  # the pass itself will name the line
        times = np.sort(times[times != MISSING])
        if len(times) < _TELLING:
            return False
        spacing = Spacing.of(times)
        fine = np.gcd.reduce(np.diff(times)) <= UNITS["ms"]
        return bool(spacing.repeats or (fine and not spacing.on_grid))

    def _sample(self, at: int) -> Cells:
        return text_cells(self._table.sample[at], range(len(self._table.sample[at])))

    def _numbers(self, at: int) -> Numbers:
        return Numbers(self._table.sample[at], self._table.separator, self._options.decimal)

    def clock(self) -> Clock:
        """Return the reader that suits the time column."""
        at = self._columns.time[0]
        name, sample = self._table.names[at], self._table.sample[at]
        if self._columns.dated:
            style = style_of(sample[0])
            plain = len(self._columns.time) == 1 and style is not None and style.is_plain
            return DateClock(self._options.dayfirst, plain=plain)
        unit = "s" if at in self._table.in_seconds else self._options.unit
        try:
            return number_clock(name, self._sample(at), self._numbers(at), unit, self._options.slot)
        except UnreadableError as error:
            raise UnreadableError(error.cause) from None  # the sample has no line numbers

    def _times(self, clock: Clock, columns: list[Cells], joined: Cells) -> list[Ints]:
        """Read the times, adding any columns of hours, minutes and seconds to their dates."""
        if not self._columns.units:
            return clock.read(joined)
        elapsed, valid = np.zeros(len(joined)), np.ones(len(joined), dtype=bool)
        longer = DAY
        parts = zip(self._columns.time[1:], columns[1:], self._columns.units, strict=True)
        for at, cells, unit in parts:
            part = self._numbers(at).read(cells) * unit
            valid &= (part >= 0) & (part <= longer)  # hours may run from 1 to 24
            elapsed, longer = elapsed + part, unit
        offsets = np.rint(np.where(valid, elapsed, 0)).astype(np.int64)
        days = clock.read(columns[0])
        return [np.where(valid & (day != MISSING), day + offsets, MISSING) for day in days]

    def timed_rows(self, clock: Clock, spool: Spool) -> None:
        """Put every row's time, and its amount if that may be needed, on the spool."""
        time = self._columns.time
        wanted = dict.fromkeys(time, clock.kinds)
        numbers = None if self.value is None else self._numbers(self.value)
        if self.value is not None and numbers:
            wanted[self.value] = numbers.kinds
        for rows in self._table.read(wanted):
            columns = [rows.cells[at] for at in time]
            cells = reduce(_join, columns)
            if cells.empty:
                continue
            readings = self._times(clock, columns, cells)
            kept = self._before_footer(cells, readings[0] != MISSING)
            if kept < len(cells) and self._footer is None:
                raise self._bad_time(cells, kept, rows)
            self._check_shifted(rows)
            if kept:
                values = self._amounts(rows, kept, numbers) if numbers else np.empty(0)
                lines: Ints = cells.index[:kept].to_numpy(dtype=np.int64)
                spool.add(lines, [reading[:kept] for reading in readings], values)
        spool.reading = clock.true_reading()

    def bare_numbers(self) -> Iterator[Floats]:
        """Yield the amounts of a table that has no times."""
        at = self._columns.amounts[0]
        numbers = self._numbers(at)
        for rows in self._table.read({at: numbers.kinds}):
            cells = rows.cells[at]
            if len(cells) and (kept := self._before_text(cells, numbers)):
                self.last_lines = [*self.last_lines, *cells.index[:kept][-3:]][-3:]
                yield self._amounts(rows, kept, numbers)

    def _before_text(self, cells: Cells, numbers: Numbers) -> int:
        kept = self._before_footer(cells, ~np.isnan(numbers.read(cells)))
        return kept if self._footer else len(cells)

    def _before_footer(self, cells: Cells, valid: Bools) -> int:
        """Count the rows before the first bad one, and note whether a footer starts there."""
        kept = 0 if self._footer else len(cells) if valid.all() else int(np.argmin(valid))
        if kept == len(cells):
            return kept
        if self._footer is None and _FOOTER.match(str(cells.iloc[kept])):
            self._footer = cells.index[kept], str(cells.iloc[kept])
        if self._footer:
            self._footer_rows += len(cells) - kept
            if valid[kept:].any() or self._footer_rows > _MAX_FOOTER:
                line, cell = self._footer
                raise UnreadableError(f"{quote(cell)} stands among the rows of data", line)
        return kept

    def footer(self) -> list[str]:
        """Return the warning about a footer, if there was one."""
        if self._footer is None:
            return []
        line, cell = self._footer
        return [f"left out the footer that starts on line {line} with {quote(cell)}"]

    def _bad_time(self, cells: Cells, at: int, rows: Rows) -> UnreadableError:
        name = " and ".join(quote(self._table.names[column]) for column in self._columns.time)
        cell = as_texts(cells.iloc[at : at + 1]).iloc[0]
        if not cell.strip():
            others = [as_texts(other.iloc[at : at + 1]).iloc[0] for other in rows.cells.values()]
            beside = f" beside {quote(others[-1])}" if others[-1].strip() else ""
            return UnreadableError(f"the time in column {name} is empty{beside}", cells.index[at])
        hint = ""
        if self._options.dayfirst is not None:
            hint = f" with {option('dayfirst', self._options.dayfirst)}"
        return UnreadableError(
            f"cannot read {quote(cell)} in column {name} as a time{hint}", cells.index[at]
        )

    def _overfull(self, line: int) -> UnreadableError:
        return UnreadableError(
            f"the row has more cells than the table's {len(self._table.names)} columns; "
            "a number or text that holds the separator needs quotation marks",
            line,
        )

    def _check_shifted(self, rows: Rows) -> None:
        """Refuse surplus cells if numeric times could have been displaced by them."""
        numeric = self._columns.units or not self._columns.dated
        if rows.overfull and numeric and not self._in_footer(rows.overfull):
            raise self._overfull(rows.overfull)

    def _in_footer(self, line: int) -> bool:
        return self._footer is not None and line >= self._footer[0]

    def _amounts(self, rows: Rows, kept: int, numbers: Numbers) -> Floats:
        if self.fault or self.value is None:
            return np.empty(0)
        try:
            if rows.overfull and not self._in_footer(rows.overfull):
                raise self._overfull(rows.overfull)
            cells = rows.cells[self.value].iloc[:kept]
            return numbers.amounts(cells, self._table.names[self.value])
        except UnreadableError as error:
            if self._needed:
                raise
            self.fault = error
            return np.empty(0)


def _join(dates: Cells, clocks: Cells) -> Cells:
    """Put a column of dates and one of times of day together."""
    days = {day: MIDNIGHT.sub("", day).strip() for day in as_texts(dates).unique()}
    pairs = zip(as_texts(dates).tolist(), as_texts(clocks).tolist(), strict=True)
    # An empty time of day is marked, so that it cannot pass for midnight.
    joined = [f"{days[day]} {clock.strip() or '(no time of day)'}" for day, clock in pairs]
    return text_cells(joined, dates.index)
