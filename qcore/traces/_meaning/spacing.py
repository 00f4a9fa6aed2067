"""The steps between times, and whether they make a grid."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qcore._durations import SECOND, UNITS
from qcore._types import Ints

_CLOSE = 10  # a step is close to the typical one if within one part in this many
_EVEN = 0.75  # the share of the steps that must be close for the spacing to be even
_FEWEST = 10  # times, in all or for each source, that can show a nearly full grid
_SEARCHED = 5000  # times in which staggered sources are looked for
_MOST = 0.85  # the share of the rows that must fit a grid for it to be nearly full
# The odds against chance at which times lie on a coarse grid: a multiple of 5 s, and any other.
_ROUND_ODDS, _ODDS = 10, 1000
_STAGGERED = 8  # the most sources that are recognised when each reports at its own moment


@dataclass(frozen=True)
class Spacing:
    """The steps between sorted times."""

    steps: int  # between distinct times
    repeats: int
    shortest: int
    typical: int
    even: bool  # most steps are close to the typical one
    on_grid: bool  # every step is a multiple of the shortest
    dense: bool  # at least half the steps are the shortest

    @classmethod
    def of(cls, times: Ints) -> Spacing:
        steps = np.diff(times)
        steps = steps[steps > 0]
        repeats = len(times) - 1 - len(steps)
        if not steps.size:
            return cls(0, repeats, 0, 0, even=False, on_grid=False, dense=False)
        middle = (len(steps) - 1) // 2
        shortest, typical = int(steps.min()), int(np.partition(steps, middle)[middle])
        close = np.count_nonzero(np.abs(steps - typical) <= typical // _CLOSE)
        even = len(steps) >= 3 and close >= _EVEN * len(steps)
        # One row between two marks of a steady grid does not make the grid finer.
        on_grid = not (steps % shortest).any() and (typical == shortest or not even)
        return cls(len(steps), repeats, shortest, typical, bool(even), on_grid, typical == shortest)

    @property
    def interval(self) -> int:
        """The grid's step or, off a grid, the typical step rounded to two digits."""
        if self.on_grid:
            return self.shortest
        return _two_digits(self.typical)


def _two_digits(step: int) -> int:
    """Round in the largest unit that the step nearly reaches, so that 59.7 s is 1 min."""
    unit = next(size for size in UNITS.values() if size == 1 or step >= 0.95 * size)
    return max(round(float(f"{step / unit:.2g}") * unit), 1)


def coarse_grid(times: Ints) -> int | None:
    """Return the step of a grid of over a second that sorted times would hardly fit by chance.

    Of k steps in whole seconds, all but one are multiples of g with probability g ** (1 - k).
    """
    steps = np.diff(times)
    steps = steps[steps > 0]
    step = int(np.gcd.reduce(steps)) if steps.size else 0
    odds = (len(steps) - 1) * math.log(step / SECOND) if step > SECOND else 0
    return step if odds >= math.log(_ODDS if step % (5 * SECOND) else _ROUND_ODDS) else None


def near_grid(times: Ints, spacing: Spacing) -> int | None:
    """Return the step of a grid on which nearly every mark has the same number of sorted times.

    A busy log with a coarse clock fills a grid too, but with a varying number of rows per mark.
    """
    if len(times) < _FEWEST:
        return None
    if spacing.even and spacing.steps >= (3 if spacing.typical > SECOND else _FEWEST - 1):
        per_time = np.unique(times, return_counts=True)[1]
        if np.bincount(per_time).max() >= _MOST * len(per_time):
            return spacing.interval
    return None if spacing.repeats > spacing.steps else _staggered_grid(times[:_SEARCHED])


def _staggered_grid(times: Ints) -> int | None:
    """With k sources that each report once a step, t[i + k] - t[i] is that step."""
    for sources in range(1, min(_STAGGERED, len(times) // _FEWEST) + 1):
        steps = times[sources:] - times[:-sources]
        step = int(np.median(steps))
        if step and np.mean(np.abs(steps - step) <= step // (4 * sources)) >= _MOST:
            return _two_digits(step)
    return None
