"""SLSQP made indifferent to units.

SLSQP starts from a unit Hessian and stops on absolute tolerances. So each round measures the
curvature along every variable and rescales the variables, the objective and the constraints by it.
Rounds repeat until one gains nothing, which also restarts a search that stalled on a kink.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from qcore._types import Floats
from qcore.compositional._problem import Problem

#: The objective followed by the constraints, and their Jacobian.
Model = Callable[[Floats], tuple[Floats, Floats]]

_ROUNDS = 30
_TOLERANCE = 1e-13  # in units where a large move of one variable changes the objective by about 1
_FEASIBLE = 1e-9  # in units of a large move
_FIRST_STEP = 0.25  # of a variable's range, at the most
_RUNAWAY = 1e30  # of a variable's size at the start


class Solution(NamedTuple):
    x: Floats
    fun: float
    steps: int
    #: What went wrong: "", "not finite", "infeasible", "unbounded" or "unsettled".
    trouble: str


def faces(problem: Problem, x: Floats) -> tuple[Floats, Floats]:
    """Return the domain's inequalities beyond its bounds, as values at most 0, and their Jacobian."""
    matrix, limits = problem.domain._inequalities()
    values, rows = [matrix @ x - limits], [matrix]
    for where, center, radius in problem.domain._balls():
        if radius > 0:
            rows.append(np.zeros((1, len(x))))
            rows[-1][0, where] = (x[where] - center) / radius
            values.append(np.array([np.sum((x[where] - center) ** 2) / radius - radius]) / 2)
    return np.concatenate(values), np.vstack(rows)


def _finite(results: tuple[Floats, Floats]) -> bool:
    return bool(np.isfinite(results[0]).all() and np.isfinite(results[1]).all())


def _lengths(rows: Floats) -> Floats:
    lengths = abs(rows).sum(axis=1)
    return np.where(lengths > 0, lengths, 1.0)


class _Round:
    """One run of SLSQP, in the variables `u = (x - start) / scales`."""

    def __init__(self, problem: Problem, model: Model, x: Floats, at: tuple[Floats, Floats]):
        self.problem, self.model, self.start = problem, model, x
        self.blocked = False  # whether it met a point that is not finite
        self.base, jacobian = at
        sizes = problem._sizes(x)
        ranges = np.where(problem._bounded(), problem._widths, 4 * np.fmax(sizes, problem._widths))
        # Curvature counts as at least what keeps a first step within bounds.
        bends = np.fmax(
            self._curvature(sizes, jacobian[0]), abs(jacobian[0]) / _FIRST_STEP / ranges
        )
        energies = (bends * sizes**2)[bends > 0]
        unit = np.exp(np.mean(np.log(energies))) if len(energies) else 1.0
        self.scales = np.where(bends > 0, np.minimum(np.sqrt(unit / bends), ranges), sizes)
        self.units = np.concatenate([[unit], _lengths(jacobian[1:] * self.scales)])
        self._face_units = _lengths(abs(faces(problem, x + self.scales)[1]) * self.scales)
        self._known = np.zeros(len(x)).tobytes(), self._scaled(x, *at)

    def _curvature(self, sizes: Floats, slopes: Floats) -> Floats:
        """Secants of the gradient, one a variable, downhill where the domain allows."""
        bends, x = np.zeros(len(sizes)), self.start
        for i, step in enumerate(np.where(slopes > 0, -0.01, 0.01) * sizes):
            ends = np.array([x, x])
            ends[:, i] += step, -step
            ends = self.problem.domain._project(ends, sizes**2)
            near = ends[int(abs(ends[0, i] - x[i]) < abs(ends[1, i] - x[i]) / 4)]
            if abs(near[i] - x[i]) > 1e-3 * abs(step):
                change = (self.model(near)[1][0] - slopes) @ (near - x)
                bends[i] = abs(change) / (near[i] - x[i]) ** 2 if np.isfinite(change) else 0
        return bends

    def _scaled(self, x: Floats, values: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        sides, normals = faces(self.problem, x)
        units = np.concatenate([self.units, self._face_units])
        values = np.concatenate([[values[0] - self.base[0]], values[1:], sides])
        return values / units, np.vstack([jacobian, normals]) * self.scales / units[:, None]

    def _at(self, u: Floats) -> tuple[Floats, Floats]:
        if u.tobytes() != self._known[0]:
            x = self.start + self.scales * u
            results = None
            if np.isfinite(x).all():
                # SLSQP may step outside a curved set. There the model is continued by its tangent.
                inside = self.problem.domain._project(x, self.scales**2)
                values, jacobian = self.model(inside)
                results = self._scaled(x, values + jacobian @ (x - inside), jacobian)
            if results is None or not _finite(results):
                self.blocked = True
                results = np.full(len(self._known[1][0]), 1e100), self._known[1][1]
            self._known = u.tobytes(), results
        return self._known[1]

    def run(self, lower: Floats, upper: Floats) -> tuple[Floats, int, bool]:
        """Return where SLSQP ends, its steps, and whether it claims to have converged."""
        rules: list[Any] = []
        if len(self._known[1][0]) > 1:
            rules.append(
                {"type": "ineq", "fun": lambda u: -self._at(u)[0][1:]}
                | {"jac": lambda u: -self._at(u)[1][1:]}
            )
        level = self.problem.domain._equalities()[0] * self.scales
        if len(level):
            level /= _lengths(level)[:, None]
            rules.append({"type": "eq", "fun": lambda u: level @ u, "jac": lambda u: level})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            found = optimize.minimize(
                lambda u: self._at(u)[0][0],
                np.zeros(len(self.start)),
                jac=lambda u: self._at(u)[1][0].copy(),
                method="SLSQP",
                bounds=optimize.Bounds(*((np.array([lower, upper]) - self.start) / self.scales)),
                constraints=rules,
                options={"ftol": _TOLERANCE, "maxiter": 100 + 5 * len(self.start)},
            )
        x = np.clip(self.start + self.scales * found.x, lower, upper)
        x = self.problem.domain._project(x, self.scales**2) if np.isfinite(x).all() else self.start
        return x, int(found.get("nit", 0)), bool(found.success)


def _descend(problem: Problem, model: Model, x: Floats, lower: Floats, upper: Floats) -> Solution:
    at, steps = model(x), 0
    if not _finite(at):
        return Solution(x, float(at[0][0]), 0, "not finite")
    trouble = "unsettled"
    for _ in range(_ROUNDS):
        search = _Round(problem, model, x, at)
        new, taken, converged = search.run(lower, upper)
        steps += taken
        there = model(new)
        slack = _lengths(at[1][1:] * problem._sizes(x)) * _FEASIBLE
        before, after = (np.max(values[1:] / slack, initial=1) for values in (at[0], there[0]))
        gain = (at[0][0] - there[0][0]) / search.units[0]
        better = _finite(there) and (after < before or (after == before and gain >= 0))
        near = np.all(abs(new - x) < 0.1 * problem._sizes(x))
        if better:
            x, at = new, there
        if np.any(abs(x) > _RUNAWAY * np.maximum(problem._widths, abs(problem.x0))):
            trouble = "unbounded"
            break
        stalled = not better or (after > 0.99 * before and gain < 100 * _TOLERANCE)
        # A round that stayed near its start was well scaled, so its verdict can be trusted.
        trusted = better and converged and near and after == 1 and problem._outer.smooth
        if stalled or (trusted and not search.blocked):
            infeasible = (after if better else before) > 1
            trouble = "not finite" if search.blocked else "infeasible" if infeasible else ""
            break
    return Solution(x, float(at[0][0]), steps, trouble)


def solve(problem: Problem, model: Model, x: Floats, reach: Floats | float = np.inf) -> Solution:
    """Minimise the model within `reach` of x. If no point is feasible, come as close as can be."""
    lower, upper = np.maximum(problem._lower, x - reach), np.minimum(problem._upper, x + reach)
    with np.errstate(all="ignore"):
        found = _descend(problem, model, x, lower, upper)
        if found.trouble != "infeasible":
            return found
        values, jacobian = model(found.x)
        units = _lengths(jacobian[1:] * problem._sizes(found.x))

        def violation(x: Floats) -> tuple[Floats, Floats]:
            values, jacobian = model(x)
            excess = np.maximum(values[1:] / units, 0)
            return np.array([excess @ excess / 2]), (excess / units @ jacobian[1:])[None]

        closest = _descend(problem, violation, found.x, lower, upper)
        steps = found.steps + closest.steps
        if closest.fun > 1e-12:
            return Solution(closest.x, float(model(closest.x)[0][0]), steps, "infeasible")
        found = _descend(problem, model, closest.x, lower, upper)
        return found._replace(steps=steps + found.steps)
