"""A pool's attainment, the tail of its latency, and its latency over time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from qcore import _checks as check
from qcore._durations import SECOND, UNIT_NAMES, UNITS
from qcore._stats.delay import Delay
from qcore._types import Floats
from qcore.plot._canvas import BLUE, GREY, MOST_STEPS, ORANGE, PALE, axes_for, field_of, reach_of
from qcore.traces._faults import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _named(values: Any, name: str, described: str) -> dict[str, Any]:
    """A dict from names, made fit to draw; one thing alone gets no name."""
    if not isinstance(values, Mapping) or hasattr(values, "history"):
        return {"": values}
    if not values:
        raise ValueError(f"{name} is empty, but must hold {described}")
    return {plain(str(key)).replace("$", r"\$"): value for key, value in values.items()}


def _objective(slo: Any) -> tuple[float, float, str]:
    """Its time, the share that may miss it, and whether it is on the latency or the wait."""
    quantile = field_of(slo, "quantile", "slo", "a serving.SLO")
    return field_of(slo, "_time", "slo", "a serving.SLO"), 1 - quantile, slo._delay


def _falling(shares: Floats, reach: Floats, floor: float) -> list[Floats]:
    """Shares that can only fall, and their intervals. A lower end bounds the earlier ones too."""
    low = np.minimum(np.maximum.accumulate((shares - reach)[::-1])[::-1], shares)
    return [np.clip(row, floor, 1) for row in (shares, low, shares + reach)]


def attainment(results: Any, slo: Any = None, *, ax: Axes | None = None) -> Axes:
    """The share of requests in time against the number of servers, with 95% intervals.

    `results` maps names to results of `serving.size`, or of `serving.headroom` for the share
    against the traffic. Each pool that was tried is a point, and a ring marks the answer.
    """
    described = "results of serving.size or serving.headroom"
    named = _named(results, "results", described)
    records = [field_of(result, "history", "results", described) for result in named.values()]
    if not all("misses" in result for result in named.values()):
        raise TypeError(f"results must hold {described}")
    allowed = 0.01 if slo is None else _objective(slo)[1]
    ax, floor = axes_for(ax), allowed / 100
    from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

    by_servers = "policy" in next(iter(named.values()))
    for index, ((name, result), record) in enumerate(zip(named.items(), records, strict=True)):
        x, last = np.unique(record["x"][::-1, 0], return_index=True)
        missed, reach = 1 - record["fun"][::-1][last], record["reach"][::-1][last]
        order = slice(None, None, 1 if by_servers else -1)
        shown, low, high = (row[order] for row in _falling(missed[order], reach[order], floor))
        (line,) = ax.plot(x, shown, marker="os^Dv"[index % 5], ms=3.5, lw=1.2, label=name)
        ax.vlines(x, low, high, color=line.get_color(), alpha=0.35, lw=1.5)
        ax.plot(x[x == result.x], shown[x == result.x], "o", ms=9, mfc="none", c=line.get_color())
    if slo is not None:
        ax.axhline(allowed, color=GREY, ls="--", lw=1, label="objective")
    ax.set_yscale("log")
    ax.set_ylim(1.3, max(ax.get_ylim()[0], floor / 1.3))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda miss, _: f"{100 * (1 - miss):.8g}%"))
    ax.yaxis.set_minor_formatter(NullFormatter())
    if by_servers:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel("servers" if by_servers else "traffic, as a multiple of the given")
    ax.set_ylabel("requests in time")
    if slo is not None or any(named):
        ax.legend(
            loc="lower right" if by_servers else "lower left", frameon=False, fontsize="small"
        )
    return ax


def tail(delays: Any, slo: Any = None, *, ax: Axes | None = None) -> Axes:
    """The share of served requests that took longer than each time, with its 95% band.

    `delays` is a `Delay`, or a serving report for its latency, or a dict from names to either.
    """
    described = "a Delay or a serving report"
    time, allowed, kind = (0.0, 0.01, "latency") if slo is None else _objective(slo)
    named = {k: getattr(v, kind, v) for k, v in _named(delays, "delays", described).items()}
    laws = {k: check.instance(v, "delays", Delay, described)._law for k, v in named.items()}
    floor = max(allowed / 100, *(2 / law.size for law in laws.values()))
    longest = max(law.quantile(1 - min(floor, 0.5)).mean for law in laws.values())
    if longest == np.inf:
        raise ValueError("delays has no tail to draw: its pool is overloaded, or served nothing")
    ax, times = axes_for(ax), np.linspace(0, max(longest, 1.2 * time) or 1, MOST_STEPS // 2)
    for name, law in laws.items():
        shares = [law.within(t) for t in times]
        beyond, reach = (
            1 - np.array([s.mean for s in shares]),
            np.array(list(map(reach_of, shares))),
        )
        shown, low, high = _falling(beyond, reach, floor / 10)
        (line,) = ax.plot(times, shown, lw=1.4, label=name)
        ax.fill_between(times, low, high, color=line.get_color(), alpha=0.2, lw=0)
    if slo is not None:
        ax.plot(time, allowed, "X", color=ORANGE, ms=8, label="objective")
    ax.set(yscale="log", xlim=(0, times[-1]), ylim=(min(floor, allowed / 2), 1.3))
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.8g}%")
    ax.set_xlabel(f"{kind} in seconds, with a 95% band")
    ax.set_ylabel("requests beyond it")
    if slo is not None or any(laws):
        ax.legend(loc="upper right", frameon=False, fontsize="small")
    return ax


def latencies(frame: Any, slo: Any = None, *, ax: Axes | None = None) -> Axes:
    """Latency over time: the longest and the median in each stretch, and where requests were lost.

    `frame` comes from `serving.replay`. With an `slo` on the wait, the wait is drawn.
    """
    arrival, latency, start = (
        np.asarray(field_of(frame, name, "frame", "a frame of serving.replay"), np.float64)
        for name in ("arrival", "latency", "start")
    )
    if not len(arrival):
        raise ValueError("frame is empty")
    time, _, kind = (0.0, 0.0, "latency") if slo is None else _objective(slo)
    ax, lost = axes_for(ax), np.isnan(latency)
    delays = (latency if kind == "latency" else start - arrival)[~lost]
    span = float(arrival.max()) * SECOND
    unit = next((unit for unit, size in UNITS.items() if span >= 3 * size), "s")
    clock = arrival * (SECOND / UNITS[unit])
    edges = np.linspace(0, clock.max() or 1, MOST_STEPS // 2 + 1)
    stretch = np.minimum(np.searchsorted(edges, clock, side="right"), len(edges) - 1) - 1
    groups = [delays[stretch[~lost] == k] for k in range(len(edges) - 1)]
    for summary, colour, label in (np.max, PALE, "longest"), (np.median, BLUE, "median"):
        heights = [summary(group) if len(group) else 0 for group in groups]
        ax.stairs(heights, edges, fill=True, color=colour, label=label)
    top = max(delays.max(initial=0), time) or 1
    if slo is not None:
        ax.axhline(time, color=GREY, ls="--", lw=1, label="objective")
    if lost.any():
        places = np.unique(stretch[lost])
        middles = (edges[places] + edges[places + 1]) / 2
        ax.plot(middles, np.full(len(places), 1.05 * top), "|", color=ORANGE, label="some lost")
    ax.set(xlim=(0, edges[-1]), ylim=(0, 1.3 * top))
    ax.set_xlabel(f"{UNIT_NAMES[unit]} since the first request")
    ax.set_ylabel(f"{kind} in seconds")
    ax.legend(loc="upper right", ncols=4, frameon=False, fontsize="small")
    return ax
