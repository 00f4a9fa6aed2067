"""The law of a queue's wait, from the time that a run spent at each length."""

from typing import cast

import numpy as np
from scipy.interpolate import PchipInterpolator

from qcore._stats.delay import Delay, Histogram
from qcore._types import Floats
from qcore.productform._averages import batch_ratio, episodes
from qcore.productform._exact.birth_death import BirthDeath

_EDGES, _FINE = 256, 16  # chosen: times at which the law is worked out, and cells between two
_BELOW, _ABOVE = 8, 30  # chosen: deviations of a wait, beyond which lies under 1e-13 of it


def measured_wait(
    chain: BirthDeath, jobs: Floats, spent: Floats, spell: float, floor: float
) -> tuple[Delay, list[Floats]]:
    """The wait of those who are served, and the arrivals in each row of its tables.

    spent[row, cell] is the time with about jobs[cell] jobs. A busy period that the run missed
    would have taken the share `floor` of it, with waits of about `spell`. That doubt is a second
    table of two rows.
    """
    kept = (spent.sum(axis=0) > 0) | (jobs == chain.servers)
    jobs, spent = jobs[kept], spent[:, kept]
    flows = chain.flows(jobs)
    served, offered = spent * flows.served, (spent * flows.offered).sum(axis=1)
    totals, sums = served.sum(axis=1), (spent * flows.waited).sum(axis=1)
    if not totals.any():
        return Delay._of(None), [offered]
    waits = (
        (jobs >= chain.servers) & (flows.served > 0) & (spent.any(axis=0) | ~served[:, 1:].any())
    )
    means = flows.waited[waits] / flows.served[waits]
    # No stage is longer than the last, so a wait's variance is at most its mean times that one.
    deviations = np.sqrt(means / (chain.servers * chain.service + chain.abandon))
    low = max((means - _BELOW * deviations).min(initial=np.inf), 0) if len(means) else 0
    high = (means + _BELOW * deviations).max(initial=0) + _ABOVE / (
        chain.servers * chain.service + chain.abandon
    )
    fine = low + (high - low) * np.linspace(0, 1, _EDGES * _FINE + 1) ** 2
    edges = fine[::_FINE]
    within = np.einsum("rs,st->rt", served, chain.within(jobs, edges))
    within[:, -1] = totals
    pooled = PchipInterpolator(edges, np.maximum.accumulate(within.sum(axis=0)))(fine)
    count = np.maximum(np.diff(pooled, prepend=0), 0)
    lows, highs = np.append(0, fine[:-1]), np.append(0, fine[1:])
    late, stderr = batch_ratio((totals - within[:, 0])[:, np.newaxis], totals[:, np.newaxis])
    unseen = float(floor / (1 + episodes(np.minimum(late, 1 - late), stderr, floor)[0] / 2))
    halves = np.array([0.5, -0.5]) * min(unseen, 1) * totals.sum()
    doubt = np.outer(halves, np.exp(-edges / spell) * (edges < high))
    histogram = {
        "low": lows[count > 0],
        "high": highs[count > 0],
        "count": count[count > 0],
        "edges": edges,
        "within": [within, within.sum(axis=0) / 2 - doubt],
        "sums": [sums, sums.sum() / 2 + halves * spell],
        "size": float(totals.sum()),
    }
    return Delay._of(cast(Histogram, histogram)), [offered, np.full(2, offered.sum() / 2)]
