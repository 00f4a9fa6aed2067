"""One replica: the kernel's lanes, their state and the size of their chunks."""

import math

import numpy as np

from qcore._kernels.routing import slots as kernel
from qcore._stats.seeds import generator_state
from qcore._types import Floats, State
from qcore.routing._system import System

LANES = int(kernel.LANES)
_DEPTH = int(kernel.DEPTH)
_CHUNK = 2**22  # server-slots: some milliseconds
_SUPPLIED_CHUNK = 2**17  # draws that SciPy makes at once


def new_state(system: System, seed: int, *index: int) -> State:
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
    """A power of two that grows as the root of the work, with lanes of at least `shortest` slots.

    So short runs pay no overhead, and long ones have both many replicas and long tasks.
    """
    wanted = 2 * math.sqrt(slots * len(system.service) / 2**22)
    replicas = int(max(min(wanted, slots / (LANES * max(shortest, 1))), 1))
    return 1 << (replicas.bit_length() - 1)


def run(system: System, mode: int, settings: Floats, state: State, slots: int) -> Floats:
    """Advance every lane, and return the kernel's sums as (field, server, lane)."""
    samplers, generator = system._samplers, state["generator"]
    supplied = samplers.supply(generator, -(-slots // _DEPTH) * _DEPTH * LANES)
    sums = np.empty((3, len(system.service), LANES))
    kernel.advance(
        mode,
        slots,
        generator,
        samplers.laws,
        samplers.tables,
        supplied,
        system._hazard,
        system._trace,
        state["position"],
        settings,
        state["queue"],
        sums,
    )
    return sums
