"""Where a trace begins and ends, and times that lie far from all the others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qcore._durations import DAY, spell_ns
from qcore.traces._faults import UnreadableError, counted
from qcore.traces._ledger import Ledger
from qcore.traces._meaning.clocks import Clock
from qcore.traces._meaning.spool import Spool

_MOST_STRAYS = 16  # at either end
_ROWS_A_STRAY = 10  # nor are more than one row in this many taken for strays
_ENDS = _MOST_STRAYS + 1
# A time is refused if it lies this far from the rest, and this many times their span.
_REFUSED_DISTANCE, _REFUSED_SPANS = 300 * DAY, 3
# Among this many rows or more, it gets a warning at this many times their span.
_WARNED_ROWS, _WARNED_SPANS = 20, 20


@dataclass(frozen=True)
class Extent:
    """The earliest and latest times, their lines, and the means to name a line."""

    first: int
    last: int
    first_line: int
    last_line: int
    place: Callable[[int], str]


def find_extent(spool: Spool, clock: Clock, ledger: Ledger) -> Extent:
    """Find the ends of the trace, refusing times that lie years from all the others."""
    ordered = _ends(spool)
    ledger.warnings += _strays(ordered, spool.rows, clock, ledger)
    (first, first_line), (last, last_line) = ordered[0], ordered[-1]
    if last - first >= 2**63:
        raise UnreadableError(
            f"this time and that on {ledger.place(last_line)} are centuries apart", first_line
        )
    return Extent(first, last, first_line, last_line, ledger.place)


def _ends(spool: Spool) -> list[tuple[int, int]]:
    """Return the earliest and the latest times in order, each with its line."""
    times, lines = np.empty(0, np.int64), np.empty(0, np.int64)
    for chunk in spool:
        times, lines = np.append(times, chunk.times), np.append(lines, chunk.lines)
        if len(times) > 2 * _ENDS:
            order = np.argpartition(times, [_ENDS - 1, len(times) - _ENDS])
            ends = np.append(order[:_ENDS], order[-_ENDS:])
            times, lines = times[ends], lines[ends]
    return sorted(zip(times.tolist(), lines.tolist(), strict=True))


def _strays(ordered: list[tuple[int, int]], rows: int, clock: Clock, ledger: Ledger) -> list[str]:
    """Return a warning about times far from the rest, or raise if they are years away."""
    most = min(_MOST_STRAYS, max(1, rows // _ROWS_A_STRAY)) if rows > 2 else 0
    # Try the fewest strays first: `early` of them before the rest, and `late` after.
    trims = [(early, late) for early in range(most + 1) for late in range(most + 1)]
    for early, late in sorted(trims[1:], key=sum):
        if rows - early - late < 2:
            continue
        low, high = ordered[early][0], ordered[-1 - late][0]
        strays = [(low - ordered[early - 1][0], *ordered[early - 1])] if early else []
        strays += [(ordered[-late][0] - high, *ordered[-late])] if late else []
        distance, time, line = min(strays)
        years = distance > _REFUSED_DISTANCE and distance > _REFUSED_SPANS * (high - low)
        if years or (
            rows >= _WARNED_ROWS and high > low and distance > _WARNED_SPANS * (high - low)
        ):
            others = f", like {counted(early + late - 1, 'other')}," if early + late > 1 else ""
            away = f"{distance / DAY / 365.25:.3g} years" if years else spell_ns(distance)
            cause = (
                f"the time {clock.moment(time)}{others} lies {away} from the rest, "
                f"which run from {clock.moment(low)} to {clock.moment(high)}"
            )
            if years:
                raise UnreadableError(f"{cause}; correct or remove it", line)
            return [f"on {ledger.place(line)}, {cause}"]
    return []
