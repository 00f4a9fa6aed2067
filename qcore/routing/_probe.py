"""Short runs for the optimisers, in which every lane has settings of its own."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qcore._run.job import Job
from qcore._run.recorder import notify
from qcore._run.result import Result
from qcore._run.session import Session
from qcore._stats.seeds import numpy_generator
from qcore._types import Floats, State
from qcore.routing import _lanes as lanes
from qcore.routing._lanes import LANES
from qcore.routing._policies import Policy
from qcore.routing._system import System


class Probe(Job[State, State]):
    """Runs each of `variants` from its own queues, on common random numbers.

    The result holds "means", as (variant, field, server, lane), and the first replica's last
    "queue" and "position", from which the next probe goes on.
    """

    def __init__(
        self,
        system: System,
        mode: int,
        variants: Floats,
        before: State,
        length: int,
        address: tuple[int, ...],
        memory: float,
    ) -> None:
        self.system, self.mode, self.variants = system, mode, variants
        self.before, self.address, self.key = before, address, (variants, length)
        # Replicas share their start, so each must run for long enough to forget it.
        shortest = max(100 * memory, 4 * len(system._trace))
        self.replicas = lanes.count_replicas(system, length * LANES * len(variants) / 4, 1)
        while self.replicas > 1 and length < self.replicas * shortest:
            self.replicas //= 2
        self.length = length // self.replicas
        if 0 < len(system._trace) <= self.length:
            self.length -= self.length % len(system._trace)
        self.slots = self.length * self.replicas * LANES * len(variants)

    def start(self, index: int) -> State:
        copies = [lanes.new_state(self.system, *self.address, index) for _ in self.variants]
        for copy, queue in zip(copies, self.before["queue"], strict=True):
            copy["queue"][:], copy["position"][:] = queue, self.before["position"]
        sums = np.zeros((len(copies), 3, len(self.system.service), LANES))
        return {"copies": copies, "sums": sums, "left": self.length}

    def advance(self, state: State) -> float:
        slots = min(lanes.chunk_length(self.system), state["left"])
        for sums, settings, copy in zip(state["sums"], self.variants, state["copies"], strict=True):
            sums += lanes.run(self.system, self.mode, settings, copy, slots)
        state["left"] -= slots
        state["done"] = state["left"] == 0
        return slots * LANES * len(self.variants)

    def summary(self, state: State) -> State:
        return {
            "means": state["sums"] / (self.length * self.replicas),
            "queue": np.array([copy["queue"] for copy in state["copies"]]),
            "position": state["copies"][0]["position"],
        }

    def merge(self, total: State | None, summary: State) -> State:
        return summary if total is None else {**total, "means": total["means"] + summary["means"]}


@dataclass
class Search:
    """What the stages of one `optimize` share: the session, the budget and the history."""

    system: System
    session: Session
    budget: int
    callback: Callable[[Result], object] | None
    spent: int = 0
    stopped: bool = False
    rows: list[dict[str, Any]] = field(default_factory=list)
    _streams: int = 0

    def address(self) -> tuple[int, int]:
        """A stream that nothing has used."""
        self._streams += 1
        return self.session.seed, self._streams

    def empty_queues(self, variants: int) -> State:
        """The start of a first probe. The lanes are spread evenly over the trace."""
        period, shift = len(self.system._trace), numpy_generator(*self.address()).random()
        # Neighbouring lanes have neighbouring settings, so keep their places far apart.
        places = (np.arange(LANES) * 39 % LANES + shift) / LANES
        return {
            "queue": np.zeros((variants, 2, len(self.system.service), LANES)),
            "position": np.minimum(places * period, max(period - 1, 0)).astype(np.int64),
        }

    def probe(
        self, mode: int, variants: Floats, before: State, length: int, memory: float
    ) -> State:
        job = Probe(self.system, mode, variants, before, length, self.address(), memory)
        self.spent += job.slots
        return self.session.run(job)

    def step(self, policy: Policy, fun: float) -> None:
        """Record a step, and let the callback stop the search."""
        self.rows.append({"spent": self.spent, "fun": fun, "x": parameters(policy)})
        self.stopped |= notify(self.callback, lambda: self.result(policy, fun, "still searching"))

    def result(self, policy: Policy, fun: float, message: str) -> Result:
        x = parameters(policy)
        history = {
            name: np.array([row[name] for row in self.rows]) for name in ("spent", "fun", "x")
        }
        history["x"] = history["x"].reshape(-1, len(x))
        return Result(
            x=x,
            fun=fun,
            success=False,
            message=message,
            nit=len(self.rows),
            history=history,
            estimate=None,
            policy=policy,
            slots=self.spent,
        )


def parameters(policy: Policy) -> Floats:
    return np.concatenate([getattr(policy, name) for name in policy._fields])
