"""A trace's work over time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from qcore import _checks as check
from qcore._durations import SECOND, UNIT_NAMES, UNITS, spell
from qcore.plot._canvas import BLUE, MOST_STEPS, ORANGE, PALE, axes_for
from qcore.traces import Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def trace(trace: Trace, *, ax: Axes | None = None) -> Axes:
    """The work in each slot of `trace`, and its mean.

    A long trace is drawn in groups of slots, each with its peak and its mean, so no burst is lost.
    """
    values = check.instance(trace, "trace", Trace, "a Trace").values
    ax = axes_for(ax)
    span = len(values) * trace.slot * SECOND
    unit = next((unit for unit, size in UNITS.items() if span >= 3 * size), "ns")
    group = -(-len(values) // MOST_STEPS)
    starts = np.arange(0, len(values), group)
    ends = np.append(starts, len(values))
    edges = ends * (trace.slot * SECOND / UNITS[unit])
    means = np.add.reduceat(values, starts) / np.diff(ends)
    if group > 1:
        each = spell(group * trace.slot)
        peaks = np.maximum.reduceat(values, starts)
        ax.stairs(peaks, edges, fill=True, color=PALE, lw=0.5, label=f"peak in each {each}")
        ax.stairs(means, edges, fill=True, color=BLUE, label=f"mean in each {each}")
    else:
        ax.stairs(means, edges, fill=True, color=BLUE)
    ax.axhline(values.mean(), color=ORANGE, lw=1.2, label=f"overall mean, {values.mean():,.4g}")
    since = f" since {trace.start:%Y-%m-%d %H:%M:%S %Z}" if hasattr(trace.start, "year") else ""
    ax.set_xlabel(f"{UNIT_NAMES[unit]}{since}".strip())
    ax.set_ylabel(f"work in a slot of {spell(trace.slot)}")
    ax.set_xlim(0, edges[-1])
    ax.set_ylim(0, 1.18 * values.max() or 1)
    ax.legend(loc="upper right", ncols=3, frameon=False, fontsize="small")
    return ax
