"""The objective and the constraints at an answer, on rows that its search never saw."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from qcore._run.result import Result
from qcore._run.session import Session
from qcore._stats.estimate import Estimate
from qcore._tape import NO_ROWS
from qcore._types import Floats
from qcore.compositional._diagnostics.doubts import Doubts
from qcore.compositional._diagnostics.poles import ACROSS, Poles
from qcore.compositional._evidence.half_samples import half_samples, spread
from qcore.compositional._evidence.supply import Evidence
from qcore.compositional._problem import Problem

# A constraint is missed when it exceeds 0 by three standard errors, or by the Bonferroni bound for
# false alarms in 1% of searches if that is more. Both are conventions.
_LEAST_ERRORS = 3
_FALSE_ALARM = 0.01
# What is not random may miss by as much as it varies over 8 points that agree to 7 digits. Chosen
# to be well above the solver's tolerance.
_DIGITS = 1e-7
_NEIGHBOURS = 8
_ROWS = 4  # that show how the means follow x


class FinalCheck(NamedTuple):
    """The objective followed by the constraints, with their standard errors."""

    means: Floats
    errors: Floats
    dof: int
    share: float  # its rows over the search's
    point: Floats  # x and the inner means
    doubts: Doubts

    @classmethod
    def held_out(
        cls, session: Session, problem: Problem, x: Floats, evidence: Evidence, used: int
    ) -> Self:
        """Check the `x` that a search found from `used` rows."""
        xis, zetas = evidence.xis.check, evidence.held_zetas
        halves = half_samples(session, problem, x, xis, zetas)
        return cls(
            halves.outer[0], spread(halves.outer), halves.dof, xis.size / used, halves.point(x),
            Doubts.of(problem, x, halves, xis, zetas),
        )  # fmt: skip

    def conclude(self, problem: Problem, result: Result, fault: str, ending: str) -> Result:
        """Complete a result. `fault` is what the search ran into, and `ending` says all is well."""
        every = Estimate(self.means, self.errors, dof=self.dof)
        self.doubts.voice()
        poles = Poles(problem)
        crossed = poles.crossed(self.point)
        if not crossed:
            poles.warn_of_the_start(self.point)
        if not np.isfinite(self.means).all():
            fault = (
                fault or f"the objective or a constraint is not finite after step {result.nit:,}"
            )
        if crossed:
            fault = fault or f"on the rows of the final check, x {ACROSS}"
        fault = fault or self._missed_constraint(problem)
        result.update(
            fun=every[0].mean,
            estimate=every[0],
            constraints=every[1:],
            maxcv=float(np.max(problem._excess(self.means[1:]), initial=0)),
            success=not fault,
            message=fault or ending,
        )
        return result

    def _missed_constraint(self, problem: Problem) -> str:
        limits, errors = problem._excess(self.means[1:]), self.errors[1:]
        if not np.any(limits > 0):
            return ""
        sides = len(limits) + problem._equal.sum()
        # The search's own error adds `share` times the check's variance.
        reach = max(_LEAST_ERRORS, -stdtrit(self.dof, _FALSE_ALARM / sides))
        reach *= np.sqrt(1 + self.share)
        missed = limits > reach * errors
        if missed.any():
            missed = limits > reach * errors + _rounding(problem, self.point)
        if not missed.any():
            return ""
        worst = int(np.argmax(np.where(missed, limits, 0)))
        return f"constraint {worst} is missed by {Estimate(limits, errors)[worst]}"


def _rounding(problem: Problem, point: Floats) -> Floats:
    """How much each constraint changes in the last digits of x and of the means."""
    n, outer = len(problem.x0), problem._outer.program()
    sizes = np.concatenate([problem._region.sizes(point[:n]), abs(point[n:])])
    shifts = np.random.default_rng(0).uniform(-1, 1, (_NEIGHBOURS, len(point)))
    nearby = point + _DIGITS * sizes * shifts
    nearby[:, :n] = problem.domain._project(nearby[:, :n])
    # A mean near 0 may be a difference of large terms, whose digits show only as x moves.
    inner, few = problem._inner.program(), problem._pilot[:_ROWS]
    with np.errstate(all="ignore"):
        nearby[:, n:] += np.array([inner(x, few) for x in nearby[:, :n]]) - inner(point[:n], few)
    rows = NO_ROWS if problem._outer_noise is None else problem._outer_noise.example[None]
    values = outer.machine().run_many(nearby, rows, np.tile([0, 1], (len(nearby), 1)))
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num(np.ptp(values[:, 1:], axis=0)))
