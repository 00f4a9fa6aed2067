"""The fast path for ISO times, read from a block's bytes without making a string of each."""

from __future__ import annotations

import re
from collections.abc import Callable
from datetime import date

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from qcore._durations import DAY, UNITS
from qcore._types import Ints
from qcore.traces._cells.dates import FURTHEST_EAST, OFFSET, ZEROS, Style, minutes_east, style_of

_MOST_SHAPES = 12  # without trailing zeros there are ten, for 0 to 9 decimals; two to spare


def parse_iso(data: bytes, starts: Ints, separator: str) -> pd.DatetimeIndex | None:
    """Parse the cells that begin at `starts`, each up to a separator or the end of its line.

    Return None at the least irregularity, which the general path will deal with or name.
    """
    codes = np.frombuffer(data, np.uint8)
    ended_cell = re.compile(rb"[ -~]{0,60}?[\n%b]" % re.escape(separator.encode()))
    times, zones, left = np.empty(len(starts), np.int64), set(), np.arange(len(starts))
    for _ in range(_MOST_SHAPES):
        first = ended_cell.match(data, starts[left[0]])
        cell = first[0].decode() if first else ""
        style = style_of(cell[:-1])
        if style is None or not style.is_plain:
            return None
        # The last line may be shorter than this cell; its window is moved back, and ruled out.
        rows = sliding_window_view(codes, len(cell))[
            np.minimum(starts[left], len(data) - len(cell))
        ]
        shape = np.frombuffer(cell.translate(ZEROS).encode(), np.uint8)
        unlike = rows - shape > np.where(shape == ord("0"), 9, 0).astype(np.uint8)
        unlike[starts[left] > len(data) - len(cell)] = True
        alike = ~unlike.any(axis=1) if unlike.any() else slice(None)
        try:
            times[left[alike]] = _convert(rows[alike], style)
        except ValueError:
            return None
        zones.add(style.zone)
        if len(zones) > 1:
            return None
        if not (left := np.delete(left, alike)).size:
            index = pd.DatetimeIndex(times.view("datetime64[ns]"))
            return index.tz_localize("UTC") if style.zone == OFFSET else index
    return None


def _convert(rows: NDArray[np.uint8], style: Style) -> Ints:
    """Add up date, time of day and offset, in rows whose digits are known to be digits.

    NumPy could cast the bytes to datetime64, but crashes on a bad date in a long array.
    """
    start, stop = style.body.start, style.body.stop
    times = _by_runs(rows[:, start : start + 10], _midnight)
    for at, bound, unit in ((11, 24, "h"), (14, 60, "min"), (17, 60, "s")):
        if start + at < stop:
            field = _digits(rows[:, start + at : start + at + 2])
            if field.max() >= bound:
                raise ValueError("no such time of day")
            times += field * np.int64(UNITS[unit])
    if (decimals := stop - start - 20) > 0:
        times += _digits(rows[:, start + 20 : stop]) * np.int64(10 ** (9 - decimals))
    if style.offset:
        times -= _by_runs(rows[:, style.offset], _offset)
    return times


def _digits(rows: NDArray[np.uint8]) -> Ints:
    number = np.zeros(len(rows), np.int64)
    for column in rows.T:
        number *= 10
        number += column - np.uint8(ord("0"))
    return number


def _by_runs(rows: NDArray[np.uint8], convert: Callable[[str], int]) -> Ints:
    """Convert text that seldom changes from row to row, once for each distinct value."""
    texts = rows.view(f"S{rows.shape[1]}")[:, 0]
    changes = np.append(0, np.flatnonzero(texts[1:] != texts[:-1]) + 1)
    distinct, which = np.unique(texts[changes], return_inverse=True)
    values = np.array([convert(text.decode()) for text in distinct], np.int64)
    return np.repeat(values[which], np.diff(changes, append=len(rows)))


def _midnight(text: str) -> int:
    if not "1900" <= text < "2200":
        raise ValueError("too far for this path")
    return (date.fromisoformat(text) - date(1970, 1, 1)).days * DAY


def _offset(text: str) -> int:
    if abs(minutes := minutes_east(text)) > FURTHEST_EAST:
        raise ValueError("no such offset")
    return minutes * UNITS["min"]
