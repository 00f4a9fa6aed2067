"""The Karush-Kuhn-Tucker conditions at a sample-average solution, and their sensitivity.

Each half-sample disturbs the optimality conditions a little. One Newton step on those conditions
says how far x would move, and the spread of these moves is the standard error.
"""

import numpy as np

from qcore._tape import Stencil
from qcore._types import Bools, Floats
from qcore.compositional._evidence.half_samples import Halves
from qcore.compositional._region import Faces
from qcore.compositional._sample_average.model import SampleAverage
from qcore.compositional._sample_average.scaling import local_sizes

# All chosen.
_ACTIVE = 1e-6  # of a variable's size: a constraint that is nearer binds
_DEPENDENT = 1e-9  # the least singular value of unit normals that count as independent
_FLAT = 1e-12  # of the gradient: less curvature is none
_SINGULAR = 1e-6  # the least eigenvalue of the reduced Hessian, scaled to a unit diagonal
_WEAK = 2.5  # standard errors: a smaller multiplier may be 0 in truth


def _rms(values: Floats) -> Floats:
    return np.asarray(np.sqrt(np.mean(values**2, axis=0)))


def _factored(normals: Floats) -> tuple[Floats, Floats]:
    """Return the pseudo-inverse and a basis of the null space, from one decomposition."""
    if not len(normals):
        return normals.T, np.eye(normals.shape[1])
    left, values, right = np.linalg.svd(normals)
    rank = int(np.sum(values > _DEPENDENT * values[0]))
    return right[:rank].T / values[:rank] @ left[:, :rank].T, right[rank:].T


class Conditions:
    """The optimality conditions at x, with every variable in units of its size."""

    def __init__(self, model: SampleAverage, x: Floats, halves: Halves) -> None:
        problem, n = model.problem, len(x)
        self.x, self.sizes = x, local_sizes(problem._region, model, x)
        values, jacobian = model(x)
        self._faces = Faces(problem.domain)
        sides, normals = self._faces(x)
        level = self._faces.level
        gaps = [
            np.where(problem._equal, 0, values[1:]),
            sides,
            problem._region.lower - x,
            x - problem._region.upper,
            np.zeros(len(level)),
        ]
        rows = np.vstack([jacobian[1:], normals, -np.eye(n), np.eye(n), level]) * self.sizes
        lengths = np.linalg.norm(rows, axis=1)
        active = np.flatnonzero((np.concatenate(gaps) >= -_ACTIVE * lengths) & (lengths > 0))
        self.normals = rows[active] / lengths[active, None]
        fixed = problem._region.lower == problem._region.upper
        equal = np.r_[problem._equal, np.zeros(len(sides)), fixed, fixed, [1] * len(level)]
        self._equalities = equal[active] > 0  # which hold whatever their multiplier
        self._every = np.ones(len(active), bool)
        self.gradient = jacobian[0] * self.sizes
        self._factors = _factored(self.normals)
        self.multipliers = -self.gradient @ self._factors[0]
        weights = np.zeros(len(rows))
        weights[active] = self.multipliers / lengths[active]
        self._weights = np.concatenate([[1], weights[: len(values) - 1]])
        self._face_weights = weights[len(values) - 1 :][: len(sides)]

        results = halves.outer[:, : len(values)]
        slopes = halves.outer[:, len(values) :].reshape(len(results), -1, n)
        tilts = self._weights @ slopes * self.sizes
        levels = np.zeros((len(results), len(rows)))
        levels[:, : len(values) - 1] = results[:, 1:]
        #: How each half-sample changes the Lagrangian's gradient, and the active constraints.
        self.tilts = tilts[1:] - tilts[0]
        self.shifts = (levels[1:] - levels[0])[:, active] / lengths[active]

    def hessian(self, model: SampleAverage, steps: Floats) -> Floats:
        """Differences of the gradient, which unlike second derivatives see the kinks in between."""

        def gradient(x: Floats) -> Floats:
            sides = self._face_weights @ self._faces(x)[1]
            return np.asarray(model.slope(x, self._weights) + sides)

        slopes = Stencil(self.x, steps * self.sizes, model.problem.domain).slopes(gradient)
        return np.asarray((slopes + slopes.T) / 2 * np.outer(self.sizes, self.sizes))

    def _moves(self, hessian: Floats, kept: Bools, tilts: Floats, shifts: Floats) -> Floats | None:
        """Return how x moves under the constraints `kept`; None unless it is a strict minimum."""
        inverse, free = self._factors if kept.all() else _factored(self.normals[kept])
        forced = -shifts[:, kept] @ inverse.T
        if not free.size:
            return np.asarray(forced)
        reduced = free.T @ hessian @ free
        diagonal = np.diag(reduced)
        if diagonal.min() <= _FLAT * abs(self.gradient).max():
            return None
        if np.linalg.eigvalsh(reduced / np.sqrt(np.outer(diagonal, diagonal)))[0] < _SINGULAR:
            return None
        along = np.linalg.solve(reduced, free.T @ (tilts + forced @ hessian).T)
        return np.asarray(forced - (free @ along).T)

    def errors(self, hessian: Floats) -> Floats | None:
        """Return the root mean square move of each variable; None unless x is a strict minimum."""
        if not all(np.isfinite(part).all() for part in (hessian, self.tilts, self.shifts)):
            return None
        moves = self._moves(hessian, self._every, self.tilts, self.shifts)
        if moves is None:
            return None
        # Noise may have pushed x against a constraint that the true optimum does not touch.
        changes = (self.tilts + moves @ hessian) @ self._factors[0]
        strong = self._equalities | (self.multipliers >= _WEAK * _rms(changes))
        loose = moves if strong.all() else self._moves(hessian, strong, self.tilts, self.shifts)
        return None if loose is None else np.maximum(_rms(moves), _rms(loose))

    def response(self, hessian: Floats, tilts: Floats) -> Floats:
        """Return how far a strict minimum moves for each row of changes to the gradient."""
        moves = self._moves(hessian, self._every, tilts, np.zeros((len(tilts), len(self._every))))
        assert moves is not None
        return np.asarray(abs(moves))
