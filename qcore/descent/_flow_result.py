"""From a solved flow model to the Result that users see."""

import math

import numpy as np

from qcore._run.result import Result
from qcore._stats.estimate import Estimate
from qcore._types import Floats, Ints, State
from qcore.descent._baseline import ASTRAY, astray
from qcore.descent._dual import Dual, Point
from qcore.descent._flow_errors import Errors, cost_at, flat_errors, standard_errors
from qcore.descent._history import as_history
from qcore.descent._network import FlowNetwork
from qcore.descent._solve import Solution, solve
from qcore.descent._tally import means, total
from qcore.descent._topology import listed


def solve_tally(
    network: FlowNetwork, tally: State, bound: float | None, near: Point | None = None
) -> Solution:
    return solve(Dual(network, *means(network, total(tally))), bound, near)


def x_of(point: Point) -> Floats:
    """The prices, followed by the tolls if the network has capacities."""
    plain = point.dual.network.capacity is None
    return point.prices.copy() if plain else np.concatenate([point.prices, point.tolls])


def cost_of(point: Point) -> float:
    return 2 * len(point.flows) - point.value


def history_row(point: Point, step: int, samples: int) -> Floats:
    """For a step that moved every node."""
    counts = [step, samples, cost_of(point), step * point.dual.size]
    return np.concatenate([counts, x_of(point)])[None]


def point_at(dual: Dual, x: Floats) -> Point:
    tolls = x[dual.size :] * dual.capped if len(x) > dual.size else None
    return Point(dual, x[: dual.size], tolls)


def exact_result(solution: Solution) -> Result:
    point = solution.point
    errors = flat_errors(point, math.inf if solution.fault else 0.0)
    cost = Estimate(cost_of(point), errors.gap)
    result = _result(solution, point, errors, "solved on the true means")
    result.update(estimate=cost, cost=cost, nit=1, samples=0)
    result.update(updates=np.ones(point.dual.size, np.int64))
    result.update(history=as_history([history_row(point, 1, 0)]))
    return result


def sampled_result(
    solution: Solution,
    tally: State,
    *,
    steps: int,
    updates: Ints,
    history: list[Floats],
    fresh: State | None = None,
    answer: Floats | None = None,
) -> Result:
    """`fresh` tallies samples that the search never saw. `answer` replaces the solution's x."""
    point, batches = solution.point, tally["batches"]
    samples = int(sum(sums[0] for sums in batches))
    counted = f"{samples:,} sample{'s' * (samples > 1)}"
    if solution.fault:
        errors = flat_errors(point, math.inf)
        solution = solution._replace(fault=f"on {counted}, {solution.fault}")
    else:
        errors = standard_errors(point, batches)
    # Fitting makes the cost too high by the gap, and new samples would find it as much too low.
    fitted, gap = cost_at(point, batches), errors.gap if errors.gap < math.inf else 0.0
    cost = Estimate(
        fitted.mean - gap, math.inf if solution.fault else fitted.stderr, dof=fitted.dof
    )
    shown = point
    if answer is not None:  # its distance from the samples' optimum is an error of its own
        shown = point_at(point.dual, answer)
        distance = shown.mean_flows - point.mean_flows
        if astray(distance, errors.mean_flows, np.abs(point.mean_flows).max()):
            off = point.dual.around(np.abs(distance))
            worst = np.argsort(-off, kind="stable")[: np.count_nonzero(off >= off.max() / 2)]
            solution = Solution(point, ASTRAY, worst)
        names = ("prices", "tolls", "flows", "mean_flows")
        wider = (np.hypot(getattr(errors, n), getattr(shown, n) - getattr(point, n)) for n in names)
        errors = errors._replace(**dict(zip(names, wider, strict=True)))
    if fresh is None:  # to first order, each batch judged by the answer from the others
        seen = fitted if answer is None else cost_at(shown, batches)
        estimate = Estimate(seen.mean - 2 * gap, seen.stderr, dof=seen.dof)
    else:
        estimate = cost_at(shown, fresh["batches"])
    verb = "solved on" if answer is None else "averaged over"
    result = _result(solution, shown, errors, f"{verb} {counted}")
    result.update(estimate=estimate, cost=cost, nit=steps, samples=samples)
    result.update(updates=updates.copy(), history=as_history(history))
    return result


def _result(solution: Solution, point: Point, errors: Errors, message: str) -> Result:
    network = point.dual.network
    if errors.borderline.any():
        where = listed(network.nodes, np.flatnonzero(errors.borderline))
        message += f"; whether capacity binds at {where} is within the noise, so bars are rough"
    if errors.gap == math.inf:
        message += "; too few for error bars"
    elif np.isinf(errors.prices).any():
        message += "; other prices give the same flows, so prices have no error bars"
    overload = -point.spare.min() if point.tolled else 0.0
    imbalance = np.abs(point.surplus + point.dual.stranded).max()
    plain = network.capacity is None
    return Result(
        success=not solution.fault,
        message=solution.fault or message,
        x=x_of(point),
        x_stderr=errors.prices.copy() if plain else np.concatenate([errors.prices, errors.tolls]),
        fun=cost_of(point),
        prices=Estimate(point.prices, errors.prices, dof=errors.dof),
        tolls=Estimate(point.tolls, errors.tolls, dof=errors.dof),
        flows=Estimate(point.flows, errors.flows, dof=errors.dof),
        mean_flows=Estimate(point.mean_flows, errors.mean_flows, dof=errors.dof),
        maxcv=float(max(overload, imbalance)),
        at_fault=[network.nodes[i] for i in solution.culprits],
    )
