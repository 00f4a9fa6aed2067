"""Functions that could not be traced, and run as Python callbacks."""

import reprlib
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from qcore._sets import ConvexSet
from qcore._tape.backends.program import NO_ROWS, Interpreted, Program
from qcore._tape.derivatives.differences import Stencil
from qcore._tape.functions.base import RECORD_VERSION, Function, Record, Variables
from qcore._types import Floats

_CALL_COST = 10_000.0  # nanoseconds, a guess at one call of a Python function

# Steps, as shares of a variable's size. A central difference errs by about h^2 + eps / h, which is
# least near eps^(1/3) = 6e-6. A difference of those errs by h^2 + eps^(2/3) / h: least near 3e-4.
_FIRST_DIFFERENCE = 1e-5
_SECOND_DIFFERENCE = 1e-3
# That size is min(max(|x|, typical / 100), 10 * width). Chosen: steps neither vanish where x
# passes 0, nor span a narrow domain that lies far from 0.
_BELOW_TYPICAL = 100
_MOST_WIDTHS = 10
_AGREEMENT = 1e-3  # chosen: slopes that are only rounding hardly ever agree so well
_LEAST = 1e-100  # the square of a step must not underflow


class OpaqueRecord(Record):
    function: Callable[..., Any]
    derivative: Callable[..., Any] | None
    derivative_name: str
    domain: ConvexSet
    lengths: list[int]  # of the arguments that make up the point
    columns: int
    size: int
    typical: Floats  # the magnitude of each coordinate of the point


class Opaque(Function):
    """A function that can only be called."""

    def __init__(self, record: OpaqueRecord) -> None:
        self.name, self.columns, self.size = record["name"], record["columns"], record["size"]
        self._function, self._domain = record["function"], record["domain"]
        self._derivative, self._derivative_name = record["derivative"], record["derivative_name"]
        ends = np.cumsum([0, *record["lengths"]]).tolist()
        self._parts, self.inputs = list(map(slice, ends, ends[1:])), ends[-1]
        self._typical, self._widths = record["typical"], _widths(self._domain, self.inputs)

    @classmethod
    def probed(
        cls,
        name: str,
        function: Callable[..., Any],
        derivative: tuple[str, Callable[..., Any] | None],
        arguments: Sequence[Floats],
        row: Floats | None,
        domain: ConvexSet,
    ) -> Self:
        """Call the function and any derivative once, to learn and check their shapes."""
        start = np.concatenate(arguments)
        usable = np.isfinite(start) & (start != 0)
        opaque = cls(
            OpaqueRecord(
                version=RECORD_VERSION,
                kind="opaque",
                name=name,
                function=function,
                derivative=derivative[1],
                derivative_name=derivative[0],
                domain=domain,
                lengths=[len(argument) for argument in arguments],
                columns=0 if row is None else len(row),
                size=len(plain_result(function, name, arguments, row)),
                typical=np.where(usable, abs(start), np.minimum(_widths(domain, len(start)), 1)),
            )
        )
        if opaque._derivative is not None:
            opaque._given_jacobian(opaque._derivative, start, NO_ROWS[0] if row is None else row)
        return opaque

    def record(self) -> OpaqueRecord:
        return {
            "version": RECORD_VERSION,
            "kind": "opaque",
            "name": self.name,
            "function": self._function,
            "derivative": self._derivative,
            "derivative_name": self._derivative_name,
            "domain": self._domain,
            "lengths": [part.stop - part.start for part in self._parts],
            "columns": self.columns,
            "size": self.size,
            "typical": self._typical,
        }

    def _identity(self) -> object:
        return self._function, self._derivative

    def program(self, order: int = 0, variables: Variables = None, *, one: bool = False) -> Program:
        def mean(point: Floats, rows: Floats) -> Floats:
            with np.errstate(all="ignore"):
                return self._results(point, rows, order, variables, _mean_row).ravel()

        count = self.inputs if variables is None else len(variables)
        outputs = self.size * sum(count**k for k in range(order + 1))
        calls = (2 * self.inputs + 1) ** max(order - (self._derivative is not None), 0)
        return Interpreted(mean, self.inputs, self.columns, outputs, _CALL_COST * calls)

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
            return self._slopes(near, lambda at: reduce(self._values(at, rows)).ravel()).ravel()

        parts = [reduce(self._values(point, rows))]
        wanted = np.arange(self.inputs) if variables is None else np.asarray(variables)
        if order > 0:
            parts.append(jacobians(point).reshape(-1, self.inputs)[:, wanted])
        if order > 1:
            bends = Stencil(point, _SECOND_DIFFERENCE * self._sizes(point), self._domain).slopes(
                jacobians
            )
            bends = bends.reshape(-1, self.inputs, self.inputs)[:, wanted[:, None], wanted]
            parts.append((bends + bends.swapaxes(1, 2)) / 2)
        return np.hstack([part.reshape(len(parts[0]), -1) for part in parts])

    def _sizes(self, point: Floats) -> Floats:
        sizes = np.fmax(abs(point), self._typical / _BELOW_TYPICAL)
        return np.asarray(np.fmin(sizes, _MOST_WIDTHS * self._widths))

    def _slopes(self, point: Floats, values: Callable[[Floats], Floats]) -> Floats:
        """A coordinate far below its size may be 0 but for rounding, or have a scale of its own.

        Steps at its own scale are believed where two of them agree far better with each other
        than with the usual step.
        """

        def at(sizes: Floats) -> Floats:
            return Stencil(point, _FIRST_DIFFERENCE * sizes, self._domain).slopes(values)

        sizes = self._sizes(point)
        slopes, tiny = at(sizes), (abs(point) > _LEAST) & (abs(point) < sizes / _BELOW_TYPICAL)
        if not tiny.any():
            return slopes
        fine, again = (at(np.where(tiny, factor * abs(point), sizes)) for factor in (1, np.pi))
        felt = tiny & ((fine != 0) | (again != 0))
        apart = np.nan_to_num(abs(fine - slopes), nan=np.inf)
        return np.where(felt & (abs(fine - again) < _AGREEMENT * apart), fine, slopes)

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
            value = _numbers_of(result, self.name)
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
        return np.hstack([_numbers_of(block, name).reshape(self.size, -1) for block, _ in blocks])


def _widths(domain: ConvexSet, inputs: int) -> Floats:
    """Return the domain's widths, and infinity for the coordinates of the point beyond it."""
    lower, upper = domain._bounds()
    widths = np.full(inputs, np.inf)
    widths[: len(lower)] = np.where(upper > lower, upper - lower, 1.0)
    return widths


def _mean_row(rows: Floats) -> Floats:
    return np.asarray(rows.mean(axis=0, keepdims=True))


def plain_result(
    function: Callable[..., Any], name: str, arguments: Sequence[Floats], row: Floats | None
) -> Floats:
    """Call a user's function on copies of plain numbers, and flatten what it returns."""
    copies = [argument.copy() for argument in [*arguments, row] if argument is not None]
    return _numbers_of(function(*copies), name)


def _numbers_of(result: Any, name: str) -> Floats:
    """Flatten what a function returned."""
    try:
        array = np.asarray(result.toarray() if hasattr(result, "toarray") else result)
    except ValueError:  # a list of parts of unequal size
        return np.concatenate([_numbers_of(part, name) for part in result])
    if array.dtype.kind not in "biuf" or not array.size:
        raise TypeError(f"{name} must return one or more real numbers, not {reprlib.repr(result)}")
    return array.astype(float).ravel()
