"""Mean flows on a network's graph."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._stats.estimate import Estimate
from qcore._types import Floats, Ints
from qcore.plot._canvas import GREY, MOST_LABELS, axes_for, field_of
from qcore.traces._faults import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def flows(
    network: Any, result: Any, *, positions: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """Mean flows as arrows, wider for more, between nodes coloured by their prices.

    `network` is a `descent.FlowNetwork`, and `result` its solution. `positions` holds an (x, y)
    row for each node. By default, distances on the page follow distances in the graph.
    """
    edges = np.asarray(field_of(network, "edges", "network", "a FlowNetwork"), dtype=np.int64)
    nodes = field_of(network, "nodes", "network", "a FlowNetwork")
    names = range(nodes) if isinstance(nodes, int | np.integer) else nodes
    flow = _means(field_of(result, "mean_flows", "result", "a flow network's solution"))
    prices = _means(field_of(result, "prices", "result", "a flow network's solution"))
    if flow.shape != (len(edges),) or prices.shape != (len(names),):
        raise ValueError("result must be a solution of this network")
    if positions is None:
        points = _layout(len(names), edges)
    elif (points := check.array(positions, "positions", ndim=2)).shape != (len(names), 2):
        raise ValueError(f"positions must have shape ({len(names)}, 2), not {points.shape}")
    ax = axes_for(ax)
    from matplotlib.collections import LineCollection
    from matplotlib.patheffects import withStroke

    segments = points[np.where(flow[:, None] < 0, edges[:, ::-1], edges)]
    largest = np.abs(flow).max(initial=0)
    shares = np.abs(flow) / (largest or 1)
    few = len(names) <= MOST_LABELS
    widths = (0.4 + 4 * shares) * (1 if few else 0.5)
    ax.add_collection(LineCollection(list(segments), linewidths=widths, colors=GREY, alpha=0.55))
    if len(edges) <= 5 * MOST_LABELS:
        for (tail, head), share, amount in zip(segments, shares, np.abs(flow), strict=True):
            _mark_edge(ax, tail, head, share, f"{amount:.3g}" if len(edges) <= 25 else "")
    size = min(300, 9000 / len(names))
    x, y = points.T
    dots = ax.scatter(x, y, s=size, c=prices, cmap="coolwarm", ec=GREY, lw=0.4, zorder=3)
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


def _means(value: Any) -> Floats:
    return np.asarray(value.mean if isinstance(value, Estimate) else value, dtype=np.float64)


def _mark_edge(ax: Axes, tail: Floats, head: Floats, share: float, label: str) -> None:
    def along(part: float) -> tuple[float, float]:
        x, y = tail + part * (head - tail)
        return x, y

    if share > 1e-3:
        arrow = {"arrowstyle": "-|>", "color": GREY, "lw": 0, "mutation_scale": 9 + 14 * share}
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
