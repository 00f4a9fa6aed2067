"""SLSQP made indifferent to units.

SLSQP starts from a unit Hessian and stops on absolute tolerances. So each round measures the
curvature along every variable and rescales the variables, the objective and the constraints by it.
Rounds repeat until one gains nothing, which also restarts a search that stalled on a kink.
"""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from qcore._sets import ConvexSet
from qcore._types import Floats
from qcore.compositional._problem import Problem

#: The objective followed by the constraints, and their Jacobian.
Model = Callable[[Floats], tuple[Floats, Floats]]
#: The objective's gradient in a cheaper likeness of a model, for measuring its curvature.
Sketch = Callable[[Floats], Floats]

_ROUNDS = 30
#: Tolerances, in units where a large move of one variable changes the objective by about 1.
FINE, ROUGH = 1e-13, 1e-7
_FEASIBLE = 1e-9  # in units of a large move
_FIRST_STEP = 0.25  # of a variable's range, at the most
_RUNAWAY = 1e30  # of a variable's size at the start
_LOPSIDED = 1e-5
_PATIENCE = 40  # points that are not finite, in one round
_LEAST_LEASH = 1e-3  # of a variable's size


class Solution(NamedTuple):
    x: Floats
    fun: float
    steps: int
    #: What went wrong: "", "not finite", "infeasible", "unbounded" or "unsettled".
    trouble: str


class Faces:
    """The domain's inequalities beyond its bounds: values at most 0, and their Jacobian."""

    def __init__(self, domain: ConvexSet) -> None:
        self._matrix, self._limits = domain._inequalities()
        self._balls = [ball for ball in domain._balls() if ball[2] > 0]

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        values, rows = self._matrix @ x - self._limits, self._matrix
        for where, center, radius in self._balls:
            rows = np.vstack([rows, np.zeros(len(x))])
            rows[-1, where] = (x[where] - center) / radius
            values = np.append(values, radius * (rows[-1] @ rows[-1] - 1) / 2)
        return values, rows


class _Point(NamedTuple):
    x: Floats
    values: Floats
    jacobian: Floats

    def finite(self) -> bool:
        return bool(np.isfinite(self.values).all() and np.isfinite(self.jacobian).all())


class _BlockedError(Exception):
    """Ends a run of SLSQP that keeps meeting points that are not finite."""


def _lengths(rows: Floats) -> Floats:
    lengths = abs(rows).sum(axis=1)
    return np.where(lengths > 0, lengths, 1.0)


def _curvature(problem: Problem, sketch: Sketch, x: Floats, sizes: Floats) -> Floats:
    """Secants of the objective's gradient, one a variable, downhill where the domain allows."""
    bends, slopes = np.zeros(len(x)), sketch(x)
    steps = np.diag(np.where(slopes > 0, -0.01, 0.01) * sizes)
    down, up = (problem.domain._project(x + sign * steps, sizes**2) - x for sign in (1, -1))
    for i in range(len(x)):
        move = down[i] if abs(down[i, i]) >= abs(up[i, i]) / 4 else up[i]
        if abs(move[i]) > 1e-5 * sizes[i]:
            near = np.clip(x + move, problem._lower, problem._upper)
            bends[i] = abs((sketch(near) - slopes) @ move) / move[i] ** 2
    return np.where(np.isfinite(bends), bends, 0)


class _Round:
    """One run of SLSQP, in the variables `u = (x - start) / scales`. It keeps the best point."""

    def __init__(
        self, problem: Problem, model: Model, sketch: Sketch, start: _Point, faint: bool
    ) -> None:
        """With `faint`, the variable that matters least sets the objective's unit."""
        self.problem, self.model, self.start, self.best = problem, model, start, start
        self.blocked = self.steps = 0
        self.last = start.x
        sizes, slopes = problem._sizes(start.x), abs(start.jacobian[0])
        ranges = np.where(problem._bounded(), problem._widths, 4 * np.fmax(sizes, problem._widths))
        # Curvature counts as at least what keeps a first step within bounds.
        bends = np.fmax(_curvature(problem, sketch, start.x, sizes), slopes / _FIRST_STEP / ranges)
        energies = (bends * np.fmax(sizes, np.fmin(slopes / bends, ranges)) ** 2)[bends > 0]
        usual = np.median(energies) if len(energies) else 1.0
        least = max(energies.min(initial=usual), 1e-12 * abs(start.values[0]))
        self.lopsided = least < _LOPSIDED * usual
        self.unit = least if faint and self.lopsided else usual
        self.scales = np.where(bends > 0, np.minimum(np.sqrt(self.unit / bends), ranges), sizes)
        self._rounding, self._metric = 1e-15 * self.scales, self.scales**2
        self._faces = Faces(problem.domain)
        normals = np.vstack([start.jacobian[1:], self._faces(start.x + self.scales)[1]])
        self._units = np.append(self.unit, _lengths(normals * self.scales))
        self._slack = _FEASIBLE * _lengths(start.jacobian[1:] * np.fmax(sizes, self.scales))
        self._key, self._known = np.zeros(len(sizes)).tobytes(), self._scaled(start)
        self._rank = self.violation(start), start.values[0]

    def violation(self, point: _Point) -> float:
        """Return the largest violation as a multiple of the one tolerated, and at least 1."""
        return float((point.values[1:] / self._slack).max(initial=1))

    def _scaled(self, point: _Point) -> tuple[Floats, Floats]:
        sides, normals = self._faces(point.x)
        values = np.concatenate([point.values, sides])
        values[0] -= self.start.values[0]
        jacobian = np.concatenate([point.jacobian, normals]) * self.scales
        return values / self._units, jacobian / self._units[:, None]

    def _at(self, u: Floats) -> tuple[Floats, Floats]:
        if u.tobytes() != self._key:
            x = self.start.x + self.scales * u
            for bound in (self.problem._lower, self.problem._upper):
                np.copyto(x, bound, where=abs(x - bound) < self._rounding)
            inside = self.problem.domain._project(x, self._metric)
            point = _Point(inside, *self.model(inside)) if np.isfinite(inside).all() else None
            if point is not None and point.finite():
                self.last, rank = inside, (self.violation(point), point.values[0])
                if rank <= self._rank:
                    self.best, self._rank = point, rank
                # SLSQP may step outside a curved set. There the model is continued by its tangent.
                values = point.values + point.jacobian @ (x - inside)
                self._known = self._scaled(_Point(x, values, point.jacobian))
            else:
                self.blocked += 1
                if self.blocked > _PATIENCE:
                    raise _BlockedError
                self._known = np.full(len(self._units), 1e100), self._known[1]
            self._key = u.tobytes()
        return self._known

    def _value(self, u: Floats) -> float:
        return float(self._at(u)[0][0])

    def _slope(self, u: Floats) -> Any:
        self.steps += 1
        return np.array(self._at(u)[1][0])

    def run(self, bounds: Floats, tolerance: float) -> bool:
        """Return whether SLSQP claims to have converged."""
        rules: list[Any] = []
        options: Any = {"ftol": tolerance, "maxiter": 100 + 5 * len(self.scales)}
        if len(self._units) > 1:
            values, slopes = lambda u: -self._at(u)[0][1:], lambda u: -self._at(u)[1][1:]
            rules.append({"type": "ineq", "fun": values, "jac": slopes})
        level = self.problem.domain._equalities()[0] * self.scales
        if len(level):
            level /= _lengths(level)[:, None]
            rules.append({"type": "eq", "fun": lambda u: level @ u, "jac": lambda u: level})
        with warnings.catch_warnings(), contextlib.suppress(_BlockedError):
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            found = optimize.minimize(
                self._value,
                np.zeros(len(self.scales)),
                jac=self._slope,
                method="SLSQP",
                bounds=optimize.Bounds(*((bounds - self.start.x) / self.scales)),
                constraints=rules,
                options=options,
            )
            gap = self._at(found.x)[0][0] - self._scaled(self.best)[0][0]
            return bool(found.success and abs(gap) < np.sqrt(tolerance) / 100)
        return False


def _descend(
    problem: Problem, model: Model, sketch: Sketch, x: Floats, bounds: Floats, tolerance: float
) -> Solution:
    point, steps, trouble = _Point(x, *model(x)), 0, "unsettled"
    if not point.finite():
        return Solution(x, float(point.values[0]), 0, "not finite")
    faint, leash = False, np.inf
    for _ in range(_ROUNDS):
        search = _Round(problem, model, sketch, point, faint)
        sizes = problem._sizes(point.x)
        box = np.clip([point.x - leash * sizes, point.x + leash * sizes], *bounds)
        converged = search.run(box, tolerance)
        old, point, steps = point, search.best, steps + search.steps
        if np.any(abs(point.x) > _RUNAWAY * np.maximum(problem._widths, abs(problem.x0))):
            trouble = "unbounded"
            break
        before, after = search.violation(old), search.violation(point)
        gain = (old.values[0] - point.values[0] - 1e-15 * abs(old.values[0])) / search.unit
        stalled = after > 0.99 * before and (after > 1 or gain < 1000 * tolerance)
        # SLSQP may leap to a plateau that is worse or infeasible, and find no way back.
        strayed = np.any(abs(search.last - point.x) > min(leash, 0.2) / 2 * sizes)
        if stalled and strayed and after == 1 and not converged and leash > _LEAST_LEASH:
            leash = min(leash / 4, 0.5)
            continue
        # A round that stayed near its start was well scaled, so its verdict can be trusted.
        near = np.all(abs(point.x - old.x) < min(leash, 0.2) / 2 * sizes)
        trusted = converged and near and after == 1 and not search.blocked
        if stalled or (trusted and problem._outer.smooth):
            if faint or not search.lopsided:
                trouble = "infeasible" if after > 1 else "not finite" if search.blocked else ""
                break
            faint = True  # what the small variables have to gain was lost in the tolerance
    return Solution(point.x, float(point.values[0]), steps, trouble)


def solve(
    problem: Problem,
    model: Model,
    sketch: Sketch,
    x: Floats,
    reach: Floats | float = np.inf,
    tolerance: float = FINE,
) -> Solution:
    """Minimise the model within `reach` of x. If no point is feasible, come as close as can be."""
    bounds = np.clip([x - reach, x + reach], problem._lower, problem._upper)
    with np.errstate(all="ignore"):
        found = _descend(problem, model, sketch, x, bounds, tolerance)
        if found.trouble != "infeasible":
            return found
        units = _lengths(model(found.x)[1][1:] * problem._sizes(found.x))

        def violation(x: Floats) -> tuple[Floats, Floats]:
            values, jacobian = model(x)
            excess = np.maximum(values[1:] / units, 0)
            return np.array([excess @ excess / 2]), (excess / units @ jacobian[1:])[None]

        closest = _descend(
            problem, violation, lambda x: violation(x)[1][0], found.x, bounds, tolerance
        )
        steps = found.steps + closest.steps
        if closest.fun > 1e-12:
            return Solution(closest.x, float(model(closest.x)[0][0]), steps, "infeasible")
        found = _descend(problem, model, sketch, closest.x, bounds, tolerance)
        return found._replace(steps=steps + found.steps)
