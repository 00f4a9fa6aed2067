"""The sample-average problem on a buffer of rows, corrected by the rows that streamed past."""

from collections.abc import Sequence

import numpy as np

from qcore._run.session import Session
from qcore._tape import NO_ROWS, Function
from qcore._types import Floats
from qcore.compositional._chain_rule import chain
from qcore.compositional._diagnostics.poles import Poles
from qcore.compositional._evidence.group_means import group_means
from qcore.compositional._evidence.half_samples import Halves, half_samples
from qcore.compositional._evidence.supply import Supply
from qcore.compositional._problem import Problem

_INSIDE = 1e-10  # of the way to the middle; chosen to leave the boundary and little else


class _Level:
    """The mean of one function and of its Jacobian.

    A row xi beyond the buffer is seen once, at the point p of that moment. With B the buffer's
    mean and d = g(., xi) - B, it adds (d(p) + d'(p) (x - p)) / seen to B(x).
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

    def mean(self, point: Floats, rows: Floats) -> Floats:
        """Return what a call would, for these rows alone."""
        return self.function.program(1)(point, rows)

    def blend(self, rows: Floats, share: float) -> None:
        """Give this share of the buffer's weight to other rows."""
        own, other = self._buffer, self.function.program(1).over(rows)
        self._buffer = lambda point: (1 - share) * own(point) + share * other(point)

    def match(self, point: Floats, mean: Floats, seen: int) -> None:
        """Correct the buffer so that it gives `mean`, that of all `seen` rows, at the point."""
        with np.errstate(all="ignore"):
            excess = seen * (mean - self._buffer(point))
            self._slopes = excess[self.function.size :].reshape(self._slopes.shape)
            self._offsets = excess[: self.function.size] - self._slopes @ point
        self.seen = seen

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
    """Call it on x for the objective followed by the constraints, and for their Jacobian.

    `sources` are the supplies whose first rows the buffers hold, if more is known of their order.
    """

    def __init__(
        self, problem: Problem, xis: Floats, zetas: Floats | None, sources: Sequence[Supply] = ()
    ) -> None:
        self.problem, self._sources = problem, sources
        self.inner = _Level(problem._inner, xis)
        self.outer = _Level(problem._outer, NO_ROWS if zetas is None else zetas)
        #: What is added to each result, to keep the constraints at a safe distance.
        self.margins = np.zeros(problem._outer.size)
        # The model ends where a divisor changes the sign it has at x0.
        self.poles = Poles(problem)
        self._start = self._point(problem.x0, self.inner(problem.x0))
        self.signs = np.sign(self.poles.divisors(self._start))

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            values, jacobian = self._results(x)
            if not np.isfinite(jacobian).all() and np.isfinite(values).all():
                # An infinite slope on the boundary, as of a square root: use the one just inside.
                jacobian = self._results(x + _INSIDE * (self.problem._region.middle - x))[1]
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
        if self.past_a_pole(point):
            values = np.full(len(values), np.nan)
        return values, jacobian

    def past_a_pole(self, point: Floats) -> bool:
        """Whether a divisor has another sign than at x0. The point is x and the inner means."""
        return bool(len(self.signs) and (self.poles.divisors(point) * self.signs < 0).any())

    def crossed_a_hidden_pole(self, x: Floats) -> bool:
        """Whether x lies across a pole that no divisor shows. That takes some hundreds of calls."""
        poles = self.poles
        return poles.hidden and poles.crossed_a_hidden_pole(
            self._start, self._point(x, self.inner(x))
        )

    def guarded(self, x: Floats) -> tuple[Floats, Floats]:
        """The model, which also ends at hidden poles."""
        values, jacobian = self(x)
        return values * np.nan if self.crossed_a_hidden_pole(x) else values, jacobian

    def _point(self, x: Floats, inner: Floats) -> Floats:
        return np.concatenate([x, inner[: self.problem._inner.size]])

    def absorb(self, session: Session, x: Floats, xis: Supply, zetas: Supply | None = None) -> None:
        self.inner.absorb(session, x, xis)
        if zetas is not None:
            self.outer.absorb(session, self._point(x, self.inner(x)), zetas)

    def halves(self, x: Floats, order: int) -> Halves:
        """Return half-samples, scaled to the error of all the rows seen."""
        totals = self.inner.seen, self.outer.seen
        return half_samples(None, self.problem, x, *self.evidence(), order, totals)

    def evidence(self) -> tuple[Supply, Supply | None]:
        """Return the rows that show the error: the buffer, or of dependent ones all that it saw."""
        supplies = [Supply.of(self.inner.rows), Supply.of(self.outer.rows)]
        for k, (source, level) in enumerate(
            zip(self._sources, (self.inner, self.outer), strict=False)
        ):
            if (seen := source._replace(size=level.seen).in_order()).series:
                supplies[k] = seen
        return supplies[0], supplies[1] if self.problem._outer.columns else None
