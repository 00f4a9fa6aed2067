"""From a run's totals to a report, with error bars that can be trusted or a warning."""

import itertools
import math

import numpy as np

from qcore._errors import warn
from qcore._stats import moments
from qcore._stats.estimate import Estimate
from qcore._stats.laws import Law
from qcore._types import Bools, Floats, State
from qcore.routing._lanes import LANES
from qcore.routing._memory import Outlook, batch_size, warn_of_unstable
from qcore.routing._policies import ConstantSplit, Policy, Split
from qcore.routing._report import Report, make_report
from qcore.routing._system import System

_FEWEST_EVENTS = 48


def doubt(system: System, policy: Policy, ahead: Outlook, total: State) -> tuple[str, float] | None:
    """Why the run is too short for its error bars, if it is, and the slots that would do (or 0)."""
    servers, memory, slots = len(system.service), ahead.memory, total["slots"]
    queues = _can_queue(system, policy)
    rarity = _rarity(system) if queues.any() else 0.0
    for_rare = _FEWEST_EVENTS * rarity
    if total["cold"]:
        enough = 3 * LANES * memory  # which pays for a whole warm-up
        if isinstance(policy, Split) and isinstance(system.arrivals, Law):
            # It starts close to its stationary law, and so needs little warm-up, unless it moves
            # by rare leaps, which no diffusion mimics.
            leaps = [law._rarity() for law in itertools.compress(system.service, queues)]
            enough = min(enough, 16 * memory + 3 * LANES * max([rarity, *leaps]))
            short = slots < enough
        else:  # the bias of the cold slots must be small beside the error of them all
            diluted = max(enough, 4 * total["cold"] ** 2 / memory)
            short, enough = slots < diluted, enough if total["cold"] == slots else diluted
        if short:
            reason = f"the queues remember about {memory:.3g} slots, so the warm-up is too short"
            return reason, max(enough, for_rare)
    if not isinstance(policy, Split) and not ahead.unstable.any():
        found = moments.estimate(total["moments"])
        backlog, growth = found[1 : 1 + servers], found[1 + 2 * servers :]
        if (growth.mean > np.maximum(6 * growth.stderr, 0.05 * backlog.mean)).any():
            return "the backlogs were still growing after the warm-up", 0
    if slots < for_rare:
        return "the arrivals that matter most are rare", for_rare
    return None


def _rarity(system: System) -> float:
    """A batch adds its square to the backlog's area, until it outlasts the time to a failure."""
    if not isinstance(system.arrivals, Law):
        return 0.0
    hazards = system._hazard[system._hazard > 0]
    reach = system._service_rate.sum() / hazards.min() if len(hazards) else math.inf
    return system.arrivals._rarity(max(reach, system._rate))


def _rounded_up(slots: float) -> str:
    """To two digits."""
    unit = 10.0 ** (len(f"{slots:.0f}") - 2)
    return f"{np.ceil(slots / unit) * unit:.2g}"


def _shares(system: System, policy: Policy) -> Floats:
    """The largest share of a slot's work that each server can get."""
    if isinstance(policy, Split):
        return policy.weights if isinstance(policy, ConstantSplit) else np.sign(policy.weights)
    return np.ones(len(system.service))


def _can_queue(system: System, policy: Policy) -> Bools:
    least = np.array([law._bounds[0] * (1 + 1e-12) for law in system.service])
    return (_shares(system, policy) * min(system._peak, 1e300) > least) & (system.failure < 1)


def _unseen(
    system: System, policy: Policy, ahead: Outlook, total: State, backlog: Floats
) -> Floats | None:
    """A floor under the backlogs' errors, where the run saw too few events to show a scatter."""
    floor = None
    rare = total["busy"] < min(total["rows"], _FEWEST_EVENTS)
    if np.any(rare) and system._rate:
        # Backlogs are rare: allow for a batch or two that the run missed.
        area = (
            _shares(system, policy) * batch_size(system) * (1 + min(ahead.memory, total["slots"]))
        )
        floor = 1.5 * area / total["slots"] * (rare & _can_queue(system, policy))
    if len(system._trace):
        # Most passes were alike, since no failure hit a backlog: allow for all that failures do.
        p = system.failure if isinstance(policy, Split) else system.failure.max()
        missed = backlog * np.minimum(p * 4 * (1 + ahead.memory), 1)
        floor = (2 * total["alike"] > total["rows"]) * missed + (0 if floor is None else floor)
    return floor


def estimates(
    system: System, policy: Policy, ahead: Outlook, total: State
) -> tuple[Estimate, Estimate, Estimate]:
    """The drop rate, the backlogs and the throughputs."""
    servers, found = len(system.service), moments.estimate(total["moments"])
    floor = _unseen(system, policy, ahead, total, found.mean[1 : 1 + servers])
    if floor is not None:
        lost = system.failure * (found.mean[1 : 1 + servers] * (floor > 0) + floor)
        floors = np.concatenate([[np.sum(system.failure * floor)], floor, lost, 0 * floor])
        found = Estimate(found.mean, np.maximum(found.stderr, floors), dof=found.dof)
    return found[0], found[1 : 1 + servers], found[1 + servers : 1 + 2 * servers]


def conclude(
    system: System, policy: Policy, ahead: Outlook, total: State, share: float = 1
) -> Report:
    """`share` is the least part of the caller's `slots` that goes to this run."""
    drop, backlog, throughput = estimates(system, policy, ahead, total)
    if ahead.unstable.any():
        warn_of_unstable(ahead.unstable)
        backlog = _except(backlog, ahead.unstable, math.inf)
        if system._variance < math.inf:
            throughput = _except(throughput, ahead.unstable, system._service_rate)
    if found := doubt(system, policy, ahead, total):
        reason, enough = found
        whose = "" if share == 1 else "the final check's "
        wanted = f"at least {_rounded_up((enough + LANES) / share)}" if enough else "more"
        warn(
            f"{whose}{total['slots']:,} slots are too few for honest error bars: {reason}; "
            f"use {wanted} slots"
        )
    if system._variance == math.inf:
        warn("arrivals have infinite variance, so the error bars may be too narrow")
    return make_report(drop, backlog, throughput, system._rate, total["slots"])


def _except(found: Estimate, known: Bools, value: Floats | float) -> Estimate:
    mean, stderr = np.where(known, value, found.mean), np.where(known, 0, found.stderr)
    return Estimate(mean, stderr, dof=found.dof)
