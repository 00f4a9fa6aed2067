"""Long-run averages by simulation."""

import math

import numpy as np

from qcore import _checks as check
from qcore._kernels.common import draws
from qcore._run.job import Job
from qcore._run.session import Session
from qcore._stats import moments
from qcore._stats.laws import Exponential
from qcore._stats.samplers import Samplers
from qcore._stats.seeds import generator_state, numpy_generator
from qcore._types import Floats, Path, Rng, State, Workers
from qcore.routing import _lanes as lanes
from qcore.routing._lanes import LANES
from qcore.routing._memory import Outlook, outlook
from qcore.routing._policies import Policy, Split, WaterFilling, as_policy
from qcore.routing._report import Report
from qcore.routing._system import System, as_system
from qcore.routing._verdict import conclude, doubt, estimates

_FEWEST_PASSES = 8
# Streams of their own, so that calls with one seed have common random numbers whatever the warm-up.
_START, _MEASURED = 0, 1
_UNIT_EXPONENTIAL = Samplers([Exponential(1)])


def simulate(
    system: System,
    policy: Policy,
    *,
    slots: float = 10**7,
    rtol: float | None = None,
    rng: Rng = None,
    workers: Workers = 1,
    progress: bool = False,
    checkpoint: Path | None = None,
) -> Report:
    """Estimate the long-run drop rate, backlogs and throughputs of `system` under `policy`.

    The `slots` are shared among independent copies of the system, so they are rounded up a little;
    with a trace, to whole passes over it, and at least eight. Warm-up comes on top, and is at most
    as long again. A warning says when the run is too short for an honest interval.

    With `rtol`, the run stops once the drop rate's 95% interval reaches no further than that share
    of it to either side, and `slots` is the cap. The same call resumes from `checkpoint`, and one
    with more `slots` or a smaller `rtol` extends it.
    """
    system = as_system(system)
    policy = as_policy(policy, len(system.service))
    slots = check.count(slots, "slots")
    if rtol is not None:
        rtol = check.number(rtol, "rtol", positive=True)
    ahead = outlook(system, policy)

    def shortfall(total: State) -> float:
        drop = estimates(system, policy, ahead, total)[0]
        if rtol is None or doubt(system, policy, ahead, total):
            return math.inf
        return (drop.interval()[1] - drop.mean) / (rtol * drop.mean) if drop.stderr else 0.0

    with Session(
        "routing.simulate",
        {"system": system, "policy": policy},
        total=slots,
        unit="slots",
        rng=rng,
        workers=workers,
        progress=progress,
        checkpoint=checkpoint,
    ) as session:
        total = session.extend(
            slots,
            "slots",
            lambda begin, end, segment: Measure(
                system, policy, ahead, end - begin, end, (session.seed, segment)
            ),
            shortfall=None if rtol is None else shortfall,
            first=LANES * max(1024, 32 * ahead.memory),
        )
    return conclude(system, policy, ahead, total)


def warm_up(ahead: Outlook, slots: float) -> int:
    """Slots a lane, enough for the start to fade well below the standard error."""
    folds = 4 + 0.5 * draws.log(max(slots / max(ahead.memory, 1), 1))
    # A power of two, so that neighbouring settings with one seed share their warm-up's draws too.
    return 1 << int(min(folds * ahead.memory + 4, 1e18)).bit_length()


class Measure(Job[State, State]):
    """About `slots` slots, in lanes that warm up for at most `horizon` slots in all.

    Each lane gives one row of averages. Where a trace is too long for a pass a lane, a few lanes
    share a pass and a row. With `within`, the run is rounded down, and if that leaves too few
    passes, lanes replay stretches that begin at random.
    """

    def __init__(
        self,
        system: System,
        policy: Policy,
        ahead: Outlook,
        slots: float,
        horizon: float,
        address: tuple[int, ...],
        *,
        within: bool = False,
    ) -> None:
        self.system, self.ahead, self.address, self.key = system, ahead, address, policy
        self.mode, self.split = policy._mode, isinstance(policy, Split)
        self.settings = lanes.for_all_lanes(policy._settings(len(system.service)))
        self.routed = policy.weights * system._rate if isinstance(policy, Split) else None
        self.chunk = lanes.chunk_length(system)
        warm, period = warm_up(ahead, horizon), len(system._trace)
        self.replicas = lanes.count_replicas(system, slots, max(16 * warm, 4 * period))
        rounded = math.floor if within else math.ceil
        length = slots / (LANES * self.replicas)
        self.scattered = within and slots < _FEWEST_PASSES * period
        self.team = 1  # lanes to a row
        if period and not self.scattered:
            while self.team < LANES // _FEWEST_PASSES and length * self.team < 4 * period:
                self.team *= 2
            self.row_slots = max(rounded(length * self.team / period), 1) * period
        else:
            self.row_slots = max(rounded(length), 1)
        # The first `self.longer` lanes of a team run one slot more than `self.length`.
        self.length, self.longer = divmod(self.row_slots, self.team)
        self.longest_warm = max(self.length, int(horizon / (LANES * self.replicas)))
        self.warm = min(warm, self.longest_warm)
        # Water-filling may keep a server that seldom fails busy for longer than any burst. Whole
        # passes show whether its backlog still rises.
        slow = isinstance(policy, WaterFilling) and system.failure.min() * warm < 1
        self.by_passes = slow and warm < 2 * period <= self.longest_warm
        if self.by_passes:
            self.warm = 2 * period

    def start(self, index: int) -> State:
        system = self.system
        state = lanes.new_state(system, *self.address, index)
        if self.ahead.start.any():
            generator = generator_state(*self.address, index, _START)
            backlog = _UNIT_EXPONENTIAL.draw(generator, 0, state["queue"][0].size)
            state["queue"][0] = backlog.reshape(-1, LANES) * self.ahead.start[:, None]
        if self.scattered:
            rng = numpy_generator(*self.address, index)
            state["position"][:] = rng.integers(len(system._trace), size=LANES)
        elif len(system._trace):
            member = np.arange(LANES) % self.team
            begin = member * self.length + np.minimum(member, self.longer)
            state["position"][:] = begin % len(system._trace)
        state.update(
            warmed=0, warm=self.warm, measured=0, sums=np.zeros((3, *state["queue"][0].shape))
        )
        state.update(index=index, mark=state["queue"][0].copy())
        return state

    def advance(self, state: State) -> float:
        if state["warmed"] < state["warm"]:
            self._warm(state)
            return 0
        if not state["measured"]:
            state["generator"] = generator_state(*self.address, state["index"], _MEASURED)
        slots = min(self.chunk, self.length - state["measured"])
        state["sums"] += self._run(state, slots)
        state["measured"] += slots
        if state["measured"] == self.length:
            if self.longer:
                state["sums"] += self._run(state, 1) * (np.arange(LANES) % self.team < self.longer)
            state["done"] = True
        return slots * LANES

    def _run(self, state: State, slots: int) -> Floats:
        return lanes.run(self.system, self.mode, self.settings, state, slots)

    def _warm(self, state: State) -> None:
        """Only a split's memory is known well. For others, warm-up doubles while backlogs rise."""
        halfway = 0 if self.split else state["warm"] // 2
        goal = halfway if state["warmed"] < halfway else state["warm"]
        slots = min(self.chunk, goal - state["warmed"])
        self._run(state, slots)
        state["warmed"] += slots
        if state["warmed"] < goal:
            return
        backlog = state["queue"][0]
        if not self.split and goal == state["warm"] and not self.ahead.unstable.any():
            rise = moments.estimate(moments.of((backlog - state["mark"]).T.copy()))
            # A trace's backlog rises and falls by itself, so there the doubling stops early.
            free = not len(self.system._trace) or 16 * state["warm"] < self.longest_warm
            if (free or self.by_passes) and (rise.mean > 4 * rise.stderr).any():
                state["warm"] = min(2 * state["warm"], self.longest_warm)
        state["mark"] = backlog.copy()

    def summary(self, state: State) -> State:
        sums, growth = state["sums"], state["queue"][0] - state["mark"]
        if self.team > 1:
            sums = np.add.reduce(sums.reshape(3, -1, LANES // self.team, self.team), axis=-1)
            growth = np.zeros_like(sums[0])  # start and end lie at different places of the trace
        backlog, served, routed = sums / self.row_slots
        failure = self.system.failure[:, None]
        held = backlog + (routed if self.routed is None else self.routed[:, None])
        drop = np.add.reduce(failure * held)
        rows = np.vstack([drop, backlog, served * (1 - failure), growth]).T.copy()
        return {
            "moments": moments.of(rows, self.row_slots),
            "slots": self.row_slots * len(rows),
            "rows": len(rows),
            "busy": np.count_nonzero(backlog, axis=1),
            # On a trace, for each server, the rows that no failure has touched.
            "alike": (backlog == backlog.max(axis=1, keepdims=True)).sum(axis=1)
            if len(self.system._trace)
            else 0,
            # Slots that were measured after too short a warm-up.
            "cold": self.row_slots * len(rows) * (state["warm"] < 3 * self.ahead.memory),
        }

    def merge(self, total: State | None, summary: State) -> State:
        if total is None:
            return summary
        counts = {name: total[name] + summary[name] for name in summary if name != "moments"}
        return {**counts, "moments": moments.merge(total["moments"], summary["moments"])}
