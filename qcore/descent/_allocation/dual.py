"""One row's dual: minus the least value of its Lagrangian, as a function of the prices."""

from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from qcore._kernels.descent.decisions import Solver
from qcore._run.workers import stop_if_asked
from qcore._tape import Function, Program
from qcore._tape.backends.program import CALL_WORK, NO_ROWS
from qcore._tape.functions.base import Variables
from qcore._types import Floats
from qcore.descent._allocation.lagrangian import Tapes

# Rough guesses, which only size the pieces of work.
_EVALUATIONS = 8  # of the tape, for one row
_KINKED_EVALUATIONS = 50
_STEP_COST = 20  # nanoseconds for a variable in one step


class Dual(Function):
    """It is NaN for a row that has no best decision. It is `smooth` if each has only one."""

    name, size, has_tape, stepped = "the dual", 1, True, False

    def __init__(self, tapes: Tapes, *, smooth: bool) -> None:
        self.tapes, self.smooth = tapes, smooth
        self.inputs, self.columns = tapes.inner.code.inputs, tapes.width
        size = len(tapes.lower)
        step = tapes.inner.cost + _STEP_COST * size + (0 if tapes.diagonal else size**3)
        self.cost = step * (_KINKED_EVALUATIONS if tapes.kinked else _EVALUATIONS)
        self._solved: WeakValueDictionary[int, _Means] = WeakValueDictionary()

    def __getstate__(self) -> dict[str, Any]:
        return {"tapes": self.tapes, "smooth": self.smooth}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Dual.__init__(self, **state)

    def program(self, order: int = 0, variables: Variables = None, *, one: bool = False) -> Program:
        return _Outputs(self, self._places(order, variables))

    def each(
        self, point: Floats, rows: Floats, order: int = 0, variables: Variables = None
    ) -> Floats:
        return self._solve(point, rows)[self._places(order, variables)].T

    def decisions(self, prices: Floats, rows: Floats) -> Floats:
        return np.ascontiguousarray(self._solve(prices, rows)[1 + self.inputs :].T)

    def pieces(self, rows: Floats) -> list[Floats]:
        """Runs of rows, each short enough for Ctrl-C."""
        step = max(int(CALL_WORK / self.cost), 1)
        return [rows[at : at + step] for at in range(0, max(len(rows), 1), step)]

    def means(self, rows: Floats) -> "_Means":
        """Every order of derivative shares one solve of these rows."""
        return self._solved.get(id(rows)) or self._solved.setdefault(id(rows), _Means(self, rows))

    def _solve(self, prices: Floats, rows: Floats) -> Floats:
        solver, prices = Solver(self.tapes), np.ascontiguousarray(prices)
        return np.hstack([solver.each(prices, piece) for piece in self.pieces(rows)])

    def _places(self, order: int, variables: Variables) -> list[int]:
        """Of the outputs that are asked for, among the value, the gradient and the Hessian."""
        count = self.inputs
        wanted = range(count) if variables is None else variables
        slopes = [1 + i for i in wanted if order > 0]
        return [
            0,
            *slopes,
            *(1 + count + i * count + j for i in wanted for j in wanted if order > 1),
        ]


class _Means:
    """The dual and its derivatives, averaged over fixed rows. It keeps the last answer."""

    def __init__(self, dual: Dual, rows: Floats) -> None:
        self._rows, self._pieces, self._smooth = rows, dual.pieces(rows), dual.smooth
        self._solver, self._at, self._last = Solver(dual.tapes), b"", np.zeros(0)

    def __call__(self, prices: Floats) -> Floats:
        if prices.tobytes() != self._at:
            total: Any = 0.0
            for piece in self._pieces:
                stop_if_asked()
                found = self._solver.means(np.ascontiguousarray(prices), piece, self._smooth)
                with np.errstate(all="ignore"):
                    total = total + found * (len(piece) / len(self._rows))
                if np.isnan(total[0]):
                    break
            self._at, self._last = prices.tobytes(), total
        return self._last


class _Outputs(Program):
    def __init__(self, dual: Dual, places: list[int]) -> None:
        self._dual, self._places, self.cost = dual, places, dual.cost

    def machine(self) -> Any:
        """It gives the value and the whole gradient."""
        return Solver(self._dual.tapes)

    def __call__(self, point: Floats, rows: Floats = NO_ROWS) -> Floats:
        return self.over(rows)(point)

    def over(self, rows: Floats) -> Callable[[Floats], Floats]:
        means = self._dual.means(rows)
        return lambda point: means(point)[self._places]
