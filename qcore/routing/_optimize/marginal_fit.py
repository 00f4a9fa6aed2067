"""Curves through the servers' measured marginal drop rates, and the weights that make them equal.

A curve is given by its heights at `GRID`, the lanes' places in a server's window of weights.
"""

from typing import NamedTuple

import numpy as np

from qcore._types import Floats
from qcore.routing._optimize.search import TINY
from qcore.routing._simulation.lanes import LANES

GRID = (2 * np.arange(LANES) + 1) / LANES - 1  # the middles of equal cells of [-1, 1]

_SECOND_DIFFERENCE = 6  # its variance over that of a point: 1² + 2² + 1²
# Chosen: far below any real noise. They let a flat, exact line keep its window.
_RELATIVE_FLOOR, _ABSOLUTE_FLOOR = 1e-9, 1e-40
# All chosen. Each trades following the newest stage against being misled by its noise.
_KINK_RISE = 6  # standard errors that a kinked curve rises by
_KINK_MISFIT = 3  # and median second differences by which a line misses it
_AGREEMENT = 5  # standard errors within which a new slope agrees with the earlier ones
_FORGETTING = 0.7  # the weight that those then keep
_LEAST_RISE = 2  # standard errors: the Newton step never divides by a flatter slope


class Curves(NamedTuple):
    """Each field has a row or an entry for each server."""

    heights: Floats
    cell: Floats  # the rise across one point's cell
    rise: Floats  # of the fitted line, over half the window
    noise: Floats  # the standard error of its mean height
    floor: Floats  # the least height that counts


class CurveFitter:
    """Least-squares lines, whose slopes are pooled over the stages with exponential forgetting.

    At a kink, the measured points replace the line.
    """

    def __init__(self, servers: int) -> None:
        # The pooled slope by weight is the ratio of these: Σ n rise half, and Σ n half².
        self._moment, self._information = np.zeros(servers), np.zeros(servers)

    def fit(self, marginal: Floats, half: Floats, length: int) -> Curves:
        """`marginal` comes from `length` slots per lane, in windows that are `2 * half` wide."""
        level = marginal.mean(axis=1)
        rise = (marginal * GRID).sum(axis=1) / (GRID**2).sum()
        # From second differences, so that neither the slope nor a kink passes for noise.
        bends = abs(np.diff(marginal, 2, axis=1))
        floor = _RELATIVE_FLOOR * abs(level) + _ABSOLUTE_FLOOR
        noise = np.maximum(np.sqrt((bends**2).mean(axis=1) / (_SECOND_DIFFERENCE * LANES)), floor)
        misfit = (marginal - rise[:, None] * GRID).std(axis=1)
        kinked = (rise > _KINK_RISE * noise) & (misfit > _KINK_MISFIT * np.median(bends, axis=1))

        rise = self._pool(rise, noise, half, length)
        slope = np.maximum(rise, _LEAST_RISE * noise)
        heights = np.where(kinked[:, None], marginal, level[:, None] + slope[:, None] * GRID)
        return Curves(heights, np.where(kinked, floor, 2 * slope / LANES), rise, noise, floor)

    def _pool(self, rise: Floats, noise: Floats, half: Floats, length: int) -> Floats:
        """Earlier stages lend their slope for as long as the new one agrees with it."""
        keep = _FORGETTING * (abs(rise - self._pooled_rise(half)) < _AGREEMENT * noise)
        self._moment = keep * self._moment + length * rise * half
        self._information = keep * self._information + length * half**2
        return self._pooled_rise(half)

    def _pooled_rise(self, half: Floats) -> Floats:
        return self._moment / np.maximum(self._information, TINY) * half


def equalize(curve: Floats, cell: Floats, low: Floats, high: Floats, total: float) -> Floats:
    """Weights in their windows that sum to `total`, where all curves have one height.

    That height is the sum's Lagrange multiplier, found by bisection. A server takes the share of
    its window in which its curve is below it. Each point stands for a ramp that rises by `cell`.
    """
    feet = curve - cell[:, None] / 2

    def weights(height: float) -> Floats:
        below: Floats = np.clip((height - feet) / cell[:, None], 0, 1).mean(axis=1)
        return low + (high - low) * below

    heights = np.sort([feet, feet + cell[:, None]], axis=None)
    below, above, first, last = low, high, -1, len(heights)
    while last - first > 1:  # between two neighbouring heights, the weights are linear
        between = (first + last) // 2
        if (trial := weights(heights[between])).sum() <= total:
            below, first = trial, between
        else:
            above, last = trial, between
    gap = above.sum() - below.sum()
    return below + (above - below) * (np.clip((total - below.sum()) / gap, 0, 1) if gap else 0)
