"""What one log, with its few bursts, shows about traffic like it.

A pool that just copes with the log's worst burst leaves no miss whose scatter could warn of a worse
one. So two figures that such a burst does move are bounded too: the objective's quantile, and the
size of the pool. bench/serving/test_accuracy.py measures what comes of it.
"""

import math

import numpy as np
from scipy.special import stdtrit

from qcore._kernels.serving import events
from qcore._stats import ratios
from qcore._stats.estimate import Estimate
from qcore._types import Floats
from qcore.serving._planning import figures
from qcore.serving._planning.work import service_times
from qcore.serving._report import SLO
from qcore.serving._simulation.error_bars import Findings


def quantile_in_time(found: Findings, slo: SLO, confidence: float) -> bool:
    """Whether the upper bound of the objective's quantile lies within its time.

    The error is a jackknife's over the blocks. Its degrees of freedom are one fewer than the
    effective number of blocks that make it, as those of a mean are one fewer than its terms.
    """
    if not found.experiment.blocks or len(found.requests[-1]) < 2:
        return True
    law = getattr(found.report, slo._delay)._law
    quantile = law.jackknifed(slo.quantile, found.requests[-1])
    reach = stdtrit(max(quantile.dof - 1, 1), confidence) * quantile.stderr
    return bool(quantile.mean + reach <= slo._time)


def misses_without_each(found: Findings | None, slo: SLO, blocks: int) -> Floats:
    """The share that misses in the whole log, and then with each of its blocks left out."""
    if found is None or len(found.requests[-1]) != blocks:
        return np.ones(1 + blocks)
    (share, residuals), counts = figures.attainment(found, slo), found.requests[-1]
    changes = residuals[-1] / (1 - counts / counts.sum()) if residuals else np.zeros(blocks)
    shares: Floats = np.maximum(1 - share.mean + np.append(0.0, changes), 0)
    return shares


def jackknife_bound(rungs: list[int], shares: Floats, allowed: float, confidence: float) -> float:
    """Tukey's jackknife, of the rung at which the share that misses falls to `allowed`.

    `shares` has a row of `misses_without_each` for each rung. Between rungs their roots are taken
    as straight, since a burst's misses go about as the square of the capacity that it lacks.
    """
    roots = np.sqrt(np.minimum.accumulate(shares))[::-1]
    whole, *others = (np.interp(math.sqrt(allowed), column, rungs[::-1]) for column in roots.T)
    residuals = (np.mean(others) - np.array(others)) * (1 - 1 / len(others))
    return _upper(ratios.from_residuals(float(whole), [residuals]), confidence)


def is_ample(found: Findings, slo: SLO, confidence: float) -> bool:
    """Whether so little waiting is left that the objective holds however it is spread.

    At worst, every request that meets a full pool misses. And by Markov's inequality, at most the
    share E[wait] / t wait longer than t, where t is what their service leaves of the time.
    """
    missed = 1 - found.report.attainment(slo).mean
    worst = missed + _upper(_per_request(found, events.CROWDED), confidence)
    if _crowding(found) == events.WAIT:
        times, mass = np.zeros(1), np.ones(1)
        if slo.wait is None:
            system = found.experiment.system
            times, mass = service_times(system, float(system._speed.min()))
        room, longer = slo._time - times, 1 - np.cumsum(mass)
        wait = _upper(_per_request(found, events.WAIT), confidence)
        late = longer[room > 0] + wait / room[room > 0]
        worst = min(worst, found.report.lost.mean + late.min(initial=1))
    return bool(worst <= 1 - slo.quantile)


def shortage(found: Findings, slo: SLO, confidence: float) -> str:
    """Why the log is too short to bear out the `confidence` in this pool, if it is.

    A sum of n like bursts at random times has a relative error of 1 / sqrt(n), which gives their
    effective number. The next is worse than all n with probability 1 / (n + 1), as in Wilks's
    tolerance limits, and that may be 1 - confidence at most.
    """
    if not found.experiment.blocks or is_ample(found, slo, confidence):
        return ""
    crowding = _per_request(found, _crowding(found))
    needed = confidence / (1 - confidence)
    if crowding.mean**2 >= needed * crowding.stderr**2:
        return ""
    seen = max(math.floor((crowding.mean / crowding.stderr) ** 2), 1)
    return (
        f"this pool is crowded in only about {seen} independent burst{'s' * (seen > 1)}, and that "
        f"takes {needed:.0f}. Traffic like the log may need more capacity, or much less; use a "
        "longer log"
    )


def _crowding(found: Findings) -> int:
    """The column that shows it: the waits, unless a full pool only slows or refuses requests."""
    waits = found.mean(events.WAIT) and not found.experiment.system._sharing.any()
    return int(events.WAIT if waits else events.CROWDED)


def _per_request(found: Findings, column: int) -> Estimate:
    """With the error that the log's blocks show."""
    return ratios.ratio(found.column(column)[-1:], found.requests[-1:])


def _upper(figure: Estimate, confidence: float) -> float:
    return float(figure.mean + figures.margin(figure, confidence))
