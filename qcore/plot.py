"""Pictures of traces and results, on matplotlib (`pip install 'qcore-queueing[plot]'`).

Each function draws on `ax`, or on a new pyplot figure, and returns the Axes.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._durations import SECOND, UNIT_NAMES, UNITS, spell
from qcore._stats.delay import Delay
from qcore._stats.estimate import Estimate
from qcore._types import Floats, Ints
from qcore.traces import Trace
from qcore.traces._faults import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "attainment",
    "flows",
    "frequencies",
    "history",
    "latencies",
    "policies",
    "tail",
    "trace",
]

_BLUE, _PALE, _ORANGE, _GREY = "#2a6ca8", "#a9c7e3", "#d9711c", "#555555"
_MOST_STEPS = 500  # narrower ones would fall between the pixels
_BAND = 0.1, 0.5, 0.9  # the quantiles of many runs
_MOST_LABELS = 60
_POLICY_FIGURES = {
    "drop_rate": "work dropped per slot, with 95% intervals",
    "drop_fraction": "share of the work dropped, with 95% intervals",
    "wait": "mean wait in slots, with 95% intervals",
    "load": "each server's load, %",
}


def _require() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "plots need matplotlib: pip install 'qcore-queueing[plot]'", name="matplotlib"
        ) from error


def _axes(ax: Axes | None) -> Axes:
    _require()
    from matplotlib.axes import Axes

    if ax is not None:
        return check.instance(ax, "ax", Axes, "a matplotlib Axes")
    from matplotlib import pyplot

    new: Axes = pyplot.subplots(layout="constrained")[1]
    new.spines[["top", "right"]].set_visible(False)
    return new


def _field(owner: object, name: str, argument: str, described: str) -> Any:
    value = getattr(owner, name, None)
    if value is None:
        raise TypeError(f"{argument} must be {described}, but has no .{name}")
    return value


def _means(value: Any) -> Floats:
    return np.asarray(value.mean if isinstance(value, Estimate) else value, dtype=np.float64)


def _reach(estimate: Estimate) -> Any:
    """Half the width of the 95% interval."""
    return estimate.interval()[1] - estimate.mean


def trace(trace: Trace, *, ax: Axes | None = None) -> Axes:
    """The work in each slot of `trace`, and its mean.

    A long trace is drawn in groups of slots, each with its peak and its mean, so no burst is lost.
    """
    values = check.instance(trace, "trace", Trace, "a Trace").values
    ax = _axes(ax)
    span = len(values) * trace.slot * SECOND
    unit = next((unit for unit, size in UNITS.items() if span >= 3 * size), "ns")
    group = -(-len(values) // _MOST_STEPS)
    starts = np.arange(0, len(values), group)
    ends = np.append(starts, len(values))
    edges = ends * (trace.slot * SECOND / UNITS[unit])
    means = np.add.reduceat(values, starts) / np.diff(ends)
    if group > 1:
        each = spell(group * trace.slot)
        peaks = np.maximum.reduceat(values, starts)
        ax.stairs(peaks, edges, fill=True, color=_PALE, lw=0.5, label=f"peak in each {each}")
        ax.stairs(means, edges, fill=True, color=_BLUE, label=f"mean in each {each}")
    else:
        ax.stairs(means, edges, fill=True, color=_BLUE)
    ax.axhline(values.mean(), color=_ORANGE, lw=1.2, label=f"overall mean, {values.mean():,.4g}")
    since = f" since {trace.start:%Y-%m-%d %H:%M:%S %Z}" if hasattr(trace.start, "year") else ""
    ax.set_xlabel(f"{UNIT_NAMES[unit]}{since}".strip())
    ax.set_ylabel(f"work in a slot of {spell(trace.slot)}")
    ax.set_xlim(0, edges[-1])
    ax.set_ylim(0, 1.18 * values.max() or 1)
    ax.legend(loc="upper right", ncols=3, frameon=False, fontsize="small")
    return ax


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
    ax = _axes(ax)
    if axes:
        _load_dots(ax, found)
    else:
        _bars(ax, means, [one.interval() for one in found])
    names = [plain(str(name)) for name in reports]
    ax.set_yticks(range(len(found)), names, parse_math=False, usetex=False)
    ax.set_ylim(len(found) - 0.5, -0.5)
    ax.set_xlabel(_POLICY_FIGURES[field])
    return ax


def _bars(ax: Axes, values: list[float], intervals: ArrayLike) -> None:
    """An infinite value gets no bar, and an infinite interval no whisker."""
    means, ends = np.nan_to_num(values, posinf=0), np.transpose(intervals)
    low, high = np.where(np.isfinite(ends), ends, means)
    reaches = abs(np.array([low, high]) - means)
    ax.barh(range(len(means)), means, 0.6, xerr=reaches, color=_PALE, ecolor="black", capsize=4)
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
        ax.scatter(shown, heights, s=62 if servers < 10 else 6, color=_BLUE, clip_on=False)
        for server in range(servers if servers < 10 else 0):
            style: dict[str, Any] = {"ha": "center", "va": "center_baseline", "fontsize": 6.5}
            ax.text(shown[server], heights[server], str(server + 1), color="white", **style)
    ax.axvline(100, color=_GREY, lw=0.8, ls="--")
    ax.set_xlim(0, 100 * edge)


def history(result: Any, *, field: str = "fun", ax: Axes | None = None) -> Axes:
    """An optimiser's progress against the budget spent.

    `result` comes from any `optimize` or `minimize`. `field` is the entry of its history to draw:
    "fun", beside the final estimate and its 95% interval, "x", a line a variable, or another.

    A list of results, as from several seeds, is drawn as their median in a band that holds the
    middle 80% of them. A dict gives each of its results or lists a name and a colour.
    """
    if hasattr(result, "history") or not isinstance(result, list | tuple | Mapping):
        spent, values = _progress(result, field, "result")
        ax = _axes(ax)
        _draw_run(ax, spent, values, field, getattr(result, "estimate", None))
    else:
        named = result if isinstance(result, Mapping) else {"": result}
        bands = {str(name): _band(runs, field) for name, runs in named.items()}
        if not bands:
            raise ValueError("result must hold at least one Result")
        ax = _axes(ax)
        for name, band in bands.items():
            _draw_band(ax, band, name, field)
        spent = np.concatenate([band.spent for band in bands.values()])
    positive = spent[spent > 0]
    if positive.size and positive.max() > 100 * positive.min():
        if positive.size == spent.size:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=positive.min())
            ax.set_xlim(left=0)
    ax.set_xlabel("budget spent")
    ax.set_ylabel("objective" if field == "fun" else field)
    entries = len(ax.get_legend_handles_labels()[1])
    if entries <= 10:
        ax.legend(edgecolor="none", fontsize="small", ncols=5 if field == "x" else 1)
    return ax


def _progress(result: Any, field: str, name: str) -> tuple[Floats, Floats]:
    """The budget spent, and the field with a column for each of its entries."""
    record = _field(result, "history", name, "an optimiser's Result")
    values = np.asarray(record[check.choice(field, "field", record)], dtype=np.float64)
    spent = np.asarray(record["spent"], dtype=np.float64)
    if not spent.size:
        raise ValueError(f"{name} has an empty history")
    return spent, values.reshape(len(spent), -1)


def _draw_run(ax: Axes, spent: Floats, values: Floats, field: str, final: object) -> None:
    marker = "." if len(spent) <= 50 else ""
    if values.shape[1] == 1:
        ax.plot(spent, values[:, 0], color=_BLUE, marker=marker, label="during the search")
    else:
        names = [f"{field}[{index}]" for index in range(values.shape[1])]
        ax.plot(spent, values, marker=marker, label=names)
        ax.margins(y=0.15)  # room for the legend
    if field == "fun" and isinstance(final, Estimate) and np.isfinite(final.interval()).all():
        ax.axhline(final.mean, color=_ORANGE, lw=1.2, label=f"final estimate, {final}")
        ax.axhspan(*final.interval(), color=_ORANGE, alpha=0.2, lw=0)


class _Band(NamedTuple):
    spent: Floats
    levels: Floats  # the quantiles _BAND, by budget, by entry of the field
    runs: int


def _band(results: Any, field: str) -> _Band:
    """From when all runs have begun. Each keeps its last value until it records another."""
    listed = results if isinstance(results, list | tuple) else [results]
    runs = [_progress(result, field, "each entry of result") for result in listed]
    if len({values.shape[1] for _, values in runs}) != 1:
        raise ValueError(f"a list in result must hold runs whose {field} has one length")
    spent = np.unique(np.concatenate([own for own, _ in runs]))
    spent = spent[spent >= max(own[0] for own, _ in runs)]
    spent = spent[np.unique(np.linspace(0, len(spent) - 1, 2 * _MOST_STEPS).astype(int))]
    held = [values[np.searchsorted(own, spent, side="right") - 1] for own, values in runs]
    with np.errstate(invalid="ignore"):
        return _Band(spent, np.quantile(held, _BAND, axis=0), len(runs))


def _draw_band(ax: Axes, band: _Band, name: str, field: str) -> None:
    entries = band.levels.shape[2]
    ax.margins(y=0.2)  # room for the legend
    for index, (low, median, high) in enumerate(np.moveaxis(band.levels, 2, 0)):
        label = f"{name} {field}[{index}]".strip() if entries > 1 else name
        label = plain(label) or (f"{band.runs} runs: median\nand middle 80%")
        (line,) = ax.plot(band.spent, median, label=label)
        ax.fill_between(band.spent, low, high, color=line.get_color(), alpha=0.2, lw=0)


def frequencies(simulated: Any, exact: Any, *, most: int = 30, ax: Axes | None = None) -> Axes:
    """The share of time in each state: simulated, with 95% intervals, against exact.

    `simulated` and `exact` are productform reports made with `frequencies=True`. Of many states,
    the `most` likeliest are drawn.
    """
    most = check.count(most, "most")
    described = "a productform report made with frequencies=True"
    tables = []
    for name, report in (("simulated", simulated), ("exact", exact)):
        shares = _field(report, "frequencies", name, described)
        shares = shares if isinstance(shares, Estimate) else Estimate(shares)
        states = np.asarray(_field(report, "states", name, described))
        tables.append((states.reshape(len(shares), -1), shares))
    (seen, measured), (states, true) = tables
    if seen.shape[1] != states.shape[1]:
        raise ValueError("simulated and exact must be reports on the same model")
    shown = np.sort(np.argsort(-true.mean, kind="stable")[:most])
    # A state that the run never visited may be absent from its report.
    means, reaches, all_reaches = np.zeros(len(shown)), np.zeros(len(shown)), _reach(measured)
    for place, state in enumerate(states[shown]):
        match = (seen == state).all(axis=1)
        means[place], reaches[place] = measured.mean[match].sum(), all_reaches[match].sum()
    ax = _axes(ax)
    places = np.arange(len(shown))
    ax.bar(places, true.mean[shown], color=_PALE, label="exact")
    label = "simulated, with 95% intervals"
    ax.errorbar(places, means, reaches, fmt="o", ms=3.5, color=_ORANGE, capsize=3, label=label)
    names = [",".join(f"{entry:g}" for entry in state) for state in states[shown]]
    if max(map(len, names)) <= 30 and len(names) <= _MOST_LABELS:
        upright = sum(map(len, names)) > 50
        ax.set_xticks(places, names, rotation=90 * upright, fontsize="small")
    else:
        ax.set_xticks([])
    some = f" (the {len(shown)} likeliest of {len(states):,})" if len(shown) < len(states) else ""
    ax.set_xlabel(f"state{some}")
    ax.set_ylabel("share of time")
    ax.set_ylim(0, 1.18 * max(true.mean.max(), means.max()))
    ax.legend(loc="upper right", ncols=2, frameon=False, fontsize="small")
    return ax


def flows(
    network: Any, result: Any, *, positions: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """Mean flows as arrows, wider for more, between nodes coloured by their prices.

    `network` is a `descent.FlowNetwork`, and `result` its solution. `positions` holds an (x, y)
    row for each node. By default, distances on the page follow distances in the graph.
    """
    edges = np.asarray(_field(network, "edges", "network", "a FlowNetwork"), dtype=np.int64)
    nodes = _field(network, "nodes", "network", "a FlowNetwork")
    names = range(nodes) if isinstance(nodes, int | np.integer) else nodes
    flow = _means(_field(result, "mean_flows", "result", "a flow network's solution"))
    prices = _means(_field(result, "prices", "result", "a flow network's solution"))
    if flow.shape != (len(edges),) or prices.shape != (len(names),):
        raise ValueError("result must be a solution of this network")
    if positions is None:
        points = _layout(len(names), edges)
    elif (points := check.array(positions, "positions", ndim=2)).shape != (len(names), 2):
        raise ValueError(f"positions must have shape ({len(names)}, 2), not {points.shape}")
    ax = _axes(ax)
    from matplotlib.collections import LineCollection
    from matplotlib.patheffects import withStroke

    segments = points[np.where(flow[:, None] < 0, edges[:, ::-1], edges)]
    largest = np.abs(flow).max(initial=0)
    shares = np.abs(flow) / (largest or 1)
    few = len(names) <= _MOST_LABELS
    widths = (0.4 + 4 * shares) * (1 if few else 0.5)
    ax.add_collection(LineCollection(list(segments), linewidths=widths, colors=_GREY, alpha=0.55))
    if len(edges) <= 5 * _MOST_LABELS:
        for (tail, head), share, amount in zip(segments, shares, np.abs(flow), strict=True):
            _mark_edge(ax, tail, head, share, f"{amount:.3g}" if len(edges) <= 25 else "")
    size = min(300, 9000 / len(names))
    x, y = points.T
    dots = ax.scatter(x, y, s=size, c=prices, cmap="coolwarm", ec=_GREY, lw=0.4, zorder=3)
    ax.figure.colorbar(dots, ax=ax, label="price", shrink=0.8)
    for name, (left, up) in zip(names, points, strict=True) if few else ():
        style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 7.5}
        style["path_effects"] = [withStroke(linewidth=1.8, foreground="white")]
        ax.text(left, up, plain(str(name)), parse_math=False, usetex=False, zorder=4, **style)
    ax.set_title(f"mean flows; the widest is {largest:.3g}", fontsize="medium")
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.08)
    ax.set_axis_off()
    return ax


def _mark_edge(ax: Axes, tail: Floats, head: Floats, share: float, label: str) -> None:
    def along(part: float) -> tuple[float, float]:
        x, y = tail + part * (head - tail)
        return x, y

    if share > 1e-3:
        arrow = {"arrowstyle": "-|>", "color": _GREY, "lw": 0, "mutation_scale": 9 + 14 * share}
        ax.annotate("", along(0.74), along(0.73), arrowprops=arrow | {"shrinkA": 0, "shrinkB": 0})
    if label:
        box = {"fc": "white", "ec": "none", "pad": 0.8, "alpha": 0.85}
        ax.text(*along(0.4), label, fontsize=7.5, ha="center", va="center", bbox=box)


def _layout(size: int, edges: Ints) -> Floats:
    """Place nodes by their hop counts: scaling on 50 pivots, then stress majorisation if small."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import shortest_path

    ends = edges.astype(np.int32)
    graph = coo_array((np.ones(len(edges)), (ends[:, 0], ends[:, 1])), (size, size)).tocsr()
    pivots = np.linspace(0, size - 1, size if size <= 300 else 50).astype(np.int32)
    hops = shortest_path(graph, directed=False, unweighted=True, indices=pivots).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centred = hops**2 - (hops**2).mean(axis=0)
    left, scales, _ = np.linalg.svd(centred - centred.mean(axis=1)[:, None], full_matrices=False)
    points = np.zeros((size, 2))
    points[:, : min(size, 2)] = left[:, :2] * np.sqrt(scales[:2] / 2)
    if 2 < size <= 300:
        points += np.random.default_rng(0).normal(0, 0.02, points.shape)  # parts twin nodes
        weights = 1 / np.where(hops > 0, hops, np.inf) ** 2
        inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
        for _ in range(100):
            apart = points[:, None] - points
            pull = weights * hops / np.maximum(np.linalg.norm(apart, axis=2), 1e-9)
            points = inverse @ (pull[:, :, None] * apart).sum(axis=1)
    return points


def _named(values: Any, name: str, described: str) -> dict[str, Any]:
    """A dict from names, made fit to draw; one thing alone gets no name."""
    if not isinstance(values, Mapping) or hasattr(values, "history"):
        return {"": values}
    if not values:
        raise ValueError(f"{name} is empty, but must hold {described}")
    return {plain(str(key)).replace("$", r"\$"): value for key, value in values.items()}


def _objective(slo: Any) -> tuple[float, float, str]:
    """Its time, the share that may miss it, and whether it is on the latency or the wait."""
    quantile = _field(slo, "quantile", "slo", "a serving.SLO")
    return _field(slo, "_time", "slo", "a serving.SLO"), 1 - quantile, slo._delay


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
    records = [_field(result, "history", "results", described) for result in named.values()]
    if not all("misses" in result for result in named.values()):
        raise TypeError(f"results must hold {described}")
    allowed = 0.01 if slo is None else _objective(slo)[1]
    ax, floor = _axes(ax), allowed / 100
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
        ax.axhline(allowed, color=_GREY, ls="--", lw=1, label="objective")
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
    ax, times = _axes(ax), np.linspace(0, max(longest, 1.2 * time) or 1, _MOST_STEPS // 2)
    for name, law in laws.items():
        shares = [law.within(t) for t in times]
        beyond, reach = 1 - np.array([s.mean for s in shares]), np.array(list(map(_reach, shares)))
        shown, low, high = _falling(beyond, reach, floor / 10)
        (line,) = ax.plot(times, shown, lw=1.4, label=name)
        ax.fill_between(times, low, high, color=line.get_color(), alpha=0.2, lw=0)
    if slo is not None:
        ax.plot(time, allowed, "X", color=_ORANGE, ms=8, label="objective")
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
        np.asarray(_field(frame, name, "frame", "a frame of serving.replay"), np.float64)
        for name in ("arrival", "latency", "start")
    )
    if not len(arrival):
        raise ValueError("frame is empty")
    time, _, kind = (0.0, 0.0, "latency") if slo is None else _objective(slo)
    ax, lost = _axes(ax), np.isnan(latency)
    delays = (latency if kind == "latency" else start - arrival)[~lost]
    span = float(arrival.max()) * SECOND
    unit = next((unit for unit, size in UNITS.items() if span >= 3 * size), "s")
    clock = arrival * (SECOND / UNITS[unit])
    edges = np.linspace(0, clock.max() or 1, _MOST_STEPS // 2 + 1)
    stretch = np.minimum(np.searchsorted(edges, clock, side="right"), len(edges) - 1) - 1
    groups = [delays[stretch[~lost] == k] for k in range(len(edges) - 1)]
    for summary, colour, label in (np.max, _PALE, "longest"), (np.median, _BLUE, "median"):
        heights = [summary(group) if len(group) else 0 for group in groups]
        ax.stairs(heights, edges, fill=True, color=colour, label=label)
    top = max(delays.max(initial=0), time) or 1
    if slo is not None:
        ax.axhline(time, color=_GREY, ls="--", lw=1, label="objective")
    if lost.any():
        places = np.unique(stretch[lost])
        middles = (edges[places] + edges[places + 1]) / 2
        ax.plot(middles, np.full(len(places), 1.05 * top), "|", color=_ORANGE, label="some lost")
    ax.set(xlim=(0, edges[-1]), ylim=(0, 1.3 * top))
    ax.set_xlabel(f"{UNIT_NAMES[unit]} since the first request")
    ax.set_ylabel(f"{kind} in seconds")
    ax.legend(loc="upper right", ncols=4, frameon=False, fontsize="small")
    return ax
