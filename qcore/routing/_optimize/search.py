"""What the stages of one `optimize` share: the session, the budget and the history."""

import abc
from typing import NamedTuple

import numpy as np

from qcore._run.recorder import Callback, Recorder
from qcore._run.result import Result
from qcore._run.session import Session
from qcore._stats.seeds import numpy_generator
from qcore._types import Floats
from qcore.routing._optimize.probe import Probe, Probed, Queues, Stage
from qcore.routing._policy import Policy
from qcore.routing._simulation.lanes import LANES
from qcore.routing._system import System

TINY = 1e-300  # stands for a divisor of 0
# A Fibonacci lattice, which puts neighbouring lanes far apart: 39 is the number nearest to LANES
# over the golden ratio that shares no factor with LANES.
SHUFFLED_LANES = np.arange(LANES) * 39 % LANES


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
        """The start of a first probe. The lanes are spread evenly over the trace."""
        period, shift = self.system._period, numpy_generator(*self.address()).random()
        # Neighbouring lanes have neighbouring settings, so keep their places far apart.
        places = (SHUFFLED_LANES + shift) / LANES
        return {
            "queue": np.zeros((variants, 2, len(self.system.service), LANES)),
            "position": np.minimum(places * period, max(period - 1, 0)).astype(np.int64),
        }

    def probe(self, stage: Stage, before: Queues) -> Probed:
        job = Probe(self.system, stage, before, self.address())
        self.spent += job.slots
        return self.session.run(job)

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


def new_recorder(callback: Callback, kind: type[Tunable], servers: int) -> Recorder:
    return Recorder(callback, len(kind._fields) * servers, counts=["spent"])


def _parameters(policy: Policy) -> Floats:
    return np.concatenate([getattr(policy, name) for name in policy._fields])
