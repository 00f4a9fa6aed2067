"""From a table to a trace: events, counts, a running counter or bare numbers."""

from __future__ import annotations

import tempfile
from datetime import datetime

import numpy as np

from qcore._types import Floats, Ints
from qcore.traces import _names, _slots
from qcore.traces._columns import choose_columns
from qcore.traces._durations import SECOND, spell
from qcore.traces._faults import UnreadableError, listing, option, quote
from qcore.traces._options import Options
from qcore.traces._scan import Scan
from qcore.traces._spacing import Extent, Spacing, find_extent, looks_cumulative, near_grid
from qcore.traces._spool import IN_MEMORY, Spool
from qcore.traces._table import Table
from qcore.traces._trace import MAX_SLOTS, Reading, Trace

_GLANCE = 200_000  # rows that are sorted to rule out counts, before all of them are


class Interpreter:
    """Reads one table. Afterwards `warnings` holds what the caller should be told."""

    def __init__(self, name: str, table: Table, options: Options) -> None:
        if not table.sample or not table.sample[0]:
            raise UnreadableError(
                f"the file has a header ({listing(table.names)}) but no rows"
                if table.names
                else "the records are empty"
            )
        self._name = name
        self._table = table
        self._options = options
        self._columns = choose_columns(table, options)
        self._scan = Scan(table, self._columns, options)
        self._amounts = [table.names[at] for at in self._columns.amounts]
        self.warnings = list(table.warnings)
        if table.separator and (odd := list(filter(_names.holds_a_time, table.names))):
            self.warnings.append(
                f"the column name {quote(odd[0])} holds a time: a row may have run into the header"
            )

    def trace(self) -> Trace:
        """Read the table to its end."""
        if self._options.cumulative or self._options.kind == "counts" or not self._columns.time:
            self._require_one_amount()
        with np.errstate(over="ignore", invalid="ignore"):  # `_finish` refuses an overflow
            if not self._columns.time:
                return self._bare_numbers()
            with tempfile.SpooledTemporaryFile(IN_MEMORY) as file:
                return self._timed_rows(Spool(file))

    def _require_one_amount(self) -> None:
        if len(self._amounts) > 1:
            events = f", or if each row is one request pass {option('kind', 'events')}"
            settled = self._options.kind or self._options.cumulative
            raise UnreadableError(
                f"several columns could be the count: {listing(self._amounts)}; choose one with "
                f"{option('value')}{'' if settled else events}"
            )
        if not self._amounts:
            raise UnreadableError(
                f"none of the columns {listing(self._table.names)} seems to hold counts; "
                f"name one with {option('value')}"
            )

    def _bare_numbers(self) -> Trace:
        parts, rows = [], 0
        for part in self._scan.bare_numbers():
            parts.append(part)
            if (rows := rows + len(part)) > MAX_SLOTS:
                raise UnreadableError(f"there are more than {MAX_SLOTS:,} slots, the limit")
        if not rows:
            raise UnreadableError("the file has no rows of data")
        values = self._without_total(np.concatenate(parts))
        self._suspect_counter(values, f", or {option('kind', 'events')} if they are times")
        slots = _slots.from_numbers(values, self._options)
        return self._finish(slots, "numbers", len(values), None, None)

    def _without_total(self, values: Floats) -> Floats:
        """Leave out a last number that is the sum of the rest and set off from them."""
        if self._options.cumulative or self._table.form in ("Series", "DataFrame"):
            return values
        rest, last = values[:-1], values[-1]
        terms = np.count_nonzero(rest)
        if terms < 2 or not np.isclose(rest.sum(), last, rtol=1e-9, atol=0):
            return values
        first, second, line = self._scan.last_lines
        total = f"the last number, {last:.15g} on line {line}, is the sum of the others"
        if line - second > second - first:
            self.warnings.append(f"{total} and stands apart, so it was left out as a totals row")
            return rest
        if terms > 2 and self._options.kind is None:
            self.warnings.append(
                f"{total}; remove it if it is a totals row, or else pass {option('kind', 'counts')}"
            )
        return values

    def _timed_rows(self, spool: Spool) -> Trace:
        options, clock = self._options, self._scan.clock()
        self._scan.timed_rows(clock, spool)
        if not spool.rows:
            raise UnreadableError("the file has no rows of data")
        self.warnings += clock.warnings
        extent = find_extent(spool, clock, self.warnings)
        kind = "counts" if options.cumulative else options.kind or self._kind(spool, extent)
        if kind == "events":
            sized = options.value is not None
            if sized:
                self._suspect_counter(spool.in_order(_GLANCE).values)
            slots = _slots.from_events(spool, extent, options.slot, sized=sized)
        else:
            self._require_one_amount()
            if self._scan.fault:
                raise self._scan.fault
            rows = spool.in_order()
            self._suspect_counter(rows.values)
            if options.cumulative:
                slots = _slots.from_counter(rows, extent, options.slot)
            else:
                slots = _slots.from_counts(rows, extent, options)
        return self._finish(slots, kind, spool.rows, str(clock), clock.moment(extent.first))

    def _kind(self, spool: Spool, extent: Extent) -> str:
        """Distinct times on a grid beside numbers are counts. Speak up in the cases between."""
        no_count = not self._options.value and all(map(_names.is_duration, self._amounts))
        if self._table.events or no_count:
            return "events"
        named = [name for name in self._amounts if _names.is_count(name)]
        times = spool.in_order(_GLANCE).times
        spacing = Spacing.of(times)
        if spacing.on_grid and not spacing.repeats and spool.rows > _GLANCE:
            filled = 2 * spool.rows * spacing.shortest >= extent.last - extent.first
            if named or filled or spacing.dense:
                spacing = Spacing.of(spool.in_order().times)
        if spool.rows == 1 and named:
            return "counts"
        if spool.rows == 2 and not named and spacing.shortest % (SECOND // 10):
            return "events"  # any two times lie on some grid
        choice = f"pass {option('kind', 'counts')} or {option('kind', 'events')}"
        if spacing.on_grid and not spacing.repeats:
            if spacing.dense or named:
                return "counts"
            if spacing.shortest > SECOND:  # any finer grid is just the resolution of the clock
                if self._options.value:
                    return "counts"
                raise UnreadableError(
                    f"the times lie on a grid of {spell(spacing.shortest / SECOND)} with most "
                    f"marks empty, so the rows may be counts or single requests; {choice}"
                )
        self._suspect_counts(times, spacing, named, choice)
        return "events"

    def _suspect_counts(self, times: Ints, spacing: Spacing, named: list[str], choice: str) -> None:
        """Object to reading rows as events when they look like a slightly untidy count file."""
        options = self._options
        if options.value and (options.slot or SECOND) >= spacing.interval:
            return  # the sums are the same either way
        steady = spacing.even and 2 * spacing.repeats <= spacing.steps
        if steady and (named or (spacing.steps >= 10 and spacing.typical > SECOND)):
            doubt = (
                f"the rows come about every {spell(spacing.interval / SECOND)}, like counts, but "
                f"{'some times repeat' if spacing.repeats else 'not exactly'}"
            )
            if named:
                raise UnreadableError(f"{doubt}; {choice}")
            self.warnings.append(f"{doubt}, so each was taken as one request; {choice}")
        elif named and not options.value:
            self.warnings.append(
                f"each row was taken as one request; to add up column {quote(named[0])} instead "
                f"pass {option('value')}, or else {option('kind', 'events')}"
            )
        elif step := near_grid(times, spacing):
            sizes = all(_names.is_size(name) or _names.is_duration(name) for name in self._amounts)
            if sizes and step < SECOND:
                return  # the log of a paced load test
            self.warnings.append(
                f"the times nearly fill a grid of {spell(step / SECOND)}, like counts, but each "
                f"row was taken as one request; {choice}"
            )

    def _suspect_counter(self, values: Floats, other: str = "") -> None:
        if self._options.cumulative is None and looks_cumulative(values):
            self.warnings.append(
                f"the numbers in column {quote(self._amounts[0])} keep rising, like a running "
                f"counter; pass {option('cumulative', True)} to take differences{other}"
            )

    def _finish(
        self,
        slots: _slots.Slots,
        kind: str,
        rows: int,
        times: str | None,
        start: datetime | float | None,
    ) -> Trace:
        if not np.isfinite(slots.values.sum()):
            raise UnreadableError("the amounts are too large to add up")
        self.warnings += slots.warnings + self._scan.footer()
        table = self._table
        reading = Reading(
            source=self._name,
            format=table.form,
            kind=kind,
            rows=rows,
            time=" and ".join(table.names[at] for at in self._columns.time) or None,
            times=times,
            value=self._amounts[0] if kind != "events" or self._options.value else None,
            cumulative=bool(self._options.cumulative),
            missing=slots.missing,
            remarks=(*table.remarks, *slots.remarks),
        )
        return Trace._adopt(slots.values, slots.slot / SECOND, start, reading)
