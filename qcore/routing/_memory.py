"""How long queues remember their start, and where to start them.

Both come from Brownian motion with the queue's drift and variance, reflected at 0 and reset by
failures. Its stationary law is exponential. It is accurate just where it matters: when the memory
is long, as in heavy traffic or in overload with rare failures.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from qcore import _checks as check
from qcore._errors import warn
from qcore._types import Bools, Floats
from qcore.routing._policies import Policy, Split, WaterFilling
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
    return _of_feedback(system, policy)


def _finite(variance: float, mean: float) -> float:
    """A large stand-in for an infinite variance."""
    return variance if variance < math.inf else 100 * mean * mean


def _drift(work: float, service: float) -> float:
    return work - service if abs(work - service) > _TOLERANCE * service else 0.0


def _relaxation(drift: float, variance: float) -> float:
    """The memory of a queue that never fails. It is infinite just where the queue is unstable."""
    if drift < 0:
        return 2 * variance / drift / drift
    return math.inf if drift or variance else 0.0


def _with_failures(memory: float, hazard: float) -> float:
    rate = hazard + 1 / memory if memory else math.inf
    return 1 / rate if rate else math.inf


def _burst_memory(trace: Floats, service: float) -> float:
    """A quarter of the longest busy period of a server that keeps up: warm-up is four of these."""
    height = np.cumsum(trace - service)
    height = np.cumsum(np.roll(trace, -1 - int(height.argmin())) - service)
    idle = np.flatnonzero(height <= np.minimum.accumulate(np.minimum(height, 0)))
    return float(np.diff(idle, prepend=-1, append=len(trace)).max() - 1) / 4


def _of_split(system: System, policy: Split) -> Outlook:
    rate, spread, weights = system._rate, _finite(system._variance, system._rate), policy.weights
    variances = policy._spread(weights, rate, spread)
    shares = list(zip(weights.tolist(), system.service, system._hazard.tolist(), strict=True))
    bursts = 0.0
    if len(system._trace):  # which is not random, and so counts by its bursts instead
        variances = np.maximum(variances - weights * weights * spread, 0)
        speeds = [law.mean / a for a, law, _ in shares if a and _drift(a * rate, law.mean) <= 0]
        bursts = _burst_memory(system._trace, min(*speeds, system._peak)) if speeds else 0.0
    longest, start, unstable = 0.0, np.zeros(len(shares)), np.zeros(len(shares), bool)
    for server, (share, law, hazard) in enumerate(shares):
        if share * rate == 0:
            continue
        drift = _drift(share * rate, law.mean)
        variance = float(variances[server]) + _finite(law._variance, law.mean)
        memory = _with_failures(_relaxation(drift, variance) + bursts, hazard)
        if memory == math.inf or (hazard == 0 and system._variance == math.inf):
            unstable[server] = True
            continue
        longest = max(longest, memory)
        if memory > 4:  # below that the approximation is poor, and the warm-up needs no help
            root = math.sqrt(drift * drift + 2 * variance * hazard)
            if drift < 0:
                start[server] = variance / (root - drift)
            elif hazard:
                start[server] = (root + drift) / (2 * hazard)
    return Outlook(longest, start, unstable)


def batch_size(system: System) -> float:
    """The mean size of the batch in which a unit of work arrives."""
    return system._rate + _finite(system._variance, system._rate) / system._rate


def _of_feedback(system: System, policy: Policy) -> Outlook:
    """The servers act as one, apart from the time that a slow one needs for a whole batch."""
    rate, spread, hazards = system._rate, _finite(system._variance, system._rate), system._hazard
    start, unstable = np.zeros(len(hazards)), np.zeros(len(hazards), bool)
    if rate == 0:
        return Outlook(0.0, start, unstable)
    total = math.fsum(law.mean for law in system.service)
    variance = math.fsum(_finite(law._variance, law.mean) for law in system.service)
    memory = _relaxation(_drift(rate, total), variance + (0 if len(system._trace) else spread))
    if len(system._trace) and memory < math.inf:
        memory += _burst_memory(system._trace, total)
    # A failure empties one server. The common level takes several of them to settle, and more if
    # the servers that fail most hold little of the backlog.
    held = (
        policy._settings(len(hazards))[2]
        if isinstance(policy, WaterFilling)
        else np.ones(len(hazards))
    )
    emptying = math.fsum(held * hazards) / math.fsum(held)
    memory = _with_failures(memory, min(float(hazards.max()) / min(len(hazards), 3), emptying))
    if memory == math.inf or (system._variance == math.inf and not hazards.any()):
        return Outlook(0.0, start, ~unstable)
    if isinstance(policy, WaterFilling):
        memory = max(memory, _filling(system, policy, spread))
    draining = hazards + system._service_rate / batch_size(system)
    return Outlook(memory + 1 / float(draining[draining > 0].min()), start, unstable)


def _filling(system: System, policy: WaterFilling, variance: float) -> float:
    """Servers with low offsets take all the work until they are filled to the next offset."""
    _, offsets, widths = policy._settings(len(system.service)).tolist()
    longest = service = width = depth = hazard = 0.0
    for low, high in itertools.pairwise(np.argsort(offsets).tolist()):
        law, width = system.service[low], width + widths[low]
        depth += width * (offsets[high] - offsets[low])
        service, variance = service + law.mean, variance + _finite(law._variance, law.mean)
        drift, hazard = system._rate - service, max(hazard, float(system._hazard[low]))
        speed = max(drift, 0) + (variance / depth if depth else math.inf)
        memory = min(_relaxation(drift, variance), depth / speed if speed else 0.0, 1e30)
        longest = max(longest, _with_failures(memory, hazard))
    return longest


def diffusion(system: System, kind: type[Split], weights: Floats) -> tuple[Floats, Floats, Floats]:
    """For a (server, lane) array of weights: the memory, the mean backlog, and backlog over age."""
    spread = _finite(system._variance, system._rate)
    variance = kind._spread(weights, system._rate, spread)
    variance += np.array([[_finite(law._variance, law.mean)] for law in system.service])
    drift = weights * system._rate - system._service_rate[:, None]
    hazard = np.clip(system._hazard, 1e-30, 40)[:, None]
    root = np.sqrt(drift * drift + 2 * variance * hazard)
    with np.errstate(all="ignore"):
        memory = 1 / (hazard + np.where(drift < 0, drift * drift / (2 * variance), 0))
        mean = np.where(drift < 0, variance / (root - drift), (root + drift) / (2 * hazard))
    return memory, mean, root


def warn_of_unstable(unstable: Bools) -> None:
    warn(
        f"servers {check.show(np.flatnonzero(unstable).tolist())} never fail and are overloaded: "
        "they drop nothing, and their mean backlog is infinite"
    )
