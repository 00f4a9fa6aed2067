"""The one pass over the input, which turns cells into numbers and refuses the bad ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np

from qcore._durations import SECOND, UNITS
from qcore._types import Bools, Floats, Ints
from qcore.traces._cells.arrays import Cells, as_texts, text_cells
from qcore.traces._cells.dates import MISSING, out_of_range
from qcore.traces._cells.quantities import is_null
from qcore.traces._faults import UnreadableError, option, quote
from qcore.traces._formats.table import Rows, Table
from qcore.traces._formats.tables.layout import FOOTER
from qcore.traces._ledger import Ledger
from qcore.traces._meaning.amounts import Amounts, numbers_of
from qcore.traces._meaning.clocks import Clock, date_clock, number_clock, time_of_day
from qcore.traces._meaning.columns import MIDNIGHT, Columns, choose_columns, settled
from qcore.traces._meaning.spacing import Spacing
from qcore.traces._meaning.spool import Spool
from qcore.traces._options import Options

_MAX_FOOTER = 10  # rows
_TELLING = 100  # times in a sample that can rule out counts
_LONGEST_REQUEST = 1e9  # seconds; any longer duration is no reason to move a time


class Scan:
    """Reads the times and amounts of one table, and of any that `follow` it.

    A fault in a column that only *may* be the count waits in `fault`, since it does not matter
    if the rows turn out to be events.
    """

    def __init__(self, table: Table, options: Options, ledger: Ledger, *, seconds: bool) -> None:
        self.table = table
        self._given = options
        self.options = settled(options, table)
        self.columns: Columns = choose_columns(table, self.options)
        self._ledger = ledger
        self._footer: tuple[int, str] | None = None
        self._footer_rows = 0
        self._fractions = False  # whether any time has had a fraction of a second
        self.last_lines: list[int] = []  # of the last three bare numbers
        self._needed = bool(self.options.value or self.options.says_counts or not self.columns.time)
        self.fault: UnreadableError | None = None
        self.amounts: Amounts | None = None
        if len(self.columns.amounts) == 1 and not self._needed and self._surely_events():
            self.fault = UnreadableError(
                "the first rows look like events, but the whole like counts; "
                f"pass {option('kind', 'counts')} or {option('kind', 'events')}"
            )
        elif len(self.columns.amounts) == 1:
            # A table's own column keeps its numbers in a trace, whatever they measure.
            own = table.named and (options.value is None or bool(table.matching(options.value)))
            at = self.columns.amounts[0]
            self.amounts = Amounts(table, at, self.options, in_seconds=seconds or not own)

    def follow(self, table: Table) -> None:
        """Go on to the next file, which must have the columns that the first was read by."""
        first, time = self.table, self.columns.time
        value = self.amounts.name if self.amounts else None
        units = {one.declared.lengths.get(value or "") for one in (first, table)} - {None}
        if table.family != first.family or len(units) > 1:
            raise UnreadableError(
                f"this file ({table.form}) is not of the same kind as the one before ({first.form})"
            )
        names = tuple(first.names[at] for at in time)
        for name in filter(None, (*names, value)):
            if not table.matching(name):
                raise UnreadableError(f"this file lacks the column {quote(name)} of the first")
        self.table, self._footer, self._footer_rows = table, None, 0
        amounts = [table.find(value, "value")] if value else []
        time = tuple(table.find(name, "time") for name in names)
        self.columns = replace(self.columns, time=time, amounts=amounts)

    def _surely_events(self) -> bool:
        """Tell whether the sample rules out counts, so that no second column need be parsed."""
        if self.options.kind == "events":
            return True
        sample = [self._sample(at) for at in self.columns.time]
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
        return text_cells(self.table.sample[at], range(len(self.table.sample[at])))

    def clock(self) -> Clock:
        """Return the reader that suits the time column."""
        table, options, at = self.table, self.options, self.columns.time[0]
        if self.columns.dated:
            return date_clock(table.sample[at], options.dayfirst, alone=len(self.columns.time) == 1)
        unit = "s" if at in table.in_seconds else options.unit
        numbers = numbers_of(table, at, options)
        try:
            return number_clock(table.names[at], self._sample(at), numbers, unit, options.slot)
        except UnreadableError as error:
            raise UnreadableError(error.cause) from None  # the sample has no line numbers

    def _times(self, clock: Clock, columns: list[Cells], joined: Cells) -> list[Ints]:
        """Read the times, adding any columns of hours, minutes and seconds to their dates."""
        if not self.columns.units:
            return clock.read(joined)
        pairs = zip(self.columns.time[1:], columns[1:], strict=True)
        parts = [numbers_of(self.table, at, self.options).read(cells) for at, cells in pairs]
        offsets = time_of_day(parts, self.columns.units)
        days = clock.read(columns[0])
        return [
            np.where((offsets != MISSING) & (day != MISSING), day + offsets, MISSING)
            for day in days
        ]

    @property
    def duration(self) -> int | None:
        """The column to subtract from the times, if they mark the ends of requests."""
        declared = self.table.declared
        ends = declared.ends and self._given.time is None
        return self.table.names.index(declared.duration) if ends and declared.duration else None

    def timed_rows(self, clock: Clock, spool: Spool, *, keep_lags: bool) -> None:
        """Put every row's time, and its amount if that may be needed, on the spool.

        Where times mark the ends of requests, their durations are kept or subtracted at once.
        """
        time, durations = self.columns.time, None
        wanted = dict.fromkeys(time, clock.kinds)
        if (duration := self.duration) is not None:
            durations = Amounts(self.table, duration, self.options, in_seconds=True)
            wanted[duration] = durations.kinds
        if self.amounts:
            wanted[self.columns.amounts[0]] = self.amounts.kinds
        for rows in self.table.read(wanted):
            columns = [rows.cells[at] for at in time]
            cells = reduce(_join, columns)
            if cells.empty:
                continue
            readings = self._times(clock, columns, cells)
            kept = self._rows_of_data(cells, readings[0] != MISSING, rows)
            self._check_shifted(rows)
            lines: Ints = cells.index[kept].to_numpy(dtype=np.int64)
            if not len(lines):
                continue
            readings, lags = [reading[kept] for reading in readings], np.empty(0, np.int64)
            if durations and duration is not None:
                lags = _nanoseconds(durations.read(rows.cells[duration].iloc[kept]))
                if not keep_lags:
                    readings, lags = self._earlier(readings, lags), lags[:0]
            spool.add(lines, readings, self._read_amounts(rows, kept), lags)
            self._ledger.rows += len(lines)
        self._note_footer()

    def _earlier(self, readings: list[Ints], lags: Ints) -> list[Ints]:
        """Subtract durations. A clock of whole seconds is half a second behind on average, so
        rounding them to whole seconds gives the second in which a request most likely came.
        """
        self._fractions = self._fractions or bool((readings[0] % SECOND).any())
        if not self._fractions:
            lags = (lags + SECOND // 2 - 1) // SECOND * SECOND
        return [reading - lags for reading in readings]

    def bare_numbers(self) -> Iterator[Floats]:
        """Yield the amounts of a table that has no times."""
        assert self.amounts is not None
        at = self.columns.amounts[0]
        numbers = numbers_of(self.table, at, self.options)
        for rows in self.table.read({at: self.amounts.kinds}):
            cells = rows.cells[at]
            if len(cells) and (kept := self._before_footer(cells, ~np.isnan(numbers.read(cells)))):
                self.last_lines = [*self.last_lines, *cells.index[:kept][-3:]][-3:]
                self._ledger.rows += kept
                yield self._read_amounts(rows, slice(kept))
        self._note_footer()

    def _rows_of_data(self, cells: Cells, valid: Bools, rows: Rows) -> slice | Bools:
        """Select the rows before any footer, but for those without a time if `gaps` allows it."""
        end = self._before_footer(cells, valid)
        if valid[:end].all():
            return slice(end)
        bad = np.flatnonzero(~valid[:end])
        texts = as_texts(rows.cells[self.columns.time[-1]].iloc[bad])
        null = texts.map(is_null).to_numpy(bool)
        if self.options.gaps is None or not null.all():
            raise self._bad_time(
                cells, int(bad[0 if self.options.gaps is None else null.argmin()]), rows
            )
        self._ledger.pass_over(texts.index[0], "the row has no time", count=len(bad), expected=True)
        return valid

    def _before_footer(self, cells: Cells, valid: Bools) -> int:
        """Count the rows before a footer, which starts at a row that is not valid."""
        if self._footer is None and not valid.all():
            bad = np.flatnonzero(~valid)
            start = next((at for at in bad.tolist() if FOOTER.match(str(cells.iloc[at]))), None)
            if start is not None:
                self._footer = cells.index[start], str(cells.iloc[start])
        if self._footer is None:
            return len(cells)
        line, cell = self._footer
        kept = int(np.searchsorted(cells.index, line))
        self._footer_rows += len(cells) - kept
        if valid[kept:].any() or self._footer_rows > _MAX_FOOTER:
            raise UnreadableError(f"{quote(cell)} stands among the rows of data", line)
        return kept

    def _note_footer(self) -> None:
        if self._footer:
            line, cell = self._footer
            self._ledger.warnings.append(
                f"left out the footer that starts on {self._ledger.place(line)} with {quote(cell)}"
            )

    def _bad_time(self, cells: Cells, at: int, rows: Rows) -> UnreadableError:
        name = " and ".join(quote(self.table.names[column]) for column in self.columns.time)
        cell = as_texts(cells.iloc[at : at + 1]).iloc[0]
        others = [as_texts(other.iloc[at : at + 1]).iloc[0] for other in rows.cells.values()]
        if not cell.strip():
            beside = f" beside {quote(others[-1])}" if others[-1].strip() else ""
            cause = f"the time in column {name} is empty{beside}"
        else:
            cause = f"cannot read {quote(cell)} in column {name} as a time{out_of_range(cell)}"
        if is_null(others[len(self.columns.time) - 1]):
            gaps = "zero" if self.amounts and self.options.kind != "events" else "skip"
            cause += f"; to pass over such rows pass {option('gaps', gaps)}"
        elif self.options.dayfirst is not None:
            cause += f" with dayfirst={self.options.dayfirst}"
        return UnreadableError(cause, cells.index[at])

    def _overfull(self, line: int) -> UnreadableError:
        return UnreadableError(
            f"the row has more cells than the table's {len(self.table.names)} columns; "
            "a number or text that holds the separator needs quotation marks",
            line,
        )

    def _check_shifted(self, rows: Rows) -> None:
        """Refuse surplus cells if numeric times could have been displaced by them."""
        numeric = self.columns.units or not self.columns.dated
        if rows.overfull and numeric and not self._in_footer(rows.overfull):
            raise self._overfull(rows.overfull)

    def _in_footer(self, line: int) -> bool:
        return self._footer is not None and line >= self._footer[0]

    def _read_amounts(self, rows: Rows, kept: slice | Bools) -> Floats:
        if self.fault or self.amounts is None:
            return np.empty(0)
        try:
            if rows.overfull and not self._in_footer(rows.overfull):
                raise self._overfull(rows.overfull)
            return self.amounts.read(rows.cells[self.columns.amounts[0]].iloc[kept])
        except UnreadableError as error:
            if self._needed:
                raise
            self.fault = error
            return np.empty(0)


def _nanoseconds(durations: Floats) -> Ints:
    known = np.where(durations < _LONGEST_REQUEST, durations, 0)
    lags: Ints = np.rint(known * SECOND).astype(np.int64)
    return lags


def _join(dates: Cells, clocks: Cells) -> Cells:
    """Put a column of dates and one of times of day together."""
    days = {day: MIDNIGHT.sub("", day).strip() for day in as_texts(dates).unique()}
    pairs = zip(as_texts(dates).tolist(), as_texts(clocks).tolist(), strict=True)
    # An empty time of day is marked, so that it cannot pass for midnight.
    joined = [f"{days[day]} {clock.strip() or '(no time of day)'}" for day, clock in pairs]
    return text_cells(joined, dates.index)
