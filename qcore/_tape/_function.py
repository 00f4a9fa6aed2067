"""What every function offers, and the kind that has a tape."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from qcore._tape._compile import Mode
from qcore._tape._derivatives import gradient
from qcore._tape._graph import ON_POINT, ONE, ZERO, Graph, TapeTooLongError
from qcore._tape._means import means
from qcore._tape._operations import Op
from qcore._tape._program import NO_ROWS, Compiled, Program
from qcore._types import Floats

Variables = Sequence[int] | None


class Function:
    """`size` outputs of a point of `inputs` numbers and a row of `columns` numbers.

    Results are flat: the values, then from `order` 1 the Jacobian by rows, then at `order` 2 the
    Hessian of each output. With `variables`, derivatives are in those coordinates alone.
    """

    name: str
    inputs: int
    columns: int
    size: int
    #: False where the slope in the point may jump, as it may in any callback.
    smooth: bool

    @cached_property
    def separable(self) -> bool:
        """Whether its mean follows from means free of the point, so that rows cost nothing more."""
        return not self.columns

    def program(self, order: int = 0, variables: Variables = None, *, one: bool = False) -> Program:
        """Return the program for means over rows; with `one`, a faster one for a single row."""
        raise NotImplementedError

    def each(
        self, point: Floats, rows: Floats, order: int = 0, variables: Variables = None
    ) -> Floats:
        """Return a row of results for each row."""
        raise NotImplementedError

    def at(self, points: Floats, row: Floats = NO_ROWS[0]) -> Floats:
        """Return the values at each of many points, for one row."""
        raise NotImplementedError


class Traced(Function):
    """A function that is known as nodes of a graph, and to stored files by its `digest`."""

    def __init__(
        self,
        name: str,
        source: Graph,
        outputs: list[int],
        inputs: int,
        columns: int,
        *,
        digest: str,
        kinks: frozenset[Op],
    ) -> None:
        self.name, self.inputs, self.columns, self.size = name, inputs, columns, len(outputs)
        self._graph = graph = Graph()
        self._outputs = graph.replay(source, outputs, graph.inputs(inputs), graph.columns(columns))
        self._programs: dict[object, Compiled] = {}
        self._digest, self.kinks, self.smooth = digest, kinks, not kinks
        #: Whether the value itself may jump as the point moves.
        self.stepped = not kinks <= {Op.MINIMUM, Op.MAXIMUM, Op.ABSOLUTE}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_programs": {}}

    def _identity(self) -> object:
        return self._digest

    @cached_property
    def separable(self) -> bool:
        graph = Graph()
        outputs = self.write(graph, graph.inputs(self.inputs), graph.columns(self.columns))
        return not any(
            graph.nodes[node][0] == Op.MEAN and graph.depends[node] & ON_POINT
            for node in graph.needed(means(graph, outputs))
        )

    def write(self, graph: Graph, point: Sequence[int], row: Sequence[int]) -> list[int]:
        """Write the function into another graph, on nodes of that graph, and return its outputs."""
        return graph.replay(self._graph, self._outputs, point, row)

    def divisors(self) -> Program:
        """Return the factors of the point that it divides by, apart from those under a `where`."""
        if "divisors" not in self._programs:
            graph, found = self._graph, set()
            stack, seen = [(node, False) for node in self._outputs], set()
            while stack:
                node, divides = entry = stack.pop()
                op, a, b, _ = graph.nodes[node]
                if entry in seen or not graph.depends[node] & ON_POINT:
                    continue
                seen.add(entry)
                if op in (Op.MULTIPLY, Op.DIVIDE):
                    stack += [(a, divides), (b, divides != (op == Op.DIVIDE))]
                    continue
                if divides and graph.depends[node] == ON_POINT:
                    found.add(node)
                if op > Op.TAKE:
                    stack += [(a, False), (b, False)]
            self._programs["divisors"] = Compiled(graph, sorted(found), self.inputs, "one")
        return self._programs["divisors"]

    def program(self, order: int = 0, variables: Variables = None, *, one: bool = False) -> Program:
        return self._compiled(order, variables, "one" if one else "mean")

    def each(
        self, point: Floats, rows: Floats, order: int = 0, variables: Variables = None
    ) -> Floats:
        return self._compiled(order, variables, "each").each(point, rows)

    def at(self, points: Floats, row: Floats = NO_ROWS[0]) -> Floats:
        if "at" not in self._programs:
            graph = Graph()
            outputs = self.write(graph, graph.columns(self.inputs), graph.inputs(self.columns))
            self._programs["at"] = Compiled(graph, outputs, self.columns, "each")
        return self._programs["at"].each(row, points)

    def _compiled(self, order: int, variables: Variables, mode: Mode) -> Compiled:
        wanted = range(self.inputs) if variables is None else tuple(map(int, variables))
        key = order, wanted, mode
        if key not in self._programs:
            graph = Graph()
            outputs = last = self.write(
                graph, graph.inputs(self.inputs), graph.columns(self.columns)
            )
            try:
                for _ in range(order):
                    graph.reserve(len(last) * len(wanted) // 4)
                    slopes = (gradient(graph, [(node, ONE)]) for node in last)
                    last = [found.get(i, ZERO) for found in slopes for i in wanted]
                    outputs = outputs + last
                self._programs[key] = Compiled(graph, outputs, self.inputs, mode)
            except TapeTooLongError as error:
                raise TapeTooLongError(f"{self.name} has too many derivatives: {error}") from None
        return self._programs[key]
