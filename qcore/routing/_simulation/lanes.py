"""One replica: the kernel's lanes, their state and the size of their chunks."""

import math
from typing import NamedTuple, TypedDict

import numpy as np

from qcore._kernels.routing import slots as slot_kernel
from qcore._stats.seeds import generator_state
from qcore._types import Floats, Ints, Words
from qcore.routing._policy import Kernel
from qcore.routing._system import System

LANES = int(slot_kernel.LANES)
_DEPTH = int(slot_kernel.DEPTH)
# Chosen: a call lasts some milliseconds, which hides Python's overhead and keeps Ctrl-C prompt.
_CHUNK = 2**22  # slots times servers
_SUPPLIED_CHUNK = 2**17  # draws that SciPy makes at once

# The rows of a queue. The optimisers' kernel functions keep a second number beside the backlog.
BACKLOG = 0
DERIVATIVE = FAILURES_LEFT = 1


class Lanes(TypedDict):
    generator: Words
    queue: Floats  # (row, server, lane)
    position: Ints  # of each lane in the trace


class Inputs(NamedTuple):
    """Where the kernel gets the arrivals, service and failures of a call."""

    laws: Ints  # a row for each server, then one for the arrivals
    tables: Floats
    supplied: Floats  # whole blocks of draws, a row for each law that Python draws
    hazard: Floats
    trace: Floats  # which replaces the arrivals' law, unless it is empty


class Sums(NamedTuple):
    """The rows of what `run` returns for a policy, as totals or as means over the slots."""

    backlog: Floats
    served: Floats  # if the server did not fail
    routed: Floats  # 0 under a split, whose `_mean_routed` is exact


def empty(system: System, seed: int, *index: int) -> Lanes:
    """Empty queues, all at the start of the trace."""
    return {
        "generator": generator_state(seed, *index),
        "queue": np.zeros((2, len(system.service), LANES)),
        "position": np.zeros(LANES, np.int64),
    }


def for_all_lanes(settings: Floats) -> Floats:
    return np.repeat(settings[..., None], LANES, axis=-1)


def chunk_length(system: System) -> int:
    """The most slots that a lane runs in one call."""
    length = _CHUNK // (LANES * len(system.service))
    if system._samplers.supplied:
        length = min(length, _SUPPLIED_CHUNK // (LANES * len(system._samplers.supplied)))
    return max(length // _DEPTH, 1) * _DEPTH


def count_replicas(system: System, slots: float, shortest: float) -> int:
    """A power of two near 2 sqrt(chunks), with lanes of at least `shortest` slots.

    So short runs pay no overhead, and long ones have both many replicas and long tasks.
    """
    wanted = 2 * math.sqrt(slots * len(system.service) / _CHUNK)
    replicas = int(max(min(wanted, slots / (LANES * max(shortest, 1))), 1))
    return 1 << (replicas.bit_length() - 1)


def run(system: System, kernel: Kernel, settings: Floats, lanes: Lanes, slots: int) -> Floats:
    """Advance every lane, and return the kernel function's sums as (row, server, lane)."""
    samplers = system._samplers
    supplied = samplers.supply(lanes["generator"], -(-slots // _DEPTH) * _DEPTH * LANES)
    inputs = Inputs(samplers.laws, samplers.tables, supplied, system._hazard, system._trace)
    sums = np.empty((len(Sums._fields), len(system.service), LANES))
    slot_kernel.advance(kernel, settings, inputs, lanes, slots, sums)
    return sums
