"""How a run's slots are shared among replicas and lanes."""

import math
from typing import NamedTuple

import numpy as np

from qcore._types import Ints
from qcore.routing._simulation.lanes import LANES, count_replicas
from qcore.routing._system import System

# All chosen. More replicas suit more workers, but each pays for a warm-up and for whole passes.
_WARM_UPS_A_LANE = 16  # a run is cut into replicas only while a lane lasts so many warm-ups
PASSES_A_ROW = 4  # and a row so many passes over a trace, so that rounding to whole ones is cheap
_FEWEST_ROWS = 8  # of a replica, on a trace. Fewer would make Student's interval very wide


class Layout(NamedTuple):
    """A row is one independent average: that of a lane, or of a team of lanes that share passes."""

    replicas: int
    team: int  # lanes to a row
    row_slots: int
    scattered: bool  # lanes replay stretches of the trace that begin at random, not whole passes

    @property
    def length(self) -> int:
        """The slots that every lane runs."""
        return self.row_slots // self.team

    @property
    def longer(self) -> int:
        """So many of a team's first lanes run one slot more."""
        return self.row_slots % self.team

    def first_slots(self) -> Ints:
        """Where in its row each lane begins."""
        member = np.arange(LANES) % self.team
        return member * self.length + np.minimum(member, self.longer)


def lay_out(system: System, slots: float, warm_up: int, *, within: bool) -> Layout:
    """About `slots` slots, rounded up, or with `within` down."""
    period = system._period
    shortest = max(_WARM_UPS_A_LANE * warm_up, PASSES_A_ROW * period)
    replicas = count_replicas(system, slots, shortest)
    rounded = math.floor if within else math.ceil
    length = slots / (LANES * replicas)
    scattered = within and slots < _FEWEST_ROWS * period
    if scattered or not period:
        return Layout(replicas, 1, max(rounded(length), 1), scattered)
    team = 1
    while team < LANES // _FEWEST_ROWS and length * team < PASSES_A_ROW * period:
        team *= 2
    return Layout(replicas, team, max(rounded(length * team / period), 1) * period, scattered)
