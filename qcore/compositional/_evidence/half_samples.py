"""Sampling error by balanced half-samples (balanced repeated replication).

The mean of a random half of the rows differs from the mean of all as that differs from the truth.
Halves chosen by a Hadamard matrix make this exact for a linear function. For any other they carry
its curvature and kinks along, which the delta method misses where the slope is 0, as at the
minimum of a norm. They need no derivative, and as real means they stay where a function is defined.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from qcore._run.session import Session
from qcore._tape import NO_ROWS
from qcore._types import Floats
from qcore.compositional._evidence.group_means import Groups, group_means
from qcore.compositional._evidence.supply import Supply
from qcore.compositional._problem import Problem

# All chosen. With 127 degrees of freedom a standard error is itself good to 1 / sqrt(2 * 127) = 6%.
_GROUPS = 128
_NUMBERS = 2**21  # where the groups' Jacobians would take more, there are fewer groups
_FEW_GROUPS = 32  # but memory never brings them below this
_FEW_ZETAS = 64  # enough to see how the outer function responds to its means


class Halves(NamedTuple):
    """Results of the inner and the outer function: on all rows, then on each half-sample."""

    inner: Floats
    outer: Floats
    dof: int


@cache
def _members(groups: int) -> Floats:
    signs = hadamard(groups)[1:]
    return np.asarray(np.vstack([signs, -signs]) > 0, dtype=float)


def _shifts(groups: Groups, count: int, total: float) -> Floats:
    """Return how each half differs from the whole, scaled to the error of `total` rows."""
    weights = _members(count) * groups.sizes
    shifts = weights @ (groups.means - groups.mean) / weights.sum(axis=1, keepdims=True)
    scaled: Floats = shifts * np.sqrt(groups.sizes.sum() / total)
    return np.vstack([np.zeros(shifts.shape[1]), scaled])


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
    counts = [supply.size for supply in (xis, zetas) if supply]
    totals = totals or tuple(counts)
    outputs = max(f.size * (1 + order * f.inputs) for f in (problem._inner, problem._outer))
    affordable = max(_NUMBERS // outputs, _FEW_GROUPS)
    groups = 1 << min(_GROUPS, affordable, *counts).bit_length() - 1
    first = group_means(session, problem._inner, order, x, xis, groups)
    few = NO_ROWS if zetas is None else zetas.take(0, min(zetas.size, _FEW_ZETAS))
    machine = problem._outer.program(order).machine()
    with np.errstate(all="ignore"):
        inner = first.mean + _shifts(first, groups, totals[0])
        inner[0] = first.mean
        points = np.hstack([np.tile(x, (len(inner), 1)), inner[:, : problem._inner.size]])
        outer = machine.run_many(points, few, np.tile([0, len(few)], (len(points), 1)))
        if zetas is not None:
            second = group_means(session, problem._outer, order, points[0], zetas, groups)
            outer += second.mean - outer[0] + _shifts(second, groups, totals[1])
    return Halves(inner, outer, groups - 1)


def spread(results: Floats) -> Floats:
    """Return the root mean square error of the first row, from the halves' rows that follow it."""
    with np.errstate(all="ignore"):
        shifts = results[1:] - results[0]
        unit = np.maximum(abs(shifts).max(axis=0), np.finfo(float).tiny)
        errors = unit * np.sqrt(np.mean((shifts / unit) ** 2, axis=0))
    return np.where(np.isnan(errors), np.inf, errors)
