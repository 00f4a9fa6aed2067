"""From a user's function to a tape, or failing that to a callback."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._errors import warn
from qcore._sets import ConvexSet
from qcore._tape import _arrays, _ufuncs  # noqa: F401 (they fill in the tracer's handlers)
from qcore._tape._function import Function, Traced
from qcore._tape._graph import TapeTooLongError
from qcore._tape._opaque import Opaque, numbers_of
from qcore._tape._program import NO_ROWS
from qcore._tape._recording import Recording, UntraceableError
from qcore._tape._tracer import Tracer, lift
from qcore._types import Floats

_SHORT = 5000  # operations: such a tape is recorded twice, to see that it comes out the same


def trace(
    function: Callable[..., Any],
    name: str,
    arguments: Sequence[Floats],
    row: Floats | None,
    domain: ConvexSet,
    *,
    derivative: Callable[..., Any] | None = None,
    derivative_name: str = "",
) -> Function:
    """Record `function(*arguments, row)`, or `function(*arguments)` where `row` is None.

    The arguments are vectors, which make up the point when joined. The first lies in `domain`. They
    and `row` must be values at which the function may be called. Its result is flattened.
    `derivative` takes the same arguments and returns the Jacobian (one block an argument, or all
    in one); it is used only where tracing fails.
    """
    check.function(function, name)
    if derivative is not None:
        check.function(derivative, derivative_name)
    point, rows = np.concatenate(arguments), NO_ROWS if row is None else row[None]
    with np.errstate(all="ignore"):
        try:
            graph, outputs = _record(function, arguments, row)
            again = _record(function, arguments, row)[0] if len(graph.nodes) < _SHORT else graph
        except Exception as error:  # the function's own faults come again below, on plain numbers
            ours = isinstance(error, UntraceableError | TapeTooLongError)
            reason = str(error) if ours else f"it raised {type(error).__name__}: {error}"
        else:
            _require_same(name, again.transcript == graph.transcript)
            traced = Traced(
                name, graph, outputs, len(point), rows.shape[1],
                digest=graph.transcript, kinks=graph.kinks(outputs),
            )  # fmt: skip
            if _repeats(traced.program()(point, rows), function, name, arguments, row):
                return traced
            reason = "its tape does not repeat what it returns on plain numbers"
        opaque = Opaque(name, function, (derivative_name, derivative), arguments, row, domain)
        first, second = opaque.at(np.array([point, point]), rows[0])
        _require_same(name, np.allclose(first, second, 1e-12, 0, equal_nan=True))
    if derivative is None:
        advice = f", or pass {derivative_name}=" if derivative_name else ""
        warn(
            f"{name} runs as a slow Python callback with finite differences, because {reason}. "
            f"Rewrite it{advice}"
        )
    return opaque


def _record(
    function: Callable[..., Any], arguments: Sequence[Floats], row: Floats | None
) -> tuple[Recording, list[int]]:
    graph = Recording()
    symbols, inputs = [], 0
    for argument in arguments:
        symbols.append(Tracer(graph, graph.inputs(len(argument), inputs)))
        inputs += len(argument)
    if row is not None:
        symbols.append(Tracer(graph, graph.columns(len(row))))
    graph.call([len(symbol) for symbol in symbols], lambda: symbols)
    try:
        result = function(*symbols)
        outputs: list[int] = graph.call(("return", result), lambda: _flatten(graph, result))
    finally:
        if graph.refusal:
            raise UntraceableError(graph.refusal)
    if not outputs:
        raise UntraceableError("it returns nothing")
    return graph, outputs


def _require_same(name: str, same: bool) -> None:
    if not same:
        raise ValueError(
            f"{name} must give the same result for the same arguments; "
            "let its random numbers come in through noise="
        )


def _repeats(
    found: Floats,
    function: Callable[..., Any],
    name: str,
    arguments: Sequence[Floats],
    row: Floats | None,
) -> bool:
    """Whether the tape `found` what the function itself returns."""
    numbers = [argument.copy() for argument in [*arguments, row] if argument is not None]
    try:
        expected = numbers_of(function(*numbers), name)
    except (IndexError, TypeError):  # NumPy will not index by a float, as a tape does
        return True
    known = np.isfinite(expected)
    rounding = 1e-9 * max(abs(array).max(initial=0) for array in (expected[known], *numbers))
    return found.shape == expected.shape and np.allclose(
        found[known], expected[known], 1e-6, np.nan_to_num(rounding)
    )


def _flatten(graph: Recording, result: Any) -> list[int]:
    if isinstance(result, list | tuple):
        return [node for part in result for node in _flatten(graph, part)]
    nodes: list[int] = lift(graph, result).nodes.ravel().tolist()
    return nodes
