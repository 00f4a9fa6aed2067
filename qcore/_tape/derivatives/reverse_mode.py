"""Reverse-mode differentiation. Derivatives are nodes too, so they can be differentiated again."""

import heapq
import math
from collections.abc import Iterable, Iterator

from qcore._tape.graph.nodes import ON_POINT, ONE, ZERO, Graph
from qcore._tape.graph.operations import STEPS, Op


def gradient(graph: Graph, weights: Iterable[tuple[int, int]]) -> dict[int, int]:
    """Differentiate the sum of `weight * node` over the pairs `(node, weight)`.

    The weights count as constants. The answer maps the number of each input to the node of its
    derivative, and leaves out those that are zero. The cost follows the nodes reached, not the
    size of the graph, so sparse Jacobians are cheap.
    """
    terms: dict[int, list[int]] = {}
    waiting: list[int] = []

    def add(node: int, term: int) -> None:
        if term != ZERO and graph.depends[node] & ON_POINT:
            if node not in terms:
                heapq.heappush(waiting, -node)
            terms.setdefault(node, []).append(term)

    for node, weight in weights:
        add(node, weight)
    found = {}
    while waiting:
        node = -heapq.heappop(waiting)
        adjoint = graph.fold(Op.ADD, terms.pop(node))
        op, number, _, _ = graph.nodes[node]
        if op == Op.INPUT:
            found[number] = adjoint
        elif op not in STEPS:
            for operand, term in _pull_back(graph, node, adjoint):
                add(operand, term)
    return found


def _pull_back(graph: Graph, node: int, adjoint: int) -> Iterator[tuple[int, int]]:
    """Yield each operand of a node with its share of the node's adjoint."""
    op, a, b, c = graph.nodes[node]
    do = graph.apply
    if op in (Op.SELECT, Op.MINIMUM, Op.MAXIMUM):
        if op != Op.SELECT:
            # A tie goes to the operand that can move, so a clipped variable can leave its bound.
            b, c = (a, b) if graph.depends[a] & ON_POINT else (b, a)
            a = do(Op.LESS_EQUAL, b, c) if op == Op.MINIMUM else do(Op.LESS_EQUAL, c, b)
        yield b, do(Op.SELECT, a, adjoint, ZERO)
        yield c, do(Op.SELECT, a, ZERO, adjoint)
    elif op == Op.DIVIDE:
        share = do(Op.CHAIN, adjoint, do(Op.DIVIDE, ONE, b))
        yield a, share
        if graph.depends[b] & ON_POINT:
            yield b, do(Op.NEGATIVE, do(Op.CHAIN, share, node))
    elif op == Op.MULTIPLY and a == b:
        yield a, do(Op.CHAIN, do(Op.CHAIN, adjoint, graph.constant(2)), a)
    elif op >= Op.NEGATIVE:
        yield a, do(Op.CHAIN, adjoint, _slope(graph, node))
    else:
        for operand, slope in zip((a, b), _slopes(graph, node), strict=True):
            if graph.depends[operand] & ON_POINT:
                yield operand, do(Op.CHAIN, adjoint, slope)


def _slopes(graph: Graph, node: int) -> tuple[int, int]:
    """Return both partial derivatives of an operation on two operands."""
    op, a, b, _ = graph.nodes[node]
    do = graph.apply
    match op:
        case Op.ADD:
            return ONE, ONE
        case Op.SUBTRACT:
            return ONE, graph.constant(-1)
        case Op.MULTIPLY | Op.CHAIN:
            return b, a
        case Op.POWER:
            lowered = do(Op.POWER, a, do(Op.SUBTRACT, b, ONE))
            return do(Op.CHAIN, b, lowered), do(Op.CHAIN, node, do(Op.LOG, a))
        case Op.REMAINDER:
            return ONE, do(Op.RINT, do(Op.DIVIDE, do(Op.SUBTRACT, node, a), b))
        case Op.ARCTAN2:
            square = do(Op.ADD, do(Op.MULTIPLY, a, a), do(Op.MULTIPLY, b, b))
            return do(Op.DIVIDE, b, square), do(Op.NEGATIVE, do(Op.DIVIDE, a, square))
    raise AssertionError(op)


def _slope(graph: Graph, node: int) -> int:
    """Return the derivative of an operation on one operand."""
    op, a, _, _ = graph.nodes[node]
    do, number = graph.apply, graph.constant

    def square(of: int) -> int:
        return do(Op.MULTIPLY, of, of)

    match op:
        case Op.NEGATIVE:
            return number(-1)
        case Op.ABSOLUTE:
            return do(Op.SUBTRACT, do(Op.LESS, ZERO, a), do(Op.LESS, a, ZERO))
        case Op.SQRT:
            return do(Op.DIVIDE, number(0.5), node)
        case Op.CBRT:
            return do(Op.DIVIDE, number(1 / 3), square(node))
        case Op.EXP | Op.EXPM1:
            return do(Op.EXP, a)
        case Op.LOG:
            return do(Op.DIVIDE, ONE, a)
        case Op.LOG1P:
            return do(Op.DIVIDE, ONE, do(Op.ADD, a, ONE))
        case Op.EXPIT:
            return do(Op.MULTIPLY, node, do(Op.SUBTRACT, ONE, node))
        case Op.SIN:
            return do(Op.COS, a)
        case Op.COS:
            return do(Op.NEGATIVE, do(Op.SIN, a))
        case Op.TAN:
            return do(Op.ADD, ONE, square(node))
        case Op.SINH:
            return do(Op.COSH, a)
        case Op.COSH:
            return do(Op.SINH, a)
        case Op.TANH:
            return do(Op.SUBTRACT, ONE, square(node))
        case Op.ARCSIN | Op.ARCCOS:
            sign = number(1 if op == Op.ARCSIN else -1)
            return do(Op.DIVIDE, sign, do(Op.SQRT, do(Op.SUBTRACT, ONE, square(a))))
        case Op.ARCSINH | Op.ARCCOSH:
            sign = number(1 if op == Op.ARCSINH else -1)
            return do(Op.DIVIDE, ONE, do(Op.SQRT, do(Op.ADD, square(a), sign)))
        case Op.ARCTAN | Op.ARCTANH:
            return do(
                Op.DIVIDE, ONE, do(Op.ADD if op == Op.ARCTAN else Op.SUBTRACT, ONE, square(a))
            )
        case Op.ERF | Op.ERFC:
            height = number((2 if op == Op.ERF else -2) / math.sqrt(math.pi))
            return do(Op.MULTIPLY, do(Op.EXP, do(Op.NEGATIVE, square(a))), height)
    raise AssertionError(op)
