"""Whether a few values carry so much of a mean that its error bar cannot be trusted.

With a heavy tail most samples lack the rare large values, so they fall short in both their mean and
their scatter. Two signs must agree. The mean is skewed by Cochran's rule, so the central limit is
still far; and a generalised Pareto law fitted to the largest values has a shape of about 1/2 or
more, where the variance ends (Vehtari, Simpson, Gelman, Yao and Gabry, "Pareto Smoothed Importance
Sampling").
"""

import math

import numpy as np
from scipy import special

from qcore._types import Floats

#: Cochran's rule asks for n > 25 skewness^2, so for a mean whose skewness is below 1/5. A sample
#: understates a heavy tail's skewness, so the limit is chosen lower: at four times the noise in
#: this figure for 128 normal values, sqrt(6) / 128.
SKEWED = 0.08
_INFINITE_VARIANCE = 0.5  # the shape from which on it is
_FEW_VALUES = 100  # chosen: their tail has 20, the fewest that say anything about a shape
# A second fit, on the largest third but at least 12, must give a shape above 0.3. Chosen: about
# halfway in its noise between an exponential tail and a heavy one.
_TIP, _LEAST_TIP, _TIP_SHAPE = 3, 12, 0.3
_COLUMNS = 4  # the most skewed are fitted; chosen, since each fit is a chance of a false alarm


def skewness_of_mean(values: Floats) -> Floats:
    """For each column of independent values, or of means of equal groups. It lies in [-1, 1]."""
    with np.errstate(all="ignore"):
        centred = values - values.mean(axis=0)
        centred /= abs(centred).max(axis=0)
        squares = centred * centred
        skewness = np.sum(squares * centred, axis=0) / squares.sum(axis=0) ** 1.5
    return np.asarray(np.where(np.isfinite(skewness), skewness, 0))


def heavy_tail(values: Floats) -> str:
    """Return a warning if the mean of some column rests on a heavy tail, and otherwise ""."""
    if len(values) < _FEW_VALUES:
        return ""
    skewness = skewness_of_mean(values)
    length = int(min(len(values) / 5, 3 * math.sqrt(len(values))))  # as Vehtari et al. take it
    for column in np.argsort(-abs(skewness))[:_COLUMNS]:
        if abs(skewness[column]) < SKEWED:
            break
        ranked = np.sort(np.sign(skewness[column]) * values[:, column])
        shape = _tail_shape(ranked, length)
        # The estimate's standard error is (1 + shape) / sqrt(length), and half of it is allowed.
        heavy = shape > _INFINITE_VARIANCE + (1 + _INFINITE_VARIANCE) / math.sqrt(length) / 2
        # Values that are mostly near 0 look heavy from afar, though their very largest are not.
        if heavy and _tail_shape(ranked, max(length // _TIP, _LEAST_TIP)) > _TIP_SHAPE:
            return (
                "a few rare rows carry much of a mean or of its slope, so the answer may be biased "
                f"and its error bars too small. Their tail has an index of about {1 / shape:.2g}; "
                "if it goes on so, a variance is infinite below 2, and a mean below 1. Use more "
                "rows, a cap on the largest values, or the law's own moments"
            )
    return ""


def _tail_shape(ranked: Floats, length: int) -> float:
    """Of the `length` largest values. It is 0 where most are tied, as in a count."""
    excesses = ranked[-length:] - ranked[-length - 1]
    excesses = excesses[excesses > 0]
    return _pareto_shape(excesses) if len(excesses) >= length / 2 else 0.0


def _pareto_shape(excesses: Floats) -> float:
    """Fit sorted positive excesses as Zhang and Stephens do, in "A New and Efficient Estimation
    Method for the Generalized Pareto Distribution".

    With b = shape / scale, the likeliest shape is mean(log(1 + b x)). Values of b on their grid are
    averaged with the weights of that profile likelihood.
    """
    count, points = len(excesses), 20 + math.isqrt(len(excesses))
    quartile = excesses[count // 4]
    grid = (np.sqrt(points / (np.arange(points) + 0.5)) - 1) / (3 * quartile) - 1 / excesses[-1]
    with np.errstate(all="ignore"):
        shapes = np.log1p(np.outer(grid, excesses)).mean(axis=1)
        fits = np.nan_to_num(count * (np.log(grid / shapes) - shapes), nan=-np.inf)
        return float(np.log1p(special.softmax(fits) @ grid * excesses).mean())
