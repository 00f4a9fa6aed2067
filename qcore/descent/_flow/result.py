"""From a solved flow model to the Result that users see."""

import math
from typing import NamedTuple

import numpy as np

from qcore._errors import warn
from qcore._run.result import Result
from qcore._stats.dependence import DRIFT
from qcore._stats.estimate import Estimate
from qcore._types import Floats, Ints
from qcore.descent._flow.error_bars import Errors, cost_at, flat_errors, standard_errors
from qcore.descent._flow.model.batches import Batches
from qcore.descent._flow.model.graph import Fault
from qcore.descent._flow.model.sources import Source
from qcore.descent._flow.model.tally import Tally
from qcore.descent._flow.solver.diagnosis import Solution
from qcore.descent._flow.solver.dual import Dual, Point
from qcore.descent._flow.solver.solve import solve
from qcore.descent._method.error_bars import ASTRAY, ASTRAY_ERRORS, widening
from qcore.descent._method.history import History, table
from qcore.descent._method.team import ALONE, Team

_ASTRAY_SHARE = 0.05  # chosen: of the largest mean flow, by which the baseline may be off besides


class Course(NamedTuple):
    """What a method did. `answer` is its own x, if that is to stand in place of the solution's."""

    steps: int
    updates: Ints
    history: list[Floats]
    answer: Floats | None = None


def newton_row(point: Point, step: int, samples: int) -> Floats:
    """The history's row for a step that moved every node."""
    return table(step, samples, point.cost, step * point.dual.size, point.x)


def one_step(point: Point, samples: int) -> Course:
    return Course(1, np.ones(point.dual.size, np.int64), [newton_row(point, 1, samples)])


def exact_result(source: Source, bound: float | None) -> Result:
    solution = solve(Dual(source.graph, source.graph.uptime, source.mean), bound)
    errors = flat_errors(solution.point, math.inf if solution.fault else 0.0)
    cost = Estimate(solution.point.cost, errors.gap)
    result = _result(solution, errors, "solved on the true means")
    result.update(estimate=cost, cost=cost)
    return _with_course(result, one_step(solution.point, 0), 0)


def sampled_result(
    solution: Solution,
    batches: Batches,
    course: Course,
    fresh: Tally | None = None,
    team: Team = ALONE,
) -> Result:
    """`solution` solves the `batches`. `fresh` tallies samples that the search never saw."""
    (optimum, fault), samples = solution, batches.samples
    counted = f"{samples:,} sample{'s' * (samples > 1)}"
    if fault:
        errors = flat_errors(optimum, math.inf)
        fault = fault._replace(message=f"on {counted}, {fault.message}")
    else:
        errors = standard_errors(optimum, batches, team)
    # Fitting makes the cost too high by the gap, and new samples would find it as much too low.
    seen, gap = cost_at(optimum, batches), errors.gap if errors.gap < math.inf else 0.0
    cost = Estimate(seen.mean - gap, math.inf if fault else seen.stderr, dof=seen.dof)
    shown, message = optimum, f"solved on {counted}"
    if course.answer is not None:
        shown, message = Point.at(optimum.dual, course.answer), f"averaged over {counted}"
        fault = _astray(shown, optimum, errors) or fault
        errors = errors.widened(shown, optimum)
    if fresh is None:  # to first order, each batch judged by the answer from the others
        seen = seen if shown is optimum else cost_at(shown, batches)
        estimate = Estimate(seen.mean - 2 * gap, seen.stderr, dof=seen.dof)
    else:
        estimate = cost_at(shown, Batches(batches.graph, fresh, logged=False))
    result = _result(Solution(shown, fault), errors, message)
    result.update(estimate=estimate, cost=cost)
    if batches.logged:
        result.x_stderr = result.x_stderr * widening(errors.dof)
    if batches.drifts and not fault:
        warn(DRIFT)
    return _with_course(result, course, samples)


def _astray(answer: Point, optimum: Point, errors: Errors) -> Fault | None:
    """Whether an unpolished answer is off by far more than the sampling error, and by much."""
    distance = np.abs(answer.mean_flows - optimum.mean_flows)
    allowed = ASTRAY_ERRORS * errors.mean_flows + _ASTRAY_SHARE * np.abs(optimum.mean_flows).max()
    if not (distance > allowed).any():
        return None
    off = optimum.dual.around(distance)
    return Fault(ASTRAY, np.argsort(-off, kind="stable")[: np.count_nonzero(off >= off.max() / 2)])


def _result(solution: Solution, errors: Errors, message: str) -> Result:
    point, fault = solution
    graph = point.dual.graph
    if errors.borderline.any():
        where = graph.listed(np.flatnonzero(errors.borderline))
        message += f"; whether capacity binds at {where} is within the noise, so bars are rough"
    if errors.gap == math.inf:
        message += "; too few for error bars"
    elif np.isinf(errors.prices).any():
        message += "; other prices give the same flows, so prices have no error bars"
    overload = -point.spare.min() if point.tolled else 0.0
    imbalance = np.abs(point.surplus + point.dual.stranded).max()
    return Result(
        success=not fault,
        message=fault.message if fault else message,
        x=point.x,
        x_stderr=graph.as_x(errors.prices, errors.tolls),
        fun=point.cost,
        prices=Estimate(point.prices, errors.prices, dof=errors.dof),
        tolls=Estimate(point.tolls, errors.tolls, dof=errors.dof),
        flows=Estimate(point.flows, errors.flows, dof=errors.dof),
        mean_flows=Estimate(point.mean_flows, errors.mean_flows, dof=errors.dof),
        maxcv=float(max(overload, imbalance)),
        at_fault=[graph.nodes[i] for i in fault.culprits] if fault else [],
        _labels=graph.labels,
    )


def _with_course(result: Result, course: Course, samples: int) -> Result:
    history = History(len(result.x))
    history.tables = course.history
    result.update(nit=course.steps, samples=samples, updates=course.updates.copy())
    result.update(history=history.history())
    return result
