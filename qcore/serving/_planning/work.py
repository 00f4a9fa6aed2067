"""What the work alone takes, with no wait."""

import math

import numpy as np

from qcore._durations import spell
from qcore._stats.estimate import Estimate
from qcore._stats.samplers import Samplers
from qcore._stats.seeds import generator_state
from qcore._types import Floats
from qcore.serving._report import SLO
from qcore.serving._system import System

# Chosen: the draws and the standard errors that show whether a law of work misses the objective.
_WORK_DRAWS, _WORK_ERRORS = 2**17, 4


def service_times(system: System, speed: float) -> tuple[Floats, Floats]:
    """At that speed, in rising order, and the share of the requests that takes each."""
    values, mass = system._work._atoms or (np.empty(0), np.empty(0))
    if not len(values):
        values = np.sort(Samplers([system._work]).draw(generator_state(0), 0, _WORK_DRAWS))
        mass = np.full(_WORK_DRAWS, 1 / _WORK_DRAWS)
    return values / speed, mass


def too_long(system: System, slo: SLO) -> tuple[Estimate, float]:
    """The share of work that misses on the fastest server with no wait, and its quantile there."""
    times, mass = service_times(system, float(system._speed.max()))
    longest = min(system.timeout, math.inf if slo.latency is None else slo.latency)
    share = math.fsum(mass[times > longest])
    rank = min(int(np.searchsorted(np.cumsum(mass), slo.quantile)), len(times) - 1)
    stderr = 0.0 if system._work._atoms else math.sqrt(share / _WORK_DRAWS)
    return Estimate(share, stderr), float(times[rank])


def too_much_work(system: System, slo: SLO) -> str:
    """Why the work alone rules the objective out, if it clearly does."""
    share, quantile = too_long(system, slo)
    allowed = 1 - slo.quantile
    if share.mean - _WORK_ERRORS * share.stderr <= allowed * (1 + 1e-9):
        return ""
    limit = "the timeout" if system.timeout < (slo.latency or math.inf) else "that"
    return (
        f"the work alone takes too long: even with no wait, {share.mean:.2%} of requests need more "
        f"than {limit}, and only {100 * allowed:.3g}% may. At this speed, "
        f"{100 * slo.quantile:.10g}% need up to {spell(quantile)}"
    )
