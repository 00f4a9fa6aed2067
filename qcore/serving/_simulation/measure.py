"""The jobs that measure a pool by independent replications, on the event kernel."""

import math
from typing import NamedTuple, NotRequired, TypedDict, TypeVar

import numpy as np

from qcore._durations import spell
from qcore._kernels.serving import events
from qcore._run.job import Job
from qcore.serving._simulation import tally
from qcore.serving._simulation.pool import BATCH, FloodError, Pool, Run
from qcore.serving._simulation.tally import Tally, Totals

# Chosen: once this share of a batch times out, the backlog is beyond the timeout everywhere.
_STORM = 0.95
_IN_STORM = 3  # the part of the tally, after the two halves, for a batch in such a storm
_FIRST_COOLING = 256  # chosen: arrivals that follow the last measured one, until that has ended


class Layout(NamedTuple):
    """Of a long run. Each replica has `warm` requests, then `length` that are measured."""

    replicas: int
    warm: int
    length: int
    cold: bool  # whether that warm-up is too short

    def stretch(self, taken: int) -> tuple[int, int]:
        """The part that a replica's next request goes to, and the requests left in that part."""
        for part, end in enumerate([0, self.length // 2, self.length]):
            if taken < self.warm + end:
                return part, self.warm + end - taken
        return 0, 0


class CollapseError(Exception):
    """A replica was given up, so the others need not run."""

    def __init__(self, total: Totals) -> None:
        self.total = total


class Replica(TypedDict):
    index: int
    tally: Tally
    done: NotRequired[bool]


class EventReplica(Replica):
    run: Run
    hungry: bool  # for the next batch
    crashes: int
    collapse: str
    count: int  # in a long run, the requests that had timed out; on a log, the passes made


_State = TypeVar("_State", bound=Replica)


class Measure(Job[_State, Totals]):
    def merge(self, total: Totals | None, summary: Totals) -> Totals:
        if summary["collapse"]:  # replicas merge in order, so which one is seen is not by chance
            raise CollapseError(summary)
        return tally.merge(total, summary)


class _Events(Measure[EventReplica]):
    pool: Pool
    address: tuple[int, ...]
    cold = False

    def _replica(self, index: int, run: Run, parts: int, *, blocks: bool = False) -> EventReplica:
        counts = tally.empty(self.pool.grid, parts, len(self.pool.system.servers), blocks=blocks)
        return EventReplica(
            index=index, tally=counts, run=run, hungry=True, crashes=0, collapse="", count=0
        )

    def advance(self, state: EventReplica) -> float:
        before = tally.requests_in(state["tally"]["sums"][1:]).sum()
        try:
            self._step(state)
        except FloodError as flood:
            state["collapse"], state["done"] = f"{flood}", True
            self._count_all(state)
        return max(float(tally.requests_in(state["tally"]["sums"][1:]).sum() - before), 0.0)

    def _step(self, state: EventReplica) -> None:
        raise NotImplementedError

    def _count_all(self, state: EventReplica) -> None:
        """A flood may come before anything is measured, or has ended."""
        counts = state["tally"]
        counts["sums"][1] += counts["sums"][0]
        counts["sums"][1, events.SERVED] += events.census(state["run"])[0] + 1
        counts["busy"][1] += counts["busy"][0]
        counts["seconds"][:] = 0
        counts["seconds"][1] = state["run"]["cursor"]["time"]

    def summary(self, state: EventReplica) -> Totals:
        found = tally.totals_of(
            state["tally"], state["index"], crashes=state["crashes"], cold=self.cold
        )
        return {**found, "collapse": state["collapse"]}


class LongRun(_Events):
    """Random traffic. With a `storm_load` of 1 or more, a storm of timeouts would never end."""

    def __init__(
        self, pool: Pool, layout: Layout, storm_load: float, address: tuple[int, ...]
    ) -> None:
        self.pool, self.layout, self.storm_load, self.address = pool, layout, storm_load, address
        self.replicas, self.cold = layout.replicas, layout.cold

    def start(self, index: int) -> EventReplica:
        return self._replica(index, self.pool.empty(*self.address, index), 2)

    def _step(self, state: EventReplica) -> None:
        run, layout = state["run"], self.layout
        cursor = run["cursor"]
        # Later arrivals slow the measured ones, so they go on until those end, within reason.
        cooled = cursor["taken"] - layout.warm - layout.length
        if state["hungry"]:
            part, left = layout.stretch(cursor["taken"])
            if self._storm_began(state):
                part, left = _IN_STORM, BATCH
            elif state["collapse"] or not (left or events.census(run)[0]):
                if state["collapse"]:
                    state["tally"]["sums"][:_IN_STORM] = 0
                state["done"] = True
                return
            elif not left and cooled < layout.length:
                left = min(max(cooled, _FIRST_COOLING), layout.length - cooled)
            if left:
                began = cursor["time"]
                self.pool.load(run, left, part)
                state["tally"]["seconds"][part] += cursor["time"] - began
        crashes = events.census(run)[1]
        drain = cooled >= layout.length or bool(state["collapse"])
        state["hungry"] = self.pool.feed(run, state["tally"], drain=drain)
        state["crashes"] += (events.census(run)[1] - crashes) * bool(run["batch"]["part"])

    def _storm_began(self, state: EventReplica) -> bool:
        """If so, forget the calm before it: the long run is the storm."""
        counts, cursor = state["tally"], state["run"]["cursor"]
        size, timed_out = len(state["run"]["batch"]["times"]), counts["sums"][:, events.TIMED_OUT]
        recent, state["count"] = timed_out.sum() - state["count"], int(timed_out.sum())
        if self.storm_load < 1 or state["collapse"] or recent < _STORM * max(size, _FIRST_COOLING):
            return False
        state["collapse"] = (
            f"a retry storm began within {cursor['taken']:,} requests ({spell(cursor['time'])}): "
            "every attempt times out but is still served, so the work that arrives is "
            f"{self.storm_load:.3g} times what the servers can do"
        )
        state["tally"] = tally.empty(self.pool.grid, _IN_STORM, len(self.pool.system.servers))
        return True


class Passes(_Events):
    """Whole passes over a log, each from empty queues. With `blocks` they are tallied by block."""

    def __init__(
        self, pool: Pool, replicas: int, passes: int, blocks: bool, address: tuple[int, ...]
    ) -> None:
        self.pool, self.replicas, self.passes, self.address = pool, replicas, passes, address
        self.cuts = pool.system._traffic.cuts if blocks else np.empty(0)
        self.blocks = blocks

    def start(self, index: int) -> EventReplica:
        run = self.pool.empty(*self.address, index, 0)
        return self._replica(index, run, len(self.cuts) + 1, blocks=self.blocks)

    def _step(self, state: EventReplica) -> None:
        run = state["run"]
        if state["hungry"]:
            batch = self.pool.load(run, BATCH, 1)
            batch["ends"] = np.searchsorted(batch["times"], np.append(self.cuts, math.inf))
        ended = not len(run["batch"]["times"])
        state["hungry"] = self.pool.feed(run, state["tally"], drain=ended)
        if ended and state["hungry"]:
            _, crashes, last = events.census(run)
            end = max(last, self.pool.system._traffic.span)
            state["tally"]["seconds"][1:] += np.diff(np.concatenate([[0], self.cuts, [end]]))
            state["crashes"] += crashes
            state["count"] += 1
            state["done"] = state["count"] == self.passes
            if not state["done"]:
                state["run"] = self.pool.empty(*self.address, state["index"], state["count"])
