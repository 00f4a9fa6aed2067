"""The final check where the search has used every observed row.

On those rows the answer looks better than it is. Cross-fitting measures that optimism: each fold
judges the answer that the other folds give, against how that answer looks on all the rows.
"""

from typing import NamedTuple

import numpy as np

from qcore._stats.cross_fitting import FOLDS, cross_fit
from qcore._types import Floats
from qcore.compositional._diagnostics.doubts import Doubts
from qcore.compositional._diagnostics.final_check import FinalCheck
from qcore.compositional._evidence.half_samples import half_samples, spread
from qcore.compositional._evidence.supply import Supply
from qcore.compositional._sample_average.model import SampleAverage
from qcore.compositional._sample_average.scaling import Sketch
from qcore.compositional._sample_average.solve import ROUGH, solve

# Chosen between ROUGH and FINE: a fold's answer need only be precise beside its sampling error.
_TOLERANCE = ROUGH / 100


class _Fold(NamedTuple):
    optimism: Floats  # of the objective, and of each constraint
    variance: Floats
    dof: int


def cross_fitted_check(
    model: SampleAverage, sketch: Sketch, x: Floats, zetas: Supply | None
) -> FinalCheck:
    """Judge the model's solution x on all its rows, and add the folds' mean optimism."""
    problem, every = model.problem, model.evidence()[0]

    def fit(rows: Floats) -> Floats:
        rest = SampleAverage(problem, rows, model.outer.rows)
        rest.margins, rest.signs = model.margins, model.signs
        return solve(problem, rest, sketch, x, tolerance=_TOLERANCE).x

    def judge(fold: Floats, found: Floats) -> _Fold:
        # The folds share their rows of zeta, so each may count only its part of them.
        totals = len(fold), zetas.size / FOLDS if zetas else 0
        halves = half_samples(
            None, problem, found, Supply.of(fold, series=every.series), zetas, totals=totals
        )
        seen = half_samples(None, problem, found, every, zetas).outer[0]
        with np.errstate(all="ignore"):
            # A function of means is biased by c / rows. Halves have twice the fold's bias, so
            # their mean shift is that bias.
            shifts = halves.outer[1:] - halves.outer[0]
            bias = np.nan_to_num(shifts.mean(axis=0), posinf=0, neginf=0)
            variance = np.nan_to_num(shifts.var(axis=0), nan=np.inf)
            return _Fold(halves.outer[0] - bias - seen, variance, halves.dof)

    optimism, variances, dofs = zip(*cross_fit(every.take(0, every.size), fit, judge), strict=True)
    in_sample = half_samples(None, problem, x, every, zetas)
    with np.errstate(all="ignore"):
        means = in_sample.outer[0] + np.mean(optimism, axis=0)
        errors = np.sqrt(np.sum(variances, axis=0)) / FOLDS
    dof = min(dofs) if zetas else sum(dofs)
    if in_sample.series:  # a fold alone misses what outlasts it
        errors, dof = np.maximum(errors, spread(in_sample.outer)), in_sample.dof
    doubts = Doubts.of(problem, x, in_sample, every, zetas)
    return FinalCheck(means, errors, dof, 1.0, in_sample.point(x), doubts)
