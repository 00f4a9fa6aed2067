"""Short runs for the optimisers, in which every lane has settings of its own."""

from typing import NamedTuple, TypedDict

import numpy as np

from qcore._run.job import Job
from qcore._types import Floats, Ints
from qcore.routing._policy import Kernel
from qcore.routing._simulation import lanes
from qcore.routing._simulation.lanes import LANES, Lanes, Sums
from qcore.routing._simulation.layout import PASSES_A_ROW
from qcore.routing._system import System

# Both chosen: they trade work for more threads against the bias of the start that replicas share.
_RELAXATION_TIMES = 100  # that a replica runs for, at the least
_LONGER_REPLICAS = 4  # a probe has the replicas of a simulation so many times as short


class Stage(NamedTuple):
    """What a probe runs."""

    kernel: Kernel
    variants: Floats  # of the settings, as (variant, row, server, lane)
    length: int  # slots per lane
    relaxation_time: float


class Queues(TypedDict):
    """Where a probe starts."""

    queue: Floats  # (variant, row, server, lane)
    position: Ints


class Probed(Queues):
    """Where its first replica ended, and the kernel's sums over the number of slots."""

    means: Floats  # (variant, row, server, lane)


class Copies(TypedDict):
    copies: list[Lanes]  # one a variant
    sums: Floats
    left: int
    done: bool


class Probe(Job[Copies, Probed]):
    """Runs each variant from its own queues, on common random numbers."""

    def __init__(
        self, system: System, stage: Stage, before: Queues, address: tuple[int, ...]
    ) -> None:
        self.system, self.kernel, self.variants = system, stage.kernel, stage.variants
        self.before, self.address, self.key = before, address, (stage.variants, stage.length)
        period, copies = system._period, LANES * len(stage.variants)
        shortest = max(_RELAXATION_TIMES * stage.relaxation_time, PASSES_A_ROW * period)
        self.replicas = lanes.count_replicas(system, stage.length * copies / _LONGER_REPLICAS, 1)
        while self.replicas > 1 and stage.length < self.replicas * shortest:
            self.replicas //= 2
        self.length = stage.length // self.replicas
        if 0 < period <= self.length:
            self.length -= self.length % period
        self.slots = self.length * self.replicas * copies

    def start(self, index: int) -> Copies:
        copies = [lanes.empty(self.system, *self.address, index) for _ in self.variants]
        for copy, queue in zip(copies, self.before["queue"], strict=True):
            copy["queue"][:], copy["position"][:] = queue, self.before["position"]
        sums = np.zeros((len(copies), len(Sums._fields), len(self.system.service), LANES))
        return {"copies": copies, "sums": sums, "left": self.length, "done": False}

    def advance(self, state: Copies) -> float:
        slots = min(lanes.chunk_length(self.system, self.kernel), state["left"])
        for sums, settings, copy in zip(state["sums"], self.variants, state["copies"], strict=True):
            sums += lanes.run(self.system, self.kernel, settings, copy, slots)
        state["left"] -= slots
        state["done"] = state["left"] == 0
        return slots * LANES * len(self.variants)

    def summary(self, state: Copies) -> Probed:
        return {
            "means": state["sums"] / (self.length * self.replicas),
            "queue": np.array([copy["queue"] for copy in state["copies"]]),
            "position": state["copies"][0]["position"],
        }

    def merge(self, total: Probed | None, summary: Probed) -> Probed:
        return summary if total is None else {**total, "means": total["means"] + summary["means"]}


def from_first_variant(before: Queues, variants: int) -> Queues:
    """One start for so many variants."""
    queue = np.repeat(before["queue"][:1], variants, axis=0)
    return {"queue": queue, "position": before["position"]}
