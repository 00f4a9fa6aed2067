"""Routing policies side by side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._stats.estimate import Estimate
from qcore.plot._canvas import BLUE, GREY, PALE, axes_for
from qcore.traces._faults import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POLICY_FIGURES = {
    "drop_rate": "work dropped per slot, with 95% intervals",
    "drop_fraction": "share of the work dropped, with 95% intervals",
    "wait": "mean wait in slots, with 95% intervals",
    "load": "each server's load, %",
}


def policies(
    reports: Mapping[str, Any], *, field: str = "drop_rate", ax: Axes | None = None
) -> Axes:
    """Routing policies side by side, with 95% intervals.

    `reports` maps each name to a routing report, or to the `Estimate` of its `field`: "drop_rate",
    "drop_fraction", "wait", or "load", which gets a numbered dot for each server.
    """
    if not isinstance(reports, Mapping):
        raise TypeError(f"reports must be a dict from names to reports, not {check.show(reports)}")
    if not reports:
        raise ValueError("reports is empty")
    axes = int(check.choice(field, "field", _POLICY_FIGURES) == "load")
    found = [getattr(report, field, report) for report in reports.values()]
    if not all(isinstance(one, Estimate) and np.ndim(one.mean) == axes for one in found):
        each = "one number for each server" if axes else "one number each"
        raise TypeError(f"reports must hold routing reports, or Estimates of {each}")
    means = [one.mean for one in found]
    check.array(np.hstack(means), f"the {field} in reports", infinite=field in ("wait", "load"))
    ax = axes_for(ax)
    if axes:
        _load_dots(ax, found)
    else:
        bars(ax, means, [one.interval() for one in found])
    names = [plain(str(name)) for name in reports]
    ax.set_yticks(range(len(found)), names, parse_math=False, usetex=False)
    ax.set_ylim(len(found) - 0.5, -0.5)
    ax.set_xlabel(_POLICY_FIGURES[field])
    return ax


def bars(ax: Axes, values: list[float], intervals: ArrayLike) -> None:
    """An infinite value gets no bar, and an infinite interval no whisker."""
    means, ends = np.nan_to_num(values, posinf=0), np.transpose(intervals)
    low, high = np.where(np.isfinite(ends), ends, means)
    reaches = abs(np.array([low, high]) - means)
    ax.barh(range(len(means)), means, 0.6, xerr=reaches, color=PALE, ecolor="black", capsize=4)
    for row, (value, end) in enumerate(zip(values, high, strict=True)):
        label = f"{value:.3g}" if np.isfinite(value) else "unbounded"
        ax.annotate(label, (end, row), (6, 0), textcoords="offset points", va="center")
    ax.set_xlim(min(0, means.min()), 1.35 * high.max() or 1)


def _load_dots(ax: Axes, loads: list[Estimate]) -> None:
    """A server without capacity is drawn at the edge."""
    edge = 1.1 * max(1, *(np.nan_to_num(load.mean, posinf=0).max() for load in loads))
    for row, load in enumerate(loads):
        servers, shown = len(load), 100 * np.minimum(load.mean, edge)
        heights = row + 0.7 * ((np.arange(servers) + 0.5) / servers - 0.5)
        ax.scatter(shown, heights, s=62 if servers < 10 else 6, color=BLUE, clip_on=False)
        for server in range(servers if servers < 10 else 0):
            style: dict[str, Any] = {"ha": "center", "va": "center_baseline", "fontsize": 6.5}
            ax.text(shown[server], heights[server], str(server + 1), color="white", **style)
    ax.axvline(100, color=GREY, lw=0.8, ls="--")
    ax.set_xlim(0, 100 * edge)
