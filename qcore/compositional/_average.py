"""The sample-average problem on a buffer of rows, corrected by the rows that streamed past."""

import numpy as np

from qcore._run.session import Session
from qcore._stats.noise import Observed
from qcore._tape import NO_ROWS, Function
from qcore._types import Floats
from qcore.compositional._halves import Halves, half_samples
from qcore.compositional._means import Supply, group_means
from qcore.compositional._oracle import chain
from qcore.compositional._poles import Poles
from qcore.compositional._problem import Problem


class _Level:
    """The mean of one function and of its Jacobian.

    A row beyond the buffer is seen once, at the point of that moment. It leaves behind the affine
    function by which it differs from the buffer's mean there.
    """

    def __init__(self, function: Function, rows: Floats) -> None:
        self.function, self.rows, self.seen = function, rows, len(rows)
        self._buffer = function.program(1).over(rows)
        self._offsets = np.zeros(function.size)
        self._slopes = np.zeros((function.size, function.inputs))

    def __call__(self, point: Floats) -> Floats:
        results = self._buffer(point)
        if self.seen == len(self.rows):
            return results
        values = self._offsets + self._slopes @ point
        return results + np.concatenate([values, self._slopes.ravel()]) / self.seen

    def absorb(self, session: Session, point: Floats, supply: Supply) -> None:
        """Take in the rows of the supply that are still unseen."""
        if supply.size > self.seen:
            mean = group_means(session, self.function, 1, point, supply, 1, self.seen).mean
            with np.errstate(all="ignore"):
                excess = (supply.size - self.seen) * (mean - self._buffer(point))
                slopes = excess[self.function.size :].reshape(self._slopes.shape)
                self._offsets += excess[: self.function.size] - slopes @ point
                self._slopes += slopes
            self.seen = supply.size


class SampleAverage:
    """Call it on x for the objective followed by the constraints, and for their Jacobian."""

    def __init__(self, problem: Problem, xis: Floats, zetas: Floats | None) -> None:
        self.problem = problem
        self.inner = _Level(problem._inner, xis)
        self.outer = _Level(problem._outer, NO_ROWS if zetas is None else zetas)
        #: What is added to each result, to keep the constraints at a safe distance.
        self.margins = np.zeros(problem._outer.size)
        # The model ends where a divisor of an outer function changes the sign it has at x0.
        self.poles = Poles(problem)
        self.signs = np.sign(self.poles.divisors(self._point(problem.x0, self.inner(problem.x0))))

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            values, jacobian = self._results(x)
            if not np.isfinite(jacobian).all() and np.isfinite(values).all():
                # An infinite slope on the boundary, as of a square root: use the one just inside.
                jacobian = self._results(x + 1e-10 * (self.problem._middle - x))[1]
            return values + self.margins, jacobian

    def slope(self, x: Floats, weights: Floats | None = None) -> Floats:
        """Return the gradient of the objective, or of a weighted sum of results, at less cost."""
        n, inner, size = len(x), self.inner(x), self.problem._outer.size
        partials = self.outer(self._point(x, inner))[size:].reshape(size, -1)
        partial = partials[0] if weights is None else weights @ partials
        slope = partial[:n] + partial[n:] @ inner[self.problem._inner.size :].reshape(-1, n)
        if np.isfinite(slope).all():
            return np.asarray(slope)
        return np.asarray(self(x)[1][0] if weights is None else weights @ self(x)[1])

    def _results(self, x: Floats) -> tuple[Floats, Floats]:
        inner = self.inner(x)
        point = self._point(x, inner)
        values, jacobian = chain(inner, self.outer(point), len(x))
        if len(self.signs) and (self.poles.divisors(point) * self.signs < 0).any():
            values = np.full(len(values), np.nan)
        return values, jacobian

    def _point(self, x: Floats, inner: Floats) -> Floats:
        return np.concatenate([x, inner[: self.problem._inner.size]])

    def absorb(self, session: Session, x: Floats, xis: Supply, zetas: Supply | None) -> None:
        self.inner.absorb(session, x, xis)
        if zetas is not None:
            self.outer.absorb(session, self._point(x, self.inner(x)), zetas)

    def halves(self, x: Floats, order: int) -> Halves:
        """Return half-samples of the buffer, scaled to the error of all the rows seen."""
        xis, zetas = (
            Supply(Observed(level.rows, ""), len(level.rows)) for level in (self.inner, self.outer)
        )
        totals, random = (self.inner.seen, self.outer.seen), self.problem._outer.columns
        return half_samples(None, self.problem, x, xis, zetas if random else None, order, totals)
