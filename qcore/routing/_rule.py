"""A policy that the user writes in NumPy, which is traced and runs in the kernel's lanes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._display import brief
from qcore._tape import Compiled, Graph, Traced, UntraceableError, record
from qcore._types import Floats, Rng
from qcore.routing._policy import Kernel, Policy, misrouted
from qcore.routing._relaxation_time import Relaxation
from qcore.routing._system import System

_ROUNDING = 1e-9  # RULE_ROUNDING of the kernel


class Rule(Policy):
    """Your own policy: `function(backlog, work, u)` returns the work that each server gets.

    `backlog` has an entry for each server, `work` is this slot's, and `u` holds a fresh uniform
    number in [0, 1) for each server. The amounts must add up to `work`. The function is traced, so
    it must choose with `np.where`, `np.argmin` and the like, and not with `if`.
    """

    __module__ = "qcore.routing"
    _fields = ("function",)
    function: Callable[[Any, Any, Any], Any]

    def __init__(self, function: Callable[[Any, Any, Any], Any]) -> None:
        self._set(function=check.function(function, "function"))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rule) and self.function == other.function

    def __hash__(self) -> int:
        return hash(self.function)

    def _route(self, backlog: Floats, work: float, rng: Rng) -> Floats:
        u = np.random.default_rng(rng).random(len(backlog))
        with np.errstate(all="ignore"):  # as in the branch that np.where does not take
            routed = np.asarray(self.function(backlog.copy(), np.float64(work), u.copy()), float)
        _require_size(routed.size, len(backlog))
        return _checked(routed.ravel(), backlog, work, u)

    def _kernel(self, servers: int) -> Kernel:
        return self._for(servers)._kernel(servers)

    def _for(self, servers: int) -> Policy:
        """Traced anew, since a value that the function closes over may have changed."""
        rng = np.random.default_rng(0)
        arguments = [servers * rng.random(servers), 1 + rng.random(1), rng.random(servers)]
        try:
            traced = record(lambda q, work, u: self.function(q, work[0], u), "the rule", arguments)
        except UntraceableError as reason:
            raise ValueError(
                f"the rule can't be traced, because {reason}. To send all work to one server, "
                f"return work * (np.arange({servers}) == chosen)"
            ) from reason.__cause__
        _require_size(traced.size, servers)
        return TracedRule(traced)


class TracedRule(Policy):
    """A rule for a given number of servers. It pickles, and checkpoints know it by its tape."""

    _fields = ("tape",)
    tape: Traced

    def __init__(self, tape: Traced) -> None:
        self._set(tape=tape, _servers=tape.size)

    def __getstate__(self) -> dict[str, Any]:
        return {"tape": self.tape}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state, _servers=state["tape"].size)

    def __repr__(self) -> str:
        return f"Rule({brief(self.tape.size)} servers)"

    def _route(self, backlog: Floats, work: float, rng: Rng) -> Floats:
        u = np.random.default_rng(rng).random(len(backlog))
        routed = self.tape.at(np.concatenate([backlog, [work], u])[None])[0]
        return _checked(routed, backlog, work, u)

    def _kernel(self, servers: int) -> Kernel:
        """Only the uniforms up to the last that the rule reads are drawn."""
        graph = Graph()
        outputs = self.tape.write(graph, graph.columns(self.tape.inputs), [])
        program = Compiled(graph, outputs, 0, "each")
        return Kernel("traced_rule", max(program.code.columns - servers - 1, 0), program)

    def _relaxation(self, system: System) -> Relaxation:
        return super()._relaxation(system)._replace(may_creep=True)


def _require_size(size: int, servers: int) -> None:
    if size != servers:
        raise ValueError(
            f"the rule must return the work for each of the {servers} servers, as "
            f"work * (np.arange({servers}) == chosen) does, but its result has size {size}"
        )


def _checked(routed: Floats, backlog: Floats, work: float, u: Floats) -> Floats:
    if not abs(routed.sum() - work) - min(routed.min(), 0) <= _ROUNDING * (work + backlog.sum()):
        raise misrouted(backlog, work, u, routed)
    return np.maximum(routed, 0)
