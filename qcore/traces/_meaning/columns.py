"""Which columns hold the times and which the work."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from qcore.traces._cells import dates, digits, naming
from qcore.traces._cells.dates import epoch_unit
from qcore.traces._cells.kinds import EMPTY, NUMBER, TEXT, TIME, column_type
from qcore.traces._cells.numbers import number
from qcore.traces._cells.quantities import LENGTH, is_null, quantity
from qcore.traces._faults import UnreadableError, listing, option, quote
from qcore.traces._formats.table import Table
from qcore.traces._options import Options

_JUDGED = 200  # cells that a column is judged by
_GLANCED = 20  # cells of an unreadable count column in which a digit is looked for
_CLOSE = 0.02  # times since 1970 that differ by this share lie within about a year
_DURATION = ("duration", "request_time")  # these name the duration in any known format
MIDNIGHT = re.compile(r"[ T]00:00:00\s*$")  # how spreadsheets and pandas write a bare date
_PACKED_DATE = re.compile(
    r"\s*(19[7-9]|20[0-6])\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-3])([0-5]\d){0,2})?\s*"
)


class _Rank(IntEnum):
    """A column's claim to be the time, from its cells and its name. The highest wins."""

    NONE = 0
    NAME_ALONE = 1  # its cells are no times, and the error will name one
    UNNAMED_NUMBERS = 2  # lengths of time, or times since 1970
    HINTED_NUMBERS = 3
    NAMED_NUMBERS = 4
    HINTED_EPOCH = 5
    DATES = 6
    NAMED_MOMENTS = 7  # dates, or times since 1970


@dataclass(frozen=True)
class Columns:
    """Positions of the columns that matter."""

    time: tuple[int, ...]  # none for bare numbers; several for a date and a time of day
    dated: bool  # whether the times are dates rather than numbers
    amounts: list[int]  # every column that could hold the work
    units: tuple[str, ...]  # of the columns after a date, if they hold numbers
    remarks: tuple[str, ...]


def settled(options: Options, table: Table) -> Options:
    """The options, with what the format declares wherever the caller was silent."""
    declared = table.declared
    if options.time is None and declared.time:
        options = replace(options, time=declared.time, unit=options.unit or declared.unit)
    if options.kind is None and not options.says_counts:
        options = replace(options, kind=declared.kind)
    value = options.value
    if value and value.lower() in _DURATION and declared.duration and not table.matching(value):
        return replace(options, value=declared.duration)
    if declared.value and options.kind != "events":
        options = replace(options, value=value or declared.value)
        own = table.matching(value or declared.value) == table.matching(declared.value)
        if own and declared.cumulative and options.cumulative is None and not options.rate:
            options = replace(options, cumulative=True)
    return options


def choose_columns(table: Table, options: Options) -> Columns:
    """Follow the options, and where they are silent the names and the first cells."""
    types = [_type(cells[:_JUDGED]) for cells in table.sample]
    for at, name in enumerate(table.names):
        packed = all(_PACKED_DATE.fullmatch(cell) for cell in table.sample[at][:-1] or [""])
        if packed and options.unit is None and not naming.is_count(name):
            types[at] = TIME
    value = None if options.value is None else table.find(options.value, "value")
    remarks = []
    if options.time is None:
        time = _guess_time(table, types, value, options)
        if (start := _start_beside(table, types, time, value)) is not None:
            remarks.append(f"not from {quote(table.names[time[0]])}, since the start is given too")
            time = (start,)
        if len(time) == 1 and types[time[0]] == TIME and _is_day(table.sample[time[0]]):
            time += _parts_of_day(table, types, time[0], value)
    elif len(options.time) == 1 and "," in options.time[0] and options.time[0] not in table.names:
        time = tuple(table.find(name, "time") for name in options.time[0].split(",", 1))
    else:
        time = tuple(table.find(name, "time") for name in options.time)
    if value in time:
        raise UnreadableError(f"column {quote(options.value)} cannot be both time and value")
    amounts = [value] if value is not None else _amounts(table, types, time)
    if not time and not amounts:
        raise UnreadableError(
            f"no column holds times or numbers; the first row is {listing(_first_row(table))}"
            f"{table.unseen}"
        )
    dated = len(time) > 1 or any(types[at] != NUMBER for at in time)
    units = _units_after_date(table, types, time, options)
    return Columns(time, dated, amounts, units, tuple(f"the times are {text}" for text in remarks))


def _type(cells: list[str]) -> str:
    """The type of a column, whatever it has in place of a missing cell."""
    return column_type([cell for cell in cells if not is_null(cell)])


def _start_beside(
    table: Table, types: list[str], time: tuple[int, ...], value: int | None
) -> int | None:
    """A log's own time is mostly when it wrote the line. Find a column for the request's start."""
    if len(time) != 1 or naming.is_start(table.names[time[0]]):
        return None
    starts = [at for at, name in enumerate(table.names) if naming.is_start(name) and at != value]
    if len(starts) != 1 or _rank(table, starts[0], types[starts[0]]) < _Rank.HINTED_EPOCH:
        return None
    cells = table.sample[starts[0]]
    whole = types[starts[0]] == NUMBER or not (_is_day(cells) or _is_time_of_day(cells))
    # The start of a process or of a session would repeat far more than the time does.
    varies = 2 * len(set(cells)) >= len(set(table.sample[time[0]])) and all(cells)
    return starts[0] if whole and varies else None


def _parts_of_day(table: Table, types: list[str], day: int, value: int | None) -> tuple[int, ...]:
    """Find the columns of hours, minutes and seconds that go with a column of bare dates."""
    others = [at for at, kind in enumerate(types) if kind in (NUMBER, TEXT) and at != value]
    repeated = len(set(table.sample[day])) < len(table.sample[day])
    parts = {naming.part_of_day(table.names[at]): at for at in reversed(others)}
    if "h" in parts or (
        "min" in parts and repeated and naming.words(table.names[parts["min"]]) != ["min"]
    ):
        units = ("h", "min", "s") if "min" in parts else ("h",)
        return tuple(parts[unit] for unit in units if unit in parts)
    for name in (table.names[at] for at in others if repeated and types[at] == NUMBER):
        unit = naming.unit_in(name)
        timelike = naming.is_time(name) and unit in (None, "h", "min")
        if timelike or naming.is_step(name) or (unit == "h" and naming.time_claim(name)):
            date, at = table.names[day], table.names.index(name)
            packed = digits.packed_unit(table.sample[at], np.array(_sampled(table, at)))
            raise UnreadableError(
                f"the dates repeat, and column {quote(name)} may hold the time of day; pass "
                f"{option('time', f'{date},{name}')} with its {option('unit', packed)}, or "
                f"{option('time', date)} for whole days"
            )
    return ()


def _units_after_date(
    table: Table, types: list[str], time: tuple[int, ...], options: Options
) -> tuple[str, ...]:
    if len(time) < 2 or types[time[1]] != NUMBER:
        return ()
    units = [naming.part_of_day(table.names[at]) for at in time[1:]]
    if len(time) == 2:
        units = [options.unit or units[0] or naming.unit_in(table.names[time[1]])]
    return tuple(filter(None, units))


def _first_row(table: Table) -> list[str]:
    return [cells[0] for cells in table.sample]


def _sampled(table: Table, at: int) -> list[float]:
    values = (number(cell, "," if "," in cell else ".") for cell in table.sample[at][:_JUDGED])
    return [value for value in values if np.isfinite(value)]


def _is_index(table: Table, at: int) -> bool:
    """Recognise the row numbers that pandas, R and people put in front of a table."""
    if at > 0 or len(table.names) == 1 or not naming.is_unnamed(table.names[at]):
        return False
    values = _sampled(table, at)
    if table.named and not table.names[at].isdigit():
        return all(value.is_integer() for value in values)
    return len(table.names) > 2 and values[:1] in ([0], [1]) and bool(np.all(np.diff(values) == 1))


def _amounts(table: Table, types: list[str], time: Sequence[int]) -> list[int]:
    def could_be(at: int) -> bool:
        name = table.names[at]
        if at in time or types[at] == TIME or naming.is_label(name) or _is_index(table, at):
            return False
        if naming.is_time(name) or naming.is_step(name):
            return False
        if table.declared.amounts is not None:
            return name in table.declared.amounts
        if types[at] == TEXT and _has_units(table.sample[at][:_GLANCED]):
            return True
        # A column called "requests" whose cells are unreadable deserves an error about them.
        digits = any(cell.strip()[:1].isdigit() for cell in table.sample[at][:_GLANCED])
        return types[at] == NUMBER or (naming.is_count(name) and (digits or types[at] == EMPTY))

    return list(filter(could_be, range(len(types))))


def _has_units(cells: list[str]) -> bool:
    """Tell whether most cells are counts or rates as a dashboard prints them."""
    parts = [quantity(cell) for cell in cells if not is_null(cell)]
    return 2 * sum(part is not None and part.measure != LENGTH for part in parts) > len(parts)


def _guess_time(
    table: Table, types: list[str], value: int | None, options: Options
) -> tuple[int, ...]:
    free = [at for at in range(len(types)) if at != value]
    if len(types) == 1 and options.says_counts:
        return ()
    ranks = {at: _rank(table, at, types[at]) for at in free}
    best = max(ranks.values(), default=_Rank.NONE)
    if best == _Rank.NONE:
        return _unnamed_time(table, types, free, options)
    clocks = [at for at in free if types[at] == TIME and _is_time_of_day(table.sample[at])]
    days = [at for at in free if types[at] == TIME and _is_day(table.sample[at])]
    leaders = [at for at in free if ranks[at] == best]
    if len(days) == 1 and clocks and set(leaders) <= {*days, *clocks}:
        leaders = [at for at in clocks if naming.is_time(table.names[at])] or clocks
        leaders = [at for at in leaders if naming.is_start(table.names[at])] or leaders
        if len(leaders) == 1:
            return days[0], leaders[0]
    elif len(leaders) > 1:
        leaders = [at for at in leaders if at not in clocks + days] or leaders
        leaders = [at for at in leaders if naming.is_start(table.names[at])] or leaders
    if len(leaders) > 1:
        raise UnreadableError(
            f"several columns could be the time: {listing(table.names[at] for at in leaders)}; "
            f"choose one with {option('time')}"
        )
    return (leaders[0],)


def _rank(table: Table, at: int, kind: str) -> _Rank:
    name = table.names[at]
    claim = naming.time_claim(name)
    if kind == TIME:
        return _Rank.NAMED_MOMENTS if naming.is_time(name) else _Rank.DATES
    if kind != NUMBER:
        return _Rank.NAME_ALONE if naming.is_time(name) else _Rank.NONE
    by_name = _Rank(_Rank.UNNAMED_NUMBERS + claim)
    if at in table.in_seconds:
        return by_name
    values = _sampled(table, at)
    middle = sorted(values)[len(values) // 2] if values else 0.0
    if epoch_unit(middle) and not (naming.is_count(name) or naming.is_label(name)):
        close = 2 * sum(abs(value - middle) < _CLOSE * middle for value in values) > len(values)
        leads = at == 0 and len(table.names) > 1
        if claim:
            return _Rank.NAMED_MOMENTS if naming.is_time(name) else _Rank.HINTED_EPOCH
        if close and (naming.is_unnamed(name) or "time" in name.lower() or leads):
            return _Rank.UNNAMED_NUMBERS
    return by_name if claim else _Rank.NONE


def _unnamed_time(
    table: Table, types: list[str], free: list[int], options: Options
) -> tuple[int, ...]:
    """Decide between relative times and bare numbers where no column claims to be the time."""
    filled = [at for at in free if types[at] != EMPTY and not _is_index(table, at)]
    numeric = [at for at in filled if types[at] == NUMBER and not naming.is_label(table.names[at])]
    asked = options.kind == "events" or options.unit is not None
    alone = len(filled) == 1 and options.value is None
    worded = any(types[at] == TEXT for at in filled)
    if numeric and naming.is_unnamed(table.names[numeric[0]]) and not alone:
        steps = np.diff(_sampled(table, numeric[0]))
        # Among words, a number that never changes is a process or a day rather than the time.
        constant = worded and steps.size > 1 and not steps.any()
        asked = asked or (bool(np.all(steps >= 0)) and not constant)
    if asked and numeric and (len(numeric) == 1 or naming.is_unnamed(table.names[numeric[0]])):
        return (numeric[0],)
    if asked or (options.value is None and numeric and (worded or len(numeric) > 1)):
        raise UnreadableError(
            f"none of the columns {listing(table.names)} seems to hold times (the first row is "
            f"{listing(_first_row(table))}); name one with {option('time')}, or name a column "
            f"of work per slot with {option('value')}{table.unseen}"
        )
    return ()


def _styles(cells: list[str]) -> list[dates.Style]:
    return list(filter(None, (dates.style_of(MIDNIGHT.sub("", cell)) for cell in cells[:_JUDGED])))


def _is_day(cells: list[str]) -> bool:
    return not any(style.has_clock for style in _styles(cells))


def _is_time_of_day(cells: list[str]) -> bool:
    return all(style.zone == dates.NO_DATE for style in _styles(cells))
