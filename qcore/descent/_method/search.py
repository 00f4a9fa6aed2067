"""What `minimize` asks of a kind of problem."""

import abc
from typing import Any, NamedTuple

from qcore._model import Model
from qcore._run.recorder import Callback
from qcore._run.result import Result
from qcore._run.session import Session
from qcore.descent._method.schedule import Schedule, geometric
from qcore.descent._method.settings import Settings
from qcore.descent._method.team import Team

SEARCH, CHECK = range(2)  # the streams of samples

# Chosen. Each model then starts close to its minimum, and all earlier ones add a third to the work.
_NEWTON_GROWTH = 4
_NEWTON_FIRST = 256  # samples; smaller models often have no minimum


class Request(NamedTuple):
    """A call of `minimize`. `schedule` is as the user gave it, and `samples` is the budget."""

    settings: Settings
    samples: int
    schedule: Any
    team: Team

    def plan(self, growth: float | None = None, first: int = 1) -> Schedule:
        """The user's schedule; else one that grows by a factor, or without it by one sample."""
        if self.schedule is None and growth is not None:
            return Schedule(geometric(self.samples, growth, first), self.samples)
        return Schedule(self.schedule, self.samples)

    def newton_plan(self) -> Schedule:
        return self.plan(_NEWTON_GROWTH, _NEWTON_FIRST)


class Search(abc.ABC):
    """One algorithm on one problem. Building it refuses bad input, and draws nothing."""

    plan: Schedule

    @property
    def draws(self) -> int:
        """The samples that the progress bar counts."""
        return self.plan.last

    @abc.abstractmethod
    def run(self, session: Session, callback: Callback) -> Result: ...


class SampledProblem(Model, abc.ABC):
    """An expected cost that is known through samples."""

    @property
    @abc.abstractmethod
    def _observed(self) -> int:
        """The number of observed rows, or 0 if samples can be drawn without end."""

    @abc.abstractmethod
    def _search(self, request: Request) -> Search: ...
