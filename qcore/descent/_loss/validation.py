"""The loss at an answer, on samples that it was not fitted to."""

import math
from typing import NamedTuple

import numpy as np

from qcore._stats.cross_fitting import cross_fit
from qcore._stats.estimate import Estimate
from qcore._types import Floats
from qcore.descent._loss.average import Average, Loss, Samples
from qcore.descent._loss.newton import Newton
from qcore.descent._method.schedule import CHECK_DIVISOR
from qcore.descent._method.search import CHECK

_REFIT_STEPS = 50  # chosen: a fold's minimum lies near the whole's


class _Fold(NamedTuple):
    size: int
    mean: float
    variance: float


def validate(average: Average, x: Floats, seed: int, *, refit: bool) -> Estimate:
    """On new draws; for observed rows by cross-fitting, if there is a minimum to `refit`."""
    loss, count = average.loss, len(average.rows)
    if loss.noise.rows is None:
        count = max(count // CHECK_DIVISOR, 1)
        return _pooled([_judge(loss, Samples(loss.noise, count, seed, CHECK).first(count), x)])
    if not refit or count < 2:
        return Estimate(average.value(x), math.inf)
    whole = _minimum(average, x)

    def fit(rows: Floats) -> Floats:
        """x need not be the minimum, so it is shifted as far as the minimum moves."""
        return loss.domain._project(x + _minimum(Average(loss, rows), x) - whole)

    return _pooled(
        cross_fit(average.rows, fit, lambda rows, at: _judge(loss, rows, at), interleaved=True)
    )


def _minimum(average: Average, start: Floats) -> Floats:
    newton = Newton(average, start)
    newton.run(_REFIT_STEPS)
    return newton.x


def _judge(loss: Loss, rows: Floats, x: Floats) -> _Fold:
    mean, spread = Average(loss, rows).moments(x, 0)
    return _Fold(len(rows), mean[0], spread[0, 0])


def _pooled(folds: list[_Fold]) -> Estimate:
    sizes = np.array([fold.size for fold in folds])
    means, variances = np.array([(fold.mean, fold.variance) for fold in folds]).T
    count = int(sizes.sum())
    with np.errstate(all="ignore"):
        mean = sizes @ means / count
        squares = (sizes - 1) @ variances + sizes @ (means - mean) ** 2
    if count < 2 or not math.isfinite(squares):
        return Estimate(mean, math.inf)
    return Estimate(mean, math.sqrt(max(squares, 0) / (count - 1) / count), dof=count - 1)
