"""The standard error of the sample-average solution.

Each half-sample disturbs the optimality conditions a little. One Newton step on those conditions
says how far x would move, and the spread of these moves is the standard error.
"""

import numpy as np
from scipy.linalg import null_space

from qcore._tape import Stencil
from qcore._types import Bools, Floats
from qcore.compositional._average import SampleAverage
from qcore.compositional._oracle import chain
from qcore.compositional._solve import Faces

_ACTIVE = 1e-6  # of a variable's size
_NARROW = 1e-4  # likewise: the step of differences, where there are no kinks to smooth
_WIDE = 4.0  # standard errors: the step where there are
_NOTHING = 1e-13  # an error that is only rounding
_SINGULAR = 1e-6
_WEAK = 2.5  # standard errors: a smaller multiplier may be 0 in truth
_LUMP = 1.5  # standard errors: the most that one step of the gradient may stand for


def _rms(values: Floats) -> Floats:
    return np.asarray(np.sqrt(np.mean(values**2, axis=0)))


class _Conditions:
    """The optimality conditions at x, with every variable in units of its size."""

    def __init__(self, model: SampleAverage, x: Floats) -> None:
        problem, n = model.problem, len(x)
        self.x, self.sizes = x, problem._sizes(x)
        values, jacobian = model(x)
        self._faces = Faces(problem.domain)
        sides, normals = self._faces(x)
        level = problem.domain._equalities()[0]
        gaps = [values[1:], sides, problem._lower - x, x - problem._upper, np.zeros(len(level))]
        rows = np.vstack([jacobian[1:], normals, -np.eye(n), np.eye(n), level]) * self.sizes
        lengths = np.linalg.norm(rows, axis=1)
        active = np.flatnonzero((np.concatenate(gaps) >= -_ACTIVE * lengths) & (lengths > 0))
        self.normals = rows[active] / lengths[active, None]
        fixed = problem._lower == problem._upper
        self.firm = np.r_[np.zeros(len(values) - 1 + len(sides)), fixed, fixed, [1] * len(level)]
        self.firm = self.firm[active] > 0  # those that hold whatever their multiplier
        self.gradient = jacobian[0] * self.sizes
        self.multipliers = np.linalg.lstsq(self.normals.T, -self.gradient, rcond=1e-9)[0]
        weights = np.zeros(len(rows))
        weights[active] = self.multipliers / lengths[active]
        self._weights = np.concatenate([[1], weights[: len(values) - 1]])
        self._face_weights = weights[len(values) - 1 :][: len(sides)]

        halves = model.halves(x, 1)
        results, slopes = chain(halves.inner, halves.outer, n)
        pulls = self._weights @ slopes * self.sizes
        levels = np.zeros((len(results), len(rows)))
        levels[:, : len(values) - 1] = results[:, 1:]
        #: How each half-sample changes the Lagrangian's gradient, and the active constraints.
        self.pulls = pulls[1:] - pulls[0]
        self.shifts = (levels[1:] - levels[0])[:, active] / lengths[active]

    def hessian(self, model: SampleAverage, steps: Floats) -> Floats:
        """Differences of the gradient, which unlike second derivatives see the kinks in between."""

        def gradient(x: Floats) -> Floats:
            sides = self._face_weights @ self._faces(x)[1]
            return np.asarray(model.slope(x, self._weights) + sides)

        slopes = Stencil(self.x, steps * self.sizes, model.problem.domain).slopes(gradient)
        return np.asarray((slopes + slopes.T) / 2 * np.outer(self.sizes, self.sizes))

    def moves(self, hessian: Floats, kept: Bools, pulls: Floats, shifts: Floats) -> Floats | None:
        """Return how x moves under the constraints `kept`; None unless it is a strict minimum."""
        normals = self.normals[kept]
        forced = -shifts[:, kept] @ np.linalg.pinv(normals, 1e-9).T
        free = null_space(normals, 1e-9) if len(normals) else np.eye(len(hessian))
        if not free.size:
            return np.asarray(forced)
        reduced = free.T @ hessian @ free
        diagonal = np.diag(reduced)
        if diagonal.min() <= 1e-12 * abs(self.gradient).max():
            return None
        if np.linalg.eigvalsh(reduced / np.sqrt(np.outer(diagonal, diagonal)))[0] < _SINGULAR:
            return None
        along = np.linalg.solve(reduced, free.T @ (pulls + forced @ hessian).T)
        return np.asarray(forced - (free @ along).T)

    def errors(self, hessian: Floats) -> Floats | None:
        every = np.ones(len(self.normals), bool)
        if not all(np.isfinite(part).all() for part in (hessian, self.pulls, self.shifts)):
            return None
        moves = self.moves(hessian, every, self.pulls, self.shifts)
        if moves is None:
            return None
        # Noise may have pushed x against a constraint that the true optimum does not touch.
        changes = (self.pulls + moves @ hessian) @ np.linalg.pinv(self.normals, 1e-9)
        strong = self.firm | (self.multipliers >= _WEAK * _rms(changes))
        loose = moves if strong.all() else self.moves(hessian, strong, self.pulls, self.shifts)
        return None if loose is None else np.maximum(_rms(moves), _rms(loose))

    def lumpy(self, model: SampleAverage, steps: Floats, hessian: Floats, errors: Floats) -> bool:
        """Whether many rows have their kink right at x, as with demand in whole units.

        Then x moves in jumps that are larger than `errors`, or not at all.
        """
        narrow, every = steps / 40, np.ones(len(self.normals), bool)
        jumps = 2 * narrow[:, None] * (self.hessian(model, narrow) - hessian)
        moves = self.moves(hessian, every, jumps, np.zeros((len(jumps), len(every))))
        assert moves is not None
        return bool(np.any(abs(moves) > _LUMP * errors + _NOTHING))

    def distance(self, hessian: Floats) -> Floats:
        """How far x is from meeting the conditions: far, if it sits on a kink."""
        every = np.ones(len(self.normals), bool)
        step = self.moves(hessian, every, self.gradient[None], np.zeros((1, len(every))))
        assert step is not None
        return np.asarray(abs(step[0]))


def standard_errors(model: SampleAverage, sketch: SampleAverage, x: Floats) -> Floats | None:
    """Return the standard error of each variable, or None where the usual theory does not hold.

    The steps of the differences should suit the errors, so a first guess at those comes from
    `sketch`, a model on fewer rows.
    """
    with np.errstate(all="ignore"):
        conditions, problem = _Conditions(model, x), model.problem
        smooth, sizes = problem._inner.smooth, conditions.sizes
        steps = np.full(len(x), _NARROW if smooth else 0.02)
        least = np.maximum(1e-7 * abs(x) / sizes, 1e-10)
        widest = np.where(problem._bounded(), problem._widths / 4 / sizes, np.inf)
        share = _WIDE * np.sqrt(model.inner.seen / len(model.inner.rows))
        for attempt in range(7):
            used = sketch if attempt == 0 and not smooth else model
            hessian = conditions.hessian(used, steps)
            errors = conditions.errors(hessian)
            if errors is None:
                wanted = steps if smooth else np.minimum(5 * steps, widest)
            else:
                wanted = np.where(errors > _NOTHING, np.fmax(share * errors, least), _NARROW)
                wanted = np.minimum(wanted, _NARROW if smooth else widest)
            slack = 30 if smooth else 1.5
            if used is model and np.all((steps < slack * wanted) & (wanted < slack * steps)):
                break
            steps = wanted
        if errors is None or np.any(conditions.distance(hessian) > errors / 2 + 1e-5):
            return None

        def on_a_kink(used: SampleAverage) -> bool:
            """There the curvature is not a number: it falls as the steps widen."""
            wider = conditions.errors(conditions.hessian(used, 3 * steps))
            return wider is not None and bool(np.any(wider > 2 * errors + _NOTHING))

        if not (smooth and problem._outer.smooth) and on_a_kink(sketch) and on_a_kink(model):
            return None
        if not smooth and conditions.lumpy(model, steps, hessian, errors):
            return None
    return np.asarray(np.where(errors > _NOTHING, errors, 0) * sizes)
