"""Dates and times of day in text.

pandas does the parsing. Left to guess, it would take ``now`` for a time, swap day and month
without a word and read rows without a zone as UTC. So cells are first grouped by shape (the
text with every digit turned to 0), and each shape is given an explicit format or refused.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qcore._durations import SECOND, UNITS
from qcore._types import Ints
from qcore.traces._cells.numbers import is_number

MISSING = np.iinfo(np.int64).min
EPOCH_SECONDS = (631_152_000, 4_102_444_800)  # 1990 to 2100: chosen, for any log that is recent
NO_ZONE, OFFSET, NO_DATE, NO_YEAR = "no zone", "an offset from UTC", "no date", "no year"
LEAP_YEAR = "2000"  # what dates without a year are read in

ZEROS = str.maketrans("123456789", "0" * 9)
_MONTH = r"(?P<b>(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]{0,6})"
_CLOCK = r"(?P<H>00?)(?::(?P<M>00)(?::(?P<S>00)(?:[.,](?P<f>0{1,9}))?)?)?(?:\s?(?P<p>(?i:[ap]m)))?"
_THEN_CLOCK = rf"(?:(?:T|:|_|,?\s+(?:[@-]\s|at\s)?){_CLOCK})?"
_BEFORE = r"[\s\['\"]*(?:(?i:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},?\s+)?"
_AFTER = (
    r"(?:\s?(?:UTC|GMT)?(?P<offset>[+-]00(?::?00)?)(?:\s[A-Z]{3,5}|\s\(.*\)|\[.*\])?"
    r"|\s?(?P<zone>[Zz]|[A-Z]{3,5}))?[\s\]'\"]*"
)
_PATTERNS = [
    re.compile(f"{_BEFORE}(?P<body>{body}){_AFTER}")
    for body in (
        r"(?P<Y>0000)[-/.](?P<m>00?)[-/.](?P<d>00?)" + _THEN_CLOCK,
        r"(?P<first>00?)[-/.](?P<second>00?)[-/.](?P<Y>0000)" + _THEN_CLOCK,
        r"(?P<first>00?)/(?P<second>00?)/(?P<y>00)" + _THEN_CLOCK,
        r"(?P<first>00)\.(?P<second>00)\.(?P<y>00)" + _THEN_CLOCK,
        rf"(?P<d>00?)[-/ ]?{_MONTH},?[-/ ]?(?:(?P<Y>0000)|(?P<y>00))" + _THEN_CLOCK,
        rf"{_MONTH}\s+(?P<d>00?),?\s(?P<Y>0000)" + _THEN_CLOCK,
        rf"{_MONTH}\s+(?P<d>00?)\s{_CLOCK}\s(?:UTC\s|GMT\s)?(?P<Y>0000)",
        r"(?P<Y>0000)(?P<m>00)(?P<d>00)(?:[T _-]?(?P<H>00)(?:(?P<M>00)(?P<S>00)?)?)?",
        r"(?P<Y>0000)(?P<m>00)(?P<d>00)[T -]" + _CLOCK,
        rf"{_MONTH}\s+(?P<d>00?)\s(?=00:00:00){_CLOCK}",  # syslog
        r"(?P<level>[IWEF])(?P<m>00)(?P<d>00)\s" + _CLOCK,  # glog
        r"(?P<m>00)-(?P<d>00)\s(?=00:00:00)" + _CLOCK,  # logcat
        r"(?=00?:00)" + _CLOCK,
    )
]
_ISO = re.compile(r"0000-00-00(?:[T ]00:00(?::00(?:\.0+)?)?)?")
FURTHEST_EAST = 18 * 60  # minutes; the bound of java.time, which is beyond every zone in use
_LONGEST = 100  # characters; chosen, well above the longest date that the patterns describe
# Whole decades inside the years 1678 to 2261, which nanoseconds in an int64 can tell.
_EARLIEST, _LATEST = np.datetime64("1700-01-01"), np.datetime64("2260-01-01")


@dataclass(frozen=True)
class Style:
    """How to parse the cells of one shape."""

    body: slice
    formats: tuple[str, str]  # with the month first, and with the day first
    offset: slice | None
    zone: str
    has_clock: bool

    @property
    def two_ways(self) -> bool:
        return self.formats[0] != self.formats[1]


def style_of(cell: str) -> Style | None:
    """Return the style of a cell that looks like a date or a time of day."""
    return _style(cell.translate(ZEROS)) if len(cell) < _LONGEST else None


@lru_cache(maxsize=4096)
def _style(shape: str) -> Style | None:
    match = next(filter(None, (pattern.fullmatch(shape) for pattern in _PATTERNS)), None)
    if match is None:
        return None
    found = {name: text for name, text in match.groupdict().items() if text is not None}
    zone = found.get("zone", NO_ZONE)
    if "offset" in found or zone in ("Z", "z", "UTC", "GMT"):
        zone = OFFSET
    if "Y" not in found and "y" not in found:
        zone = NO_YEAR if "d" in found else NO_DATE
    formats = _format(match, found, "m", "d"), _format(match, found, "d", "m")
    offset = slice(*match.span("offset")) if "offset" in found else None
    return Style(slice(*match.span("body")), formats, offset, zone, "H" in found)


def _format(match: re.Match[str], found: dict[str, str], first: str, second: str) -> str:
    """Replace each field of the matched shape by its strptime directive."""
    if _ISO.fullmatch(found["body"]):
        return "ISO8601"
    letters = {
        "first": first,
        "second": second,
        "H": "I" if "p" in found else "H",
        "b": "b" if len(found.get("b", "")) == 3 else "B",
    }
    pattern, position = "", match.start("body")
    for name in sorted(found.keys() - {"body", "offset", "zone", "level"}, key=match.start):
        pattern += f"{match.string[position : match.start(name)]}%{letters.get(name, name)}"
        position = match.end(name)
    return pattern


def by_style(cells: NDArray[Any]) -> Iterator[tuple[Style, NDArray[np.intp]]]:
    """Yield each style among the cells with its positions, in the order of first appearance."""
    shapes = "\0".join(cells.tolist()).translate(ZEROS) + "\0"
    first = cells[0].translate(ZEROS)
    if len(shapes) == (len(first) + 1) * len(cells) and shapes == (first + "\0") * len(cells):
        groups = [np.arange(len(cells))]
    else:
        each = shapes.split("\0")[:-1]
        if len(each) != len(cells):
            each = [cell.replace("\0", "?").translate(ZEROS) for cell in cells]
        codes, _ = pd.factorize(np.array(each, dtype=object))
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for positions in groups:
        if style := style_of(cells[positions[0]]):
            yield style, positions


def parse(cells: NDArray[Any], style: Style, dayfirst: bool) -> Ints:
    """Return nanoseconds since 1970 (or since midnight), with `MISSING` for what is no date."""
    pattern = style.formats[dayfirst]
    if pattern == "ISO8601":
        return _parse(cells, style, pattern)
    codes, distinct = pd.factorize(cells)  # other formats are slow, and logs repeat their times
    return _parse(distinct, style, pattern)[codes]


def _parse(cells: NDArray[Any], style: Style, pattern: str) -> Ints:
    bodies = cells if cells[0][style.body] == cells[0] else _cut(cells, style.body)
    if style.zone == NO_YEAR:
        bodies, pattern = bodies + f" {LEAP_YEAR}", f"{pattern} %Y"
    index = pd.Index(bodies, dtype=object)
    times = since_1970(pd.to_datetime(index, format=pattern, errors="coerce", cache=False).values)
    valid = times != MISSING
    if style.zone == NO_DATE:
        times = times - np.datetime64("1900-01-01", "ns").astype(np.int64)
    elif style.offset:
        codes, offsets = pd.factorize(_cut(cells, style.offset))
        east = np.array([minutes_east(offset) for offset in offsets])[codes]
        valid &= np.abs(east) <= FURTHEST_EAST
        times = times - east * 60 * SECOND
    return np.where(valid, times, MISSING)


def since_1970(moments: NDArray[Any]) -> Ints:
    """Convert datetime64 of any unit, with `MISSING` for what nanoseconds cannot hold."""
    valid = (moments >= _EARLIEST) & (moments < _LATEST)
    if not valid.all():
        moments = np.where(valid, moments, np.datetime64("NaT", "s"))
    return moments.astype("datetime64[ns]", copy=False).view(np.int64)


def out_of_range(cell: str) -> str:
    """Name the limit, if that is why a cell is no time."""
    year = re.search(r"(?<![\d.,+])\d{4}(?!\d)", cell)
    low, high = (int(str(moment)[:4]) for moment in (_EARLIEST, _LATEST))
    if (is_number(cell) and len(cell.strip()) > len("20150517")) or (
        year and style_of(cell) and not low <= int(year[0]) < high
    ):
        return f": the limits are the years {low} and {high - 1}"
    return ""


def _cut(cells: NDArray[Any], part: slice) -> NDArray[Any]:
    return np.array([cell[part] for cell in cells.tolist()], dtype=object)


def minutes_east(offset: str) -> int:
    minutes = 60 * int(offset[1:3]) + int(offset[3:].lstrip(":") or 0)
    return -minutes if offset[0] == "-" else minutes


def epoch_unit(value: float) -> str | None:
    """Return the unit in which `value` is a recent moment counted from 1970."""
    low, high = EPOCH_SECONDS
    units = ("s", "ms", "us", "ns")
    return next((unit for unit in units if low <= value * UNITS[unit] / SECOND < high), None)
