"""A tuner that takes the steps of a streaming method."""

from typing import Any

from qcore._errors import warn
from qcore._types import Floats
from qcore.compositional._diagnostics.poles import ACROSS, Poles
from qcore.compositional._online.learner import Learner, TunerState, not_finite
from qcore.compositional._problem import Problem
from qcore.compositional._streaming.state import StreamState
from qcore.compositional._streaming.stream import Stream


class StepsState(TunerState, StreamState):
    pass


class Steps(Learner[StepsState]):
    """Rows that do not fill a step wait for more."""

    def __init__(
        self, problem: Problem, method: str, batch: int, samples: int, options: dict[str, Any]
    ) -> None:
        self._stream, self._poles = Stream(problem, method, batch, samples, options), Poles(problem)
        self.name, self._method = method, self._stream.method
        self.settings = {"batch": batch, "samples": self._method.horizon, **self._method.options}

    def start(self, common: TunerState) -> StepsState:
        return {**common, **self._stream.start(int(common["seed"], 16))}

    def learn(self, state: StepsState, rows: Floats, new: int) -> int:
        stream = self._stream
        warm = 0 if state["warmed"] else stream.warm_rows
        used = 0 if len(rows) < warm else len(rows) - (len(rows) - warm) % stream.step_rows
        if used and not stream.feed(state, rows[:used]):
            raise not_finite(f"step {state['step'] + 1:,}")
        if used and self._poles.crossed(state["point"]):
            warn(f"the tuner's point {ACROSS}, so x is not to be trusted")
        return used

    def answer(self, state: StepsState) -> Floats:
        return self._stream.answer(state)

    def estimates(self, state: StepsState) -> dict[str, Any]:
        return self._method.estimates(state)
