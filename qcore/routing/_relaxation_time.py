"""How long queues remember their start, and where to start them.

Both come from the diffusion approximation: Brownian motion with the queue's drift μ and variance
σ², reflected at 0 and reset by failures at the rate h. With r = sqrt(μ² + 2σ²h), its stationary law
is exponential with the mean σ² / (r - μ) = (r + μ) / 2h. It forgets its start at the rate
h + μ² / 2σ² if μ < 0, and h otherwise. It is accurate just where it matters: when the relaxation
time is long, as in heavy traffic or in overload with rare failures.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from qcore import _checks as check
from qcore._errors import warn
from qcore._types import Bools, Floats
from qcore.routing._system import RAREST_FAILURE, ROUNDING, System

# From a split's weights, and the arrivals' mean and variance, to the variance at each server.
RoutedVariance: TypeAlias = Callable[[Floats, float, float], Floats]

# A warm-up lasts at least so many relaxation times. Chosen: it leaves exp(-4), 2%, of the start.
WARM_UP_TIMES = 4
# Chosen: with a relaxation time under so many slots the diffusion is a poor likeness of the queue,
# and an empty start costs little.
SHORTEST_DIFFUSION = 4
# Chosen: an infinite variance counts as so many squared means. More lengthens the warm-up.
HEAVY_TAIL_VARIANCE = 100
# Chosen: a failure empties one server, and a pool's common level settles after about so many.
_FAILURES_TO_SETTLE = 3
_CERTAIN_HAZARD = 40  # 1 - exp(-40) rounds to 1
_LONGEST_TIME = 1e30  # the wait for the rarest failure


class Relaxation(NamedTuple):
    time: float  # slots over which the start fades by a factor e
    start: Floats  # the mean of each server's exponential starting backlog
    unstable: Bools  # servers whose mean backlog is infinite
    # Whether `time` is only a guess, so that a run must watch its backlogs for growth.
    rough: bool = True
    # Whether a server that seldom fails may gain backlog for longer than any burst of a trace.
    may_creep: bool = False


class Diffusion(NamedTuple):
    """The diffusion of each of many separate queues."""

    time: Floats
    mean: Floats  # of the backlog
    speed: Floats  # r: a backlog over its expected age


def of_separate_queues(
    system: System, weights: Floats, routed_variance: RoutedVariance
) -> Relaxation:
    """Under a split: the time of the slowest queue, and each queue's stationary mean."""
    rate, whole = system._rate, _finite(system._variance, system._rate)
    variances = routed_variance(weights, rate, whole)
    shares = list(zip(weights.tolist(), system.service, system._hazard.tolist(), strict=True))
    bursts = 0.0
    if system._period:  # a trace is not random, and so counts by its bursts instead
        variances = np.maximum(variances - weights * weights * whole, 0)
        speeds = [law.mean / a for a, law, _ in shares if a and _drift(a * rate, law.mean) <= 0]
        bursts = _burst_time(system._trace, min(*speeds, system._peak)) if speeds else 0.0
    longest, start, unstable = 0.0, np.zeros(len(shares)), np.zeros(len(shares), bool)
    for server, (share, law, hazard) in enumerate(shares):
        if share * rate == 0:
            continue
        drift = _drift(share * rate, law.mean)
        variance = float(variances[server]) + _finite(law._variance, law.mean)
        if system._bursts and drift < 0:
            bursts = system._bursts.burst_time(law.mean / share)
        time = _with_failures(_without_failures(drift, variance) + bursts, hazard)
        if time == math.inf or (hazard == 0 and system._variance == math.inf):
            unstable[server] = True
            continue
        longest = max(longest, time)
        if time > SHORTEST_DIFFUSION and (system._bursts is None or drift >= 0):
            start[server] = _stationary_mean(drift, variance, hazard)
    return Relaxation(longest, start, unstable, rough=system._bursts is not None)


def of_pool(system: System, holdings: Floats, filling: float = 0.0) -> Relaxation:
    """Under feedback the servers act as one, apart from the time that a slow one needs for a batch.

    They start empty, and hold the pool's backlog in proportion to `holdings`. `filling` is the time
    before they begin to act as one.
    """
    rate, hazards = system._rate, system._hazard
    start, unstable = np.zeros(len(hazards)), np.zeros(len(hazards), bool)
    if rate == 0:
        return Relaxation(0.0, start, unstable)
    total = math.fsum(law.mean for law in system.service)
    variance = math.fsum(_finite(law._variance, law.mean) for law in system.service)
    variance += 0 if system._period else _finite(system._variance, rate)
    time = _without_failures(_drift(rate, total), variance)
    if system._period and time < math.inf:
        time += _burst_time(system._trace, total)
    elif system._bursts and time < math.inf:
        time += system._bursts.burst_time(total)
    # Failures settle the level more slowly if the servers that fail most hold little of it.
    settling = float(hazards.max()) / min(len(hazards), _FAILURES_TO_SETTLE)
    emptying = math.fsum(holdings * hazards) / math.fsum(holdings)
    time = _with_failures(time, min(settling, emptying))
    if time == math.inf or (system._variance == math.inf and not hazards.any()):
        return Relaxation(0.0, start, ~unstable)
    draining = hazards + system._service_rate / batch_size(system)
    return Relaxation(max(time, filling) + 1 / float(draining[draining > 0].min()), start, unstable)


def filling_time(system: System, offsets: Floats, widths: Floats) -> float:
    """Under water-filling, servers with low offsets take all the work until they reach the next.

    Their backlog covers that depth d at the speed max(μ, 0) + σ² / d, unless it settles first.
    """
    offset, width_of = offsets.tolist(), widths.tolist()
    variance = _finite(system._variance, system._rate)
    longest = service = width = depth = hazard = 0.0
    for low, high in itertools.pairwise(np.argsort(offsets).tolist()):
        law, width = system.service[low], width + width_of[low]
        depth += width * (offset[high] - offset[low])
        service, variance = service + law.mean, variance + _finite(law._variance, law.mean)
        drift, hazard = system._rate - service, max(hazard, float(system._hazard[low]))
        speed = max(drift, 0) + (variance / depth if depth else math.inf)
        crossing = depth / speed if speed else 0.0
        time = min(_without_failures(drift, variance), crossing, _LONGEST_TIME)
        longest = max(longest, _with_failures(time, hazard))
    return longest


def diffusion(system: System, weights: Floats, routed_variance: RoutedVariance) -> Diffusion:
    """For a (server, lane) array of weights."""
    variance = routed_variance(weights, system._rate, _finite(system._variance, system._rate))
    variance += np.array([[_finite(law._variance, law.mean)] for law in system.service])
    drift = weights * system._rate - system._service_rate[:, None]
    hazard = np.clip(system._hazard, RAREST_FAILURE, _CERTAIN_HAZARD)[:, None]
    root = np.sqrt(drift * drift + 2 * variance * hazard)
    with np.errstate(all="ignore"):
        time = 1 / (hazard + np.where(drift < 0, drift * drift / (2 * variance), 0))
        mean = np.where(drift < 0, variance / (root - drift), (root + drift) / (2 * hazard))
    return Diffusion(time, mean, root)


def batch_size(system: System) -> float:
    """E A² / E A: the mean size of the batch in which a unit of work arrives."""
    return system._rate + _finite(system._variance, system._rate) / system._rate


def warn_of_unstable(unstable: Bools) -> None:
    warn(
        f"servers {check.show(np.flatnonzero(unstable).tolist())} never fail and are overloaded: "
        "they drop nothing, and their mean backlog is infinite"
    )


def _finite(variance: float, mean: float) -> float:
    return variance if variance < math.inf else HEAVY_TAIL_VARIANCE * mean * mean


def _drift(work: float, service: float) -> float:
    return work - service if abs(work - service) > ROUNDING * service else 0.0


def _without_failures(drift: float, variance: float) -> float:
    """2σ² / μ². It is infinite just where the queue is unstable."""
    if drift < 0:
        return 2 * variance / drift / drift
    return math.inf if drift or variance else 0.0


def _with_failures(time: float, hazard: float) -> float:
    rate = hazard + 1 / time if time else math.inf
    return 1 / rate if rate else math.inf


def _stationary_mean(drift: float, variance: float, hazard: float) -> float:
    root = math.sqrt(drift * drift + 2 * variance * hazard)
    if drift < 0:
        return variance / (root - drift)
    return (root + drift) / (2 * hazard) if hazard else 0.0


def _burst_time(trace: Floats, service: float) -> float:
    """The time whose warm-up covers the longest busy period of a server that keeps up."""
    height = np.cumsum(trace - service)
    height = np.cumsum(np.roll(trace, -1 - int(height.argmin())) - service)
    idle = np.flatnonzero(height <= np.minimum.accumulate(np.minimum(height, 0)))
    return float(np.diff(idle, prepend=-1, append=len(trace)).max() - 1) / WARM_UP_TIMES
