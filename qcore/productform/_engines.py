"""One face for every kernel.

The choice of engine rests on rough costs that are the same on every machine, so it never changes a
seed's answer.
"""

import abc
import math
from collections.abc import Callable, Mapping
from typing import Any, NotRequired, TypedDict

import numpy as np

from qcore._kernels.productform import events, lockstep
from qcore._types import Floats, Words
from qcore.productform._listing import Listing

# The rows of `sums`. HITS / TRIALS is blocking, a station's busy servers, or how fast a general
# entry falls.
AREA, SQUARE, HITS, TRIALS = range(4)
LANES = 16
DRAW_RANGE = 2.0**31  # of a tick's draw
LEAST_LENGTH = 256  # of a server's stretch of that range, so that rounding adds little noise
MAX_LOCKSTEP_ENTRIES = 32  # ENTRIES in lockstep.pyx
CHUNK_SECONDS = 0.02  # chosen to keep Ctrl-C prompt


class ChainState(TypedDict):
    """A replica: one chain or LANES of them. Times are in the engine's units."""

    generator: Words
    x: Floats  # [chain, entry]
    warm_up: float  # still to run
    left: float  # still to measure
    sums: Floats  # [chain, row, entry]
    visits: Floats  # [chain, listed state], and a last column for all other states
    events: float
    due: float  # until the next snapshot
    done: NotRequired[bool]
    batch: NotRequired[int]  # if set, a row of `visits` holds so many ticks of all the chains
    tally: NotRequired[Floats]  # [chain, column]: what else the model's kernel adds up
    fresh: NotRequired[float]  # until the next refresh, for an engine that has them
    # Of the snapshots, with y = x - origin and the features f = y or (y, blocked):
    origin: NotRequired[Floats]
    taken: NotRequired[int]
    first: NotRequired[Floats]  # the sum of f
    second: NotRequired[Floats]  # the sum of f y^T


class Engine(abc.ABC):
    """It counts time in units of which `pace` make one of the model's."""

    chains = 1
    pace = 1.0
    tallies = 0  # the columns of the state's tally
    counts_states = True
    least_spacing = 0.0  # of snapshots, in its units
    seconds: float  # the rough cost of one unit of the model's time, on one chain

    def units(self, time: float) -> float:
        return time

    @abc.abstractmethod
    def advance(
        self, state: ChainState, left: float, listing: Listing | None, trail: Floats, spacing: float
    ) -> tuple[float, int]:
        """One chunk of at most `left` units: the units covered, and the rows of `trail` filled."""


class EventEngine(Engine):
    """One chain, from event to event."""

    def __init__(
        self, kernel: Callable[[Mapping[str, Any]], events.Chain], seconds: float, tallies: int = 0
    ) -> None:
        self.kernel, self.seconds, self.tallies = kernel, seconds, tallies

    def advance(
        self, state: ChainState, left: float, listing: Listing | None, trail: Floats, spacing: float
    ) -> tuple[float, int]:
        chain = self.kernel(state)
        if listing is not None and not listing.walked:
            chain.count_states(state["visits"][0], listing.hashed)
        covered, taken = chain.run(left, trail[0], state["due"], spacing)
        state["due"] = max(state["due"] + taken * spacing - covered, 0.0)
        state["sums"][0] += chain.sums
        state["events"] += chain.events
        return covered, taken


class LockstepEngine(Engine):
    """Sixteen uniformised chains, which count time in ticks."""

    chains = LANES

    def __init__(self, kernel: Callable[[], lockstep.Lanes], pace: float, tick: float) -> None:
        self.kernel, self.pace, self.seconds = kernel, pace, pace * tick
        self.chunk = int(CHUNK_SECONDS / tick / LANES)

    def units(self, time: float) -> float:
        return math.ceil(time * self.pace)

    def advance(
        self, state: ChainState, left: float, listing: Listing | None, trail: Floats, spacing: float
    ) -> tuple[float, int]:
        ticks, taken = int(min(left, self.chunk)), 0
        visits = state["visits"] if listing else np.zeros((LANES, 0))
        if listing and "batch" in state:
            row = (int(left) - 1) // state["batch"]
            ticks, visits = min(ticks, int(left) - row * state["batch"]), visits[row : row + 1]
        if trail.shape[1]:  # end on a snapshot, so that the next chunk keeps the beat
            taken = min(trail.shape[1], ticks // int(spacing))
            ticks = taken * int(spacing) or ticks
        index = listing.dense if listing else None
        radix, codes, ranks = index or (np.zeros(0, np.int32),) * 3
        state["events"] += self.kernel().run(
            state,
            ticks,
            {
                "radix": radix,
                "codes": codes,
                "ranks": ranks,
                "visits": visits,
                "trail": trail,
                "spacing": int(spacing),
            },
        )
        state["sums"][:, TRIALS] += ticks
        return ticks, taken
