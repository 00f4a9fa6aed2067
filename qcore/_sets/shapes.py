"""The sets that users build."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._display import brief
from qcore._sets import polyhedra
from qcore._sets.convex import BALL, POLYHEDRON, SUM_AT_MOST, SUM_EXACTLY, ConvexSet, Part
from qcore._types import Floats

_MAX_SIZE = 10**7  # variables


class Box(ConvexSet):
    """The points with ``lower <= x <= upper``.

    `lower` and `upper` hold a bound for each variable, which may be infinite. If one is a single
    number, it holds for every variable of the other.
    """

    __module__ = "qcore"
    _fields = ("lower", "upper")
    lower: Floats
    upper: Floats

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        low, high = _interval(lower, upper)
        self._define(low, high)
        self._set(lower=low, upper=high)


class Simplex(ConvexSet):
    """The points with ``x >= 0`` and ``sum(x) == total``.

    There are `size` variables, and `total` must not be negative.
    """

    __module__ = "qcore"
    _fields = ("size", "total")
    size: int
    total: float

    def __init__(self, size: int, total: float = 1) -> None:
        size = check.count(size, "size", high=_MAX_SIZE)
        total = check.number(total, "total", low=0)
        part = Part(SUM_EXACTLY, 0, size, np.array([total]))
        self._define(np.zeros(size), np.full(size, np.inf), [part])
        self._set(size=size, total=total)

    def _bounds(self) -> tuple[Floats, Floats]:
        return np.zeros(self.size), np.full(self.size, self.total)

    def _equalities(self) -> tuple[Floats, Floats]:
        return np.ones((1, self.size)), np.array([self.total])


class Budget(ConvexSet):
    """The points with ``lower <= x <= upper`` and ``sum(x) <= total``.

    `lower` and `upper` are as for `Box`, and `total` is the cap on the sum.
    """

    __module__ = "qcore"
    _fields = ("lower", "upper", "total")
    lower: Floats
    upper: Floats
    total: float

    def __init__(self, lower: ArrayLike, upper: ArrayLike, total: float) -> None:
        low, high = _interval(lower, upper)
        total = check.number(total, "total", infinite=True)
        if total == -np.inf or low.sum() - total > 1e-14 * np.abs(low).sum():
            raise ValueError(
                f"total is {total}, but the lower bounds add up to {low.sum()}: the set is empty"
            )
        parts = [Part(SUM_AT_MOST, 0, len(low), np.array([total]))] if total < np.inf else []
        self._define(low, high, parts)
        self._set(lower=low, upper=high, total=total)

    def _bounds(self) -> tuple[Floats, Floats]:
        return polyhedra.propagate(*self._inequalities(), self.lower, self.upper)

    def _inequalities(self) -> tuple[Floats, Floats]:
        rows = len(self._parts)
        return np.ones((rows, self._size)), np.full(rows, self.total)


class Ball(ConvexSet):
    """The points with ``norm(x - center) <= radius``, in the Euclidean norm.

    `center` has one entry for each variable, and `radius` must not be negative.
    """

    __module__ = "qcore"
    _fields = ("center", "radius")
    center: Floats
    radius: float

    def __init__(self, center: ArrayLike, radius: float) -> None:
        middle = _vector(center, "center")
        radius = check.number(radius, "radius", low=0, infinite=True)
        parts = [Part(BALL, 0, len(middle), np.r_[radius, middle])] if radius < np.inf else []
        self._define(middle - radius, middle + radius, parts)
        self._set(center=middle, radius=radius)


class Polyhedron(ConvexSet):
    """The points with ``A @ x <= b``.

    `A` has a row for each inequality and a column for each variable. `b` has an entry for each row,
    and a row with `inf` always holds. A row with one nonzero entry is a bound, which costs far less
    than other rows. Write an equality as two opposite rows.
    """

    __module__ = "qcore"
    _fields = ("A", "b")
    A: Floats
    b: Floats
    _rows: Floats
    _limits: Floats

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        dense = A.toarray() if hasattr(A, "toarray") else A
        matrix = np.atleast_2d(check.array(dense, "A", ndim=(1, 2)))
        limits = _vector(b, "b", infinite=True)
        if len(matrix) != len(limits):
            raise ValueError(
                f"A must have one row for each of the {len(limits)} entries of b, not {len(matrix)}"
            )
        rows, sides, lower, upper = polyhedra.standardize(matrix, limits)
        lengths = np.abs(np.r_[sides, lower, upper])
        typical = lengths[(lengths > 0) & (lengths < np.inf)]
        data = np.r_[len(rows), np.median(typical) if len(typical) else 1, sides, rows.ravel()]
        parts = [Part(POLYHEDRON, 0, len(lower), data)] if len(rows) else []
        self._define(lower, upper, parts)
        self._set(A=matrix, b=limits, _rows=rows, _limits=sides)
        self._project(np.zeros(self._size))  # refuses an empty set

    @cached_property
    def _box(self) -> tuple[Floats, Floats]:
        return polyhedra.enclose(self._rows, self._limits, self._lower, self._upper)

    def _bounds(self) -> tuple[Floats, Floats]:
        lower, upper = self._box
        return lower.copy(), upper.copy()

    def _inequalities(self) -> tuple[Floats, Floats]:
        alone = polyhedra.opposites(self._rows, self._limits) < 0
        return self._rows[alone], self._limits[alone]

    def _equalities(self) -> tuple[Floats, Floats]:
        first = polyhedra.opposites(self._rows, self._limits) > np.arange(len(self._rows))
        return polyhedra.independent(self._rows[first], self._limits[first])


class Product(ConvexSet):
    """The points whose first variables lie in the first set, the next in the second, and so on.

    `sets` are one or more of `Box`, `Simplex`, `Budget`, `Ball`, `Polyhedron` and `Product`.
    """

    __module__ = "qcore"
    _fields = ("sets",)
    sets: tuple[ConvexSet, ...]

    def __init__(self, *sets: ConvexSet) -> None:
        if not sets:
            raise ValueError("sets must hold at least one set")
        parts: list[Part] = []
        start = 0
        for factor in sets:
            if not isinstance(factor, ConvexSet):
                raise TypeError(f"sets must be sets such as qcore.Box, got {type(factor).__name__}")
            parts += [part._replace(start=start + part.start) for part in factor._parts]
            start += factor._size
        lower = np.concatenate([factor._lower for factor in sets])
        self._define(lower, np.concatenate([factor._upper for factor in sets]), parts)
        self._set(sets=sets)

    def _rebuild(self, **fields: Any) -> None:
        Product.__init__(self, *fields["sets"])

    def __repr__(self) -> str:
        return f"Product({', '.join(map(brief, self.sets))})"

    def _bounds(self) -> tuple[Floats, Floats]:
        lower, upper = zip(*(factor._bounds() for factor in self.sets), strict=True)
        return np.concatenate(lower), np.concatenate(upper)

    def _inequalities(self) -> tuple[Floats, Floats]:
        return polyhedra.stack([factor._inequalities() for factor in self.sets])

    def _equalities(self) -> tuple[Floats, Floats]:
        return polyhedra.stack([factor._equalities() for factor in self.sets])


def _vector(values: ArrayLike, name: str, *, infinite: bool = False) -> Floats:
    return np.atleast_1d(check.array(values, name, ndim=(0, 1), infinite=infinite))


def _interval(lower: ArrayLike, upper: ArrayLike) -> tuple[Floats, Floats]:
    low, high = _vector(lower, "lower", infinite=True), _vector(upper, "upper", infinite=True)
    if len(low) != len(high) and np.ndim(lower) and np.ndim(upper):
        raise ValueError(f"lower has {len(low)} entries but upper has {len(high)}")
    low, high = (check.frozen(np.array(bound)) for bound in np.broadcast_arrays(low, high))
    empty = np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))
    if len(empty):
        i = empty[0]
        raise ValueError(f"lower[{i}] is {low[i]} and upper[{i}] is {high[i]}: the set is empty")
    return low, high
