"""The fast path for ISO times, which NumPy parses from a block's bytes with no strings made."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from qcore._types import Ints
from qcore.traces._dates import FURTHEST_EAST, OFFSET, ZEROS, Style, minutes_east, style_of
from qcore.traces._durations import SECOND

_MOST_SHAPES = 12  # they differ where trailing zeros are left out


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
    def part(start: int, stop: int) -> NDArray[np.bytes_]:
        return rows[:, start:stop].view(f"S{stop - start}")[:, 0]

    centuries = part(style.body.start, style.body.start + 2).view(">u2")
    if centuries.min() < int.from_bytes(b"19") or centuries.max() > int.from_bytes(b"21"):
        raise ValueError("nanoseconds would wrap round")
    times: Ints = part(style.body.start, style.body.stop).astype("datetime64[ns]").view(np.int64)
    if style.offset:
        offsets = part(style.offset.start, style.offset.stop)
        changes = np.append(0, np.flatnonzero(offsets[1:] != offsets[:-1]) + 1)
        distinct, which = np.unique(offsets[changes], return_inverse=True)
        east = np.array([minutes_east(offset.decode()) for offset in distinct])
        if np.abs(east).max() > FURTHEST_EAST:
            raise ValueError("no such offset")
        times -= np.repeat(east[which] * 60 * SECOND, np.diff(changes, append=len(times)))
    return times
