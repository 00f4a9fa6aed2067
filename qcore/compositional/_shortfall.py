"""Whether a stream of steps stopped far short of a minimum."""

import numpy as np

from qcore._stats.estimate import Estimate
from qcore._stats.noise import Observed
from qcore._types import Floats
from qcore.compositional._halves import half_samples, spread
from qcore.compositional._means import Supply
from qcore.compositional._oracle import oracle_of
from qcore.compositional._poles import Poles
from qcore.compositional._problem import Problem
from qcore.compositional._search import evidence_of

_SLOPE_ROWS = 256
_CHECK_ROWS = 4096
_CHECK_NUMBERS = 2**20
_STEPS = (0.5, 0.1)  # of a variable's size


def shortfall(problem: Problem, x: Floats, samples: int, batch: int, seed: int) -> str:
    """Take a long step downhill, and say so if held-out rows show that it is clearly better."""
    slope_rows, checks = [], []
    for noise, stream in (problem._noise, 1), (problem._outer_noise, 3):
        if noise is not None:
            search, check = evidence_of(noise, samples, seed, stream)
            slope_rows.append(search.noise.draw(min(_SLOPE_ROWS, samples), seed, stream))
            count = min(check.size, _CHECK_ROWS, max(_CHECK_NUMBERS // noise.width, 32))
            checks.append(Supply(Observed(check.take(0, count), ""), count))
    xis, zetas = checks[0], checks[1] if checks[1:] else None
    here, poles, sizes = (
        half_samples(None, problem, x, xis, zetas),
        Poles(problem),
        problem._sizes(x),
    )

    point, rows = np.concatenate([x, here.inner[0]]), np.hstack(slope_rows)
    machine = oracle_of(problem, batch, True).slopes.machine()
    with np.errstate(all="ignore"):
        slopes = np.mean([machine.run(point, row[None]) for row in rows], axis=0)
        down = -slopes[problem._outer.size - 1 :][: len(x)] * sizes
        down[np.where(down > 0, problem._upper - x, x - problem._lower) < 0.01 * sizes] = 0
        down /= abs(down).max()
        for step in _STEPS if np.isfinite(down).all() else ():
            other = problem.domain._project(x + step * sizes * down, sizes**2)
            there = half_samples(None, problem, other, xis, zetas)
            gains, limits = here.outer - there.outer, there.outer[0] + 3 * spread(there.outer)
            feasible = np.all((limits <= 0)[1:] | (gains[0, 1:] >= 0))
            error, rounding = spread(gains)[0], 1e-9 * abs(here.outer[0, 0])
            clear = gains[0, 0] > 3 * (error + spread(here.outer)[0]) + rounding
            if clear and feasible and not poles.crossed(np.concatenate([other, there.inner[0]])):
                return (
                    "the steps stopped short of a minimum: a point downhill is better by "
                    f"{Estimate(gains[0, 0], error)}; try more samples, or a nearer x0"
                )
    return ""
