"""From a table to a trace: events, counts, a running counter or bare numbers."""

from __future__ import annotations

import tempfile
from datetime import datetime

import numpy as np

from qcore._durations import SECOND
from qcore._types import Floats
from qcore.traces._cells import naming
from qcore.traces._faults import UnreadableError, listing, option, quote
from qcore.traces._formats.table import Table
from qcore.traces._meaning.columns import choose_columns
from qcore.traces._meaning.counters import differences, from_counter, looks_cumulative
from qcore.traces._meaning.extent import find_extent
from qcore.traces._meaning.kind import GLANCE, events_or_counts
from qcore.traces._meaning.scan import Scan
from qcore.traces._meaning.slots import Slots, from_counts, from_events, one_a_slot
from qcore.traces._meaning.spool import IN_MEMORY, Spool
from qcore.traces._options import Options
from qcore.traces._reading import MAX_SLOTS, Reading, Slotted

_SUM_TOLERANCE = 1e-9  # relative; far above the rounding of a sum, far below one row's share


def interpret(name: str, table: Table, options: Options) -> tuple[Slotted, list[str]]:
    """Read a table to its end. Also return the warnings for the caller."""
    interpreter = _Interpreter(name, table, options)
    return interpreter.slotted(), interpreter.warnings


class _Interpreter:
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
        if table.separator and (odd := list(filter(naming.holds_a_time, table.names))):
            self.warnings.append(
                f"the column name {quote(odd[0])} holds a time: a row may have run into the header"
            )

    def slotted(self) -> Slotted:
        """Read the table to its end."""
        if self._options.says_counts or not self._columns.time:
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

    def _bare_numbers(self) -> Slotted:
        parts, rows = [], 0
        for part in self._scan.bare_numbers():
            parts.append(part)
            if (rows := rows + len(part)) > MAX_SLOTS:
                raise UnreadableError(f"there are more than {MAX_SLOTS:,} slots, the limit")
        if not rows:
            raise UnreadableError("the file has no rows of data")
        values = self._without_total(np.concatenate(parts))
        self._suspect_counter(values, f", or {option('kind', 'events')} if they are times")
        slot = self._options.slot or SECOND
        slots = differences(values, slot) if self._options.cumulative else Slots(values, slot)
        return self._finish(one_a_slot(slots, self._options), "numbers", len(values), None, None)

    def _without_total(self, values: Floats) -> Floats:
        """Leave out a last number that is the sum of the rest and set off from them."""
        if self._options.cumulative or not self._table.from_file:
            return values
        rest, last = values[:-1], values[-1]
        terms = np.count_nonzero(rest)
        if terms < 2 or not np.isclose(rest.sum(), last, rtol=_SUM_TOLERANCE, atol=0):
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

    def _timed_rows(self, spool: Spool) -> Slotted:
        options, clock = self._options, self._scan.clock()
        self._scan.timed_rows(clock, spool)
        if not spool.rows:
            raise UnreadableError("the file has no rows of data")
        self.warnings += clock.warnings
        extent = find_extent(spool, clock, self.warnings)
        kind = "counts" if options.cumulative else options.kind
        if kind is None and self._table.events:
            kind = "events"
        kind = kind or events_or_counts(spool, extent, self._amounts, options, self.warnings)
        if kind == "events":
            sized = options.value is not None
            if sized:
                self._suspect_counter(spool.in_order(GLANCE).values)
            slots = from_events(spool, extent, options.slot, sized=sized)
        else:
            self._require_one_amount()
            if self._scan.fault:
                raise self._scan.fault
            rows = spool.in_order()
            self._suspect_counter(rows.values)
            if options.cumulative:
                slots = from_counter(rows, extent, options.slot)
            else:
                slots = from_counts(rows, extent, options)
        return self._finish(slots, kind, spool.rows, str(clock), clock.moment(extent.first))

    def _suspect_counter(self, values: Floats, other: str = "") -> None:
        if self._options.cumulative is None and looks_cumulative(values):
            self.warnings.append(
                f"the numbers in column {quote(self._amounts[0])} keep rising, like a running "
                f"counter; pass {option('cumulative', True)} to take differences{other}"
            )

    def _finish(
        self,
        slots: Slots,
        kind: str,
        rows: int,
        times: str | None,
        start: datetime | float | None,
    ) -> Slotted:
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
        return Slotted(slots.values, slots.slot / SECOND, start, reading)
