"""Rows, cut into slots."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from qcore._types import Bools, Floats, Ints
from qcore.traces._durations import SECOND, spell
from qcore.traces._faults import UnreadableError, counted, option
from qcore.traces._options import Options
from qcore.traces._spacing import Extent, Spacing
from qcore.traces._spool import Chunk, Spool
from qcore.traces._trace import MAX_SLOTS


@dataclass
class Slots:
    """Work per slot, and what happened on the way."""

    values: Floats
    slot: int  # nanoseconds
    missing: int = 0
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _spell(length: int) -> str:
    return spell(length / SECOND)


def _allowed(count: int, slot: int, extent: Extent) -> int:
    if count > MAX_SLOTS:
        raise UnreadableError(
            f"the times from line {extent.first_line} to line {extent.last_line} span "
            f"{_spell(extent.last - extent.first)}, which makes {count:,} slots of "
            f"{_spell(slot)}, and the limit is {MAX_SLOTS:,}; pass a longer {option('slot')}, "
            f"or check the {option('unit')}"
        )
    return count


def from_events(spool: Spool, extent: Extent, slot: int | None, *, sized: bool) -> Slots:
    """Count the rows in each slot, or add up their sizes."""
    length = slot or SECOND
    values = np.zeros(_allowed((extent.last - extent.first) // length + 1, length, extent))
    for chunk in spool:
        np.add.at(values, (chunk.times - extent.first) // length, chunk.values if sized else 1.0)
    return Slots(values, length, remarks=[] if slot else ["slots of 1 s by default"])


def from_counts(rows: Chunk, extent: Extent, options: Options) -> Slots:
    """Place each row's count, and add up those that share a slot."""
    spacing = Spacing.of(rows.times)
    if not spacing.steps:
        if options.slot is None:
            raise UnreadableError(f"one time does not show the interval; pass {option('slot')}")
        return Slots(rows.values.sum(keepdims=True), options.slot)
    interval, elapsed = spacing.interval, rows.times - extent.first
    whole, rest = np.divmod(elapsed, interval)
    remarks = [f"{counted(spacing.repeats, 'repeated time')} added up"] if spacing.repeats else []
    warnings = []
    if np.minimum(rest, interval - rest).max() <= interval // 4:
        marks = whole + (rest > interval // 2)
        slot = _whole_intervals(options.slot or interval, interval)
        remarks += [f"times moved to the nearest {_spell(interval)}"] if rest.any() else []
    elif options.slot is None or options.slot < interval:
        raise UnreadableError(
            f"the rows are unevenly spaced, typically by {_spell(interval)}; "
            f"pass a {option('slot')} several times as long"
        )
    else:
        slot = interval = options.slot
        marks = elapsed // slot
        warnings.append("the rows are unevenly spaced; each counts in the slot that holds its time")
    rank: Ints = np.cumsum(np.diff(marks, prepend=0) > 0)
    missing = int(marks[-1] - rank[-1])
    if missing and options.gaps == "skip":
        remarks.append(f"{counted(missing, 'missing interval')} closed up")
    elif missing:
        remarks.append(f"{counted(missing, 'missing interval')} taken as zero")
        warnings.append(
            f"{counted(missing, 'missing interval')} of {_spell(interval)} taken as zero, the "
            f"first before line {rows.lines[np.argmax(marks != rank)]}; "
            f"{option('gaps', 'skip')} closes them up"
        )
    places = (rank if options.gaps == "skip" else marks) // (slot // interval)
    _allowed(int(places[-1]) + 1, slot, extent)
    values = np.bincount(places, rows.values).astype(np.float64, copy=False)
    return Slots(values, slot, missing, remarks, warnings)


def _whole_intervals(slot: int, interval: int) -> int:
    if slot % interval:
        fault = "shorter than" if slot < interval else "not a whole multiple of"
        raise UnreadableError(
            f"a slot of {_spell(slot)} is {fault} the file's interval of {_spell(interval)}, and "
            f"the detail is not there; change {option('slot')}, or if each row is one request "
            f"pass {option('kind', 'events')}"
        )
    return slot


def from_counter(rows: Chunk, extent: Extent, slot: int | None) -> Slots:
    """Spread each rise of a running counter evenly over the time between its two readings."""
    steps = np.diff(rows.times)
    clash = (steps == 0) & (np.diff(rows.values) != 0)
    if clash.any():
        at = int(np.argmax(clash))
        raise UnreadableError(
            f"the counter has another reading for the same time on line {rows.lines[at]}",
            rows.lines[at + 1],
        )
    spacing = Spacing.of(rows.times)
    if not spacing.steps:
        raise UnreadableError("a running counter needs readings at two times at least")
    interval = spacing.interval
    slot = slot or interval
    if slot < (interval if spacing.on_grid else 0.9 * interval):
        _whole_intervals(slot, interval)
    counter = _rises(rows.values, slot, rows.lines)
    rises = counter.values
    count = _allowed(max(-((extent.first - extent.last) // slot), 1), slot, extent)
    total = np.append(0, np.cumsum(rises))
    at_edges = np.interp(np.arange(count + 1), (rows.times - extent.first) / slot, total)
    if (rises == np.floor(rises)).all():
        at_edges = np.rint(at_edges)  # whole requests stay whole
    slots = replace(counter, values=np.maximum(np.diff(at_edges), 0))
    slots.missing = int((np.rint(steps[steps > 1.75 * interval] / interval) - 1).sum())
    if slots.missing and steps.max() > slot:
        slots.warnings.append(
            f"{counted(slots.missing, 'reading')} of the counter missing; "
            "its rise over each gap is spread evenly"
        )
    return slots


def _rises(readings: Floats, slot: int, lines: Ints | None = None) -> Slots:
    """Take differences. A counter that falls far began again at 0; a dip is no work."""
    before, after, steps = readings[:-1], readings[1:], np.diff(readings)
    fell = steps < 0
    follows_fall = np.append(False, fell[:-1])
    ordinary = steps[(steps > 0) & ~follows_fall]
    usual = np.median(ordinary) if ordinary.size else 0.0
    reset = fell & ((after < before / 2) | ((after < 0.9 * before) & (after <= 2 * usual)))
    dip = fell & ~reset
    rises = np.where(reset, after, np.maximum(steps, 0))
    # What the next reading merely wins back has been counted already.
    regained = np.flatnonzero(dip[:-1] & (after[1:] >= before[:-1]))
    rises[regained + 1] = after[regained + 1] - before[regained]
    slots = Slots(rises, slot)

    def first(falls: Bools) -> str:
        at = int(np.argmax(falls))
        where = "" if lines is None else f" on line {lines[at + 1]}"
        return f"the counter falls from {before[at]:.15g} to {after[at]:.15g}{where}"

    advice = f"correct the reading, or pass {option('cumulative', False)} if it is no counter"
    if reset.any():
        slots.remarks.append(f"{counted(int(reset.sum()), 'reset')} of the counter")
        burst = np.maximum(rises, np.append(rises[1:], 0))
        if ordinary.size and (odd := reset & (burst > 100 * max(ordinary.max(), 10))).any():
            slots.warnings.append(
                f"{first(odd)}, which as a reset makes a rise of {burst[odd][0]:.15g}, "
                f"far above the others; {advice}"
            )
    if dip.any():
        dips = f"{counted(int(dip.sum()), 'dip')} taken as no work"
        slots.remarks.append(dips)
        slots.warnings.append(f"{first(dip)}, too little for a reset ({dips}); {advice}")
    return slots


def from_numbers(values: Floats, options: Options) -> Slots:
    """Take each number as one slot."""
    slots = Slots(values, options.slot or SECOND)
    if options.cumulative:
        if len(values) < 2:
            raise UnreadableError("a running counter needs two readings at least")
        slots = _rises(values, slots.slot)
    slots.remarks += [] if options.slot else ["slots of 1 s by default"]
    return slots
