"""The sample-average problem on a buffer, where no Jacobian is ever formed."""

import copy
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from qcore._run.session import Session
from qcore._run.workers import stop_if_asked
from qcore._tape import NO_ROWS, Function
from qcore._types import Floats
from qcore.compositional._diagnostics.poles import Poles
from qcore.compositional._evidence.group_means import group_means
from qcore.compositional._evidence.supply import Supply
from qcore.compositional._problem import Problem

# Both chosen. The first cuts a supply into blocks, and so decides which draws a seed gives.
_BLOCK = 512  # rows
_SURVEYED = 2**22  # numbers of the gradients by which a buffer is judged: 32 MB


class _Level:
    """The mean of one function, and the gradient of a weighted sum of its outputs.

    A row xi beyond the buffer is seen once, with the point p and the weights w of that moment. With
    B the buffer's mean and d = g(., xi) - B, it adds d(p) / seen to the values, and the linear term
    w . d'(p) x / seen to the objective. What this leaves out is a product of two sampling errors.
    """

    def __init__(self, function: Function, rows: Floats) -> None:
        self.rows, self.seen, self._size = rows, len(rows), function.size
        self._function, self._weighted = function, function.weighted()
        self._values, self._both = (f.program().over(rows) for f in (function, self._weighted))
        self._excess = np.zeros(self._weighted.size)  # the sums of d, and of w . d'

    @property
    def share(self) -> float:
        """Of the rows seen, those that each call passes over."""
        return len(self.rows) / self.seen

    def halves(self) -> list["_Level"]:
        if not self._function.columns:
            return [self, self]
        return [_Level(self._function, rows) for rows in np.array_split(self.rows, 2)]

    def effective_rows(self, point: Floats, weights: Floats, sizes: Floats) -> float:
        """Return Kish's effective sample size, where a row weighs as its gradient is unusual."""
        rows = self.rows[: max(_SURVEYED // self._weighted.size, _BLOCK)]
        slopes = self._weighted.each(np.concatenate([point, weights]), rows)[:, self._size :]
        lengths = np.linalg.norm((slopes - np.median(slopes, axis=0)) * sizes, axis=1)
        return float(len(self.rows) * np.nan_to_num(lengths.mean() ** 2 / np.mean(lengths**2)))

    def values(self, point: Floats) -> Floats:
        return self._values(point) + self._excess[: self._size] / self.seen

    @property
    def tilt(self) -> Floats:
        return self._excess[self._size :] / self.seen

    def gradient(self, point: Floats, weights: Floats) -> Floats:
        return self._both(np.concatenate([point, weights]))[self._size :] + self.tilt

    def mean(self, both: Floats, rows: Floats) -> Floats:
        """Return the values and the gradient for these rows alone, at a point and its weights."""
        return self._weighted.program()(both, rows)

    def blend(self, rows: Floats, share: float) -> None:
        """Give this share of the buffer's weight to other rows."""
        values, both, other = self._values, self._both, _Level(self._function, rows)
        self._values = lambda point: (1 - share) * values(point) + share * other._values(point)
        self._both = lambda point: (1 - share) * both(point) + share * other._both(point)

    def match(self, both: Floats, mean: Floats, seen: int) -> None:
        """Correct the buffer so that it gives `mean`, that of all `seen` rows, there."""
        with np.errstate(all="ignore"):
            self._excess, self.seen = seen * (mean - self._both(both)), seen

    def absorb(self, session: Session, point: Floats, weights: Floats, supply: Supply) -> None:
        if supply.size > self.seen:
            both = np.concatenate([point, weights])
            mean = group_means(session, self._weighted, 0, both, supply, 1, self.seen).mean
            self._excess = self._excess + (supply.size - self.seen) * (mean - self._both(both))
            self.seen = supply.size


class _Unbuffered(_Level):
    """The plain mean over rows of a supply, which are read or drawn again for every call."""

    def __init__(self, function: Function, supply: Supply, first: int = 0) -> None:
        self._function, self._weighted, self._size = function, function.weighted(), function.size
        self._supply, self._first, self.seen = supply, first, supply.size - first
        self._values, self._both = self._over(function), self._over(self._weighted)
        self._excess = np.zeros(self._weighted.size)

    @property
    def share(self) -> float:
        return 1.0

    def halves(self) -> list[_Level]:
        function, supply, middle = self._function, self._supply, self.seen // 2
        early = supply._replace(size=middle)
        return [_Unbuffered(function, early), _Unbuffered(function, supply, middle)]

    def _over(self, function: Function) -> Callable[[Floats], Floats]:
        def mean(point: Floats) -> Floats:
            total = np.zeros(function.size)
            for start in range(self._first, self._supply.size, _BLOCK):
                stop_if_asked()
                rows = self._supply.take(start, min(start + _BLOCK, self._supply.size))
                total += len(rows) * function.program()(point, rows)
            return total / self.seen

        return mean


class Values(NamedTuple):
    point: Floats  # x, then the inner means
    results: Floats  # the objective, then the constraints
    tilt: float  # the linear term that corrects the slopes of all of them


class GradientModel:
    """Call it on x for the values, and then for any weights on the results ask for `gradient`."""

    def __init__(self, problem: Problem, xis: Floats, zetas: Floats | None) -> None:
        self.problem, self._poles = problem, Poles(problem)
        self.inner = _Level(problem._inner, xis)
        self.outer = _Level(problem._outer, NO_ROWS if zetas is None else zetas)
        self._signs = np.sign(self._poles.divisors(self._point(problem.x0)))

    def __call__(self, x: Floats) -> Values:
        """The results are NaN across a pole from x0."""
        point = self._point(x)
        results = self.outer.values(point)
        if (self._poles.divisors(point) * self._signs < 0).any():
            results = results * np.nan
        return Values(point, results, float(self.inner.tilt @ x + self.outer.tilt @ point))

    def gradient(self, at: Values, weights: Floats) -> Floats:
        n, partials = len(self.problem.x0), self.outer.gradient(at.point, weights)
        return partials[:n] + self.inner.gradient(at.point[:n], partials[n:])

    def halves(self) -> list[Self]:
        """Return the models of each half of the rows."""
        return list(map(self._with, self.inner.halves(), self.outer.halves()))

    def unbuffered(self, xis: Supply) -> Self:
        """Return the model of all these rows, which takes a pass over them for each call."""
        return self._with(_Unbuffered(self.problem._inner, xis), self.outer)

    def effective_rows(self, x: Floats, weights: Floats) -> float:
        """Return how many rows of the buffer carry the gradient of a weighted sum of results."""
        pulls = self.outer.gradient(self._point(x), weights)[len(x) :]
        return self.inner.effective_rows(x, pulls, self.problem._region.sizes(x))

    def absorb(
        self, session: Session, x: Floats, weights: Floats, xis: Supply, zetas: Supply | None = None
    ) -> None:
        """Take in the rows that are still unseen, at a solution and its multipliers."""
        point = self._point(x)
        self.inner.absorb(session, x, self.outer.gradient(point, weights)[len(x) :], xis)
        if zetas is not None:
            self.outer.absorb(session, self._point(x), weights, zetas)

    def _with(self, inner: _Level, outer: _Level) -> Self:
        model = copy.copy(self)
        model.inner, model.outer = inner, outer
        return model

    def _point(self, x: Floats) -> Floats:
        return np.concatenate([x, self.inner.values(x)])
