"""The two ways to solve a sample-average problem, behind one door.

A tuner uses them, and so does the test of a streaming answer.
"""

from typing import Any, NamedTuple

import numpy as np

from qcore._stats.seeds import numpy_generator
from qcore._types import Floats
from qcore.compositional._gradient_only import lagrangian
from qcore.compositional._gradient_only.model import GradientModel
from qcore.compositional._gradient_only.search import GradientSearch
from qcore.compositional._problem import Problem
from qcore.compositional._sample_average.model import SampleAverage
from qcore.compositional._sample_average.search import SampleAverageSearch
from qcore.compositional._sample_average.solve import Trouble, solve

# Fitted on examples.cloud_provisioning, where few rows carry the gradient.
_REACH = 0.05  # of the domain's width: how far a correction is trusted

# All chosen.
_ROWS_A_VARIABLE = 8  # fewer misjudge the curvature, but they may hold at most
_MOST_NUMBERS = 2**25  # 256 MB
_NUDGE = 0.01  # of a variable's width or size, away from a maximum or a saddle
_INSIDE = 1e-10  # of the way to the middle, since a slope may be infinite on the boundary


class Found(NamedTuple):
    x: Floats
    multipliers: Floats
    fun: float = np.nan
    trouble: Trouble = Trouble.NONE


class Solver:
    """SLSQP on whole Jacobians."""

    #: A model has the levels `inner` and `outer`, each with `mean`, `blend` and `match`.
    model: Any = SampleAverage
    #: Whether a second start is cheap enough to try each time that the rows have doubled.
    restarts = True

    def __init__(self, problem: Problem) -> None:
        self.problem, region = problem, problem._region
        self.reach = np.where(region.bounded, _REACH * region.widths, np.inf)
        self.start = self.nudged(problem.x0, region.widths)

    def nudged(self, x: Floats, scales: Floats) -> Found:
        problem = self.problem
        nudge = numpy_generator(0).uniform(-_NUDGE, _NUDGE, len(scales)) * scales
        return Found(problem.domain._project(x + nudge), np.zeros(len(problem._equal)))

    def solve(self, model: Any, start: Found, reach: Floats | float, tolerance: float) -> Found:
        found = solve(self.problem, model, model.slope, start.x, reach, tolerance)
        return Found(found.x, start.multipliers, found.fun, found.trouble)

    def prices(self, model: Any, at: Found) -> Floats:
        """Return what a unit of each constraint is worth at most, if it binds alone."""
        slopes = model(at.x)[1] * self.problem._region.sizes(at.x)
        pulls = np.sqrt((slopes[1:] != 0) @ slopes[0] ** 2)
        return np.asarray(np.nan_to_num(pulls / np.linalg.norm(slopes[1:], axis=1), posinf=0))

    def anchored(self, model: Any, at: Found) -> list[tuple[Floats, Floats]]:
        """Return each level's point at a solution, and its mean there."""
        x = at.x + _INSIDE * (self.problem._region.middle - at.x)
        inner = model.inner(x)
        point = np.concatenate([x, inner[: self.problem._inner.size]])
        return [(x, inner), (point, model.outer(point))]


class GradientSolver(Solver):
    """The method of multipliers. A level's point ends with the weights of its outputs."""

    model = GradientModel
    restarts = False

    def __init__(self, problem: Problem) -> None:
        self.problem, self.reach = problem, np.full(len(problem.x0), np.inf)
        self.start = self.nudged(problem.x0, problem._region.sizes(problem.x0))

    def solve(self, model: Any, start: Found, reach: Floats | float, tolerance: float) -> Found:
        """It takes its tolerance from the sampling error."""
        solver, state = lagrangian.Lagrangian(model), lagrangian.start(start.x, start.multipliers)
        while not state["done"]:
            solver.advance(state, warm=model.inner.seen > len(model.inner.rows))
        trouble = Trouble(state["trouble"])  # without a feasible point, multipliers have no limit
        multipliers = start.multipliers if trouble == Trouble.INFEASIBLE else state["multipliers"]
        return Found(state["x"], multipliers, state["fun"], trouble)

    def prices(self, model: Any, at: Found) -> Floats:
        return abs(at.multipliers)

    def anchored(self, model: Any, at: Found) -> list[tuple[Floats, Floats]]:
        point, outer = model(at.x).point, np.append(1, at.multipliers)
        inner = model.outer.gradient(point, outer)[len(at.x) :]
        return [
            (np.r_[where, weights], np.r_[level.values(where), level.gradient(where, weights)])
            for level, where, weights in ((model.inner, at.x, inner), (model.outer, point, outer))
        ]


def rows_needed(problem: Problem) -> float:
    """Return the rows that a solver should have, however slow or wide they are."""
    width = problem._inner.columns + problem._outer.columns
    return min(_ROWS_A_VARIABLE * len(problem.x0), _MOST_NUMBERS / width)


def solver_for(problem: Problem) -> Solver | None:
    """None for a problem that is too large for both."""
    if SampleAverageSearch.suits(problem):
        return Solver(problem)
    return GradientSolver(problem) if GradientSearch.suits(problem) else None
