"""One replica: the kernel's lanes, their state and the size of their chunks."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from qcore._kernels.routing import slots as slot_kernel
from qcore._stats.seeds import generator_state
from qcore._types import Floats, Ints, Words
from qcore.routing._policy import Kernel, misrouted
from qcore.routing._system import System

LANES = int(slot_kernel.LANES)
_DEPTH = int(slot_kernel.DEPTH)
# Chosen: a call lasts some milliseconds, which hides Python's overhead and keeps Ctrl-C prompt.
_CHUNK = 2**22  # slots times servers
_SUPPLIED_CHUNK = 2**17  # draws that SciPy makes at once
_OPERATIONS_A_SERVER = 16  # of a rule's tape, which take about as long as a server's slot
_ONE_STATE = np.zeros((1, 1))

# The rows of a queue. The optimisers' kernel functions keep a second number beside the backlog.
BACKLOG = 0
DERIVATIVE = FAILURES_LEFT = 1


class Lanes(TypedDict):
    generator: Words
    queue: Floats  # (row, server, lane)
    position: Ints  # of each lane in the trace, or its state under modulated arrivals


class Inputs(NamedTuple):
    """Where the kernel gets the arrivals, service and failures of a call."""

    laws: Ints  # a row for each server, then one for each state of the arrivals
    tables: Floats
    supplied: Floats  # whole blocks of draws, a row for each law that Python draws
    hazard: Floats
    trace: Floats  # which replaces the arrivals' law, unless it is empty
    chain: Floats = _ONE_STATE  # of modulated arrivals: see `Bursts`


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


def on_common_draws(kernels: Sequence[Kernel]) -> list[Kernel]:
    """All draw as many uniforms as any needs, and so meet the same traffic and failures."""
    most = max(kernel.uniforms for kernel in kernels)
    return [kernel._replace(uniforms=most) for kernel in kernels]


def chunk_length(system: System, kernel: Kernel) -> int:
    """The most slots that a lane runs in one call."""
    tape = int(kernel.program.cost / _OPERATIONS_A_SERVER) if kernel.program else 0
    length = _CHUNK // (LANES * (len(system._samplers.laws) - 1 + tape))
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
    chain, servers = system._bursts.chain if system._bursts else _ONE_STATE, len(system.service)
    inputs = Inputs(samplers.laws, samplers.tables, supplied, system._hazard, system._trace, chain)
    sums = np.empty((len(Sums._fields), servers, LANES))
    if fault := slot_kernel.advance(kernel, settings, inputs, lanes, slots, sums):
        work = fault.pop(servers)
        backlog, u, routed = np.reshape(fault, (3, servers))
        raise misrouted(backlog, work, u[: kernel.uniforms], routed)
    return sums
