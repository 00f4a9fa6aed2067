"""How long queues remember their start, and where to start them.

Both come from Brownian motion with the queue's drift and variance, reflected at 0 and reset by
failures. Its stationary law is exponential. It is accurate just where it matters: when the memory
is long, as in heavy traffic or in overload with rare failures.
"""

import math
from dataclasses import dataclass

import numpy as np

from qcore import _checks as check
from qcore._errors import warn
from qcore._types import Bools, Floats
from qcore.routing._policies import Policy, Split
from qcore.routing._system import System

_TOLERANCE = 1e-12  # loads this close to 1 count as 1


@dataclass(frozen=True)
class Outlook:
    memory: float  # slots over which the start fades by a factor e
    start: Floats  # the mean of each server's exponential starting backlog
    unstable: Bools  # servers whose mean backlog is infinite


def outlook(system: System, policy: Policy) -> Outlook:
    if isinstance(policy, Split):
        return _of_split(system, policy)
    return _of_feedback(system)


def _finite(variance: Floats | float, mean: Floats | float) -> Floats:
    """A large stand-in for an infinite variance."""
    return np.where(variance < math.inf, variance, 100 * np.square(mean))


def _fading(drift: Floats, variance: Floats) -> Floats:
    """The rate at which a queue forgets without failures."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        rate = np.where(drift < 0, drift * drift / (2 * variance), 0.0)
    return np.where((variance == 0) & (drift <= 0), math.inf, rate)


def _overloaded(work: Floats, service: Floats, variance: Floats) -> Bools:
    above, near = work > service * (1 + _TOLERANCE), work >= service * (1 - _TOLERANCE)
    return above | (near & (variance > 0) & (work > 0))


def _longest_busy_period(trace: Floats, service: float) -> float:
    """Of a server that never fails and outruns the trace's mean."""
    height = np.cumsum(trace - service)
    height = np.cumsum(np.roll(trace, -1 - int(height.argmin())) - service)
    idle = np.flatnonzero(height <= np.minimum.accumulate(np.minimum(height, 0)))
    return float(np.diff(idle, prepend=-1, append=len(trace)).max() - 1)


def unstable_servers(system: System, policy: Split) -> Bools:
    """Those that never fail, and are overloaded or get work of infinite variance."""
    if system.failure.all():
        return np.zeros(len(system.failure), bool)
    weights = policy.weights
    variance = _variances(system, policy)
    wild = (weights > 0) & (system._variance == math.inf)
    overloaded = _overloaded(weights * system._rate, system._service_rate, variance)
    return (system.failure == 0) & (overloaded | wild)


def _variances(system: System, policy: Split) -> Floats:
    """A trace is not random, so it counts only through a random split."""
    rate, service = system._rate, system._service_rate
    spread = float(_finite(system._variance, rate))
    variance = policy._spread(policy.weights, rate, spread)
    if len(system._trace):
        variance = np.maximum(variance - policy.weights**2 * spread, 0)
    return variance + _finite(system._service_variance, service)


def _of_split(system: System, policy: Split) -> Outlook:
    unstable, service = unstable_servers(system, policy), system._service_rate
    work, variance = policy.weights * system._rate, _variances(system, policy)
    drift, hazard = work - service, np.minimum(system._hazard, 40)
    drift[abs(drift) <= _TOLERANCE * service] = 0
    live = ~unstable & (work > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        memory = 1 / _fading(drift, variance)
        root = np.sqrt(drift * drift + 2 * variance * hazard)
        start = np.where(drift < 0, variance / (root - drift), (root + drift) / (2 * hazard))
        if len(system._trace) and (live & (drift <= 0)).any():
            slowest = float((service / policy.weights)[live & (drift <= 0)].min())
            memory += _longest_busy_period(system._trace, slowest) / 4
        memory = 1 / (hazard + 1 / memory)
    # Where the memory is short the approximation is poor, and warm-up needs no help.
    start = np.where(live & (memory > 4) & np.isfinite(start), start, 0.0)
    return Outlook(float(memory[live].max(initial=0)), start, unstable)


def _of_feedback(system: System) -> Outlook:
    """The servers act as one, apart from the time that a slow one needs for a whole batch."""
    rate, service, hazard = system._rate, system._service_rate, system._hazard
    total, spread = np.array(math.fsum(service)), float(_finite(system._variance, rate))
    variance = np.array(math.fsum(_finite(system._service_variance, service)))
    variance += 0 if len(system._trace) else spread
    start, unstable = np.zeros(len(service)), np.zeros(len(service), bool)
    if not hazard.any() and (
        _overloaded(np.array(rate), total, variance) or system._variance == math.inf
    ):
        return Outlook(0.0, start, ~unstable)
    if rate == 0:
        return Outlook(0.0, start, unstable)
    with np.errstate(divide="ignore"):
        memory = 1 / _fading(np.array(rate - total), variance)
        if len(system._trace) and rate <= total:
            memory += _longest_busy_period(system._trace, float(total)) / 4
        memory = 1 / (hazard.max() + 1 / memory)
        batch = 1 / (hazard + service / (rate + spread / rate))
    memory = np.nan_to_num(memory, posinf=0) + batch[batch < math.inf].max(initial=0)
    return Outlook(float(memory), start, unstable)


def warn_of_unstable(unstable: Bools) -> None:
    warn(
        f"servers {check.show(np.flatnonzero(unstable).tolist())} never fail and are overloaded: "
        "they drop nothing, and their mean backlog is infinite"
    )
