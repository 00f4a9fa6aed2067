"""From servers that are described in seconds to a system in slots, and how long a slot may be.

A failure drops its whole slot's new work, and work that is served within its slot never waits. So
long slots overstate drops, understate waits and move the optimum. Both errors are about in
proportion to the slot, so halving it shows half of what is left.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._durations import SECOND, Duration, nanoseconds, seconds, spell
from qcore._errors import collected, warn
from qcore._stats.estimate import Estimate
from qcore._stats.laws import Exponential, LawLike, Poisson
from qcore._types import Floats, Workers
from qcore.routing._policies import ConstantSplit, LeastBacklog, ShortestQueue
from qcore.routing._policy import Policy
from qcore.routing._simulation.simulate import simulate
from qcore.routing._system import System, by_name
from qcore.traces import Requests, Trace
from qcore.traces._reading import MAX_SLOTS

LAWS: dict[str, Callable[[float], LawLike]] = {
    "constant": float,
    "poisson": Poisson,
    "exponential": Exponential,
}
TOLERANCE = 0.1  # by which halving the slot may move a figure
# Chosen: a slot is picked to this, which leaves room for noise and for policies yet to be tuned.
_PICKED_TO = 0.07
# Slots times servers, in the longest trace that is picked. Chosen: a search then takes seconds.
MOST_PICKED = 2_000_000
# Chosen: the longest slot that is tried goes so many times into the log and into the shortest time
# between failures. Far longer ones would drop all work at any length, and so seem settled.
_SLOTS_A_LOG, _SLOTS_A_FAILURE = 100, 20
_ROUND_SLOTS = [
    *(3600, 1800, 600, 300, 120, 60, 30, 10),
    *(digit / 10**power for power in range(8) for digit in (5, 2, 1)),
]
# Chosen: a trial runs so many passes, within these bounds on its slots times servers.
_TRIAL_PASSES, _TRIAL_WORK = 64, (3e6, 5e7)
_NOISE = 2  # standard errors of a move that don't count
_SEED = 0  # the slot is part of the model, so it must not depend on a run's seed


def from_rates(
    traffic: Requests | Trace,
    service: ArrayLike | Mapping[Any, float],
    mtbf: Duration | Sequence[Duration] | Mapping[Any, Duration],
    *,
    slot: Duration | None = None,
    law: str = "constant",
) -> System:
    """The system of servers that do `service` work per second, and fail once in `mtbf` on average.

    `Requests` are cut into the longest round slot whose halving moves the drops and waits of the
    usual policies by under a tenth. It is then `system.arrivals.slot`. A given `slot`, or that of
    a `Trace`, is kept, with a warning if it fails that test. `mtbf` is in seconds or text such as
    "8min", and infinite for a server that never fails. `law` is that of the service in a slot:
    "constant", "poisson" or "exponential".
    """
    if not isinstance(traffic, Requests | Trace):
        raise TypeError(f"traffic must be Requests or a Trace, not {check.show(traffic)}")
    service, mtbf, names = by_name(service, mtbf, None, "mtbf")
    rates = check.array(service, "service", low=0)
    if not 0 < math.fsum(rates) < math.inf:
        raise ValueError("service must have a positive, finite sum")
    given: Any = [mtbf] * len(rates) if np.ndim(mtbf) == 0 else mtbf
    times = [math.inf if time == math.inf else seconds(time, "mtbf") for time in given]
    if len(times) != len(rates):
        raise ValueError(f"mtbf has {len(times)} entries, but service has {len(rates)}")
    pool = Pool(traffic, rates, 1 / np.array(times), check.choice(law, "law", LAWS), names)
    length = pool.pick_slot() if slot is None else nanoseconds(slot, "slot") / SECOND
    if isinstance(traffic, Trace) and length != traffic.slot:
        raise ValueError(f"slot must be left out for a Trace, whose own is {spell(traffic.slot)}")
    pool.check_slot(length, pool.usual_policies())
    return pool.system(length)


class Move(NamedTuple):
    """What halving the slot does to one figure."""

    share: float  # beyond the noise, and of the smaller value
    text: str


@dataclass
class Pool:
    """`rates` of service and `hazards` of failure are per second."""

    traffic: Requests | Trace
    rates: Floats
    hazards: Floats
    law: str
    names: tuple[Hashable, ...] | None = None
    workers: Workers = 1

    def system(self, slot: float) -> System:
        """A trace's `slot` is its own or half that, which spreads its work evenly."""
        if isinstance(self.traffic, Requests):
            trace = self.traffic.trace(slot)
        elif slot == self.traffic.slot:
            trace = self.traffic
        else:
            trace = Trace(np.repeat(self.traffic.values / 2, 2), slot=slot)
        service = [LAWS[self.law](mean) if mean else 0.0 for mean in (self.rates * slot).tolist()]
        failure = [-math.expm1(-hazard * slot) for hazard in self.hazards]
        return System(trace, service, failure, names=self.names)

    def usual_policies(self) -> dict[str, Policy]:
        return {
            "least backlog": LeastBacklog(),
            "equal split": ConstantSplit(np.full(len(self.rates), 1 / len(self.rates))),
            "proportional split": ConstantSplit(self.rates / self.rates.sum()),
            "shortest queue": ShortestQueue(),
        }

    def pick_slot(self) -> float:
        """The longest round slot that is short enough, or else the shortest that is affordable."""
        if isinstance(self.traffic, Trace):
            return self.traffic.slot
        span = float(self.traffic.times[-1])
        if not span:
            raise ValueError("the requests all came at one time, so they show no rate of traffic")
        longest = min(span / _SLOTS_A_LOG, 1 / (_SLOTS_A_FAILURE * self.hazards.max() or 1 / span))
        shortest = span * len(self.rates) / MOST_PICKED
        affordable = [slot for slot in _ROUND_SLOTS if slot >= shortest] or _ROUND_SLOTS[:1]
        for slot in affordable[:-1]:
            if slot <= longest and all(
                self._move(slot, name, policy).share < _PICKED_TO
                for name, policy in self.usual_policies().items()
            ):
                return slot
        return affordable[-1]

    def check_slot(self, slot: float, policies: Mapping[str, Policy]) -> None:
        """Warn if halving the slot moves the drops or the wait of any of the policies too much."""
        counts = isinstance(self.traffic, Trace)
        slots = (
            len(self.traffic) if isinstance(self.traffic, Trace) else self.traffic.times[-1] / slot
        )
        if 2 * slots > MAX_SLOTS - 1 or slot * SECOND < 2:
            warn(f"a slot of {spell(slot)} can't be halved to test whether it is short enough")
            return
        worst = max(self._move(slot, name, policy) for name, policy in policies.items())
        if worst.share >= TOLERANCE:
            half = "with each slot's work spread over two" if counts else f"at {spell(slot / 2)}"
            remedy = "finer counts or a log of single requests" if counts else "a shorter slot"
            warn(
                f"a slot of {spell(slot)} distorts the answer: {half}, {worst.text}. Long slots "
                f"overstate drops and understate waits, so use {remedy}"
            )

    def _move(self, slot: float, name: str, policy: Policy) -> Move:
        (drops, wait), (finer_drops, finer_wait) = (
            self._trial(s, policy) for s in (slot, slot / 2)
        )
        if isinstance(self.traffic, Requests) and not finer_wait.mean and self.hazards.max() == 0:
            return Move(math.inf, "as at this one, all work is served within its slot")
        return max(
            Move(
                _moved(drops, finer_drops),
                f"{name} drops {100 * finer_drops.mean:.3g}% in place of {100 * drops.mean:.3g}%",
            ),
            Move(
                _moved(wait, finer_wait),
                f"the mean wait under {name} is {finer_wait.mean:.3g} s in place of "
                f"{wait.mean:.3g} s",
            ),
        )

    def _trial(self, slot: float, policy: Policy) -> tuple[Estimate, Estimate]:
        """The share that is dropped, and the wait in seconds."""
        system, servers = self.system(slot), len(self.rates)
        slots = np.clip(_TRIAL_PASSES * system._period * servers, *_TRIAL_WORK) // servers
        with collected():  # the runs that are reported have their own warnings
            report = simulate(system, policy, slots=slots, rng=_SEED, workers=self.workers)
        return report.drop_fraction, report.wait * slot


def _moved(first: Estimate, second: Estimate) -> float:
    if math.inf in (first.mean, second.mean):  # an overload, which no slot changes
        return 0.0
    gap = abs(first.mean - second.mean) - _NOISE * math.hypot(first.stderr, second.stderr)
    smaller = min(first.mean, second.mean)
    return 0.0 if gap <= 0 else gap / smaller if smaller else math.inf
