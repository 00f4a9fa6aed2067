"""The objective and the constraints at a given x, with error bars."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._errors import warn
from qcore._run.result import Report
from qcore._run.session import Session
from qcore._stats.estimate import Estimate
from qcore._types import Path, Rng, Workers
from qcore.compositional._diagnostics.doubts import Doubts
from qcore.compositional._evidence.half_samples import half_samples, spread
from qcore.compositional._evidence.supply import Supply, row_count
from qcore.compositional._problem import Problem, as_problem

_XI_STREAM, _ZETA_STREAM = 1, 2  # seeds promise the same rows, so these never change
_PRINTED = 1e-4  # of a variable's size: chosen to exceed what printing x rounds off


@dataclasses.dataclass(frozen=True, repr=False)
class Evaluation(Report):
    """What `evaluate` returns.

    `objective` is an Estimate. `constraints` is an Estimate with one entry for each number that
    the constraints return, in their order; an entry at most 0 is met, or for an equality one of 0.
    """

    __module__ = "qcore.compositional"
    objective: Estimate
    constraints: Estimate


def evaluate(
    problem: Problem,
    x: ArrayLike,
    *,
    samples: float | None = None,
    rng: Rng = None,
    workers: Workers = 1,
    progress: bool = False,
    checkpoint: Path | None = None,
) -> Evaluation:
    """Estimate the objective and the constraints of `problem` at `x`.

    `x` must lie in the domain. `samples` rows are drawn, 100,000 by default, and one seed gives the
    same rows at every `x`. Observed rows are used once at most, and by default all of them.
    """
    given = np.atleast_1d(check.array(x, "x", ndim=(0, 1)))
    point = as_problem(problem).domain.project(given)
    if np.any(abs(point - given) > _PRINTED * problem._region.sizes(given)):
        raise ValueError(f"x must lie in the domain, whose nearest point is {check.show(point)}")
    count = None if samples is None else check.count(samples, "samples", low=2)
    with Session(
        "compositional.evaluate", {"problem": problem, "x": point, "samples": count},
        total=row_count(problem._noise, count), unit="samples",
        rng=rng, workers=workers, progress=progress, checkpoint=checkpoint,
    ) as session:  # fmt: skip
        xis = Supply.whole(problem._noise, count, session.seed, _XI_STREAM)
        outer = problem._outer_noise
        zetas = Supply.whole(outer, count, session.seed, _ZETA_STREAM) if outer else None
        halves = half_samples(session, problem, point, xis, zetas)
    if not np.isfinite(halves.outer[0]).all():
        warn("the objective or a constraint is not finite at x")
    Doubts.of(problem, point, halves, xis, zetas).voice()
    every = Estimate(halves.outer[0], spread(halves.outer), dof=halves.dof)
    return Evaluation(every[0], every[1:])
