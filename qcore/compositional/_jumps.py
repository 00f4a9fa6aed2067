"""A warning about indicators, whose gradient is 0 in every sample although their mean moves."""

import numpy as np

from qcore._errors import warn
from qcore._tape import Traced
from qcore.compositional._problem import Problem

_POINTS = 33
_ZOOMS = 5


def warn_of_jumps(problem: Problem) -> None:
    """Look along lines across the domain, closing in on the largest step of each.

    The steps of a continuous function shrink meanwhile, and those near a pole grow. A jump stays.
    """
    function, reach = problem._inner, 10 * problem._widths
    if not isinstance(function, Traced) or not function.stepped:
        return
    lower = np.where(np.isfinite(problem._lower), problem._lower, problem.x0 - reach)
    upper = np.where(np.isfinite(problem._upper), problem._upper, problem.x0 + reach)
    directions = np.random.default_rng(0).random((len(problem._pilot), len(lower))) < 0.5
    directions[::2] = True
    for row, rising in zip(problem._pilot, directions, strict=True):
        ends = problem.domain._project(np.where([rising, ~rising], lower, upper))
        steps: list[float] = []
        with np.errstate(all="ignore"):
            for _ in range(_ZOOMS):
                points = np.linspace(ends[0], ends[1], _POINTS)
                values = function.at(points, row)
                if not steps:
                    span = np.ptp(values, axis=0) + 1e-6 * abs(values).max(axis=0)
                shares = np.nan_to_num(abs(np.diff(values, axis=0)) / span).max(axis=1)
                steps.append(shares.max())
                ends = points[shares.argmax() :][:2]
        if steps[-1] > 1e-3 and 0.9 * steps[-2] < steps[-1] < 1.1 * steps[-2]:
            warn(
                "an inner function jumps as x moves, which no gradient can see, so the search may "
                "end at a wrong x. Smooth an indicator a > b to scipy.special.expit(k * (a - b))"
            )
            return
