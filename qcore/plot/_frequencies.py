"""Simulated state frequencies against exact ones."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from qcore import _checks as check
from qcore._stats.estimate import Estimate
from qcore.plot._canvas import MOST_LABELS, ORANGE, PALE, axes_for, field_of, reach_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def frequencies(simulated: Any, exact: Any, *, most: int = 30, ax: Axes | None = None) -> Axes:
    """The share of time in each state: simulated, with 95% intervals, against exact.

    `simulated` and `exact` are productform reports made with `frequencies=True`. Of many states,
    the `most` likeliest are drawn.
    """
    most = check.count(most, "most")
    described = "a productform report made with frequencies=True"
    tables = []
    for name, report in (("simulated", simulated), ("exact", exact)):
        shares = field_of(report, "frequencies", name, described)
        shares = shares if isinstance(shares, Estimate) else Estimate(shares)
        states = np.asarray(field_of(report, "states", name, described))
        tables.append((states.reshape(len(shares), -1), shares))
    (seen, measured), (states, true) = tables
    if seen.shape[1] != states.shape[1]:
        raise ValueError("simulated and exact must be reports on the same model")
    shown = np.sort(np.argsort(-true.mean, kind="stable")[:most])
    # A state that the run never visited may be absent from its report.
    means, reaches, all_reaches = np.zeros(len(shown)), np.zeros(len(shown)), reach_of(measured)
    for place, state in enumerate(states[shown]):
        match = (seen == state).all(axis=1)
        means[place], reaches[place] = measured.mean[match].sum(), all_reaches[match].sum()
    ax = axes_for(ax)
    places = np.arange(len(shown))
    ax.bar(places, true.mean[shown], color=PALE, label="exact")
    label = "simulated, with 95% intervals"
    ax.errorbar(places, means, reaches, fmt="o", ms=3.5, color=ORANGE, capsize=3, label=label)
    names = [",".join(f"{entry:g}" for entry in state) for state in states[shown]]
    if max(map(len, names)) <= 30 and len(names) <= MOST_LABELS:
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
