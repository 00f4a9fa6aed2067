"""A graph of scalar operations that never holds the same work twice."""

from collections.abc import Iterable, Sequence
from typing import Self, TypedDict

import numpy as np
from numpy.typing import NDArray

from qcore._tape.graph.operations import MEANING, Op

#: The most operations in a graph, derivatives included. Chosen: it bounds the memory and the time
#: that a graph of Python tuples takes.
MAX_OPERATIONS = 4_000_000

#: Every graph starts with these two constants. An operand that is not used is ZERO.
ZERO, ONE = 0, 1
#: What a node depends on: the point, the row of noise, or (their sum) both.
ON_POINT, ON_ROW = 1, 2

# An attribute of an enum takes 100 ns to look up, which the loops over nodes would feel.
_SELECT, _TAKE, _NEGATIVE, _ADD, _SUBTRACT = Op.SELECT, Op.TAKE, Op.NEGATIVE, Op.ADD, Op.SUBTRACT
_PRODUCTS = (Op.MULTIPLY, Op.CHAIN)


class TapeTooLongError(ValueError):
    """A graph outgrew its limit."""


class GraphRecord(TypedDict):
    """A graph as plain data, node for node."""

    nodes: NDArray[np.int32]  # a row (op, a, b, c) for each node
    constants: NDArray[np.float64]  # the value of each CONSTANT node, in their order
    tables: NDArray[np.float64]


class Graph:
    """Nodes `(op, a, b, c)`, known by their position, each after its operands.

    A leaf has no operands: `a` numbers the input or the column, and `values` holds the constants.
    """

    def __init__(self, limit: int = MAX_OPERATIONS) -> None:
        self.limit = limit
        self.nodes: list[tuple[Op, int, int, int]] = []
        self.depends: list[int] = []
        self.values: dict[int, float] = {}
        self.tables: list[float] = []
        self._known: dict[tuple[Op, int, int, int], int] = {}
        self._constants: dict[float | str, int] = {}
        self._offsets: dict[bytes, int] = {}
        self.constant(0.0)
        self.constant(1.0)

    def record(self) -> GraphRecord:
        """Return the graph as plain data."""
        return {
            "nodes": np.array(self.nodes, np.int32),
            "constants": np.array(list(self.values.values())),
            "tables": np.array(self.tables, float),
        }

    @classmethod
    def restore(cls, record: GraphRecord) -> Self:
        """Return the graph of a record. Nothing is simplified again, so it rounds as it did."""
        graph, operations = cls(), list(Op)
        graph.tables = record["tables"].tolist()
        first, depends = len(graph.nodes), graph.depends  # ZERO and ONE are there already
        constants = iter(record["constants"].tolist()[first:])
        for code, a, b, c in record["nodes"].tolist()[first:]:
            op = operations[code]
            if op == Op.CONSTANT:
                graph.constant(next(constants))
            elif op <= Op.COLUMN:
                graph._intern((op, a, b, c), ON_POINT if op == Op.INPUT else ON_ROW)
            elif op == Op.MEAN:
                graph.mean(a)
            else:
                graph._intern((op, a, b, c), depends[a] | depends[b] | depends[c])
        return graph

    def reserve(self, operations: int) -> None:
        """Raise `TapeTooLongError` unless this many more operations fit."""
        if len(self.nodes) + operations > self.limit:
            raise TapeTooLongError(f"its tape would be longer than {self.limit:,} operations")

    def constant(self, value: float) -> int:
        """Return the node of a number."""
        key = value if value == value else "nan"
        node = self._constants.get(key)
        if node is None:
            node = self._constants[key] = self._append((Op.CONSTANT, 0, 0, 0), 0)
            self.values[node] = float(value)
        return node

    def inputs(self, count: int, start: int = 0) -> list[int]:
        """Return the nodes of `count` coordinates of the point."""
        return [self._intern((Op.INPUT, i, 0, 0), ON_POINT) for i in range(start, start + count)]

    def columns(self, count: int, start: int = 0) -> list[int]:
        """Return the nodes of `count` entries of the row."""
        return [self._intern((Op.COLUMN, i, 0, 0), ON_ROW) for i in range(start, start + count)]

    def mean(self, node: int) -> int:
        """Return the node of a mean over the rows."""
        if not self.depends[node] & ON_ROW:
            return node
        return self._intern((Op.MEAN, node, 0, 0), self.depends[node] & ON_POINT)

    def take(self, table: NDArray[np.float64], index: int) -> int:
        """Return the node of `table[index]`, which is NaN for an index that is not valid."""
        offset = self._offsets.setdefault(table.tobytes(), len(self.tables))
        if offset == len(self.tables):
            self.tables += table.tolist()
        key = (Op.TAKE, index, self.constant(offset), self.constant(len(table)))
        return self._intern(key, self.depends[index])

    def apply(self, op: Op, a: int, b: int = ZERO, c: int = ZERO) -> int:
        """Return the node of an operation, simplified where that changes no finite result."""
        values = self.values
        if op == _SELECT:
            if a in values or b == c:
                return b if values.get(a, 1.0) else c
        elif a in values and b in values:
            operands = (values[a],) if op >= _NEGATIVE else (values[a], values[b])
            with np.errstate(all="ignore"):
                return self.constant(float(MEANING[op](*operands)))
        else:
            if (op == _ADD or op in _PRODUCTS) and (a in values or (a > b and b not in values)):
                a, b = b, a
            simpler = self._simplify(op, a, b)
            if simpler is not None:
                return simpler
        return self._intern((op, a, b, c), self.depends[a] | self.depends[b] | self.depends[c])

    def fold(self, op: Op, terms: Sequence[int]) -> int:
        """Combine one or more terms in pairs, which keeps the chain of dependence short."""
        while len(terms) > 1:
            pairs = [self.apply(op, a, b) for a, b in zip(terms[::2], terms[1::2], strict=False)]
            terms = [*pairs, *terms[2 * len(pairs) :]]
        return terms[0]

    def needed(self, outputs: Iterable[int], given: Iterable[int] = ()) -> list[int]:
        """List in order the nodes that `outputs` need, not looking behind those `given`."""
        seen = {ZERO, *given}
        stack = list(set(outputs) - seen)
        seen.update(stack)
        nodes, leaf = self.nodes, Op.COLUMN
        while stack:
            op, a, b, c = nodes[stack.pop()]
            if op > leaf:
                for operand in (a, b, c):
                    if operand not in seen:
                        seen.add(operand)
                        stack.append(operand)
        return sorted(seen)

    def replay(
        self, source: "Graph", outputs: Sequence[int], point: Sequence[int], row: Sequence[int]
    ) -> list[int]:
        """Copy what `outputs` need from `source`, with `point` and `row` for its leaves."""
        copies: dict[int, int] = {}
        tables = np.array(source.tables)
        for node in source.needed(outputs):
            op, a, b, c = source.nodes[node]
            if op > _TAKE or op == _SELECT:
                copies[node] = self.apply(op, copies[a], copies[b], copies[c])
            elif op == Op.CONSTANT:
                copies[node] = self.constant(source.values[node])
            elif op == _TAKE:
                start, length = int(source.values[b]), int(source.values[c])
                copies[node] = self.take(tables[start : start + length], copies[a])
            else:
                copies[node] = point[a] if op == Op.INPUT else row[a]
        return [copies[node] for node in outputs]

    def pruned(
        self, outputs: Sequence[int], inputs: int, columns: int
    ) -> tuple["Graph", list[int]]:
        """Return a new graph with only what `outputs` need, and their nodes in it."""
        graph = Graph()
        return graph, graph.replay(self, outputs, graph.inputs(inputs), graph.columns(columns))

    def _simplify(self, op: Op, a: int, b: int) -> int | None:
        """Return an equal node that costs less. A constant factor or term comes as `b`."""
        minus_a = self.nodes[a][1] if self.nodes[a][0] == _NEGATIVE else None
        minus_b = self.nodes[b][1] if self.nodes[b][0] == _NEGATIVE else None
        if op in (_ADD, _SUBTRACT):
            if b == ZERO:
                return a
            if a == ZERO:
                return self.apply(_NEGATIVE, b)
            if minus_b is not None:
                return self.apply(_SUBTRACT if op == _ADD else _ADD, a, minus_b)
            if minus_a is not None and op == _ADD:
                return self.apply(_SUBTRACT, b, minus_a)
        elif op in _PRODUCTS:
            if b in self.values:
                return self._scale(op, a, self.values[b])
            # Signs move outwards, where a sum or a constant factor absorbs them.
            if minus_a is not None:
                return self.apply(_NEGATIVE, self.apply(op, minus_a, b))
            if minus_b is not None:
                return self.apply(_NEGATIVE, self.apply(op, a, minus_b))
            if op == Op.CHAIN and (a == b or max(self.nodes[a][0], self.nodes[b][0]) <= Op.COLUMN):
                return self.apply(Op.MULTIPLY, a, b)  # no zero can meet an infinity here
        elif op == _NEGATIVE:
            return minus_a
        elif op == Op.DIVIDE and b == ONE:
            return a
        elif op == Op.POWER and b in self.values:
            return self._power(a, self.values[b])
        return None

    def _scale(self, op: Op, node: int, factor: float) -> int | None:
        if factor in (0, 1):
            return node if factor else ZERO
        if factor == -1:
            return self.apply(Op.NEGATIVE, node)
        inner, a, b, _ = self.nodes[node]
        if inner == Op.NEGATIVE:
            return self.apply(op, a, self.constant(-factor))
        if op == Op.CHAIN and abs(factor) < np.inf:
            # A derivative has no NumPy result to match bit for bit, so its factors may merge.
            if inner == Op.MULTIPLY and b in self.values:
                node, factor = a, factor * self.values[b]
            return self.apply(Op.MULTIPLY, node, self.constant(factor))
        return None

    def _power(self, base: int, exponent: float) -> int | None:
        if exponent in (0, 1):
            return base if exponent else ONE
        if exponent == 0.5:
            return self.apply(Op.SQRT, base)
        if exponent in (-0.5, -1, -2, -3, -4):
            return self.apply(Op.DIVIDE, ONE, self.apply(Op.POWER, base, self.constant(-exponent)))
        if exponent in (2, 3, 4):
            return self.fold(Op.MULTIPLY, [base] * int(exponent))
        return None

    def _intern(self, key: tuple[Op, int, int, int], depends: int) -> int:
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = self._append(key, depends)
        return node

    def _append(self, key: tuple[Op, int, int, int], depends: int) -> int:
        node = len(self.nodes)
        if node >= self.limit:
            self.reserve(1)
        self.nodes.append(key)
        self.depends.append(depends)
        return node
