"""What the two kinds of search share: their evidence, their record and their result."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from qcore._run.result import Result
from qcore._run.session import Session
from qcore._stats.estimate import Estimate
from qcore._stats.noise import Noise
from qcore._tape import NO_ROWS
from qcore._types import Floats
from qcore.compositional._evaluate import DEFAULT_SAMPLES, evaluation_of
from qcore.compositional._halves import half_samples, spread
from qcore.compositional._means import Supply
from qcore.compositional._poles import ACROSS, Poles
from qcore.compositional._problem import Problem

Callback = Callable[[Result], object] | None

MIN_ROWS = 10  # observed: two for each of five folds
STOPPED = "the callback stopped the search"

_FALSE_ALARM = 0.01


class Evidence(NamedTuple):
    """Rows for the search, and rows that it never sees, for the final check."""

    search: Supply
    check: Supply


def evidence_of(noise: Noise, samples: int | None, seed: int, stream: int) -> Evidence:
    if noise.rows is None:
        count = samples or DEFAULT_SAMPLES
        # A quarter more at first, but a long run should not spend much on its check.
        checks = max(min(count // 4, max(DEFAULT_SAMPLES, count // 64)), 2)
        return Evidence(Supply(noise, count, seed, stream), Supply(noise, checks, seed, stream + 1))
    held = min(len(noise.rows) // 5, max(DEFAULT_SAMPLES, len(noise.rows) // 64))
    search, aside = noise.split(held, seed, stream)
    count = min(samples or len(noise.rows), len(noise.rows) - held)
    return Evidence(Supply(search, count, seed, stream), Supply(aside, held, seed, stream + 1))


class Check(NamedTuple):
    """The objective and the constraints on rows that the search never saw."""

    means: Floats
    errors: Floats
    dof: int
    share: float  # its rows over the search's
    point: Floats  # x and the inner means


def check_at(
    session: Session, problem: Problem, x: Floats, xis: Evidence, zetas: Evidence | None, used: int
) -> Check:
    halves = half_samples(session, problem, x, xis.check, zetas.check if zetas else None)
    point = np.concatenate([x, halves.inner[0]])
    return Check(halves.outer[0], spread(halves.outer), halves.dof, xis.check.size / used, point)


def interim(x: Floats, steps: int, history: Floats, **fields: Any) -> Result:
    """Return the result so far. A row of `history` holds the budget spent, the objective and x."""
    return Result(
        x=x.copy(),
        fun=float(history[-1, 1]) if len(history) else np.nan,
        success=False,
        message="the search is under way",
        nit=steps,
        history={"spent": history[:, 0], "fun": history[:, 1], "x": history[:, 2:]},
        estimate=None,
        **fields,
    )


def conclude(problem: Problem, result: Result, check: Check, fault: str, ending: str) -> Result:
    """Complete a result with its final check. `fault` is what the search itself ran into."""
    final = evaluation_of(check.means, check.errors, check.dof)
    limits = check.means[1:]
    if not fault and not np.isfinite(check.means).all():
        fault = f"the objective or a constraint is not finite after step {result.nit:,}"
    poles = Poles(problem)
    if poles.crossed(check.point):
        fault = fault or f"on the rows of the final check, x {ACROSS}"
    else:
        poles.warn_of_the_start(check.point)
    if not fault and np.any(limits > 0):
        # Three standard errors, or more where so many constraints would raise false alarms.
        reach = max(3, -ndtri(_FALSE_ALARM / len(limits))) * np.sqrt(1 + check.share)
        allowed = reach * check.errors[1:] + _rounding(problem, check.point)
        if np.any(limits > allowed):
            worst = int(np.argmax(np.where(limits > allowed, limits, 0)))
            fault = f"constraint {worst} is missed by {Estimate(limits, check.errors[1:])[worst]}"
    result.update(
        fun=final.objective.mean,
        estimate=final.objective,
        constraints=final.constraints,
        maxcv=float(np.max(limits, initial=0)),
        success=not fault and ending != STOPPED,
        message=fault or ending,
    )
    return result


def _rounding(problem: Problem, point: Floats) -> Floats:
    """How much each constraint changes in the seventh digit of its arguments."""
    n, outer = len(problem.x0), problem._outer.program()
    sizes = np.concatenate([problem._sizes(point[:n]), abs(point[n:])])
    nearby = point + 1e-7 * sizes * np.random.default_rng(0).uniform(-1, 1, (8, len(point)))
    nearby[:, :n] = problem.domain._project(nearby[:, :n])
    rows = NO_ROWS if problem._outer_noise is None else problem._outer_noise.example[None]
    values = outer.machine().run_many(nearby, rows, np.tile([0, 1], (len(nearby), 1)))
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num(np.ptp(values[:, 1:], axis=0)))
