"""From tables to requests, or to a trace of events, counts, a running counter or bare numbers."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from typing import Literal, TypeAlias

import numpy as np

from qcore._durations import SECOND
from qcore._types import Floats
from qcore.traces._cells import naming
from qcore.traces._faults import UnreadableError, counted, listing, option, quote
from qcore.traces._formats.table import Table
from qcore.traces._ledger import Ledger
from qcore.traces._meaning.clocks import Clock
from qcore.traces._meaning.counters import differences, from_counter, looks_cumulative
from qcore.traces._meaning.extent import Extent, find_extent
from qcore.traces._meaning.kind import GLANCE, Evidence, events_or_counts, require_requests
from qcore.traces._meaning.requests import arrivals
from qcore.traces._meaning.scan import Scan
from qcore.traces._meaning.slots import Slots, from_counts, from_events, one_a_slot
from qcore.traces._meaning.spool import IN_MEMORY, Spool
from qcore.traces._options import Options
from qcore.traces._reading import MAX_SLOTS, Logged, Reading, Slotted

Goal: TypeAlias = Literal["trace", "requests", "either"]
"""What to make. "either" is requests if the rows are events, with their work as in a trace."""

_SUM_TOLERANCE = 1e-9  # relative; far above the rounding of a sum, far below one row's share


def interpret(
    tables: Iterator[Table], options: Options, ledger: Ledger, goal: Goal
) -> Slotted | Logged:
    """Read one table or more, each with rows, to the end. The warnings are left in the ledger."""
    with np.errstate(over="ignore", invalid="ignore"):  # an overflow is refused at the end
        return _Interpreter(tables, options, ledger, goal).result()


class _Interpreter:
    def __init__(
        self, tables: Iterator[Table], options: Options, ledger: Ledger, goal: Goal
    ) -> None:
        self._first = next(tables)
        self._others = tables
        self._ledger = ledger
        self._goal = goal
        self._scan = Scan(self._first, options, ledger, seconds=goal == "requests")
        self._options = self._scan.options
        self._time = [self._first.names[at] for at in self._scan.columns.time]
        self._amounts = [self._first.names[at] for at in self._scan.columns.amounts]
        self._forms: list[str] = []
        self._packings: list[str] = []
        self._remarks = list(self._scan.columns.remarks)

    def result(self) -> Slotted | Logged:
        if self._goal == "requests" and (self._options.says_counts or not self._time):
            raise UnreadableError(
                f"the rows of this {self._first.form} are counts or bare numbers, not single "
                "requests with their times; read_trace reads them"
            )
        if self._options.says_counts or not self._time:
            self._require_one_amount()
        if not self._time:
            return self._bare_numbers()
        clock = self._scan.clock()
        with tempfile.SpooledTemporaryFile(IN_MEMORY) as file:
            try:
                return self._timed_rows(clock, Spool(file))
            except UnreadableError as error:
                if not clock.warnings:
                    raise
                # Times that are misread make all manner of faults further on.
                raise UnreadableError(f"{clock.warnings[0]} (as read, {error.cause})") from error

    def _each_table(self) -> Iterator[None]:
        """Turn the scan to each table. Afterwards, refuse a source that is full of strays."""
        table: Table | None = self._first
        while table:
            yield
            self._forms.append(table.form)
            self._packings += table.packing
            self._remarks += table.remarks
            self._ledger.warnings += table.warnings
            if table.separator and (odd := list(filter(naming.holds_a_time, table.names))):
                self._ledger.warnings.append(
                    f"the column name {quote(odd[0])} holds a time: a row may have run into the "
                    "header"
                )
            if self._scan.duration is not None:
                duration = quote(table.names[self._scan.duration])
                self._remarks.append(
                    f"the times mark the ends of requests, so {duration} was subtracted"
                )
            if table := next(self._others, None):
                self._scan.follow(table)
        self._ledger.current = self._ledger.name
        self._ledger.refuse_many()

    def _require_one_amount(self) -> None:
        if len(self._amounts) > 1:
            events = f", or if each row is one request pass {option('kind', 'events')}"
            raise UnreadableError(
                f"several columns could be the count: {listing(self._amounts)}; choose one with "
                f"{option('value')}{'' if self._options.says_counts else events}"
            )
        if not self._amounts:
            raise UnreadableError(
                f"none of the columns {listing(self._first.names)} seems to hold counts; "
                f"name one with {option('value')}"
            )

    def _bare_numbers(self) -> Slotted:
        parts, rows, options = [], 0, self._options
        for _ in self._each_table():
            for part in self._scan.bare_numbers():
                parts.append(part)
                if (rows := rows + len(part)) > MAX_SLOTS:
                    raise UnreadableError(f"there are more than {MAX_SLOTS:,} slots, the limit")
        if not rows or np.isnan(values := np.concatenate(parts)).all():
            raise UnreadableError(self._ledger.no_rows)
        zeros = options.gaps == "zero" and not options.cumulative
        values = self._without_total(np.nan_to_num(values) if zeros else values[~np.isnan(values)])
        self._suspect_counter(values, f", or {option('kind', 'events')} if they are times")
        slot = options.slot or SECOND
        if options.cumulative:
            slots = differences(values, slot)
        else:
            slots = Slots(values * (slot / self._period) if self._period else values, slot)
        return self._slotted(one_a_slot(slots, options), "numbers", len(values), None, None)

    @property
    def _period(self) -> int | None:
        return self._scan.amounts.period if self._scan.amounts else None

    def _without_total(self, values: Floats) -> Floats:
        """Leave out a last number that is the sum of the rest and set off from them."""
        if self._options.cumulative or not self._first.from_file:
            return values
        rest, last = values[:-1], values[-1]
        terms = np.count_nonzero(rest)
        if terms < 2 or not np.isclose(rest.sum(), last, rtol=_SUM_TOLERANCE, atol=0):
            return values
        first, second, line = self._scan.last_lines
        place, warnings = self._ledger.place(line), self._ledger.warnings
        total = f"the last number, {last:.15g} on {place}, is the sum of the others"
        if line - second > second - first:
            warnings.append(f"{total} and stands apart, so it was left out as a totals row")
            return rest
        if terms > 2 and self._options.kind is None:
            warnings.append(
                f"{total}; remove it if it is a totals row, or else pass {option('kind', 'counts')}"
            )
        return values

    def _timed_rows(self, clock: Clock, spool: Spool) -> Slotted | Logged:
        options, ledger = self._options, self._ledger
        for _ in self._each_table():
            spool.begin_file()
            self._scan.timed_rows(clock, spool, keep_lags=self._goal != "trace")
        spool.reading = clock.true_reading()
        if not spool.rows:
            raise UnreadableError(ledger.no_rows)
        if options.value:
            self._require_numbers(spool)
        ledger.warnings += clock.warnings
        extent = find_extent(spool, clock, ledger)
        kind = self._kind(spool, extent, clock)
        if kind == "events" and options.value:
            self._suspect_counter(spool.in_order(GLANCE).values)
        if kind == "events" and self._goal != "trace":
            return self._logged(spool, clock)
        if kind == "events":
            slots = from_events(spool, extent, options.slot, sized=options.value is not None)
        else:
            slots = self._from_intervals(spool, extent)
        return self._slotted(slots, kind, spool.rows, clock, extent)

    def _require_numbers(self, spool: Spool) -> None:
        if not spool.has_values():
            raise UnreadableError(f"no row has a number in column {quote(self._amounts[0])}")

    def _kind(self, spool: Spool, extent: Extent, clock: Clock) -> str:
        if self._options.says_counts or self._options.kind:
            return "counts" if self._options.says_counts else "events"
        others = len(self._first.names) > len(self._time)
        evidence = Evidence(self._amounts, others, self._period is not None, self._options)
        # Times that are in doubt have their own warning, and their grid says nothing.
        warnings = [] if clock.warnings else self._ledger.warnings
        if self._goal == "requests":
            return require_requests(spool, evidence, warnings)
        return events_or_counts(spool, extent, evidence, warnings)

    def _from_intervals(self, spool: Spool, extent: Extent) -> Slots:
        self._require_one_amount()
        if self._scan.fault:
            raise self._scan.fault
        self._require_numbers(spool)
        rows = spool.in_order()
        if self._options.cumulative and not self._first.differenced:
            return from_counter(rows, extent, self._options.slot)
        self._suspect_counter(rows.values)
        if spool.files_overlap():
            self._ledger.warnings.append(
                "the files overlap in time, and their counts were added up"
            )
        return from_counts(rows, extent, self._options, self._period)

    def _suspect_counter(self, values: Floats, other: str = "") -> None:
        options, amounts = self._options, self._scan.amounts
        if options.cumulative is not None or options.rate or self._goal == "requests":
            return
        if (
            amounts
            and amounts.name not in self._first.declared.lengths
            and looks_cumulative(values)
        ):
            self._ledger.warnings.append(
                f"the numbers in column {quote(amounts.name)} keep rising, like a running "
                f"counter; pass {option('cumulative', True)} to take differences{other}"
            )

    def _logged(self, spool: Spool, clock: Clock) -> Logged:
        sized, zeros = self._options.value is not None, self._options.gaps == "zero"
        times, work, spread = arrivals(spool, sized=sized, nulls_are_zero=zeros)
        if work is not None and not np.isfinite(work.sum()):
            raise UnreadableError("the amounts are too large to add up")
        remarks = [
            "the times are whole seconds, so requests were spread within their second"
        ] * spread
        if (duration := self._first.declared.duration) and not sized and self._goal == "requests":
            remarks.append(f"the durations are in column {quote(duration)}")
        first = int(times[0])
        times -= first
        reading = self._reading("events", len(times), clock, 0, remarks)
        return Logged(times / SECOND, work, clock.moment(first), reading)

    def _slotted(
        self, slots: Slots, kind: str, rows: int, clock: Clock | None, extent: Extent | None
    ) -> Slotted:
        if not np.isfinite(slots.values.sum()):
            raise UnreadableError("the amounts are too large to add up")
        self._ledger.warnings += slots.warnings
        reading = self._reading(kind, rows, clock, slots.missing, slots.remarks)
        start = clock.moment(extent.first) if clock and extent else None
        return Slotted(slots.values, slots.slot / SECOND, start, reading)

    def _reading(
        self, kind: str, rows: int, clock: Clock | None, missing: int, remarks: list[str]
    ) -> Reading:
        used = kind != "events" or self._options.value is not None
        if used and self._scan.amounts:
            self._remarks += self._scan.amounts.report(self._ledger, as_rate=kind != "events")
        files = [counted(len(self._ledger.files), "file")] * (len(self._ledger.files) > 1)
        return Reading(
            source=self._ledger.name,
            format=", ".join(dict.fromkeys(self._forms + self._packings)),
            kind=kind,
            rows=rows,
            time=" and ".join(self._time) or None,
            times=str(clock) if clock else None,
            value=self._amounts[0] if used else None,
            cumulative=bool(self._options.cumulative),
            missing=missing,
            remarks=tuple(dict.fromkeys(files + self._remarks + remarks)),
        )
