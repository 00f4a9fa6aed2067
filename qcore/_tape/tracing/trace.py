"""From a user's function to a tape, or failing that to a callback."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._errors import warn
from qcore._sets import ConvexSet
from qcore._tape.backends.program import NO_ROWS
from qcore._tape.functions.base import Function
from qcore._tape.functions.opaque import Opaque, plain_result
from qcore._tape.functions.traced import Traced
from qcore._tape.graph.nodes import TapeTooLongError
from qcore._tape.tracing.array_functions import record_function
from qcore._tape.tracing.recording import Handlers, Recording, UntraceableError
from qcore._tape.tracing.stand_ins import StandIns
from qcore._tape.tracing.tracer import Tracer, lift
from qcore._tape.tracing.ufuncs import record_ufunc
from qcore._types import Floats

# A tape of fewer operations is recorded twice, to see that it comes out the same. Chosen: for a
# longer one the second pass would be felt.
_SHORT = 5000
# Chosen tolerances. A tape orders its sums otherwise than NumPy, so it must match the function to
# 1e-6 of each result, plus 1e-9 of the largest number in sight for what cancels. Two calls of one
# function may differ only as a threaded sum does.
_TAPE_RELATIVE, _TAPE_CANCELLED = 1e-6, 1e-9
_REPEAT_RELATIVE = 1e-12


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
            return record(function, name, arguments, row, derivative=derivative)
        except UntraceableError as error:  # the function's own faults come again on plain numbers
            reason = str(error)
        opaque = Opaque.probed(
            name, function, (derivative_name, derivative), arguments, row, domain
        )
        first, second = opaque.at(np.array([point, point]), rows[0])
        _require_same(name, np.allclose(first, second, _REPEAT_RELATIVE, 0, equal_nan=True))
    if derivative is None:
        advice = f", or pass {derivative_name}=" if derivative_name else ""
        warn(
            f"{name} runs as a slow Python callback with finite differences, because {reason}. "
            f"Rewrite it{advice}"
        )
    return opaque


def record(
    function: Callable[..., Any],
    name: str,
    arguments: Sequence[Floats],
    row: Floats | None = None,
    *,
    derivative: object = None,
) -> Traced:
    """As `trace`, but with no callback to fall back on: `UntraceableError` gives the reason."""
    point, rows = np.concatenate(arguments), NO_ROWS if row is None else row[None]
    with np.errstate(all="ignore"):
        try:
            graph, outputs, again = _record_somehow(function, arguments, row)
        except Exception as error:
            ours = isinstance(error, UntraceableError | TapeTooLongError)
            reason = str(error) if ours else f"it raised {type(error).__name__}: {error}"
            raise UntraceableError(reason) from error
        _require_same(name, again.transcript == graph.transcript)
        sizes = len(point), rows.shape[1]
        traced = Traced(
            name, *graph.pruned(outputs, *sizes), *sizes,
            digest=graph.transcript, kinks=graph.kinks(outputs),
        )  # fmt: skip
        if graph.beyond_first_release:
            traced._released_identity = "Opaque", (function, derivative)
        if not _repeats(traced.program()(point, rows), function, name, arguments, row):
            raise UntraceableError("its tape does not repeat what it returns on plain numbers")
    return traced


def _record_somehow(
    function: Callable[..., Any], arguments: Sequence[Floats], row: Floats | None
) -> tuple[Recording, list[int], Recording]:
    """Return a graph, its outputs and a second recording. Stand-ins come in after a failure."""
    stand_ins = None
    while True:
        try:
            with stand_ins.bound() if stand_ins else contextlib.nullcontext():
                graph, outputs = _record(function, arguments, row)
                short = len(graph.nodes) < _SHORT
                return graph, outputs, _record(function, arguments, row)[0] if short else graph
        except Exception as error:
            stand_ins = stand_ins or StandIns(function)
            if isinstance(error, TapeTooLongError) or not stand_ins.learn(error):
                raise


def _record(
    function: Callable[..., Any], arguments: Sequence[Floats], row: Floats | None
) -> tuple[Recording, list[int]]:
    graph = Recording(Handlers(record_ufunc, record_function))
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
            "let its random numbers come in as an argument (noise=, or the u of a Rule)"
        )


def _repeats(
    found: Floats,
    function: Callable[..., Any],
    name: str,
    arguments: Sequence[Floats],
    row: Floats | None,
) -> bool:
    """Whether the tape `found` what the function itself returns."""
    numbers = [argument for argument in [*arguments, row] if argument is not None]
    try:
        expected = plain_result(function, name, arguments, row)
    except (IndexError, TypeError):  # NumPy will not index by a float, as a tape does
        return True
    known = np.isfinite(expected)
    rounding = _TAPE_CANCELLED * max(
        abs(array).max(initial=0) for array in (expected[known], *numbers)
    )
    if found.shape != expected.shape:
        return False
    return bool(np.all((abs(found - expected) <= _TAPE_RELATIVE * abs(expected) + rounding)[known]))


def _flatten(graph: Recording, result: Any) -> list[int]:
    if isinstance(result, list | tuple):
        return [node for part in result for node in _flatten(graph, part)]
    nodes: list[int] = lift(graph, result).nodes.ravel().tolist()
    return nodes
