"""One run of SciPy's SLSQP, in scaled variables and never outside the domain."""

import contextlib
from typing import Any

import numpy as np
from scipy import linalg, optimize

from qcore._errors import muted
from qcore._types import Bools, Floats, Ints
from qcore.compositional._region import Faces, Region
from qcore.compositional._sample_average.scaling import Model, Point, Scaling, row_lengths

#: A few units in the last place of a double.
ROUNDING = 1e-15

# All chosen.
_FEASIBLE = 1e-9  # the violation tolerated, over what a large move does to the constraint
_DEPENDENT = 1e-7  # the least part of an equality's unit normal that is its own
_PATIENCE = 40  # points that are not finite, in one run
_WALL = 1e100  # what SLSQP is told at such a point, so that its line search backs off
_STEPS, _STEPS_A_VARIABLE = 100, 5  # SciPy's default, and more for BFGS to learn each direction
_AGREEMENT = 100  # SLSQP must end within sqrt(tolerance) over this of the best value seen


class _BlockedError(Exception):
    """Ends a run of SLSQP that keeps meeting points that are not finite."""


class Round:
    """One run of SLSQP, in the variables `u = (x - start) / scales`. It keeps the best point."""

    def __init__(
        self, region: Region, model: Model, start: Point, scaling: Scaling, equal: Bools
    ) -> None:
        self.region, self.model, self.start, self.best = region, model, start, start
        self._equal = equal
        self.blocked = self.steps = 0
        self.last = start.x
        self.scales, sizes = scaling.scales, scaling.sizes
        self._rounding, self._metric = ROUNDING * self.scales, self.scales**2
        self._faces = Faces(region.domain)
        normals = np.vstack([start.jacobian[1:], self._faces(start.x + self.scales)[1]])
        self._units = np.append(scaling.unit, row_lengths(normals * self.scales))
        self._slack = _FEASIBLE * row_lengths(start.jacobian[1:] * np.fmax(sizes, self.scales))
        self._key, self._known = np.zeros(len(sizes)).tobytes(), self._scaled(start)
        self._rank = self.violation(start), start.values[0]

    def violation(self, point: Point) -> float:
        """Return the largest violation as a multiple of the one tolerated, and at least 1."""
        excess = np.where(self._equal, abs(point.values[1:]), point.values[1:])
        return float((excess / self._slack).max(initial=1))

    def _scaled(self, point: Point) -> tuple[Floats, Floats]:
        sides, normals = self._faces(point.x)
        values = np.concatenate([point.values, sides])
        values[0] -= self.start.values[0]
        jacobian = np.concatenate([point.jacobian, normals]) * self.scales
        return values / self._units, jacobian / self._units[:, None]

    def _at(self, u: Floats) -> tuple[Floats, Floats]:
        if u.tobytes() != self._key:
            x = self.start.x + self.scales * u
            for bound in (self.region.lower, self.region.upper):
                np.copyto(x, bound, where=abs(x - bound) < self._rounding)
            inside = self.region.domain._project(x, self._metric)
            point = Point(inside, *self.model(inside)) if np.isfinite(inside).all() else None
            if point is not None and point.finite():
                self.last, rank = inside, (self.violation(point), point.values[0])
                if rank <= self._rank:
                    self.best, self._rank = point, rank
                # SLSQP may step outside a curved set. There the model is continued by its tangent.
                values = point.values + point.jacobian @ (x - inside)
                self._known = self._scaled(Point(x, values, point.jacobian))
            else:
                self.blocked += 1
                if self.blocked > _PATIENCE:
                    raise _BlockedError
                self._known = np.full(len(self._units), _WALL), self._known[1]
            self._key = u.tobytes()
        return self._known

    def _value(self, u: Floats) -> float:
        return float(self._at(u)[0][0])

    def _slope(self, u: Floats) -> Any:
        self.steps += 1
        return np.array(self._at(u)[1][0])

    def _rule(self, kind: str, rows: Ints) -> dict[str, Any]:
        values, slopes = lambda u: -self._at(u)[0][rows], lambda u: -self._at(u)[1][rows]
        return {"type": kind, "fun": values, "jac": slopes}

    def run(self, bounds: Floats, tolerance: float) -> bool:
        """Return whether SLSQP claims to have converged."""
        rules: list[Any] = []
        options: Any = {"ftol": tolerance, "maxiter": _STEPS + _STEPS_A_VARIABLE * len(self.scales)}
        level = self._faces.level * self.scales
        if len(level):
            level /= row_lengths(level)[:, None]
            rules.append({"type": "eq", "fun": lambda u: level @ u, "jac": lambda u: level})
        equal = 1 + np.flatnonzero(self._equal)
        unequal = np.delete(np.arange(len(self._units)), [0, *equal])
        if len(equal):
            rules.append(self._rule("eq", equal[_independent(self._known[1][equal], level)]))
        if len(unequal):
            rules.append(self._rule("ineq", unequal))
        with muted("Values in x were outside bounds"), contextlib.suppress(_BlockedError):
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
            return bool(found.success and abs(gap) < np.sqrt(tolerance) / _AGREEMENT)
        return False


def _independent(rows: Floats, given: Floats) -> Ints:
    """Return which rows add to the span of those given, since SLSQP fails on any others.

    Balance equations, for one, always hold one too many.
    """
    if len(given):
        rows = rows - rows @ np.linalg.pinv(given) @ given
    triangle, order = linalg.qr(rows.T, mode="r", pivoting=True)
    return np.sort(order[: np.sum(abs(np.diag(triangle)) > _DEPENDENT)]).astype(np.int64)
