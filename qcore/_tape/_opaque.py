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
            result = self._at_point(point, order, variables)
            with np.errstate(all="ignore"):
                return np.asarray(sum(map(result, rows)) / len(rows))

        count = self.inputs if variables is None else len(variables)
        outputs = self.size * sum(count**k for k in range(order + 1))
        calls = (2 * self.inputs + 1) ** max(order - (self._derivative is not None), 0)
        return Interpreted(mean, self.inputs, self.columns, outputs, _CALL * calls)

    def each(
        self, point: Floats, rows: Floats, order: int = 0, variables: Variables = None
    ) -> Floats:
        with np.errstate(all="ignore"):
            return np.array(list(map(self._at_point(point, order, variables), rows)))

    def at(self, points: Floats, row: Floats = NO_ROWS[0]) -> Floats:
        with np.errstate(all="ignore"):
            return np.array([self._value(point, row) for point in points])

    def _at_point(self, point: Floats, order: int, variables: Variables) -> Callable[..., Floats]:
        """Return the results as a function of the row."""
        if order == 0:
            return lambda row: self._value(point, row)
        wanted = np.arange(self.inputs) if variables is None else np.asarray(variables)
        jacobian = self._jacobian_at(point)
        if order == 2:
            wide = self._stencil(point, 1e-3)
            nearby = {near.tobytes(): self._jacobian_at(near) for near in wide.points}

        def results(row: Floats) -> Floats:
            parts = [self._value(point, row), jacobian(row)[:, wanted].ravel()]
            if order == 2:
                slopes = wide.slopes(lambda near: nearby[near.tobytes()](row).ravel())
                hessians = slopes.reshape(self.size, self.inputs, -1)[:, wanted[:, None], wanted]
                parts.append((hessians + hessians.swapaxes(1, 2)).ravel() / 2)
            return np.concatenate(parts)

        return results

    def _jacobian_at(self, point: Floats) -> Callable[[Floats], Floats]:
        derivative = self._derivative
        if derivative is not None:
            return lambda row: self._given_jacobian(derivative, point, row)
        stencil = self._stencil(point, 1e-5)
        return lambda row: stencil.slopes(lambda near: self._value(near, row))

    def _stencil(self, point: Floats, share: float) -> Stencil:
        sizes = np.fmin(np.fmax(abs(point), self._typical / 100), 10 * self._widths)
        return Stencil(point, share * sizes, self._domain)

    def _call(self, function: Callable[..., Any], point: Floats, row: Floats) -> Any:
        """The function gets copies, so it may change its arguments."""
        arguments = [point[part].copy() for part in self._parts]
        return function(*arguments, row.copy()) if self.columns else function(*arguments)

    def _value(self, point: Floats, row: Floats) -> Floats:
        value = numbers_of(self._call(self._function, point, row), self.name)
        if len(value) != self.size:
            raise ValueError(f"{self.name} returned {len(value)} numbers, but {self.size} at first")
        return value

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


def numbers_of(result: Any, name: str) -> Floats:
    """Flatten what a function returned."""
    if isinstance(result, list | tuple) and not all(isinstance(part, float) for part in result):
        return np.concatenate([numbers_of(part, name) for part in result])
    array = np.asarray(result.toarray() if hasattr(result, "toarray") else result)
    if array.dtype.kind not in "biuf" or not array.size:
        raise TypeError(f"{name} must return one or more real numbers, not {reprlib.repr(result)}")
    return array.astype(float).ravel()
