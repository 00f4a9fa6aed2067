"""The loss at an answer, on samples that it was not fitted to."""

import math

import numpy as np

from qcore._stats.cross_fitting import cross_fit
from qcore._stats.dependence import replicates
from qcore._stats.estimate import Estimate
from qcore._types import Floats
from qcore.descent._loss.average import Average, Samples
from qcore.descent._loss.newton import Newton
from qcore.descent._method.schedule import CHECK_DIVISOR
from qcore.descent._method.search import CHECK

_REFIT_STEPS = 50  # chosen: a fold's minimum lies near the whole's


def validate(average: Average, x: Floats, seed: int, *, refit: bool) -> Estimate:
    """On new draws; for observed rows by cross-fitting, if there is a minimum to `refit`.

    The folds of dependent rows are runs of neighbours, or each fit would have seen their like.
    """
    loss, count = average.loss, len(average.rows)
    if loss.noise.rows is None:
        count = max(count // CHECK_DIVISOR, 1)
        fresh = Average(loss, Samples(loss.noise, count, seed, CHECK).first(count))
        return mean_of(fresh.values(x), dependent=False)
    if not refit or count < 2:
        return Estimate(average.value(x), math.inf)
    whole, dependent = _minimum(average, x), loss.noise.dependent

    def fit(rows: Floats) -> Floats:
        """x need not be the minimum, so it is shifted as far as the minimum moves."""
        return loss.domain._project(x + _minimum(Average(loss, rows), x) - whole)

    def judge(rows: Floats, at: Floats) -> Floats:
        return Average(loss, rows).values(at)

    folds = cross_fit(average.rows, fit, judge, interleaved=not dependent)
    return mean_of(np.concatenate(folds), dependent=dependent)


def _minimum(average: Average, start: Floats) -> Floats:
    newton = Newton(average, start)
    newton.run(_REFIT_STEPS)
    return newton.x


def mean_of(values: Floats, *, dependent: bool) -> Estimate:
    """If they are `dependent`, the values must be in the order of time."""
    with np.errstate(all="ignore"):
        mean, dof = values.mean(), len(values) - 1
        variance = values.var() / dof if dof else math.nan
    if not math.isfinite(variance):
        return Estimate(mean, math.inf)
    if dependent:
        shifts = replicates(values[:, None]).shifts
        variance, dof = np.mean(shifts**2), len(shifts)
    return Estimate(mean, math.sqrt(variance), dof=dof)
