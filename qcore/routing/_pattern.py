"""The pattern search of Li and Eryilmaz, Section 4.2."""

import itertools
import math

import numpy as np

from qcore._kernels.routing import slots as kernel
from qcore._run.job import Job
from qcore._types import Floats, State
from qcore.routing import _lanes as lanes
from qcore.routing._bound import failures_needed
from qcore.routing._lanes import LANES
from qcore.routing._policies import ConstantSplit
from qcore.routing._probe import Search
from qcore.routing._system import System

_FIRST_STEP, _SHRINK, _LAST_STEP = 0.25, 0.8, 1e-4


class Cycles(Job[State, State]):
    """Runs each queue until its given number of failures, shared out among the lanes."""

    def __init__(
        self, system: System, weights: Floats, failures: Floats, address: tuple[int, ...]
    ) -> None:
        self.system, self.weights, self.address = system, weights, address
        self.failures, self.key = failures * (weights > 0), (weights, failures)
        self.settings = lanes.for_all_lanes(weights[None])
        p, slots = system.failure, float((failures / system.failure).max())
        self.replicas = lanes.count_replicas(system, slots, 1e3 / p.min()) if slots < 1e18 else 1
        # The slowest lane sets the cost. This is many standard deviations more than it needs.
        each = np.ceil(self.failures / (LANES * self.replicas))
        self.limit = np.ceil(((each + 8 * np.sqrt(each) + 20) * (weights > 0) / p).max())
        self.cost = float(self.limit * LANES * self.replicas)

    def start(self, index: int) -> State:
        state = lanes.new_state(self.system, *self.address, index)
        each, extra = np.divmod(self.failures[:, None], LANES * self.replicas)
        state["queue"][1] = each + (index * LANES + np.arange(LANES) < extra)
        return {**state, "sums": np.zeros((2, len(self.weights))), "slots": 0}

    def advance(self, state: State) -> float:
        expected = (state["queue"][1].max(axis=1) / self.system.failure).max()
        slots = int(min(lanes.chunk_length(self.system), expected + 1, self.limit - state["slots"]))
        sums = lanes.run(self.system, kernel.CYCLES, self.settings, state, slots)
        state["sums"] += sums[:2].sum(axis=-1)
        state["slots"] += slots
        state["done"] = not state["queue"][1].any() or state["slots"] >= self.limit
        return slots * LANES

    def summary(self, state: State) -> State:
        return {"sums": state["sums"], "slots": state["slots"] * LANES}

    def merge(self, total: State | None, summary: State) -> State:
        return summary if total is None else {name: total[name] + summary[name] for name in total}


class _Unaffordable(Exception):
    pass


def _first_point(servers: int) -> Floats:
    return np.full(servers, 1 / servers)


def pattern_search(search: Search, rule: str) -> tuple[ConstantSplit, bool, str]:
    """The split, whether the step ever shrank, and why the search ended."""
    system, servers = search.system, len(search.system.service)
    weights, step = _first_point(servers), _FIRST_STEP

    def measure(point: Floats, iteration: int, address: tuple[int, int]) -> float:
        failures = np.full(servers, 10_000.0 + 100 * iteration)
        if rule == "certified":
            error, probability = step**2 * system._rate, 0.05 / (iteration + 1) ** 2
            failures = failures_needed(
                system, ConstantSplit(point), error=error, probability=probability
            )
        job = Cycles(system, point, np.minimum(failures, 1e200), address)
        if job.cost > search.budget - search.spent:
            raise _Unaffordable(job.cost)
        total = search.session.run(job)
        search.spent += total["slots"]
        backlog = total["sums"][0] / np.maximum(total["sums"][1], 1)
        return math.fsum(system.failure * (backlog + point * system._rate))

    try:
        while step >= _LAST_STEP and not search.stopped:
            # The points of one poll share their random numbers, which the bound allows.
            iteration, address = len(search.rows), search.address()
            value = measure(weights, iteration, address)
            for gains, loses in itertools.permutations(range(servers), 2):
                if weights[loses] > 0:
                    point, move = weights.copy(), min(step, weights[loses])
                    point[[gains, loses]] += move, -move
                    if (polled := measure(point, iteration, address)) < value:
                        weights, value = point, polled
                        break
            else:
                step *= _SHRINK
            search.step(ConstantSplit(weights), value)
        message = f"the step fell to {step:.2g}"
    except _Unaffordable as cost:
        message = (
            f"stopped at step size {step:.2g}: the next evaluation needs {cost.args[0]:.3g} slots, "
            f"and {search.budget - search.spent:.3g} are left"
        )
    return ConstantSplit(weights), step < _FIRST_STEP, message
