"""A column of times, read into whole nanoseconds."""

from __future__ import annotations

import re
from datetime import datetime
from typing import Protocol

import numpy as np
import pandas as pd

from qcore._durations import DAY, SECOND, UNIT_NAMES, UNITS, spell
from qcore._types import Floats, Ints
from qcore.traces._cells import dates, digits, naming
from qcore.traces._cells.arrays import Cells, as_texts
from qcore.traces._cells.dates import EPOCH_SECONDS, MISSING, epoch_unit
from qcore.traces._cells.numbers import Numbers
from qcore.traces._cells.rounding import whole_nanoseconds
from qcore.traces._faults import UnreadableError, option, quote
from qcore.traces._options import PACKED_UNITS

_PRESENT_SECONDS = (1_420_070_400, 2_208_988_800)  # 2015 to 2040
_SERIAL_DAYS = (32_874, 55_153)  # 1990 to 2050, as spreadsheets count days
_SERIAL_1970 = 25_569  # days from 30 December 1899, where spreadsheets start
_LONG_INTEGER = re.compile(r" *[0-9]{16,19} *")  # a float holds 15 digits, an int64 19
_LEAP_DAY = 59  # days from 1 January to 29 February
_REACH = 9e18  # nanoseconds either side of zero that an int64 holds


class Clock(Protocol):
    """Reads the cells of a time column, chunk after chunk."""

    warnings: list[str]

    @property
    def kinds(self) -> str:
        """The dtype kinds that a parser may turn the column into."""

    def read(self, cells: Cells) -> list[Ints]:
        """Return one reading, or two while it is open whether the day comes first.

        A cell that is not a time is `MISSING`.
        """

    def true_reading(self) -> int:
        """After the last chunk, say which of two readings holds."""

    def moment(self, time: int) -> datetime | float:
        """Turn a reading back into a date, or into seconds if the column has no dates."""

    def __str__(self) -> str:
        """Say how the times were understood."""


class DateClock:
    """Dates, as text or as pandas holds them."""

    def __init__(self, dayfirst: bool | None, *, alone: bool) -> None:
        self.kinds = "M" if alone else ""
        self.warnings: list[str] = []
        self._dayfirst = dayfirst
        self._two_ways = False
        self._doubt: tuple[int, str] | None = None
        self._zone: str | None = None
        self._last = 0

    def read(self, cells: Cells) -> list[Ints]:
        if cells.dtype.kind == "M":
            moments = pd.DatetimeIndex(cells.array, copy=False)
            self._check_zone(dates.OFFSET if moments.tz else dates.NO_ZONE, cells, 0)
            return [dates.since_1970((moments.tz_convert(None) if moments.tz else moments).values)]
        cells = as_texts(cells)
        texts = cells.to_numpy()
        orders = [False, True] if self._dayfirst is None else [self._dayfirst]
        readings = [np.full(len(texts), MISSING) for _ in orders]
        for style, at in dates.by_style(texts):
            self._check_zone(style.zone, cells, at[0])
            self._two_ways |= style.two_ways
            times = None
            for dayfirst, reading in zip(orders, readings, strict=True):
                if times is None or style.two_ways:
                    times = dates.parse(texts[at], style, dayfirst)
                reading[at] = times
        if self._zone == dates.NO_DATE:
            self._check_midnight(readings[0], cells)
        return self._narrow(readings, cells) if len(readings) == 2 else readings

    def _check_zone(self, zone: str, cells: Cells, at: int) -> None:
        self._zone = self._zone or zone
        if zone != self._zone:
            raise UnreadableError(
                f"the time {quote(cells.iloc[at])} has {zone} but earlier ones have "
                f"{self._zone}, so the time between them is unknown",
                cells.index[at],
            )

    def _check_midnight(self, times: Ints, cells: Cells) -> None:
        at = np.flatnonzero(times != MISSING)
        backwards = np.diff(times[at], prepend=self._last) < -DAY // 2
        if backwards.any():
            first = at[np.argmax(backwards)]
            raise UnreadableError(
                f"the time {quote(cells.iloc[first])} seems to pass midnight, and has no date",
                cells.index[first],
            )
        self._last = times[at[-1]] if at.size else self._last

    def _narrow(self, readings: list[Ints], cells: Cells) -> list[Ints]:
        """Keep both readings only while they differ and no cell rules one out."""
        month_first, day_first = readings
        telling = (month_first == MISSING) != (day_first == MISSING)
        if telling.any():
            self._dayfirst = bool(month_first[np.argmax(telling)] == MISSING)
            return [readings[self._dayfirst]]
        differ = month_first != day_first
        if not differ.any():
            return [month_first]
        at = int(np.argmax(differ))
        self._doubt = self._doubt or (cells.index[at], cells.iloc[at])
        return readings

    def true_reading(self) -> int:
        if self._dayfirst is None and self._doubt:
            line, cell = self._doubt
            raise UnreadableError(
                f"no row settles whether {quote(cell)} has the day or the month first; "
                f"pass {option('dayfirst', True)} or {option('dayfirst', False)}",
                line,
            )
        return int(bool(self._dayfirst))

    def moment(self, time: int) -> datetime | float:
        if self._zone == dates.NO_DATE:
            return time / SECOND
        return pd.Timestamp(time, tz="UTC" if self._zone == dates.OFFSET else None)

    def __str__(self) -> str:
        if self._zone == dates.NO_DATE:
            return "times of day"
        order = f", {'day' if self._dayfirst else 'month'} first" if self._two_ways else ""
        return f"dates {'with' if self._zone == dates.OFFSET else 'without'} a zone{order}"


class YearlessClock(DateClock):
    """Dates without a year, as syslog writes them. Each lies within half a year of the one before.

    Its two readings are without a 29 February and with one, and a row on that day settles it.
    """

    def __init__(self) -> None:
        super().__init__(False, alone=False)
        self._before: tuple[int, int] | None = None  # the last time in its year, and that year
        self._leap = False

    def read(self, cells: Cells) -> list[Ints]:
        (times,) = super().read(cells)
        valid = times != MISSING
        elapsed = times[valid] - np.datetime64(dates.LEAP_YEAR, "ns").astype(np.int64)
        if not elapsed.size:
            return [times, times]
        before, year = self._before or (elapsed[0], 0)
        years = year - np.cumsum(np.rint(np.diff(elapsed, prepend=before) / (366 * DAY)))
        self._before = int(elapsed[-1]), int(years[-1])
        self._leap |= bool((elapsed // DAY == _LEAP_DAY).any())
        common, leap = times.copy(), times
        common[valid] = elapsed - DAY * (elapsed >= (_LEAP_DAY + 1) * DAY)
        common[valid] += years.astype(np.int64) * 365 * DAY
        leap[valid] = elapsed + years.astype(np.int64) * 366 * DAY
        return [common, leap]

    def true_reading(self) -> int:
        return int(self._leap)

    def moment(self, time: int) -> datetime | float:
        return time / SECOND

    def __str__(self) -> str:
        return "dates without a year, counted from 1 January"


def date_clock(sample: list[str], dayfirst: bool | None, *, alone: bool) -> DateClock:
    """Choose the reader for dates, which stand `alone` or have their time of day beside them."""
    style = dates.style_of(sample[0])
    yearless = style is not None and style.zone == dates.NO_YEAR
    return YearlessClock() if yearless else DateClock(dayfirst, alone=alone)


def time_of_day(parts: list[Floats], units: tuple[str, ...]) -> Ints:
    """Add up columns of hours, minutes and seconds, or read one whose digits are all of those."""
    if units[0] in PACKED_UNITS:
        packed = parts[0] * (100 if units[0] == "hhmm" else 1)
        parts, units = [packed // 10_000, packed // 100 % 100, packed % 100], ("h", "min", "s")
    elapsed, valid, longer = np.zeros(len(parts[0])), np.ones(len(parts[0]), bool), DAY
    for part, unit in zip(parts, units, strict=True):
        length = part * UNITS[unit]
        valid &= (length >= 0) & (length <= longer)  # hours may run from 1 to 24
        elapsed, longer = elapsed + length, UNITS[unit]
    return np.where(valid, np.rint(np.where(valid, elapsed, 0)).astype(np.int64), MISSING)


class PackedClock(DateClock):
    """Times of day as one number, such as 93005 for 09:30:05."""

    def __init__(self, numbers: Numbers, unit: str) -> None:
        super().__init__(False, alone=False)
        self._zone = dates.NO_DATE
        self._numbers = numbers
        self._unit = unit

    def read(self, cells: Cells) -> list[Ints]:
        times = time_of_day([self._numbers.read(cells)], (self._unit,))
        self._check_midnight(times, cells)
        return [times]


class NumberClock:
    """Numbers of some unit, since 1970 or since an unknown start."""

    def __init__(
        self, numbers: Numbers, unit: int, *, epoch: bool = False, assumed: bool = False
    ) -> None:
        self.warnings: list[str] = []
        self._assumed = assumed
        self._numbers = numbers
        self._unit = unit
        self._epoch = epoch
        self._serial = epoch and unit == DAY

    @property
    def kinds(self) -> str:
        return self._numbers.kinds

    def read(self, cells: Cells) -> list[Ints]:
        if cells.dtype == object and any(map(_LONG_INTEGER.fullmatch, cells.tolist())):
            return [self._read_long(cells)]
        values = self._numbers.read(cells)
        valid = np.abs(values) < _REACH / self._unit
        if cells.dtype.kind in "iu":
            times = np.where(valid, cells.to_numpy(), 0).astype(np.int64) * self._unit
        else:
            times = self._round(np.where(valid, values, 0))
        return [np.where(valid, times - self._serial * _SERIAL_1970 * DAY, MISSING)]

    def _read_long(self, cells: Cells) -> Ints:
        """Read text in which some integers have more digits than a float holds."""
        long = cells.str.fullmatch(_LONG_INTEGER.pattern).to_numpy(dtype=bool)
        times = np.empty(len(cells), dtype=np.int64)
        times[long] = self.read(cells[long].map(int).astype(np.uint64))[0]
        if not long.all():
            times[~long] = self.read(cells[~long])[0]
        return times

    def _round(self, values: Floats) -> Ints:
        times = whole_nanoseconds(values, self._unit)
        grain = UNITS["ms"]  # spreadsheets keep no finer time
        return (times + grain // 2) // grain * grain if self._serial else times

    def true_reading(self) -> int:
        return 0

    def moment(self, time: int) -> datetime | float:
        if not self._epoch:
            return time / SECOND
        return pd.Timestamp(time, tz=None if self._serial else "UTC")

    def __str__(self) -> str:
        if self._serial:
            return "spreadsheet dates"
        names = {size: UNIT_NAMES[unit] for unit, size in UNITS.items()}
        unit = names.get(self._unit) or f"steps of {spell(self._unit / SECOND)}"
        if self._assumed:
            return f"{unit}, assumed for want of {option('unit')}"
        return f"{unit} since 1970" if self._epoch else unit


def number_clock(
    name: str, sample: Cells, numbers: Numbers, unit: str | None, slot: int | None
) -> Clock:
    """Choose the unit of numeric times from the option, the column's name and their size."""
    if (unit or name.lower()) in PACKED_UNITS:
        return PackedClock(numbers, unit or name.lower())
    values = numbers.read(sample)
    values = np.sort(values[np.isfinite(values)])
    typical = float(values[len(values) // 2]) if values.size else 0.0
    serial = _SERIAL_DAYS[0] <= typical < _SERIAL_DAYS[1] and values[0] > _SERIAL_1970
    recent, named = epoch_unit(typical), naming.unit_in(name)
    # A longer unit would put the times millennia away: such an "hour" says how they are grouped.
    if not unit and recent and named and UNITS[named] < UNITS[recent]:
        clock = NumberClock(numbers, UNITS[named])
        if _PRESENT_SECONDS[0] <= typical * UNITS[recent] / SECOND < _PRESENT_SECONDS[1]:
            clock.warnings.append(
                f"the times in column {quote(name)} were taken as {UNIT_NAMES[named]}, as its "
                f"name says, but they look like {UNIT_NAMES[recent]} since 1970; "
                f"pass {option('unit', named)} or {option('unit', recent)}"
            )
        return clock
    unit = unit or recent or named
    if unit:
        clock = NumberClock(numbers, UNITS[unit], epoch=unit == recent or (serial and unit == "d"))
        if unit == recent and (grain := digits.rounded_to(sample.tolist(), values, UNITS[unit])):
            clock.warnings.append(
                f"the times in column {quote(name)}, such as {quote(sample.iloc[0])}, seem to have "
                f"been rounded to {grain:,} s by a spreadsheet; export them with all their digits"
            )
        return clock
    if naming.is_step(name):
        return NumberClock(numbers, slot or SECOND)
    if form := digits.packed_unit(sample.tolist(), values):
        clock = NumberClock(numbers, SECOND, assumed=True)
        clock.warnings.append(
            f"the times in column {quote(name)}, such as {quote(sample.iloc[0])}, were taken as "
            f"seconds, but they read as {form.upper()}; pass {option('unit', form)} or "
            f"{option('unit', 's')}"
        )
        return clock
    if serial:
        raise UnreadableError(
            f"times such as {typical:.10g} in column {quote(name)} may be spreadsheet dates or "
            f"seconds; pass {option('unit', 'd')} or {option('unit', 's')}"
        )
    if abs(typical) >= EPOCH_SECONDS[1]:
        raise UnreadableError(
            f"the unit of times such as {typical:.0f} in column {quote(name)} is unclear; "
            f"pass {option('unit')}"
        )
    return NumberClock(numbers, SECOND, assumed=True)
