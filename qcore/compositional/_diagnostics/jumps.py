"""A warning about indicators, whose gradient is 0 in every sample although their mean moves."""

import contextlib

import numpy as np

from qcore._errors import warn
from qcore._tape import Function
from qcore._types import Floats
from qcore.compositional._problem import Problem

JUMPS = "an inner function jumps as x moves, which no gradient can see, so x may be far from best"

# All chosen. A zoom keeps one of 16 intervals, so the last is 16^-12 = 4e-15 of the line: about
# as far as doubles go.
_POINTS = 17
_ZOOMS = 12
_CALLBACK_LINES = 4  # a traced function gets one for each row of the pilot
_REACHES = (10, 1e3, 1e6)  # widths, where the domain has no end
_ROUNDING = 1e-6  # of the values: the least span, so that a constant's rounding is no jump
_FADED, _BLOWN_UP = 1e-3, 1e3  # of the span: the steps of a continuous function, and of a pole
_STEADY = 0.9, 1.1  # the ratio of a jump's last two steps
_ALONE = 100  # a jump's ratio to the next largest step


def warn_of_jumps(problem: Problem) -> bool:
    """Look for a jump along lines across the domain, and return whether there is one."""
    function, rows = problem._inner, problem._pilot
    if not function.stepped:
        return False
    if not function.has_tape:
        rows = rows[:_CALLBACK_LINES]
    for reach in _REACHES[:1] if problem._region.bounded.all() else _REACHES:
        for row, ends in zip(rows, problem._region.corners(len(rows), reach), strict=True):
            found = False
            # A callback may fail in corners where no search would go.
            with np.errstate(all="ignore"), contextlib.suppress(Exception):
                found = _jumps(function, row, ends)
            if found:
                warn(f"{JUMPS}. Smooth an indicator a > b to scipy.special.expit(k * (a - b))")
                return True
    return False


def _jumps(function: Function, row: Floats, ends: Floats) -> bool:
    """Close in on the largest step between two ends.

    The steps of a continuous function shrink meanwhile, and those near a pole grow. A jump stays,
    and unlike the steps of a logarithm it stands alone.
    """
    steps: list[float] = []
    for _ in range(_ZOOMS):
        points = ends[0] + np.linspace(0, 1, _POINTS)[:, None] * (ends[1] - ends[0])
        values = function.at(points, row)
        if not steps:
            span = np.ptp(values, axis=0) + _ROUNDING * abs(values).max(axis=0)
        shares = np.nan_to_num(abs(np.diff(values, axis=0)) / span).max(axis=1)
        steps.append(shares.max())
        if not _FADED < steps[-1] < _BLOWN_UP:
            return False
        ends = points[shares.argmax() :][:2]
    steady = _STEADY[0] * steps[-2] < steps[-1] < _STEADY[1] * steps[-2]
    return steady and np.sort(shares)[-2] < steps[-1] / _ALONE
