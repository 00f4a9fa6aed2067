"""Sampling error by balanced half-samples (balanced repeated replication).

The mean of a random half of the rows differs from the mean of all as that differs from the truth.
Halves chosen by a Hadamard matrix make this exact for a linear function. For any other they carry
its curvature and kinks along, which the delta method misses where the slope is 0, as at the
minimum of a norm. They need no derivative, and as real means they stay where a function is defined.

For a series of dependent rows, the slow waves of `_stats/dependence.py` take the place of the
Hadamard matrix: a "half" then weighs the group at time t by 1 + sqrt(2) cos(pi j t).
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from qcore._run.session import Session
from qcore._stats.dependence import slow_waves, waves
from qcore._stats.tails import skewness_of_mean
from qcore._tape import NO_ROWS
from qcore._types import Floats
from qcore.compositional._chain_rule import chain
from qcore.compositional._evidence.group_means import Groups, group_means
from qcore.compositional._evidence.supply import Supply
from qcore.compositional._problem import Problem

# All chosen. With 127 degrees of freedom a standard error is itself good to 1 / sqrt(2 * 127) = 6%.
_GROUPS = 128
_NUMBERS = 2**21  # where the groups' Jacobians would take more, there are fewer groups
_FEW_GROUPS = 32  # but memory never brings them below this
_FEW_ZETAS = 64  # enough to see how the outer function responds to its means
_Z = 1.96  # standard errors in a 95% interval


class Halves(NamedTuple):
    """On all rows, then on `dof` half-samples, then on their complements.

    `inner` holds the inner means. `outer` holds the objective and the constraints, and at order 1
    then their Jacobian in x.
    """

    inner: Floats
    outer: Floats
    dof: int
    series: bool = False
    drifts: bool = False

    def point(self, x: Floats) -> Floats:
        """Return the argument of the outer functions: x, then the means of all rows."""
        return np.concatenate([x, self.inner[0]])

    def responses(self, results: Floats) -> Floats:
        """Return the linear part of each half's shift: half its difference from its complement."""
        return (results[1 : 1 + self.dof] - results[1 + self.dof :]) / 2

    def skewness(self, results: Floats) -> Floats:
        """Return that of each result's error, from what each group adds to it."""
        patterns = waves(self.dof + 1) if self.series else _signs(self.dof + 1)
        with np.errstate(all="ignore"):
            return skewness_of_mean(patterns.T @ self.responses(results))


@cache
def _signs(groups: int) -> Floats:
    return np.asarray(hadamard(groups)[1:], dtype=float)


@cache
def _members(groups: int) -> Floats:
    return np.asarray(np.vstack([_signs(groups), -_signs(groups)]) > 0, dtype=float)


def _shifts(groups: Groups, total: float, series: bool) -> Floats:
    """Return how each half differs from the whole, scaled to the error of `total` rows."""
    count, deviations = len(groups.sizes), groups.means - groups.mean
    if series:
        shifts = waves(count) * (groups.sizes / groups.sizes.mean()) @ deviations
        shifts = np.vstack([shifts, -shifts])
    else:
        weights = _members(count) * groups.sizes
        shifts = weights @ deviations / weights.sum(axis=1, keepdims=True)
    scaled: Floats = shifts * np.sqrt(groups.sizes.sum() / total)
    return np.vstack([np.zeros(shifts.shape[1]), scaled])


def _of_slow_waves(every: Halves) -> Halves:
    slow = slow_waves(every.responses(every.outer))
    kept = np.r_[: 1 + slow.number, 1 + every.dof + np.arange(slow.number)]
    outer = every.outer[kept]
    # Bursts leave few independent values, whose mean has a skewness s. The long side of its
    # interval then reaches z + s (2 z^2 + 1) / 6 (Cornish-Fisher), and both sides are made to.
    gains = slow.gains * (1 + abs(every.skewness(every.outer)) * (2 * _Z**2 + 1) / (6 * _Z))
    outer[1:] = outer[0] + gains * (outer[1:] - outer[0])
    return Halves(every.inner[kept], outer, slow.number, True, slow.drifts)


def half_samples(
    session: Session | None,
    problem: Problem,
    x: Floats,
    xis: Supply,
    zetas: Supply | None,
    order: int = 0,
    totals: tuple[float, ...] | None = None,
) -> Halves:
    """Run both functions at `x`. `totals` are the sample sizes whose error the halves show."""
    xis, zetas = xis.in_order(), zetas and zetas.in_order()
    series = xis.series or bool(zetas and zetas.series)
    counts = [supply.size for supply in (xis, zetas) if supply]
    totals = totals or tuple(counts)
    outputs = max(f.size * (1 + order * f.inputs) for f in (problem._inner, problem._outer))
    affordable = max(_NUMBERS // outputs, _FEW_GROUPS)
    groups = 1 << min(_GROUPS, affordable, *counts).bit_length() - 1
    first = group_means(session, problem._inner, order, x, xis, groups)
    few = NO_ROWS if zetas is None else zetas.take(0, min(zetas.size, _FEW_ZETAS))
    machine = problem._outer.program(order).machine()
    with np.errstate(all="ignore"):
        inner = first.mean + _shifts(first, totals[0], series)
        inner[0] = first.mean
        points = np.hstack([np.tile(x, (len(inner), 1)), inner[:, : problem._inner.size]])
        outer = machine.run_many(points, few, np.tile([0, len(few)], (len(points), 1)))
        if zetas is not None:
            second = group_means(session, problem._outer, order, points[0], zetas, groups)
            outer += second.mean - outer[0] + _shifts(second, totals[1], series)
        if order:
            values, slopes = chain(inner, outer, len(x))
            outer = np.hstack([values, slopes.reshape(len(values), -1)])
        halves = Halves(inner[:, : problem._inner.size], outer, groups - 1, series)
        return _of_slow_waves(halves) if series else halves


def spread(results: Floats) -> Floats:
    """Return the root mean square error of the first row, from the halves' rows that follow it."""
    with np.errstate(all="ignore"):
        shifts = results[1:] - results[0]
        unit = np.maximum(abs(shifts).max(axis=0), np.finfo(float).tiny)
        errors = unit * np.sqrt(np.mean((shifts / unit) ** 2, axis=0))
    return np.where(np.isnan(errors), np.inf, errors)
