"""What the spacing of the times says: events or counts, the interval, and strays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qcore._types import Floats, Ints
from qcore.traces._clocks import Clock
from qcore.traces._durations import DAY, SECOND, UNITS, spell
from qcore.traces._faults import UnreadableError, counted
from qcore.traces._spool import Spool

_ENDS = 17  # times examined at either end for strays
_MOST = 0.85  # the share of the rows that must fit a grid for it to be nearly full
_STAGGERED = 8  # the most sources that are recognised when each reports at its own moment


@dataclass(frozen=True)
class Spacing:
    """The steps between sorted times."""

    steps: int  # between distinct times
    repeats: int
    shortest: int
    typical: int
    even: bool  # most steps are close to the typical one
    on_grid: bool  # every step is a multiple of the shortest
    dense: bool  # at least half the steps are the shortest

    @classmethod
    def of(cls, times: Ints) -> Spacing:
        steps = np.diff(times)
        steps = steps[steps > 0]
        repeats = len(times) - 1 - len(steps)
        if not steps.size:
            return cls(0, repeats, 0, 0, even=False, on_grid=False, dense=False)
        middle = (len(steps) - 1) // 2
        shortest, typical = int(steps.min()), int(np.partition(steps, middle)[middle])
        close = np.count_nonzero(np.abs(steps - typical) <= typical // 10)
        even = len(steps) >= 3 and close >= 0.75 * len(steps)
        # One row between two marks of a steady grid does not make the grid finer.
        on_grid = not (steps % shortest).any() and (typical == shortest or not even)
        return cls(len(steps), repeats, shortest, typical, bool(even), on_grid, typical == shortest)

    @property
    def interval(self) -> int:
        """The grid's step or, off a grid, the typical step rounded to two digits."""
        if self.on_grid:
            return self.shortest
        return _two_digits(self.typical)


def _two_digits(step: int) -> int:
    unit = next(size for size in UNITS.values() if size == 1 or step >= 0.95 * size)
    return max(round(float(f"{step / unit:.2g}") * unit), 1)


def near_grid(times: Ints, spacing: Spacing) -> int | None:
    """Return the step of a grid on which nearly every mark has the same number of sorted times.

    A busy log with a coarse clock fills a grid too, but with a varying number of rows a mark.
    """
    if len(times) < 10:
        return None
    if spacing.even and spacing.steps >= (3 if spacing.typical > SECOND else 9):
        per_time = np.unique(times, return_counts=True)[1]
        if np.bincount(per_time).max() >= _MOST * len(per_time):
            return spacing.interval
    if spacing.repeats > spacing.steps:
        return None
    times = times[:5000]
    for sources in range(1, min(_STAGGERED, len(times) // 10) + 1):
        steps = times[sources:] - times[:-sources]
        step = int(np.median(steps))
        if step and np.mean(np.abs(steps - step) <= step // (4 * sources)) >= _MOST:
            return _two_digits(step)
    return None


@dataclass(frozen=True)
class Extent:
    """The earliest and latest times, and their lines."""

    first: int
    last: int
    first_line: int
    last_line: int


def find_extent(spool: Spool, clock: Clock, warnings: list[str]) -> Extent:
    """Find the ends of the trace, refusing times that lie years from all the others."""
    times, lines = np.empty(0, np.int64), np.empty(0, np.int64)
    for chunk in spool:
        times, lines = np.append(times, chunk.times), np.append(lines, chunk.lines)
        if len(times) > 2 * _ENDS:
            order = np.argpartition(times, [_ENDS - 1, len(times) - _ENDS])
            ends = np.append(order[:_ENDS], order[-_ENDS:])
            times, lines = times[ends], lines[ends]
    ordered = sorted(zip(times.tolist(), lines.tolist(), strict=True))
    most = min(_ENDS - 1, max(1, spool.rows // 10)) if spool.rows > 2 else 0
    # Try the fewest strays first: `early` of them before the rest, and `late` after.
    trims = [(early, late) for early in range(most + 1) for late in range(most + 1)]
    for early, late in sorted(trims[1:], key=sum):
        if spool.rows - early - late < 2:
            continue
        low, high = ordered[early][0], ordered[-1 - late][0]
        strays = [(low - ordered[early - 1][0], *ordered[early - 1])] if early else []
        strays += [(ordered[-late][0] - high, *ordered[-late])] if late else []
        distance, time, line = min(strays)
        years = distance > 300 * DAY and distance > 3 * (high - low)
        if years or (spool.rows >= 20 and high > low and distance > 20 * (high - low)):
            others = f", like {counted(early + late - 1, 'other')}," if early + late > 1 else ""
            away = f"{distance / DAY / 365.25:.3g} years" if years else spell(distance / SECOND)
            cause = (
                f"the time {clock.moment(time)}{others} lies {away} from the rest, "
                f"which run from {clock.moment(low)} to {clock.moment(high)}"
            )
            if years:
                raise UnreadableError(f"{cause}; correct or remove it", line)
            warnings.append(f"on line {line}, {cause}")
            break
    (first, first_line), (last, last_line) = ordered[0], ordered[-1]
    if last - first >= 2**63:
        raise UnreadableError(
            f"this time and that on line {last_line} are centuries apart", first_line
        )
    return Extent(first, last, first_line, last_line)


def looks_cumulative(values: Floats) -> bool:
    """Tell whether values in time order keep rising, but for a rare restart or slight dip."""
    steps = np.diff(values)
    rises, falls = np.count_nonzero(steps > 0), np.flatnonzero(steps < 0)
    left = values[falls + 1] / values[falls]
    restarts = bool(((left < 0.5) | (left > 0.999)).all())
    allowed = 0 if len(steps) < 7 else max(1, len(steps) // 50)
    return bool(
        rises >= max(4, len(steps) / 10, 5 * len(falls)) and restarts and len(falls) <= allowed
    )
