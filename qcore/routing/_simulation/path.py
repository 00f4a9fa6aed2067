"""One run, slot by slot."""

import numpy as np

from qcore import _checks as check
from qcore._run.session import seed_of
from qcore._stats.seeds import numpy_generator
from qcore._types import Rng
from qcore.routing._policy import Policy, as_policy
from qcore.routing._simulation.evolve import Evolution
from qcore.routing._system import System, as_system

_DEFAULT_SLOTS = 1000
MAX_ENTRIES = 10**8  # slots times servers. Chosen: each of the result's arrays then takes 800 MB


def path(
    system: System, policy: Policy, *, slots: float | None = None, rng: Rng = None
) -> Evolution:
    """One run from empty queues, with a row for each slot and a column for each server.

    It is for looking at; `simulate` is far faster and has error bars. `slots` is by default one
    pass over a trace, or else 1,000. One `rng` gives every policy the same traffic and failures.
    """
    system = as_system(system)
    servers = len(system.service)
    policy = as_policy(policy, system)
    slots = (system._period or _DEFAULT_SLOTS) if slots is None else slots
    slots = check.count(slots, "slots", high=MAX_ENTRIES // servers)
    seed = seed_of(rng)
    world, choices = numpy_generator(seed, 0), numpy_generator(seed, 1)
    law = system._law
    arrivals = np.resize(system._trace, slots) if law is None else law._sample(world, slots)
    service = np.column_stack([law._sample(world, slots) for law in system.service])
    survives = world.random((slots, servers)) >= system.failure

    backlog, routed = np.zeros((slots + 1, servers)), np.zeros((slots, servers))
    for slot, work in enumerate(arrivals.tolist()):
        routed[slot] = policy._route(backlog[slot], work, choices)
        held = (backlog[slot] + routed[slot]) * survives[slot]
        backlog[slot + 1] = np.maximum(held - service[slot], 0)
    held = backlog[:-1] + routed
    served = np.minimum(held * survives, service)
    return Evolution(backlog[1:], held * ~survives, served, routed, system.names)
