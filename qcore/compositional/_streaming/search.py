"""A search by one of the streaming methods, on drawn rows."""

from functools import partial
from typing import Any

import numpy as np

from qcore._run.recorder import Recorder
from qcore._run.result import Result
from qcore._run.session import Session
from qcore._types import Floats
from qcore.compositional._diagnostics.final_check import FinalCheck
from qcore.compositional._evidence.supply import DEFAULT_SAMPLES, Evidence
from qcore.compositional._problem import Problem
from qcore.compositional._streaming.shortfall import shortfall
from qcore.compositional._streaming.state import StreamState
from qcore.compositional._streaming.stream import Stream

# All chosen.
_FIRST_CHUNK = 16  # steps; later chunks add half of what has been done, up to the stream's limit
_HISTORY_GROWTH = 1.1  # of the rows spent, from one entry to the next: at most 24 a decade
_HISTORY_ROWS = 256  # on which an entry averages a random outer function


class _SearchState(StreamState):
    history: Floats  # rows of the budget spent, the objective and x
    good: bool  # false after a step that was not finite
    done: bool


class StreamingSearch:
    """Feeds a stream with `total` rows, in chunks that a checkpoint keeps."""

    def __init__(
        self,
        problem: Problem,
        samples: int | None,
        method: str,
        batch: int,
        options: dict[str, Any],
    ) -> None:
        observed = problem._noise.rows
        self.total = samples or max(DEFAULT_SAMPLES, 0 if observed is None else len(observed))
        self.problem, self._stream = problem, Stream(problem, method, batch, self.total, options)
        self.options: dict[str, object] = self._stream.method.options

    def run(self, session: Session, recorder: Recorder) -> Result:
        problem, stream, seed = self.problem, self._stream, session.seed
        evidence = Evidence.of(problem, self.total, seed)
        for state in session.iterate(partial(self._start, seed), partial(self._advance, evidence)):
            if state["good"] and recorder.notify(partial(self._so_far, recorder, state)):
                break
        result, fault = self._so_far(recorder, state), ""
        if not state["good"]:
            fault = (
                "the objective, a constraint or a gradient is not finite at step "
                f"{state['step'] + 1:,}; x is the last point where all were"
            )
        used = max(min(stream.spent(state), evidence.xis.search.size), 1)
        evidence = evidence.cut_short(used) if recorder.stopped else evidence
        check = FinalCheck.held_out(session, problem, result.x, evidence, used)
        return check.conclude(problem, result, fault, f"took all {stream.method.horizon:,} steps")

    def fault(self, x: Floats, seed: int) -> str:
        evidence = Evidence.of(self.problem, self.total, seed)
        return shortfall(self.problem, x, evidence, self._stream.method.batch)

    def _start(self, seed: int) -> _SearchState:
        history = np.zeros((0, 2 + len(self.problem.x0)))
        return {**self._stream.start(seed), "history": history, "good": True, "done": False}

    def _advance(self, evidence: Evidence, state: _SearchState) -> float:
        stream, horizon = self._stream, self._stream.method.horizon
        before, step = stream.spent(state), state["step"]
        steps = min(max(_FIRST_CHUNK, step // 2), stream.chunk, horizon - step)
        count = stream.warm_rows + (step + steps) * stream.step_rows - before
        parts = [supply.draw(count, before) for supply in evidence.searched]
        rows = np.hstack(parts) if evidence.zetas else parts[0]
        state["good"] = good = stream.feed(state, rows)
        state["done"] = done = not good or state["step"] == horizon
        history, spent = state["history"], stream.spent(state)
        if good and (done or not len(history) or spent > _HISTORY_GROWTH * history[-1, 0]):
            fun = stream.objective(state, rows[-_HISTORY_ROWS:])
            state["history"] = np.vstack([history, np.r_[spent, fun, stream.answer(state)]])
        return float(count)

    def _so_far(self, recorder: Recorder, state: _SearchState) -> Result:
        method = self._stream.method
        x = self._stream.answer(state) if state["good"] else state["last"].copy()
        recorder.tables = [state["history"]]
        return recorder.result(
            x=x, nit=state["step"], method=method.name, x_stderr=None, **method.outputs(state)
        )
