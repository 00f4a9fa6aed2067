"""Error bars for rows that come in time order, where neighbours may resemble each other.

    if is_dependent(rows):                 # a cheap test; independent rows keep their usual bars
        found = replicates(influence)      # a series in time order, or the means of its stretches
        covariance = found.shifts.T @ found.shifts / len(found.shifts)    # of the column means

The method is the equal-weighted cosine estimator (Lazarus, Lewis, Stock and Watson, "HAR Inference:
Recommendations for Practice"). The series is projected on cos(pi j t), for t from 0 to 1. While
the wave j is slower than the series' memory, its coefficient is one more independent draw of the
error of the mean. So B such waves give a variance with B degrees of freedom. A spectrum fitted to
all the waves says how many are slow enough.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from qcore._types import Floats, Ints

#: A series is cut into at most this many stretches. Chosen: more waves than 127 add nothing.
STRETCHES = 128

DRIFT = (
    "the observed rows drift, or stay alike for much of their length, so the error bars may be too "
    "small: observe for longer. If their order means nothing, as when they were sorted, shuffle "
    "them"
)

_FALSE_ALARM = 0.05  # of `is_dependent`. Chosen: an alarm costs only some degrees of freedom
_FEW_BLOCKS = 16  # the fewest block means whose correlation is worth a look; chosen
_BLOCK_GROWTH = 4  # from one length of block to the next; chosen
_NUMBERS = 2**20  # taken at once, which bounds the memory

# The spectra that are fitted: white noise plus a first-order autoregression, which is
# 1 - w + w / (1 + (j / corner)^2) at wave j. The grids are chosen to span what 127 waves can show,
# and to give flat spectra, whose corners lie far beyond, half of the prior weight.
_CORNERS = 2.0 ** np.r_[0.5:9:0.5, 9:24]
_WHITE_SHARES = np.array([0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7])
# All chosen; tests/stats/test_dependence.py checks the coverage and the width that they give.
_MOST_LOSS = 0.2  # of the spectrum's height at 0, on average over the waves that are kept
_FEW_WAVES = 5
_WORST_COLUMNS = 0.1  # the quantile of the columns that decides: among hundreds, some err by chance
_DRIFT_LOSS = 0.5  # if even the fewest waves lose this much, the series is too short for its memory


class Replicates(NamedTuple):
    """Each row of `shifts` is like one error of the means. There is one a degree of freedom."""

    shifts: Floats
    drifts: bool  # if so, the user should be told DRIFT


def is_dependent(rows: Floats) -> bool:
    """Whether neighbouring rows, or blocks of rows, are alike in their level or in their scatter.

    It tests the lag-one correlation of block means, at lengths 1, 4, 16, ..., with Bonferroni's
    bound. The columns are first squashed to (-1, 1), so that outliers neither hide nor feign it.
    """
    count, width = rows.shape
    scores, step = [], max(_NUMBERS // count, 1)
    for first in range(0, width if count >= _FEW_BLOCKS else 0, step):
        columns = rows.T[first : first + step]
        with np.errstate(all="ignore"):
            centred = columns - columns.mean(axis=1, keepdims=True)
            sizes = abs(centred)
            squashed = centred / (sizes + sizes.mean(axis=1, keepdims=True))
            for means in (squashed, abs(squashed)):
                while (blocks := means.shape[1]) >= _FEW_BLOCKS:
                    scores.append(_lag_one_scores(means))
                    whole = means[:, : blocks - blocks % _BLOCK_GROWTH]
                    means = sum(whole[:, k::_BLOCK_GROWTH] for k in range(_BLOCK_GROWTH))
    tests = np.concatenate([[], *scores])
    return bool(len(tests) and np.any(tests > -special.ndtri(_FALSE_ALARM / len(tests))))


def _lag_one_scores(series: Floats) -> Floats:
    """For each row, a standard normal score if its entries are independent.

    The sum of neighbours' products is divided by its own root sum of squares, which keeps a few
    large entries from passing for many.
    """
    centred = series - series.mean(axis=1, keepdims=True)
    products = centred[:, 1:] * centred[:, :-1]
    count = series.shape[1]
    variance = np.einsum("ij,ij->i", centred, centred) / count
    seen = np.einsum("ij,ij->i", products, products)
    excess = products.sum(axis=1) + variance  # centring takes one variance from the sum
    return np.asarray(excess / np.sqrt(np.maximum(count * variance**2, seen)))


@cache
def waves(count: int) -> Floats:
    """Weights on `count` stretches, a row for each wave, scaled as a plain mean's are."""
    times = (np.arange(count) + 0.5) / count
    return np.asarray(np.cos(np.pi * np.outer(np.arange(1, count), times)) * np.sqrt(2) / count)


def replicates(series: Floats) -> Replicates:
    """Draws of the error of each column's mean, for a series of at least 2 rows in time order."""
    count = min(len(series), STRETCHES)
    edges = np.arange(count + 1) * len(series) // count
    with np.errstate(all="ignore"):
        sums = np.add.reduceat(series - series.mean(axis=0), edges[:-1], axis=0)
        coefficients = waves(count) @ sums * (count / len(series))
    kept = slow_waves(coefficients)
    return Replicates(coefficients[: kept.number] * kept.gains, kept.drifts)


class SlowWaves(NamedTuple):
    number: int
    gains: Floats  # for each column: what restores the height that these waves have lost
    drifts: bool


def slow_waves(coefficients: Floats) -> SlowWaves:
    """Say how many waves to keep, from all their coefficients: a row a wave, a column a series.

    Each spectrum of the grid is weighted by its Whittle likelihood, so no sharp test decides.
    """
    count = len(coefficients)
    with np.errstate(all="ignore"):
        powers = np.nan_to_num((coefficients / abs(coefficients).max(axis=0)) ** 2)
    varying = powers.any(axis=0)
    gains = np.ones(len(varying))
    if not varying.any():
        return SlowWaves(count, gains, False)
    spectra, heights = _spectra(count)
    fits = -(count * np.log(1 / spectra @ powers[:, varying]).T + np.log(spectra).sum(axis=1)) / 2
    #: For each column, the mean height of its first 1, 2, ... waves, where the height at 0 is 1.
    kept = np.exp(special.softmax(fits, axis=1) @ np.log(heights))
    worst = np.quantile(kept, _WORST_COLUMNS, axis=0, method="lower")
    chosen = min(max(int(np.sum(worst >= 1 - _MOST_LOSS)), _FEW_WAVES), count)
    gains[varying] = kept[:, chosen - 1] ** -0.5
    return SlowWaves(chosen, gains, bool(worst[chosen - 1] < 1 - _DRIFT_LOSS))


@cache
def _spectra(count: int) -> tuple[Floats, Floats]:
    """The grid of spectra, a row each, and their running means over the waves."""
    numbers: Ints = np.arange(1, count + 1)
    red = 1 / (1 + (numbers / _CORNERS[:, None, None]) ** 2)
    spectra = (_WHITE_SHARES[:, None] + (1 - _WHITE_SHARES[:, None]) * red).reshape(-1, count)
    return spectra, np.cumsum(spectra, axis=1) / numbers
