"""From a run's totals to a report, with error bars that can be trusted or a warning."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qcore._errors import warn
from qcore._stats import moments
from qcore._stats.estimate import Estimate
from qcore._types import Bools, Floats
from qcore.routing._policy import Policy
from qcore.routing._relaxation_time import WARM_UP_TIMES, Relaxation, batch_size, warn_of_unstable
from qcore.routing._report import Averages, Report, make_report, mean_wait
from qcore.routing._simulation.lanes import LANES
from qcore.routing._simulation.measure import COLD_TIMES, Columns, Totals
from qcore.routing._system import ROUNDING, System

# All chosen. Each trades intervals that cover too seldom against needless warnings or width, and
# bench/routing/test_accuracy.py measures the coverage that results.
_FEWEST_EVENTS = 48  # of a rare kind, for their scatter to give a standard error
_STATIONARY_TIMES = 16  # relaxation times that a run needs in all, from a stationary start
_LEAPS_A_LANE = 3  # rare large draws that a lane must see, to forget that start
_ERROR_OVER_BIAS = 2  # the least ratio of a run's standard error to the bias of its cold slots
_CLEAR_GROWTH = 6  # standard errors
_LARGE_GROWTH = 0.05  # of the mean backlog

# The rule of three: a 95% interval allows for 3 events where none was seen, and is 2 errors wide.
_MISSED_BATCHES = 1.5
_FINITE_PEAK = 1e300  # stands for an unbounded one, so that a share of 0 gets none of it


class Shortage(NamedTuple):
    """Why a run is too short for its error bars."""

    reason: str
    enough: float  # the slots that would do, or 0 if that is unknown


@dataclass
class ErrorBars:
    """Reads the totals of `Measure`."""

    system: System
    policy: Policy
    relaxation: Relaxation

    def report(self, total: Totals, share: float = 1) -> Report:
        """`share` is the least part of the caller's `slots` that goes to this run."""
        system, unstable = self.system, self.relaxation.unstable
        if unstable.any():
            warn_of_unstable(unstable)
        if short := self.shortage(total):
            whose = "" if share == 1 else "the final check's "
            enough = _rounded_up((short.enough + LANES) / share)
            warn(
                f"{whose}{total['slots']:,} slots are too few for honest error bars: "
                f"{short.reason}; use {f'at least {enough}' if short.enough else 'more'} slots"
            )
        if system._variance == math.inf:
            warn("arrivals have infinite variance, so the error bars may be too narrow")
        return make_report(system, self.estimates(total), total["slots"])

    def estimates(self, total: Totals) -> Averages:
        system, columns = self.system, Columns.of(self.system)
        found, unstable = moments.estimate(total["moments"]), self.relaxation.unstable
        drop, backlog, throughput = found[0], found[columns.backlog], found[columns.throughput]
        floor = self._backlog_floor(total, backlog.mean)
        wait = _wait(found[columns.pooled], 0.0 if floor is None else float(floor.sum()))
        if floor is not None:
            throughput = _floored(throughput, system.failure * (backlog.mean * (floor > 0) + floor))
            drop, backlog = _floored(drop, np.sum(system.failure * floor)), _floored(backlog, floor)
        if unstable.any():
            backlog, wait = _except(backlog, unstable, math.inf), Estimate(math.inf, dof=wait.dof)
            if system._variance < math.inf:
                throughput = _except(throughput, unstable, system._service_rate)
        return Averages(drop, backlog, throughput, found[columns.routed], wait)

    def shortage(self, total: Totals) -> Shortage | None:
        queues = self._can_queue()
        rarity = _arrivals_rarity(self.system) if queues.any() else 0.0
        for_rare = _FEWEST_EVENTS * rarity
        if total["cold"] and (enough := self._to_forget_the_start(total, queues, rarity)):
            time = self.relaxation.time
            reason = f"the queues remember about {time:.3g} slots, so the warm-up is too short"
            return Shortage(reason, max(enough, for_rare))
        if self._still_growing(total):
            return Shortage("the backlogs were still growing after the warm-up", 0)
        if total["slots"] < for_rare:
            return Shortage("the arrivals that matter most are rare", for_rare)
        return None

    def _to_forget_the_start(self, total: Totals, queues: Bools, rarity: float) -> float:
        """The slots that a run with too short a warm-up needs, or 0 if it has them."""
        time, slots, cold = self.relaxation.time, total["slots"], total["cold"]
        whole = COLD_TIMES * LANES * time  # which pays for a whole warm-up
        if not self.relaxation.rough and self.system._independent:
            # It starts close to its stationary law, and so needs little warm-up, unless it moves
            # by rare leaps, which no diffusion mimics.
            leaps = [law._rarity() for law in itertools.compress(self.system.service, queues)]
            for_leaps = _LEAPS_A_LANE * LANES * max([rarity, *leaps])
            enough = min(whole, _STATIONARY_TIMES * time + for_leaps)
            return enough if slots < enough else 0
        # The bias is up to cold / slots of the mean, and the error about sqrt(time / slots) of it.
        diluted = max(whole, _ERROR_OVER_BIAS**2 * cold**2 / time)
        if slots < diluted:
            return whole if cold == slots else diluted
        return 0

    def _still_growing(self, total: Totals) -> bool:
        if not self.relaxation.rough or self.relaxation.unstable.any():
            return False
        found = moments.estimate(total["moments"])
        columns = Columns.of(self.system)
        backlog, growth = found[columns.backlog], found[columns.growth]
        allowed = np.maximum(_CLEAR_GROWTH * growth.stderr, _LARGE_GROWTH * backlog.mean)
        return bool((growth.mean > allowed).any())

    def _can_queue(self) -> Bools:
        system, shares = self.system, self.policy._largest_shares(len(self.system.service))
        least = np.array([law._bounds[0] * (1 + ROUNDING) for law in system.service])
        return (shares * min(system._peak, _FINITE_PEAK) > least) & (system.failure < 1)

    def _backlog_floor(self, total: Totals, backlog: Floats) -> Floats | None:
        """A floor under the backlogs' errors, where too few events were seen to show a scatter."""
        system, time, floor = self.system, self.relaxation.time, None
        rare = total["busy"] < min(total["rows"], _FEWEST_EVENTS)
        if np.any(rare) and system._rate:
            # Backlogs are rare. A batch that the run missed would have stayed for about `time`.
            batch = self.policy._largest_shares(len(backlog)) * batch_size(system)
            area = batch * (1 + min(time, total["slots"]))
            floor = _MISSED_BATCHES * area / total["slots"] * (rare & self._can_queue())
        if system._period:
            # Most passes were alike, since no failure hit a backlog. A failure takes away at most
            # the backlog of one busy period, which lasts WARM_UP_TIMES relaxation times.
            p = self.policy._failure_felt(system)
            missed = backlog * np.minimum(p * WARM_UP_TIMES * (1 + time), 1)
            floor = (2 * total["alike"] > total["rows"]) * missed + (0 if floor is None else floor)
        return floor


def _arrivals_rarity(system: System) -> float:
    """One slot in about so many brings the batches that make most of the backlog.

    A batch adds its square to the backlog's area, until it outlasts the time to a failure.
    """
    if system._law is None:
        return 0.0
    hazards = system._hazard[system._hazard > 0]
    reach = system._service_rate.sum() / hazards.min() if len(hazards) else math.inf
    return system._law._rarity(max(reach, system._rate))


def _wait(pooled: Estimate, floor: float) -> Estimate:
    """By the delta method. `floor` is the least error of all the backlog."""
    (held, done, _), (of_held, of_done, of_sum) = pooled.mean.tolist(), (pooled.stderr**2).tolist()
    wait = mean_wait(held, done)
    if not done:
        return Estimate._of(wait, 0.0, pooled.dof)
    variance = of_held - wait * (of_sum - of_held - of_done) + wait * wait * of_done
    return Estimate._of(wait, math.sqrt(max(variance, floor * floor)) / done, pooled.dof)


def _rounded_up(slots: float) -> str:
    """To two digits."""
    unit = 10.0 ** (len(f"{slots:.0f}") - 2)
    return f"{np.ceil(slots / unit) * unit:.2g}"


def _floored(found: Estimate, floor: Floats | float) -> Estimate:
    return Estimate(found.mean, np.maximum(found.stderr, floor), dof=found.dof)


def _except(found: Estimate, known: Bools, value: Floats | float) -> Estimate:
    mean, stderr = np.where(known, value, found.mean), np.where(known, 0, found.stderr)
    return Estimate(mean, stderr, dof=found.dof)
