"""The poles of a function that can only be called, found along a line by zooming in.

On a grid of spacing h, the fourth differences of a smooth function shrink as h^4, those at a kink
as h, those at a jump stay, and those at a pole grow as 1 / h or faster.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qcore._types import Floats

# All chosen. A zoom keeps 6 of 32 intervals, so over 9 grids a pole's differences grow
# (32 / 6)^8 = 6e5 times, while one zoom shrinks a smooth function's 800 times.
_INTERVALS, _ORDER, _ZOOMS = 32, 4, 9
_MOST_ZOOMS = 60  # at the end of the line, which a search may have driven right up to a pole
_GROWN, _FADED = 1e3, 1e-2
_CANDIDATES = 4  # the roughest places on the first grid
_SAME = 1e-7  # of the line: a few intervals of the last grid
_ROUNDING = 1e-12  # of the values
# A grid is shortened by this share of an interval, so that no point lands on a round number,
# where a pole is most likely and would raise ZeroDivisionError.
_OFFSET = (np.sqrt(2) - 1) / 1000


class _Pole(NamedTuple):
    column: int
    time: float  # along the line, from 0 at its end to 1 at its start
    turn: int  # 1 where the values fall from +inf to -inf, -1 where they rise, 0 for an even pole


def crosses_a_pole(values_at: Callable[[Floats], Floats], start: Floats, end: Floats) -> bool:
    """Whether `end` lies across a pole from `start`. `values_at` maps rows of points to rows.

    A line that passes a pole and comes back has crossed nothing. A function that raises somewhere
    on the line is taken to have no pole there.
    """

    def along(times: Floats) -> Floats:
        return values_at(end + times[:, None] * (start - end))

    with np.errstate(all="ignore"):
        try:
            times = _grid(0, 1)
            values = along(times)
            roughness = _roughness(values) / np.fmax(np.ptp(values, axis=0), np.finfo(float).tiny)
            roughness = np.nan_to_num(roughness)
            poles: list[_Pole] = []
            for place in _peaks(roughness.max(axis=1)):
                pole = _zoom(along, int(roughness[place].argmax()), *_around(times, place))
                if pole and all(abs(pole.time - other.time) > _SAME for other in poles):
                    poles.append(pole)
        except (ArithmeticError, ValueError):
            return False
    for column in {pole.column for pole in poles}:
        turns = [pole.turn for pole in poles if pole.column == column]
        if sum(turns) or turns.count(0) % 2:
            return True
    return False


def _grid(low: float, high: float) -> Floats:
    return np.linspace(low, high - _OFFSET * (high - low) / _INTERVALS, _INTERVALS + 1)


def _around(times: Floats, place: int) -> tuple[float, float]:
    """The points of one difference, and one more on each side, since its terms may cancel."""
    return times[max(place - 1, 0)], times[min(place + _ORDER + 1, _INTERVALS)]


def _roughness(values: Floats) -> Floats:
    differences = np.nan_to_num(abs(np.diff(values, _ORDER, axis=0)), posinf=0)
    return np.asarray(np.where(differences > _ROUNDING * abs(values[:-_ORDER]), differences, 0))


def _peaks(roughness: Floats) -> list[int]:
    """The roughest windows that do not overlap."""
    found: list[int] = []
    for place in np.argsort(-roughness).tolist():
        if roughness[place] > 0 and all(abs(place - other) >= _ORDER for other in found):
            found.append(place)
    return found[:_CANDIDATES]


def _zoom(along: Callable[[Floats], Floats], column: int, low: float, high: float) -> _Pole | None:
    seen = []
    for _ in range(_MOST_ZOOMS):
        times = _grid(low, high)
        values = along(times)[:, column]
        roughness = _roughness(values)
        place = int(roughness.argmax())
        seen.append(np.sort(roughness)[-_ORDER - 3])  # beyond the reach of a near hit
        if len(seen) > 1 and seen[-1] <= _FADED * seen[-2]:
            return None
        low, high = _around(times, place)
        values = values - np.median(values[np.isfinite(values)])
        peak = int(np.nanargmax(abs(values)))
        if len(seen) >= _ZOOMS and (peak or times[0]):
            break
    stands_out = abs(values[[0, -1]] - values[peak]).min() > abs(values[peak]) / 2
    if seen[-1] < _GROWN * min(seen) or not stands_out:
        return None
    turn = int(np.sign(values[peak - 1]) - np.sign(values[peak + 1])) // 2
    return _Pole(column, float(times[peak]), turn)
