"""Closed convex sets and their projections.

From Python, ``domain.project(x)`` checks its input and ``domain._project(x, scale)`` does not.
With ``scale``, the distance is ``sum(d**2 / scale)``; scales must be positive and finite.

From a kernel, pass in ``domain._packed`` (read-only float64) and a ``domain._workspace()``
of the thread's own (never empty, and carrying nothing from call to call), and then::

    from projection cimport project
    failed = project(&packed[0], &x[0], NULL, &work[0])    # in place, no GIL; or &scale[0]

Only a nearly contradictory polyhedron can fail. NaN stays NaN, and never hangs the kernel.

For a general solver, a set of ``_size`` variables is the intersection of

- ``_bounds()``: ``(lower, upper)``, a box around the set, infinite where the set is unbounded;
- ``_inequalities()``: ``(A, b)`` with ``A @ x <= b``, perhaps with no rows;
- ``_equalities()``: ``(A, b)`` with ``A @ x == b``, likewise;
- ``_balls()``: a list of ``(where, center, radius)`` with ``norm(x[where] - center) <= radius``.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore import _polyhedra
from qcore._kernels import sets as _kernel
from qcore._model import Model, brief
from qcore._types import Floats

_SUM_AT_MOST, _SUM_EXACTLY, _BALL, _POLYHEDRON = range(4)  # as in csrc/projection.h
_MAX_SIZE = 10**7


class _Part(NamedTuple):
    """What a set asks of a run of its variables, beyond their bounds."""

    kind: int
    start: int
    size: int
    data: Floats


class ConvexSet(Model):
    """A closed convex set: bounds on every variable, and parts that tie some together."""

    _parts: tuple[_Part, ...]
    _packed: Floats
    _lower: Floats
    _upper: Floats
    _size: int

    def _define(self, lower: Floats, upper: Floats, parts: Sequence[_Part] = ()) -> None:
        size = len(lower)
        pieces = [np.r_[p.kind, 4 + len(p.data), p.start, p.size, p.data] for p in parts]
        packed = check.frozen(np.concatenate([[size, len(parts)], lower, upper, *pieces]))
        self._set(
            _parts=tuple(parts),
            _packed=packed,
            _lower=packed[2 : 2 + size],
            _upper=packed[2 + size : 2 + 2 * size],
            _size=size,
        )

    def project(self, x: ArrayLike) -> Floats:
        """Return the point of the set that is nearest to `x`.

        `x` is a point, or a 2-D array with one point in each row. It is left unchanged.
        """
        points = np.atleast_1d(check.array(x, "x", ndim=(0, 1, 2)))
        if points.shape[-1] != self._size:
            raise ValueError(f"x must have {self._size} entries a point, got shape {points.shape}")
        nearest = self._project(points)
        if not np.isfinite(nearest).all():
            raise ValueError("x is too large to project in double precision")
        return nearest

    def _project(self, x: Floats, scale: Floats | None = None) -> Floats:
        points = np.array(x, dtype=np.float64, order="C")
        if scale is not None:
            scale = np.ascontiguousarray(scale, dtype=np.float64)
        if points.shape[-1] != self._size or (scale is not None and scale.shape != (self._size,)):
            raise ValueError(f"x and scale must have {self._size} entries")
        rows = points.reshape(-1, self._size)
        if not _kernel.project_rows(self._packed, rows, scale, self._workspace()):
            raise ValueError("the polyhedron A @ x <= b is empty, or too thin to project on")
        return points

    def _workspace(self) -> Floats:
        length = 1
        for part in self._parts:
            if part.kind == _POLYHEDRON:
                rank = min(int(part.data[0]), part.size) + 1
                length = max(length, 7 * part.size + rank * (part.size + rank + 3))
        return np.zeros(length)

    def _bounds(self) -> tuple[Floats, Floats]:
        return self._lower.copy(), self._upper.copy()

    def _inequalities(self) -> tuple[Floats, Floats]:
        return np.zeros((0, self._size)), np.zeros(0)

    def _equalities(self) -> tuple[Floats, Floats]:
        return np.zeros((0, self._size)), np.zeros(0)

    def _balls(self) -> list[tuple[slice, Floats, float]]:
        return [
            (slice(part.start, part.start + part.size), part.data[1:].copy(), float(part.data[0]))
            for part in self._parts
            if part.kind == _BALL
        ]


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
        part = _Part(_SUM_EXACTLY, 0, size, np.array([total]))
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
        parts = [_Part(_SUM_AT_MOST, 0, len(low), np.array([total]))] if total < np.inf else []
        self._define(low, high, parts)
        self._set(lower=low, upper=high, total=total)

    def _bounds(self) -> tuple[Floats, Floats]:
        return _polyhedra.propagate(*self._inequalities(), self.lower, self.upper)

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
        parts = [_Part(_BALL, 0, len(middle), np.r_[radius, middle])] if radius < np.inf else []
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
        rows, sides, lower, upper = _polyhedra.standardize(matrix, limits)
        lengths = np.abs(np.r_[sides, lower, upper])
        typical = lengths[(lengths > 0) & (lengths < np.inf)]
        data = np.r_[len(rows), np.median(typical) if len(typical) else 1, sides, rows.ravel()]
        parts = [_Part(_POLYHEDRON, 0, len(lower), data)] if len(rows) else []
        self._define(lower, upper, parts)
        self._set(A=matrix, b=limits, _rows=rows, _limits=sides)
        self._project(np.zeros(self._size))  # refuses an empty set

    @cached_property
    def _box(self) -> tuple[Floats, Floats]:
        return _polyhedra.enclose(self._rows, self._limits, self._lower, self._upper)

    def _bounds(self) -> tuple[Floats, Floats]:
        lower, upper = self._box
        return lower.copy(), upper.copy()

    def _inequalities(self) -> tuple[Floats, Floats]:
        alone = _polyhedra.opposites(self._rows, self._limits) < 0
        return self._rows[alone], self._limits[alone]

    def _equalities(self) -> tuple[Floats, Floats]:
        first = _polyhedra.opposites(self._rows, self._limits) > np.arange(len(self._rows))
        return _polyhedra.independent(self._rows[first], self._limits[first])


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
        parts: list[_Part] = []
        start = 0
        for factor in sets:
            if not isinstance(factor, ConvexSet):
                raise TypeError(f"sets must be sets such as qcore.Box, got {type(factor).__name__}")
            parts += [part._replace(start=start + part.start) for part in factor._parts]
            start += factor._size
        lower = np.concatenate([factor._lower for factor in sets])
        self._define(lower, np.concatenate([factor._upper for factor in sets]), parts)
        self._set(sets=sets)

    def __repr__(self) -> str:
        return f"Product({', '.join(map(brief, self.sets))})"

    def _bounds(self) -> tuple[Floats, Floats]:
        lower, upper = zip(*(factor._bounds() for factor in self.sets), strict=True)
        return np.concatenate(lower), np.concatenate(upper)

    def _inequalities(self) -> tuple[Floats, Floats]:
        return _polyhedra.stack([factor._inequalities() for factor in self.sets])

    def _equalities(self) -> tuple[Floats, Floats]:
        return _polyhedra.stack([factor._equalities() for factor in self.sets])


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
