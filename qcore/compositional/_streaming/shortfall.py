"""Whether a stream of steps stopped far short of a minimum."""

import numpy as np

from qcore._stats.estimate import Estimate
from qcore._types import Floats
from qcore.compositional._diagnostics.poles import Poles
from qcore.compositional._evidence.half_samples import Halves, half_samples, spread
from qcore.compositional._evidence.supply import Evidence, Supply
from qcore.compositional._problem import Problem
from qcore.compositional._streaming.oracle import oracle_of

# All chosen: only a gross shortfall is looked for, so the test may be cheap and blunt.
_SLOPE_ROWS = 256
_CHECK_ROWS = 4096
_CHECK_NUMBERS = 2**20  # wide rows are fewer, down to
_FEW_CHECK_ROWS = 32
_STEPS = (0.5, 0.1)  # of a variable's size
_AT_A_BOUND = 0.01  # likewise: a variable with less room stays
_CLEAR = 3  # standard errors
_ROUNDING = 1e-9  # of the objective


def shortfall(problem: Problem, x: Floats, samples: int, batch: int, seed: int) -> str:
    """Take a long step downhill, and say so if held-out rows show that it is clearly better."""
    evidence = Evidence.of(problem, samples, seed)
    rows = np.hstack([supply.draw(min(_SLOPE_ROWS, samples)) for supply in evidence.searched])
    xis = _first_rows(evidence.xis.check)
    zetas = _first_rows(evidence.zetas.check) if evidence.zetas else None
    here, sizes = half_samples(None, problem, x, xis, zetas), problem._region.sizes(x)
    with np.errstate(all="ignore"):
        down = _downhill(problem, batch, np.concatenate([x, here.inner[0]]), rows, sizes)
        for step in _STEPS if np.isfinite(down).all() else ():
            other = problem.domain._project(x + step * sizes * down, sizes**2)
            there = half_samples(None, problem, other, xis, zetas)
            gain, point = _clear_gain(here, there), np.concatenate([other, there.inner[0]])
            if gain is not None and not Poles(problem).crossed(point):
                return (
                    "the steps stopped short of a minimum: a point downhill is better by "
                    f"{gain}; try more samples, or a nearer x0"
                )
    return ""


def _first_rows(held: Supply) -> Supply:
    affordable = max(_CHECK_NUMBERS // held.noise.width, _FEW_CHECK_ROWS)
    return Supply.of(held.take(0, min(held.size, _CHECK_ROWS, affordable)))


def _downhill(problem: Problem, batch: int, point: Floats, rows: Floats, sizes: Floats) -> Floats:
    """Return the steepest descent in units of `sizes`, with a largest entry of 1."""
    region, x = problem._region, point[: len(sizes)]
    machine = oracle_of(problem, batch, True).slopes.machine()
    slopes = np.mean([machine.run(point, row[None]) for row in rows], axis=0)
    down = -slopes[problem._outer.size - 1 :][: len(x)] * sizes
    down[np.where(down > 0, region.upper - x, x - region.lower) < _AT_A_BOUND * sizes] = 0
    return np.asarray(down / abs(down).max())


def _clear_gain(here: Halves, there: Halves) -> Estimate | None:
    """Return the gain, if it is beyond doubt and each constraint is met or no worse."""
    gains, limits = here.outer - there.outer, there.outer[0] + _CLEAR * spread(there.outer)
    feasible = np.all((limits <= 0)[1:] | (gains[0, 1:] >= 0))
    error, rounding = spread(gains)[0], _ROUNDING * abs(here.outer[0, 0])
    clear = gains[0, 0] > _CLEAR * (error + spread(here.outer)[0]) + rounding
    return Estimate(gains[0, 0], error) if clear and feasible else None
