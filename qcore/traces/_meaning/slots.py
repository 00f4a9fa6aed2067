"""Rows, cut into slots."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from qcore._durations import SECOND, spell_ns
from qcore._types import Floats, Ints
from qcore.traces._faults import UnreadableError, counted, option
from qcore.traces._meaning.extent import Extent
from qcore.traces._meaning.spacing import Spacing
from qcore.traces._meaning.spool import Chunk, Spool
from qcore.traces._options import Options
from qcore.traces._reading import MAX_SLOTS

_JITTER = 4  # a time within one part in this many of an interval is moved onto the grid


@dataclass
class Slots:
    """Work per slot, and what happened on the way."""

    values: Floats
    slot: int  # nanoseconds
    missing: int = 0
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def within_limit(count: int, slot: int, extent: Extent) -> int:
    """Return a number of slots, or raise if it is too large."""
    if count > MAX_SLOTS:
        raise UnreadableError(
            f"the times from {extent.place(extent.first_line)} to "
            f"{extent.place(extent.last_line)} span "
            f"{spell_ns(extent.last - extent.first)}, which makes {count:,} slots of "
            f"{spell_ns(slot)}, and the limit is {MAX_SLOTS:,}; pass a longer {option('slot')}, "
            f"or check the {option('unit')}"
        )
    return count


def from_events(spool: Spool, extent: Extent, slot: int | None, *, sized: bool) -> Slots:
    """Count the rows in each slot, or add up their sizes."""
    length = slot or SECOND
    values = np.zeros(within_limit((extent.last - extent.first) // length + 1, length, extent))
    for chunk in spool:
        sizes = np.nan_to_num(chunk.values) if sized else 1.0
        np.add.at(values, (chunk.times - extent.first) // length, sizes)
    return Slots(values, length, remarks=[] if slot else ["slots of 1 s by default"])


def from_counts(rows: Chunk, extent: Extent, options: Options, period: int | None) -> Slots:
    """Place each row's count, and add up those that share a slot.

    With a `period`, the values are rates per that many nanoseconds.
    """
    spacing, counts = Spacing.of(rows.times), np.nan_to_num(rows.values)
    if not spacing.steps:
        if options.slot is None:
            raise UnreadableError(f"one time does not show the interval; pass {option('slot')}")
        total = counts.sum(keepdims=True)
        return Slots(total * (options.slot / period) if period else total, options.slot)
    interval, elapsed = spacing.interval, rows.times - extent.first
    whole, rest = np.divmod(elapsed, interval)
    remarks = [f"{counted(spacing.repeats, 'repeated time')} added up"] if spacing.repeats else []
    warnings = []
    if np.minimum(rest, interval - rest).max() <= interval // _JITTER:
        marks = whole + (rest > interval // 2)
        slot = whole_intervals(options.slot or interval, interval)
        remarks += [f"times moved to the nearest {spell_ns(interval)}"] if rest.any() else []
        counts = counts * (interval / period) if period else counts
    elif options.slot is None or options.slot < interval:
        raise UnreadableError(
            f"the rows are unevenly spaced, typically by {spell_ns(interval)}; "
            f"pass a {option('slot')} several times as long"
        )
    else:
        if period:  # each rate holds until the next row
            following = np.searchsorted(rows.times, rows.times, side="right")
            ends = np.append(rows.times, extent.last + interval)[following]
            counts = counts * ((ends - rows.times) / period)
        slot = interval = options.slot
        marks = elapsed // slot
        warnings.append("the rows are unevenly spaced; each counts in the slot that holds its time")
    intervals = int(marks[-1]) + 1
    if options.gaps == "skip":
        known = ~np.isnan(rows.values)
        marks, counts = marks[known], counts[known]
    rank: Ints = np.cumsum(np.diff(marks, prepend=marks[0]) > 0)
    missing = intervals - int(rank[-1]) - 1
    if missing and options.gaps == "skip":
        remarks.append(f"{counted(missing, 'missing interval')} closed up")
    elif missing:
        remarks.append(f"{counted(missing, 'missing interval')} taken as zero")
        warnings.append(
            f"{counted(missing, 'missing interval')} of {spell_ns(interval)} taken as zero, the "
            f"first before {extent.place(rows.lines[np.argmax(marks != rank)])}; "
            f"{option('gaps', 'skip')} closes them up"
        )
    places = (rank if options.gaps == "skip" else marks) // (slot // interval)
    within_limit(int(places[-1]) + 1, slot, extent)
    values = np.bincount(places, counts).astype(np.float64, copy=False)
    return Slots(values, slot, missing, remarks, warnings)


def whole_intervals(slot: int, interval: int) -> int:
    """Return the slot, or raise if it is no multiple of the interval."""
    if slot % interval:
        fault = "shorter than" if slot < interval else "not a whole multiple of"
        raise UnreadableError(
            f"a slot of {spell_ns(slot)} is {fault} the file's interval of {spell_ns(interval)}, "
            f"and the detail is not there; change {option('slot')}, or if each row is one request "
            f"pass {option('kind', 'events')}"
        )
    return slot


def one_a_slot(slots: Slots, options: Options) -> Slots:
    """Note the default length of the slots that bare numbers fill."""
    slots.remarks += [] if options.slot else ["slots of 1 s by default"]
    return slots
