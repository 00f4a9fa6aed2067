"""The graph that a user's function writes while it is traced, with a transcript of its calls."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from qcore._run.fingerprint import fingerprint
from qcore._tape.graph.nodes import ON_POINT, Graph
from qcore._tape.graph.operations import KINKS, Op

#: The most operations that tracing one function may record. Chosen: an eighth of what a graph
#: holds, which leaves room for the derivatives.
MAX_TRACED = 500_000
#: An array is refused in advance unless the graph has room for one node in this many entries.
#: Chosen: zeros and repeats take no node, so this refuses only what is far too large.
ENTRIES_A_NODE = 16


class UntraceableError(TypeError):
    """The function did something that a tape cannot hold."""


class Labelled:
    """A traced array, which the transcript knows by the call that made it."""

    label: str


class Handlers(NamedTuple):
    """What records a ufunc, and what records any other function of NumPy, on traced arrays."""

    ufunc: Callable[..., Any]
    function: Callable[..., Any]


def _spelt(value: Any) -> str:
    """Spell out an argument, in terms that no version of NumPy prints in its own way."""
    if isinstance(value, Labelled):
        return f"<{value.label}>"
    if isinstance(value, tuple):
        return f"({','.join(map(_spelt, value))})"
    if type(value) is str:
        return ascii(value)
    if isinstance(value, dict):
        return f"{{{','.join(map(_spelt, sorted(value.items())))}}}"
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        item = value.item()
        return _spelt(float(item) if isinstance(item, np.floating) else item)
    if value is None or isinstance(value, str | bool):
        return ascii(value)
    if isinstance(value, int | float):
        return float(value).hex()
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        return f"[{','.join(map(_spelt, value))}]"
    if isinstance(value, slice):
        return f"slice{_spelt((value.start, value.stop, value.step))}"
    if isinstance(value, np.ndarray) and value.dtype == bool:
        return f"mask {fingerprint(value)}"
    if hasattr(value, "to_numpy"):
        return _spelt(value.to_numpy())
    return fingerprint(value)


class Recording(Graph):
    """Stored files know a function by its `transcript`, which is therefore part of their format.

    It is a digest of the NumPy calls that the function itself makes, with their constants. How
    these are broken into operations, simplified or compiled has no part in it, and may change.
    """

    def __init__(self, handlers: Handlers) -> None:
        super().__init__(MAX_TRACED)
        self.handlers = handlers
        self.transcript = ""
        #: Why tracing failed, kept here in case the traced function swallows the exception.
        self.refusal: str | None = None
        #: Nodes that are smooth functions of the nodes listed, whatever choices lie in between.
        self.seamless: dict[int, Sequence[int]] = {}
        #: Nodes that are known to be whole numbers from 0 up to, but short of, the one listed.
        self.positions: dict[int, int] = {}
        #: Whether a function that is being recorded will itself be marked as seamless.
        self.in_seamless = False
        #: Whether it made a call for which the first release fell back on a callback.
        self.beyond_first_release = False
        self._within = False

    def refuse(self, reason: str) -> NoReturn:
        """Stop tracing."""
        self.refusal = self.refusal or reason
        raise UntraceableError(reason)

    def call(self, described: object, work: Callable[[], Any], *, whole: bool = True) -> Any:
        """Note a call, do its `work`, and label the traced arrays that come of it.

        The calls that the work makes are noted too only where the description is not `whole`.
        """
        if self._within:
            return work()
        entry = self.transcript + _spelt(described)
        self.transcript, self._within = hashlib.sha256(entry.encode()).hexdigest(), whole
        try:
            result = work()
        finally:
            self._within = False
        for k, array in enumerate(result if isinstance(result, list) else [result]):
            if isinstance(array, Labelled):
                array.label = f"{self.transcript} {k}"
        return result

    def kinks(self, outputs: Sequence[int]) -> frozenset[Op]:
        """Return the operations at which the slope of an output may jump as the point moves."""
        shared = {id(nodes): nodes for nodes in self.seamless.values()}
        operands = [node for nodes in shared.values() for node in nodes]
        found = set()
        for node in self.needed([*outputs, *operands], self.seamless):
            op, a, _, _ = self.nodes[node]
            if node in self.seamless:
                continue
            if op in KINKS and self.depends[a if op == Op.SELECT else node] & ON_POINT:
                found.add(op)
        return frozenset(found)
