"""Functions that could not be traced, and run as Python callbacks."""

import reprlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qcore._sets import ConvexSet
from qcore._tape._differences import Stencil
from qcore._tape._function import Function, Variables
from qcore._tape._program import NO_ROWS, Interpreted, Program
from qcore._types import Floats

_CALL = 10_000.0  # nanoseconds, a guess at one call of a Python function


class Opaque(Function):
    """A function that can only be called."""

    smooth = False

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        derivative: tuple[str, Callable[..., Any] | None],
        arguments: Sequence[Floats],
        row: Floats | None,
        domain: ConvexSet,
    ) -> None:
        self.name, self._function, self._domain = name, function, domain
        self._derivative_name, self._derivative = derivative
        ends = np.cumsum([0, *map(len, arguments)]).tolist()
        self._parts = list(map(slice, ends, ends[1:]))
        self.inputs, self.columns = ends[-1], 0 if row is None else len(row)
        start = np.concatenate(arguments)
        row = NO_ROWS[0] if row is None else row
        self.size = len(numbers_of(self._call(function, start, row), name))
        lower, upper = domain._bounds()
        self._widths = np.full(self.inputs, np.inf)
        self._widths[: len(lower)] = np.where(upper > lower, upper - lower, 1.0)
        usable = np.isfinite(start) & (start != 0)
        self._typical = np.where(usable, abs(start), np.minimum(self._widths, 1))
        if self._derivative is not None:
            self._given_jacobian(self._derivative, start, row)

    def _identity(self) -> object:
        return self._function, self._derivative

    def program(self, order: int = 0, variables: Variables = None, *, one: bool = False) -> Program:
        def mean(point: Floats, rows: Floats) -> Floats:
            with np.errstate(all="ignore"):
                return self._results(point, rows, order, variables, _mean_row).ravel()

        count = self.inputs if variables is None else len(variables)
        outputs = self.size * sum(count**k for k in range(order + 1))
        calls = (2 * self.inputs + 1) ** max(order - (self._derivative is not None), 0)
        return Interpreted(mean, self.inputs, self.columns, outputs, _CALL * calls)

    def each(
        self, point: Floats, rows: Floats, order: int = 0, variables: Variables = None
    ) -> Floats:
        with np.errstate(all="ignore"):
            return self._results(point, rows, order, variables, np.asarray)

    def at(self, points: Floats, row: Floats = NO_ROWS[0]) -> Floats:
        return np.vstack([self.each(point, row[None]) for point in points])

    def _results(
        self,
        point: Floats,
        rows: Floats,
        order: int,
        variables: Variables,
        reduce: Callable[[Floats], Floats],
    ) -> Floats:
        """`reduce` keeps all rows or averages them, which spares differences of each."""

        def jacobians(near: Floats) -> Floats:
            if self._derivative is not None:
                given = [self._given_jacobian(self._derivative, near, row).ravel() for row in rows]
                return reduce(np.array(given)).ravel()
            stencil = self._stencil(near, 1e-5)
            return stencil.slopes(lambda at: reduce(self._values(at, rows)).ravel()).ravel()

        parts = [reduce(self._values(point, rows))]
        wanted = np.arange(self.inputs) if variables is None else np.asarray(variables)
        if order > 0:
            parts.append(jacobians(point).reshape(-1, self.inputs)[:, wanted])
        if order > 1:
            bends = self._stencil(point, 1e-3).slopes(jacobians)
            bends = bends.reshape(-1, self.inputs, self.inputs)[:, wanted[:, None], wanted]
            parts.append((bends + bends.swapaxes(1, 2)) / 2)
        return np.hstack([part.reshape(len(parts[0]), -1) for part in parts])

    def _stencil(self, point: Floats, share: float) -> Stencil:
        sizes = np.fmin(np.fmax(abs(point), self._typical / 100), 10 * self._widths)
        return Stencil(point, share * sizes, self._domain)

    def _call(self, function: Callable[..., Any], point: Floats, row: Floats) -> Any:
        """The function gets copies, so it may change its arguments."""
        arguments = [point[part].copy() for part in self._parts]
        return function(*arguments, row.copy()) if self.columns else function(*arguments)

    def _values(self, point: Floats, rows: Floats) -> Floats:
        values = np.empty((len(rows), self.size))
        copies = np.tile(point, (len(rows), 1))
        arguments = [copies[:, part] for part in self._parts]
        if self.columns:
            arguments.append(np.array(rows, order="C"))
        for i, result in enumerate(map(self._function, *arguments)):
            value = numbers_of(result, self.name)
            if len(value) != self.size:
                raise ValueError(f"{self.name} returned {len(value)} numbers, but {self.size} once")
            values[i] = value
        return values

    def _given_jacobian(self, derivative: Callable[..., Any], point: Floats, row: Floats) -> Floats:
        given, name = self._call(derivative, point, row), self._derivative_name
        sizes = [part.stop - part.start for part in self._parts]
        if len(sizes) > 1 and isinstance(given, tuple | list) and len(given) == len(sizes):
            blocks = list(zip(given, sizes, strict=True))
        else:
            blocks = [(given, self.inputs)]
        for block, width in blocks:
            flat = np.ndim(block) < 2 and 1 in (self.size, width)
            if np.shape(block) != (self.size, width) and not (
                flat and np.size(block) == self.size * width
            ):
                shapes = " and ".join(str((self.size, n) if self.size > 1 else (n,)) for n in sizes)
                raise ValueError(f"{name} must return the shape {shapes}, not {np.shape(block)}")
        return np.hstack([numbers_of(block, name).reshape(self.size, -1) for block, _ in blocks])


def _mean_row(rows: Floats) -> Floats:
    return np.asarray(rows.mean(axis=0, keepdims=True))


def numbers_of(result: Any, name: str) -> Floats:
    """Flatten what a function returned."""
    try:
        array = np.asarray(result.toarray() if hasattr(result, "toarray") else result)
    except ValueError:  # a list of parts of unequal size
        return np.concatenate([numbers_of(part, name) for part in result])
    if array.dtype.kind not in "biuf" or not array.size:
        raise TypeError(f"{name} must return one or more real numbers, not {reprlib.repr(result)}")
    return array.astype(float).ravel()
