"""Several functions side by side as one, so that no solver has to count constraints."""

from collections.abc import Sequence

import numpy as np

from qcore._run.fingerprint import fingerprint
from qcore._tape import NO_ROWS, Function, Graph, Interpreted, Op, Program, Traced
from qcore._types import Floats, Ints

#: Each function, with the coordinates of the common point that it reads.
Parts = Sequence[tuple[Function, Ints]]


def join(name: str, parts: Parts, inputs: int) -> Function:
    """Return the function whose outputs are those of all the parts."""
    if len(parts) == 1 and parts[0][0].inputs == inputs:
        return parts[0][0]
    graph, outputs, kinks = Graph(), [], frozenset[Op]()
    columns = max(function.columns for function, _ in parts)
    point, row = np.array(graph.inputs(inputs)), graph.columns(columns)
    for function, reads in parts:
        if not isinstance(function, Traced):
            return _Mixed(name, parts, inputs, columns)
        outputs += function.write(graph, point[reads].tolist(), row)
        kinks |= function.kinks
    return Traced(name, graph, outputs, inputs, columns, digest=fingerprint(parts), kinks=kinks)


class _Mixed(Function):
    """Parts of which some are callbacks. It offers values and whole Jacobians."""

    smooth = False

    def __init__(self, name: str, parts: Parts, inputs: int, columns: int) -> None:
        self.name, self._parts, self.inputs, self.columns = name, parts, inputs, columns
        self.size = sum(function.size for function, _ in parts)

    def _identity(self) -> object:
        return self._parts

    def at(self, points: Floats, row: Floats = NO_ROWS[0]) -> Floats:
        return np.hstack([function.at(points[:, reads], row) for function, reads in self._parts])

    def program(
        self, order: int = 0, variables: Sequence[int] | None = None, *, one: bool = False
    ) -> Program:
        assert order < 2 and variables is None
        programs = [function.program(order) for function, _ in self._parts]

        def run(point: Floats, rows: Floats) -> Floats:
            values, jacobian, end = [], np.zeros((self.size, order * self.inputs)), 0
            for program, (function, reads) in zip(programs, self._parts, strict=True):
                result = program(point[reads], rows if function.columns else rows[:1])
                values.append(result[: function.size])
                end += function.size
                if order:
                    block = result[function.size :].reshape(function.size, -1)
                    jacobian[end - function.size : end, reads] = block
            return np.concatenate([*values, jacobian.ravel()])

        outputs = self.size * (1 + order * self.inputs)
        return Interpreted(run, self.inputs, self.columns, outputs, sum(p.cost for p in programs))
