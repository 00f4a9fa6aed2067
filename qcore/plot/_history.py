"""The progress of a search, or of many as a band."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qcore import _checks as check
from qcore._stats.estimate import Estimate
from qcore._types import Floats
from qcore.plot._canvas import BLUE, MOST_STEPS, ORANGE, axes_for, field_of
from qcore.traces._faults import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND = 0.1, 0.5, 0.9  # the quantiles of many runs


def history(result: Any, *, field: str = "fun", ax: Axes | None = None) -> Axes:
    """An optimiser's progress against the budget spent.

    `result` comes from any `optimize` or `minimize`. `field` is the entry of its history to draw:
    "fun", beside the final estimate and its 95% interval, "x", a line a variable, or another.

    A list of results, as from several seeds, is drawn as their median in a band that holds the
    middle 80% of them. A dict gives each of its results or lists a name and a colour.
    """
    if hasattr(result, "history") or not isinstance(result, list | tuple | Mapping):
        spent, values = _progress(result, field, "result")
        ax = axes_for(ax)
        _draw_run(ax, spent, values, field, getattr(result, "estimate", None))
    else:
        named = result if isinstance(result, Mapping) else {"": result}
        bands = {str(name): _band(runs, field) for name, runs in named.items()}
        if not bands:
            raise ValueError("result must hold at least one Result")
        ax = axes_for(ax)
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
    record = field_of(result, "history", name, "an optimiser's Result")
    values = np.asarray(record[check.choice(field, "field", record)], dtype=np.float64)
    spent = np.asarray(record["spent"], dtype=np.float64)
    if not spent.size:
        raise ValueError(f"{name} has an empty history")
    return spent, values.reshape(len(spent), -1)


def _draw_run(ax: Axes, spent: Floats, values: Floats, field: str, final: object) -> None:
    marker = "." if len(spent) <= 50 else ""
    if values.shape[1] == 1:
        ax.plot(spent, values[:, 0], color=BLUE, marker=marker, label="during the search")
    else:
        names = [f"{field}[{index}]" for index in range(values.shape[1])]
        ax.plot(spent, values, marker=marker, label=names)
        ax.margins(y=0.15)  # room for the legend
    if field == "fun" and isinstance(final, Estimate) and np.isfinite(final.interval()).all():
        ax.axhline(final.mean, color=ORANGE, lw=1.2, label=f"final estimate, {final}")
        ax.axhspan(*final.interval(), color=ORANGE, alpha=0.2, lw=0)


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
    spent = spent[np.unique(np.linspace(0, len(spent) - 1, 2 * MOST_STEPS).astype(int))]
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
