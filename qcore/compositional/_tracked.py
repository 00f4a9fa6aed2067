"""A search by one of the tracking methods, on drawn rows."""

import numpy as np

from qcore._run.recorder import notify
from qcore._run.result import Result
from qcore._run.session import Session
from qcore._types import Floats, State
from qcore.compositional._search import (
    STOPPED,
    Callback,
    check_at,
    conclude,
    evidence_of,
    interim,
)
from qcore.compositional._stream import Stream

_FIRST_CHUNK = 16  # steps; later chunks add half of what has been done, up to the stream's limit
_HISTORY_GROWTH = 1.1


def search(session: Session, stream: Stream, samples: int, callback: Callback) -> Result:
    problem, method, seed = stream.problem, stream.method, session.seed
    xis = evidence_of(problem._noise, samples, seed, 1)
    zetas = evidence_of(problem._outer_noise, samples, seed, 3) if problem._outer_noise else None
    supplies = [evidence.search for evidence in (xis, zetas) if evidence]

    def start() -> State:
        return {**stream.start(seed), "history": np.zeros((0, 2 + len(problem.x0))), "good": True}

    def spent(state: State) -> int:
        return int(state["warmed"] * stream.warm_rows + state["step"] * stream.step_rows)

    def advance(state: State) -> float:
        before, step = spent(state), state["step"]
        steps = min(max(_FIRST_CHUNK, step // 2), stream.chunk, method.horizon - step)
        count = stream.warm_rows + (step + steps) * stream.step_rows - before
        parts = [supply.noise.draw(count, seed, supply.stream, before) for supply in supplies]
        rows = np.hstack(parts) if zetas else parts[0]
        history = state.pop("history")  # which need not be copied with the rest
        good = stream.feed(state, rows)
        done = not good or state["step"] == method.horizon
        if good and (done or not len(history) or spent(state) > _HISTORY_GROWTH * history[-1, 0]):
            entry = np.r_[spent(state), stream.objective(state, rows[-256:]), stream.answer(state)]
            history = np.vstack([history, entry])
        state.update(history=history, good=good, done=done)
        return float(count)

    def so_far() -> Result:
        x: Floats = stream.answer(state) if state["good"] else state["last"]
        fields = {"method": method.name, "x_stderr": None, **method.outputs(state)}
        return interim(x, state["step"], state["history"].copy(), **fields)

    ending = f"took all {method.horizon:,} steps"
    for state in session.iterate(start, advance):
        if state["good"] and notify(callback, so_far):
            ending = STOPPED
            break
    result, fault = so_far(), ""
    if not state["good"]:
        fault = (
            f"the objective, a constraint or a gradient is not finite at step {state['step'] + 1:,}"
            "; x is the last point where all were"
        )
    used = max(min(spent(state), xis.search.size), 1)
    if not fault and ending == STOPPED and xis.check.noise.rows is None:
        xis = xis._replace(check=evidence_of(problem._noise, used, seed, 1).check)
    return conclude(
        problem, result, check_at(session, problem, result.x, xis, zetas, used), fault, ending
    )
