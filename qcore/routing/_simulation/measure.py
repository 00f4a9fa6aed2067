"""The job that measures a policy, by independent replications."""

from typing import NotRequired, TypedDict

import numpy as np

from qcore._run.job import Job
from qcore._stats import moments
from qcore._stats.laws import Exponential
from qcore._stats.samplers import Samplers
from qcore._stats.seeds import generator_state, numpy_generator
from qcore._types import Floats, Ints
from qcore.routing._policy import Policy
from qcore.routing._relaxation_time import Relaxation
from qcore.routing._simulation import lanes
from qcore.routing._simulation.lanes import BACKLOG, LANES, Lanes, Sums
from qcore.routing._simulation.layout import lay_out
from qcore.routing._simulation.warm_up import WarmUp, warm_up_slots
from qcore.routing._system import System

# A warm-up of fewer relaxation times is too short. Chosen: it leaves exp(-3), 5%, of the start.
COLD_TIMES = 3
# Streams of their own, so that calls with one seed have common random numbers whatever the warm-up.
_START, _MEASURED = 0, 1
_UNIT_EXPONENTIAL = Samplers([Exponential(1)])


class Replica(Lanes):
    warmed: int  # slots a lane, of the `warm` that the warm-up is to last
    warm: int
    measured: int
    sums: Floats
    index: int
    mark: Floats  # the backlogs at the warm-up's last look
    done: NotRequired[bool]


class Totals(TypedDict):
    moments: moments.Moments  # of the drop rate, then all backlogs, throughputs and growths
    slots: int
    rows: int
    busy: Ints  # for each server, the rows that saw a backlog
    alike: Ints | int  # on a trace, for each server, the rows that no failure has touched
    cold: int  # the slots that were measured after too short a warm-up


class Measure(Job[Replica, Totals]):
    """About `slots` slots, in lanes that warm up for at most `horizon` slots in all.

    With `within`, the run is rounded down and not up.
    """

    def __init__(
        self,
        system: System,
        policy: Policy,
        relaxation: Relaxation,
        address: tuple[int, ...],
        *,
        slots: float,
        horizon: float,
        within: bool = False,
    ) -> None:
        self.system, self.relaxation, self.address, self.key = system, relaxation, address, policy
        self.kernel = policy._kernel(len(system.service))
        self.settings = lanes.for_all_lanes(policy._settings(len(system.service)))
        self.routed = policy._mean_routed(system)
        self.chunk = lanes.chunk_length(system)
        wanted = warm_up_slots(relaxation, horizon)
        self.layout = lay_out(system, slots, wanted, within=within)
        self.replicas = self.layout.replicas
        longest = max(self.layout.length, int(horizon / (LANES * self.replicas)))
        self.warm_up = WarmUp(system, relaxation, wanted, longest)

    def start(self, index: int) -> Replica:
        first, period = lanes.empty(self.system, *self.address, index), self.system._period
        backlog = first["queue"][BACKLOG]
        if self.relaxation.start.any():
            generator = generator_state(*self.address, index, _START)
            unit = _UNIT_EXPONENTIAL.draw(generator, 0, backlog.size)
            backlog[:] = unit.reshape(-1, LANES) * self.relaxation.start[:, None]
        if self.layout.scattered:
            rng = numpy_generator(*self.address, index)
            first["position"][:] = rng.integers(period, size=LANES)
        elif period:
            first["position"][:] = self.layout.first_slots() % period
        return {
            "generator": first["generator"],
            "queue": first["queue"],
            "position": first["position"],
            "warmed": 0,
            "warm": self.warm_up.first,
            "measured": 0,
            "sums": np.zeros((len(Sums._fields), *backlog.shape)),
            "index": index,
            "mark": backlog.copy(),
        }

    def advance(self, state: Replica) -> float:
        if state["warmed"] < state["warm"]:
            self._warm(state)
            return 0
        if not state["measured"]:
            state["generator"] = generator_state(*self.address, state["index"], _MEASURED)
        layout = self.layout
        slots = min(self.chunk, layout.length - state["measured"])
        state["sums"] += self._run(state, slots)
        state["measured"] += slots
        if state["measured"] == layout.length:
            if layout.longer:
                longer = np.arange(LANES) % layout.team < layout.longer
                state["sums"] += self._run(state, 1) * longer
            state["done"] = True
        return slots * LANES

    def _run(self, state: Replica, slots: int) -> Floats:
        return lanes.run(self.system, self.kernel, self.settings, state, slots)

    def _warm(self, state: Replica) -> None:
        """Where the relaxation time is rough, look at the backlogs halfway and at the end."""
        halfway = state["warm"] // 2 if self.relaxation.rough else 0
        goal = halfway if state["warmed"] < halfway else state["warm"]
        slots = min(self.chunk, goal - state["warmed"])
        self._run(state, slots)
        state["warmed"] += slots
        if state["warmed"] < goal:
            return
        backlog = state["queue"][BACKLOG]
        if goal == state["warm"]:
            state["warm"] = self.warm_up.revised(goal, backlog - state["mark"])
        state["mark"] = backlog.copy()

    def summary(self, state: Replica) -> Totals:
        system, team, row_slots = self.system, self.layout.team, self.layout.row_slots
        sums, growth = state["sums"], state["queue"][BACKLOG] - state["mark"]
        if team > 1:
            sums = np.add.reduce(sums.reshape(len(sums), -1, LANES // team, team), axis=-1)
            growth = np.zeros_like(sums[0])  # start and end lie at different places of the trace
        backlog, served, routed = sums / row_slots
        dropped = system._dropped(backlog, routed if self.routed is None else self.routed[:, None])
        rows = np.vstack([np.add.reduce(dropped), backlog, system._throughput(served), growth])
        count = rows.shape[1]
        return {
            "moments": moments.of(rows.T.copy(), row_slots),
            "slots": row_slots * count,
            "rows": count,
            "busy": np.count_nonzero(backlog, axis=1),
            "alike": (backlog == backlog.max(axis=1, keepdims=True)).sum(axis=1)
            if system._period
            else 0,
            "cold": row_slots * count * (state["warm"] < COLD_TIMES * self.relaxation.time),
        }

    def merge(self, total: Totals | None, summary: Totals) -> Totals:
        if total is None:
            return summary
        return {
            "slots": total["slots"] + summary["slots"],
            "rows": total["rows"] + summary["rows"],
            "busy": total["busy"] + summary["busy"],
            "alike": total["alike"] + summary["alike"],
            "cold": total["cold"] + summary["cold"],
            "moments": moments.merge(total["moments"], summary["moments"]),
        }
