"""The job for a central queue in which nothing is cancelled: see csrc/serving/recursion.pyx."""

import math
from typing import NamedTuple

import numpy as np

from qcore._kernels.serving import recursion
from qcore._stats.seeds import generator_state
from qcore._types import Floats, Ints, Words
from qcore.serving._policies import Policy
from qcore.serving._simulation import tally
from qcore.serving._simulation.measure import Layout, Measure, Replica
from qcore.serving._simulation.pool import BATCH, TRAFFIC, WORK
from qcore.serving._simulation.tally import Grid, Totals
from qcore.serving._system import System
from qcore.serving._traffic import Cursor, Renewal

LANES = int(recursion.LANES)


class Setup(NamedTuple):
    speeds: Floats  # of each place, fastest first
    owners: Ints  # its server
    grid: Grid


class Lanes(Replica):
    cursor: Cursor
    work: Words  # its generator
    clock: Floats  # of each lane
    free: Floats  # (place, lane): when it falls free


def suits(system: System, policy: Policy) -> bool:
    return (
        policy._pooled
        and policy._limit == system.timeout == system.patience.mean == math.inf
        and not system._causes
        and isinstance(system._traffic, Renewal)
        and system._places.sum() <= recursion.MOST_PLACES
    )


def setup_of(system: System, grid: Grid) -> Setup:
    fastest = np.argsort(-system._speed, kind="stable")
    owners = np.repeat(fastest, system._places[fastest].astype(np.int64))
    return Setup(system._speed[owners], owners, grid)


class Recursion(Measure[Lanes]):
    """The layout counts the requests of all a replica's lanes, in multiples of 2 LANES."""

    def __init__(
        self, system: System, grid: Grid, layout: Layout, address: tuple[int, ...]
    ) -> None:
        assert isinstance(system._traffic, Renewal) and system._sampler is not None
        self.traffic, self.sampler, self.servers = system._traffic, system._sampler, system.servers
        self.setup, self.layout, self.address = setup_of(system, grid), layout, address
        self.replicas = layout.replicas

    def start(self, index: int) -> Lanes:
        return {
            "index": index,
            "tally": tally.empty(self.setup.grid, 2, len(self.servers)),
            "cursor": self.traffic.start(*self.address, index, TRAFFIC),
            "work": generator_state(*self.address, index, WORK),
            "clock": np.zeros(LANES),
            "free": np.zeros((len(self.setup.speeds), LANES)),
        }

    def advance(self, state: Lanes) -> float:
        cursor = state["cursor"]
        part, left = self.layout.stretch(cursor["taken"])
        size, began = min(left, BATCH), cursor["time"]
        gaps, work = self.traffic.gaps(cursor, size), self.sampler.draw(state["work"], 0, size)
        recursion.advance(self.setup, state, state["tally"], gaps, work, part)
        cursor["time"], cursor["taken"] = sum(state["clock"].tolist()), cursor["taken"] + size
        state["tally"]["seconds"][part] += cursor["time"] - began
        state["done"] = part == 2 and size == left
        return size * bool(part)

    def summary(self, state: Lanes) -> Totals:
        return tally.totals_of(state["tally"], state["index"], cold=self.layout.cold)
