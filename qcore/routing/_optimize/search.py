"""What the stages of one `optimize` share: the session, the budget and the history."""

import abc
from typing import Any, NamedTuple

import numpy as np

from qcore._run.recorder import Callback, Recorder
from qcore._run.result import Result
from qcore._run.session import Session
from qcore._stats.seeds import numpy_generator
from qcore._types import Floats
from qcore.routing._optimize.price import Price
from qcore.routing._optimize.probe import Probe, Probed, Queues, Stage
from qcore.routing._policy import Policy
from qcore.routing._report import Averages
from qcore.routing._simulation.error_bars import ErrorBars
from qcore.routing._simulation.lanes import LANES
from qcore.routing._simulation.measure import Measure, Totals
from qcore.routing._simulation.warm_up import warm_up_slots
from qcore.routing._system import System

TINY = 1e-300  # stands for a divisor of 0
# A Fibonacci lattice, which puts neighbouring lanes far apart: 39 is the number nearest to LANES
# over the golden ratio that shares no factor with LANES.
SHUFFLED_LANES = np.arange(LANES) * 39 % LANES
# Chosen: a measurement takes at least half of its slots, and leaves one part in so many to warm up.
_WARM_UP_PARTS = 16


class Ending(NamedTuple):
    policy: Policy
    success: bool
    message: str


class Search:
    """`cap` bounds the utilisation of servers that never fail, and `budget` the slots."""

    def __init__(
        self, system: System, cap: float, session: Session, budget: int, recorder: Recorder
    ) -> None:
        self.system, self.cap, self.session = system, cap, session
        self.budget, self.spent, self.steps = budget, 0, 0
        self._recorder, self._streams = recorder, 0
        self.price = Price()

    @property
    def left(self) -> int:
        return self.budget - self.spent

    @property
    def stopped(self) -> bool:
        """Whether the callback has asked to stop."""
        return self._recorder.stopped

    def address(self) -> tuple[int, int]:
        """A stream that nothing has used."""
        self._streams += 1
        return self.session.seed, self._streams

    def empty_queues(self, variants: int) -> Queues:
        """The start of a first probe. The lanes are spread evenly over the trace or the states."""
        shift = numpy_generator(*self.address()).random()
        # Neighbouring lanes have neighbouring settings, so keep their places far apart.
        places = (SHUFFLED_LANES + shift) / LANES
        return {
            "queue": np.zeros((variants, 2, len(self.system.service), LANES)),
            "position": self.system._positions(places),
        }

    def probe(self, stage: Stage, before: Queues) -> Probed:
        job = Probe(self.system, stage, before, self.address())
        self.spent += job.slots
        return self.session.run(job)

    def measure(self, policy: Policy, allowed: int, address: tuple[int, int]) -> Averages:
        self.spent += allowed
        return ErrorBars(self.system, policy, policy._relaxation(self.system)).estimates(
            self.totals(policy, allowed, address)
        )

    def totals(self, policy: Policy, allowed: int, address: tuple[int, int]) -> Totals:
        """Of a run with error bars, whose warm-up is among the `allowed` slots."""
        system = self.system
        relaxation, slots = policy._relaxation(system), max(allowed // 2, 1)
        if not relaxation.rough:  # the warm-up is known beforehand
            warm_up = max(LANES * warm_up_slots(relaxation, allowed), allowed / _WARM_UP_PARTS)
            slots = int(allowed - min(warm_up, slots))
        job = Measure(system, policy, relaxation, address, slots=slots, horizon=slots, within=True)
        return job.merge(None, self.session.run(job))

    def record(self, policy: Policy, drop_rate: float) -> None:
        """Add a step to the history, and let the callback stop the search."""
        self.steps += 1
        self._recorder.add(self.spent, drop_rate, x=_parameters(policy))
        self._recorder.notify(lambda: self.result(policy, drop_rate))

    def result(self, policy: Policy, drop_rate: float) -> Result:
        x = _parameters(policy)
        return self._recorder.result(x=x, fun=drop_rate, policy=policy, slots=self.spent)


class Tunable(Policy):
    """A policy that `optimize` takes. Each of its `_fields` has an entry for each server."""

    @classmethod
    @abc.abstractmethod
    def _tune(cls, search: Search) -> Policy:
        """The one of this class that drops least, as far as the search's budget can tell."""

    @classmethod
    @abc.abstractmethod
    def _quickest(cls, search: Search, slots: int) -> Policy:
        """The one that waits least, as far as so many `slots` can tell."""

    def _coordinates(self) -> Floats:
        """A row for each field, scaled so that the points between two policies are of use."""
        return np.array([getattr(self, name) for name in self._fields])

    @classmethod
    def _between(cls, first: Any, second: Any, share: float) -> Policy:
        return cls(*(1 - share) * first._coordinates() + share * second._coordinates())


def new_recorder(callback: Callback, kind: type[Tunable], servers: int) -> Recorder:
    return Recorder(callback, len(kind._fields) * servers, counts=["spent"])


def _parameters(policy: Policy) -> Floats:
    return np.concatenate([getattr(policy, name) for name in policy._fields])
