"""The pattern search of Li and Eryilmaz, Section 4.2."""

import itertools
import math
from typing import TypedDict

import numpy as np

from qcore._run.job import Job
from qcore._types import Floats
from qcore.routing._optimize.pattern_settings import PatternSettings
from qcore.routing._optimize.search import Ending, Search
from qcore.routing._policy import Kernel, Split
from qcore.routing._simulation import lanes
from qcore.routing._simulation.lanes import FAILURES_LEFT, LANES, Lanes
from qcore.routing._system import System

_LAST_STEP = 1e-4  # chosen: below any run's noise
# Chosen: a run is cut into replicas only while a lane sees so many failures of every server.
_FAILURES_A_LANE = 1e3
# Chosen: a lane that waits for n failures is cut off after (n + 8 sqrt(n) + 20) / p slots, which is
# at least eight standard deviations more than it needs.
_SPARE_DEVIATIONS, _SPARE_FAILURES = 8, 20
_MOST_SLOTS, _MOST_FAILURES = 1e18, 1e200  # beyond any budget; they keep the cost a finite number


class CycleTotals(TypedDict):
    sums: Floats  # for each server: the backlog, and the slots that it is summed over
    slots: int


class CycleLanes(Lanes, CycleTotals):
    done: bool


class Cycles(Job[CycleLanes, CycleTotals]):
    """Runs each queue until its given number of failures, shared out among the lanes."""

    def __init__(
        self, system: System, weights: Floats, failures: Floats, address: tuple[int, ...]
    ) -> None:
        self.system, self.weights, self.address = system, weights, address
        self.failures, self.key = failures * (weights > 0), (weights, failures)
        self.settings = lanes.for_all_lanes(weights[None])
        p, slots = system.failure, float((failures / system.failure).max())
        if slots < _MOST_SLOTS:
            self.replicas = lanes.count_replicas(system, slots, _FAILURES_A_LANE / p.min())
        # The slowest lane sets the cost.
        each = np.ceil(self.failures / (LANES * self.replicas))
        ample = each + _SPARE_DEVIATIONS * np.sqrt(each) + _SPARE_FAILURES
        self.limit = np.ceil((ample * (weights > 0) / p).max())
        self.cost = float(self.limit * LANES * self.replicas)

    def start(self, index: int) -> CycleLanes:
        first = lanes.empty(self.system, *self.address, index)
        each, extra = np.divmod(self.failures[:, None], LANES * self.replicas)
        first["queue"][FAILURES_LEFT] = each + (index * LANES + np.arange(LANES) < extra)
        return {**first, "sums": np.zeros((2, len(self.weights))), "slots": 0, "done": False}

    def advance(self, state: CycleLanes) -> float:
        left = state["queue"][FAILURES_LEFT]  # a view, which the kernel counts down
        expected = (left.max(axis=1) / self.system.failure).max()
        kernel = Kernel("split_cycles")
        chunk = lanes.chunk_length(self.system, kernel)
        slots = int(min(chunk, expected + 1, self.limit - state["slots"]))
        sums = lanes.run(self.system, kernel, self.settings, state, slots)
        state["sums"] += sums[:2].sum(axis=-1)
        state["slots"] += slots
        state["done"] = not left.any() or state["slots"] >= self.limit
        return slots * LANES

    def summary(self, state: CycleLanes) -> CycleTotals:
        return {"sums": state["sums"], "slots": state["slots"] * LANES}

    def merge(self, total: CycleTotals | None, summary: CycleTotals) -> CycleTotals:
        if total is None:
            return summary
        return {"sums": total["sums"] + summary["sums"], "slots": total["slots"] + summary["slots"]}


class _Unaffordable(Exception):
    pass


def pattern_search(search: Search, kind: type[Split], settings: PatternSettings) -> Ending:
    """`kind` is the constant split. The search succeeds if its step ever shrinks."""
    system, servers = search.system, len(search.system.service)
    weights, step = settings.start, settings.step

    def measure(point: Floats, address: tuple[int, int]) -> float:
        failures = settings.failures(kind(point), step, search.steps)
        job = Cycles(system, point, np.minimum(failures, _MOST_FAILURES), address)
        if job.cost > search.left:
            raise _Unaffordable(job.cost)
        total = search.session.run(job)
        search.spent += total["slots"]
        area, slots = total["sums"]
        return math.fsum(system._dropped(area / np.maximum(slots, 1), point * system._rate))

    try:
        while step >= min(_LAST_STEP, settings.step) and not search.stopped:
            # The points of one poll share their random numbers, which the bound allows.
            address = search.address()
            value = measure(weights, address)
            for gains, loses in itertools.permutations(range(servers), 2):
                if weights[loses] > 0:
                    point, move = weights.copy(), min(step, weights[loses])
                    point[[gains, loses]] += move, -move
                    if (polled := measure(point, address)) < value:
                        weights, value = point, polled
                        break
            else:
                step *= settings.shrink
            search.record(kind(weights), value)
        message = f"the step fell to {step:.2g}"
    except _Unaffordable as cost:
        message = (
            f"stopped at step size {step:.2g}: the next evaluation needs {cost.args[0]:.3g} slots, "
            f"and {search.left:.3g} are left"
        )
    return Ending(kind(weights), step < settings.step, message)
