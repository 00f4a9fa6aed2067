"""What the digits of numeric times give away: that they were rounded, or are a time of day."""

from __future__ import annotations

import re

import numpy as np

from qcore._durations import SECOND
from qcore._types import Floats

_SCIENTIFIC = re.compile(r"\s*\d[.,]?(\d*)[eE]\+?(\d\d?)\s*")
_ODD_GRID = 1000  # seconds; no clock ticks in these, so such a grid comes from rounding
_BY_CHANCE = 0.01  # how likely it may be that plain seconds pass for a time of day; chosen


def rounded_to(cells: list[str], values: Floats, unit: int) -> int | None:
    """Return the seconds to which times since 1970 were rounded, as in 1.73615E+12, if any."""
    places = [int(match[2]) - len(match[1]) for match in map(_SCIENTIFIC.fullmatch, cells) if match]
    seconds = values * (unit / SECOND)
    repeats = len(set(cells)) < len(cells)
    if 2 * len(places) > len(cells) and (grain := 10 ** min(places) * unit // SECOND) > 1:
        # A program that drops trailing zeros writes whole minutes in few digits too.
        return int(grain) if repeats or (seconds % 60).any() else None
    whole = np.rint(seconds).astype(np.int64)
    if repeats and not (whole % _ODD_GRID).any() and (whole % 3600).any():
        return 10 * _ODD_GRID if not (whole % (10 * _ODD_GRID)).any() else _ODD_GRID
    return None


def packed_unit(cells: list[str], values: Floats) -> str | None:
    """Return "hhmmss" or "hhmm" if the numbers read as such, and seconds would differ from that."""
    whole = np.unique(np.floor(values))
    if len(whole) < 2 or whole[0] < 0 or whole[-1] > 240_000 or (whole % 100 >= 60).any():
        return None
    if whole[0] // 100 == whole[-1] // 100 and whole[0] >= 10_000:
        return None  # within one minute, they are as far apart either way
    widths = {len(cell.strip().split(".")[0]) for cell in cells}
    padded = len(widths) == 1 and any(cell.strip().startswith("0") for cell in cells)
    # Each other ending had 6 chances in 10 to stay below 60.
    unlikely = whole[-1] >= 100 and 0.6 ** len(set(whole % 100)) < _BY_CHANCE
    if whole[-1] <= 2400 and not (padded and widths == {6}):
        quarters = whole[0] >= 100 and not (whole % 100 % 15).any() and (whole % 100).any()
        return "hhmm" if (padded and widths == {4}) or unlikely or quarters else None
    if (whole // 100 % 100 >= 60).any():
        return None
    minutes = not (whole % 100).any() and 0.6 ** len(set(whole // 100 % 100)) < _BY_CHANCE**3
    return "hhmmss" if padded or unlikely or minutes or whole[0] >= 10_000 else None
