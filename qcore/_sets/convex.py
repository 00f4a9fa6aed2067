"""What every set shares: its form for the projection kernel, and for a general solver."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._kernels.common import sets as _kernel
from qcore._model import Model
from qcore._types import Floats

SUM_AT_MOST, SUM_EXACTLY, BALL, POLYHEDRON = range(4)  # as in csrc/common/include/projection.h


class Part(NamedTuple):
    """What a set asks of a run of its variables, beyond their bounds."""

    kind: int
    start: int
    size: int
    data: Floats


class ConvexSet(Model):
    """A closed convex set: bounds on every variable, and parts that tie some together."""

    _parts: tuple[Part, ...]
    _packed: Floats
    _lower: Floats
    _upper: Floats
    _size: int

    def _define(self, lower: Floats, upper: Floats, parts: Sequence[Part] = ()) -> None:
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
            if part.kind == POLYHEDRON:
                # What polyhedron.h needs: seven vectors, and the active rows with their factor.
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
            if part.kind == BALL
        ]
