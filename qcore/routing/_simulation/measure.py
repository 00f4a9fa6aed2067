"""The job that measures a policy, by independent replications."""

from typing import NamedTuple, NotRequired, Self, TypedDict

import numpy as np

from qcore._released import with_routed_work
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
    warmed: int  # slots per lane, of the `warm` that the warm-up is to last
    warm: int
    measured: int
    sums: Floats
    index: int
    mark: Floats  # the backlogs at the warm-up's last look
    done: NotRequired[bool]


class Columns(NamedTuple):
    """Where the moments hold each figure. The drop rate comes first."""

    backlog: slice
    throughput: slice
    growth: slice
    routed: slice
    pooled: slice  # all backlog, all throughput, and their sum, which tells their covariance

    @classmethod
    def of(cls, system: System) -> Self:
        n = len(system.service)
        return cls._make(slice(1 + k * n, 1 + (k + 1) * n if k < 4 else None) for k in range(5))


class Totals(TypedDict):
    moments: moments.Moments  # of `Measure.rows`
    slots: int
    rows: int
    busy: Ints  # for each server, the rows that saw a backlog
    alike: Ints | int  # on a trace, for each server, the rows that no failure has touched
    cold: int  # the slots that were measured after too short a warm-up


class Measure(Job[Replica, Totals]):
    """About `slots` slots, in lanes that warm up for at most `horizon` slots in all.

    With `within`, the run is rounded down and not up. `pace` replaces `relaxation` in all that
    decides the length of the warm-up and of the lanes.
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
        pace: Relaxation | None = None,
    ) -> None:
        self.system, self.relaxation, self.address, self.key = system, relaxation, address, policy
        self.kernel = policy._kernel(len(system.service))
        self.settings = lanes.for_all_lanes(policy._settings(len(system.service)))
        self.routed = policy._mean_routed(system)
        self.chunk = lanes.chunk_length(system, self.kernel)
        self.pace = relaxation if pace is None else pace._replace(unstable=relaxation.unstable)
        wanted = warm_up_slots(self.pace, horizon)
        self.layout = lay_out(system, slots, wanted, within=within)
        self.replicas = self.layout.replicas
        longest = max(self.layout.length, int(horizon / (LANES * self.replicas)))
        self.warm_up = WarmUp(system, self.pace, wanted, longest)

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
        elif not self.system._independent:
            quantiles = numpy_generator(*self.address, index).random(LANES)
            first["position"][:] = self.system._positions(quantiles)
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
        halfway = state["warm"] // 2 if self.pace.rough else 0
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

    def rows(self, state: Replica) -> Floats:
        """A column for each independent average, and the figures that `Columns` lists."""
        system, team, row_slots = self.system, self.layout.team, self.layout.row_slots
        sums, growth = state["sums"], state["queue"][BACKLOG] - state["mark"]
        if team > 1:
            sums = np.add.reduce(sums.reshape(len(sums), -1, LANES // team, team), axis=-1)
            growth = np.zeros_like(sums[0])  # start and end lie at different places of the trace
        backlog, served, routed = sums / row_slots
        if self.routed is not None:
            routed[:] = self.routed[:, None]
        dropped, throughput = system._dropped(backlog, routed), system._throughput(served)
        held, done = np.add.reduce(backlog), np.add.reduce(throughput)
        figures = np.add.reduce(dropped), backlog, throughput, growth, routed
        return np.vstack([*figures, held, done, held + done])

    def summary(self, state: Replica) -> Totals:
        system, row_slots, rows = self.system, self.layout.row_slots, self.rows(state)
        backlog, count = rows[Columns.of(system).backlog], rows.shape[1]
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

    def _upgraded(self, stored: Totals) -> Totals:
        system = self.system
        total: Totals = with_routed_work(stored, system.failure, system._rate, self.routed)
        return total

    def merge(self, total: Totals | None, summary: Totals) -> Totals:
        summary = self._upgraded(summary)
        if total is None:
            return summary
        total = self._upgraded(total)
        return {
            "slots": total["slots"] + summary["slots"],
            "rows": total["rows"] + summary["rows"],
            "busy": total["busy"] + summary["busy"],
            "alike": total["alike"] + summary["alike"],
            "cold": total["cold"] + summary["cold"],
            "moments": moments.merge(total["moments"], summary["moments"]),
        }
