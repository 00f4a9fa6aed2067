"""Stand-ins for functions that turn their arguments into plain arrays before a tracer can act.

NumPy hands its own calls over to a traced array, but `scipy.special.logsumexp` and
`scipy.stats.norm.cdf` never ask. So once a recording has failed, it is tried again while their
names are bound to stand-ins. A stand-in records a call on traced values and passes any other to
the original, so other threads see no change in behaviour.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from types import CellType, FunctionType, MethodType
from typing import Any

import numpy as np
from scipy import linalg, special

from qcore._tape.tracing import distributions
from qcore._tape.tracing.linear_algebra import LINEAR_ALGEBRA, expm
from qcore._tape.tracing.recording import Recording
from qcore._tape.tracing.special_functions import polygamma
from qcore._tape.tracing.tracer import Tracer, lift, seamless

_Rule = Callable[..., Any]  # of the graph, and then of the original's arguments
_BINDING = threading.RLock()


@seamless
def _logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    top = np.max(a, axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    terms = np.exp(a - top) if b is None else b * np.exp(a - top)
    value = top + np.log(np.sum(terms, axis=axis, keepdims=True))
    return value if keepdims else np.squeeze(value, axis=axis)


def _log_softmax(x: Any, axis: Any = None) -> Any:
    return x - _logsumexp(x, axis, keepdims=True)


@seamless
def _factorial(n: Any) -> Any:
    return np.where(n < 0, 0.0, special.gamma(n + 1))


@seamless
def _comb(n: Any, k: Any) -> Any:
    return np.where((k < 0) | (k > n), 0.0, special.binom(n, k))


def _on_traced(function: Callable[..., Any]) -> _Rule:
    return lambda graph, first, *args, **named: function(lift(graph, first), *args, **named)


_RULES: dict[Callable[..., Any], _Rule] = {
    special.logsumexp: _on_traced(_logsumexp),
    special.log_softmax: _on_traced(_log_softmax),
    special.softmax: _on_traced(lambda x, axis=None: np.exp(_log_softmax(x, axis))),
    special.factorial: _on_traced(_factorial),
    special.comb: lambda graph, n, k: _comb(lift(graph, n), lift(graph, k)),
    special.polygamma: lambda graph, n, x: polygamma(lift(graph, x), int(n)),
    linalg.solve: _on_traced(LINEAR_ALGEBRA["solve"]),
    linalg.inv: _on_traced(LINEAR_ALGEBRA["inv"]),
    linalg.det: _on_traced(LINEAR_ALGEBRA["det"]),
    linalg.expm: _on_traced(expm),
    linalg.cholesky: _on_traced(
        lambda a, lower=False: LINEAR_ALGEBRA["cholesky"](a, upper=not lower)
    ),
    # For a matrix that np.array built of traced entries.
    **{getattr(np.linalg, name): _on_traced(rule) for name, rule in LINEAR_ALGEBRA.items()},
}


def _graph_in(value: Any) -> Recording | None:
    if isinstance(value, Tracer):
        return value.graph
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.ravel().tolist()
    nested = map(_graph_in, value) if isinstance(value, list | tuple) else ()
    return next(filter(None, nested), None)


def _stand_in(original: Callable[..., Any], rule: _Rule, *, of_a_law: bool = False) -> Any:
    @functools.wraps(original)
    def stand_in(*args: Any, **named: Any) -> Any:
        graph = _graph_in([*args, *named.values()])
        if graph is None:
            return original(*args, **named)
        graph.beyond_first_release = True
        described = (args[0].name, *args[1:]) if of_a_law else args
        work = functools.partial(rule, graph, *args, **named)
        return graph.call((original.__name__, described, named), work)

    return stand_in


class StandIns:
    """The places where the functions have names: their own modules, and those of the user's."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._namespaces = {id(names): names for names in map(vars, (special, linalg, np.linalg))}
        self._cells = list(_cells(function, set()))
        self._tried = 0

    def learn(self, error: BaseException | None) -> bool:
        """Add the modules that an error passed through. False if another try would be the same."""
        while error is not None:
            trace = error.__traceback__
            while trace is not None:
                names, trace = trace.tb_frame.f_globals, trace.tb_next
                if any(map(_has_a_rule, list(names.values()))):
                    self._namespaces[id(names)] = names
            error = error.__context__
        before, self._tried = self._tried, len(self._namespaces)
        return self._tried > before

    @contextlib.contextmanager
    def bound(self) -> Iterator[None]:
        with _BINDING, contextlib.ExitStack() as undo:
            for names in self._namespaces.values():
                for name, value in list(names.items()):
                    if _has_a_rule(value):
                        undo.callback(names.__setitem__, name, value)
                        names[name] = _replacement(value)
            for cell in self._cells:
                if _has_a_rule(value := cell.cell_contents):
                    undo.callback(setattr, cell, "cell_contents", value)
                    cell.cell_contents = _replacement(value)
            stats = sys.modules.get("scipy.stats")  # which is slow to import for those without it
            for kind in (stats.rv_continuous, stats.rv_discrete) if stats else ():
                for name in set(distributions.METHODS) & set(vars(kind)):
                    undo.callback(setattr, kind, name, method := vars(kind)[name])
                    rule = functools.partial(distributions.record_method, name)
                    setattr(kind, name, _stand_in(method, rule, of_a_law=True))
            yield


_RULED = frozenset(map(id, _RULES))


def _has_a_rule(value: object) -> bool:
    return id(value) in _RULED or (
        type(value) is MethodType
        and getattr(value, "__name__", "") in distributions.METHODS
        and hasattr(value.__self__, "freeze")
    )


def _replacement(value: Any) -> Any:
    if type(value) is MethodType:  # as from `cdf = stats.norm.cdf`: it is looked up again
        return lambda *args, **named: getattr(value.__self__, value.__name__)(*args, **named)
    return _stand_in(value, _RULES[value])


def _cells(function: object, seen: set[int]) -> Iterator[CellType]:
    """The filled cells of a function's closure, and of the functions in those."""
    if isinstance(function, FunctionType) and id(function) not in seen:
        seen.add(id(function))
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # the cell is empty
                yield from _cells(cell.cell_contents, seen)
                yield cell
