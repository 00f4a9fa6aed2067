"""Running counters: recognising one, and turning its readings into work."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qcore._types import Bools, Floats
from qcore.traces._faults import UnreadableError, counted, option
from qcore.traces._meaning.extent import Extent
from qcore.traces._meaning.slots import Slots, whole_intervals, within_limit
from qcore.traces._meaning.spacing import Spacing
from qcore.traces._meaning.spool import Chunk

_EARLY = 0.9  # off a grid, a slot may be this share of the typical step between readings
_LATE = 1.75  # a step of more intervals than this has skipped a reading
_RESET = 0.5  # a counter that falls below this share of its last reading began again at 0
_FALL, _RISES = 0.9, 2  # so did one that falls below this share, to at most this many usual rises
_ODD, _SMALL = 100, 10  # a reset is doubted if it makes a rise over _ODD * max(other rises, _SMALL)

# What values must do to look like a counter:
_SLIGHT = 0.999  # in a dip, keep more than this share
_STEPS_A_FALL, _STEPS_FOR_ONE = 50, 7  # fall once in this many steps at most; never in fewer than 7
_FEWEST_RISES, _STEPS_A_RISE, _RISES_A_FALL = 4, 10, 5  # rise this often, by all three measures


def looks_cumulative(values: Floats) -> bool:
    """Tell whether values in time order keep rising, but for a rare restart or slight dip."""
    steps = np.diff(values)
    rises, falls = np.count_nonzero(steps > 0), np.flatnonzero(steps < 0)
    left = values[falls + 1] / values[falls]
    restarts = bool(((left < _RESET) | (left > _SLIGHT)).all())
    allowed = 0 if len(steps) < _STEPS_FOR_ONE else max(1, len(steps) // _STEPS_A_FALL)
    needed = max(_FEWEST_RISES, len(steps) / _STEPS_A_RISE, _RISES_A_FALL * len(falls))
    return bool(rises >= needed and restarts and len(falls) <= allowed)


def from_counter(rows: Chunk, extent: Extent, slot: int | None) -> Slots:
    """Spread each rise of a running counter evenly over the time between its two readings."""
    rows = rows.select(~np.isnan(rows.values))
    extent = replace(extent, first=int(rows.times[0]), last=int(rows.times[-1]))
    steps = np.diff(rows.times)
    clash = (steps == 0) & (np.diff(rows.values) != 0)
    if clash.any():
        at = int(np.argmax(clash))
        raise UnreadableError(
            f"the counter has another reading for the same time on {extent.place(rows.lines[at])}; "
            f"if there are several counters, choose one with {option('where')}",
            rows.lines[at + 1],
        )
    spacing = Spacing.of(rows.times)
    if not spacing.steps:
        raise UnreadableError("a running counter needs readings at two times at least")
    interval = spacing.interval
    slot = slot or interval
    if slot < (interval if spacing.on_grid else _EARLY * interval):
        whole_intervals(slot, interval)
    counter = differences(rows.values, slot, lambda at: f" on {extent.place(rows.lines[at])}")
    rises = counter.values
    count = within_limit(max(-((extent.first - extent.last) // slot), 1), slot, extent)
    total = np.append(0, np.cumsum(rises))
    at_edges = np.interp(np.arange(count + 1), (rows.times - extent.first) / slot, total)
    if (rises == np.floor(rises)).all():
        at_edges = np.rint(at_edges)  # whole requests stay whole
    slots = replace(counter, values=np.maximum(np.diff(at_edges), 0))
    slots.missing = int((np.rint(steps[steps > _LATE * interval] / interval) - 1).sum())
    if slots.missing and steps.max() > slot:
        slots.warnings.append(
            f"{counted(slots.missing, 'reading')} of the counter missing; "
            "its rise over each gap is spread evenly"
        )
    return slots


def differences(readings: Floats, slot: int, place: Callable[[int], str] = lambda _: "") -> Slots:
    """Take differences. A counter that falls far began again at 0; a dip is no work."""
    if len(readings) < 2:
        raise UnreadableError("a running counter needs two readings at least")
    before, after, steps = readings[:-1], readings[1:], np.diff(readings)
    fell = steps < 0
    follows_fall = np.append(False, fell[:-1])
    ordinary = steps[(steps > 0) & ~follows_fall]
    usual = np.median(ordinary) if ordinary.size else 0.0
    reset = fell & (
        (after < _RESET * before) | ((after < _FALL * before) & (after <= _RISES * usual))
    )
    dip = fell & ~reset
    rises = np.where(reset, after, np.maximum(steps, 0))
    # What the next reading merely wins back has been counted already.
    regained = np.flatnonzero(dip[:-1] & (after[1:] >= before[:-1]))
    rises[regained + 1] = after[regained + 1] - before[regained]
    slots = Slots(rises, slot)

    def first(falls: Bools) -> str:
        at = int(np.argmax(falls))
        return f"the counter falls from {before[at]:.15g} to {after[at]:.15g}{place(at + 1)}"

    advice = f"correct the reading, or pass {option('cumulative', False)} if it is no counter"
    if reset.any():
        slots.remarks.append(f"{counted(int(reset.sum()), 'reset')} of the counter")
        burst = np.maximum(rises, np.append(rises[1:], 0))
        if ordinary.size and (odd := reset & (burst > _ODD * max(ordinary.max(), _SMALL))).any():
            slots.warnings.append(
                f"{first(odd)}, which as a reset makes a rise of {burst[odd][0]:.15g}, "
                f"far above the others; {advice}"
            )
    if dip.any():
        dips = f"{counted(int(dip.sum()), 'dip')} taken as no work"
        slots.remarks.append(dips)
        slots.warnings.append(f"{first(dip)}, too little for a reset ({dips}); {advice}")
    return slots
