"""A tracking method at work on rows, with the running mean that is its answer."""

from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._kernels.compositional.tracking import Tracker
from qcore._tape import NO_ROWS, Compiled
from qcore._types import Floats, State
from qcore.compositional._methods import METHODS
from qcore.compositional._oracle import oracle_of
from qcore.compositional._problem import Problem

MAX_BATCH = 2**24  # numbers in one batch of rows

_UNCHECKED = 63  # the objective's value, which no step needs, is looked at every 64 steps
_CHUNK_TIME = 3e7  # nanoseconds
_CHUNK_NUMBERS = 2**16  # what the second-level cache holds with ease


class Stream:
    """The steps of one method. The state is apart, so that it can be stored.

    The answer is the mean of x over a late window. Windows double in length. With a known horizon
    the last one is the last half; until then the answer covers the two newest.
    """

    def __init__(
        self, problem: Problem, method: str, batch: object, samples: int, options: dict[str, Any]
    ) -> None:
        width = problem._inner.columns + problem._outer.columns
        batch = check.count(batch, "batch", high=max(MAX_BATCH // width, 1))
        if 0 < samples < batch:
            raise ValueError(f"batch must be at most samples, {samples:,}, not {batch:,}")
        self.problem, self.method = (
            problem,
            METHODS[method](problem, batch, samples // batch, options),
        )
        self.warm_rows, self.step_rows = self.method.warm * batch, self.method.stride * batch
        self._oracle = oracle = oracle_of(problem, batch, self.method.shares_values)
        machines = oracle.values.machine(), oracle.slopes.machine(), oracle.objective.machine()
        self._values, _, self._objective = machines
        self._tracker = Tracker(*machines, oracle.starts, oracle.where, problem.domain, batch)
        cost = 20.0 * len(problem.x0) + self.step_rows * (oracle.slopes.cost + oracle.values.cost)
        cost += oracle.slopes.overhead if isinstance(oracle.slopes, Compiled) else 0
        cached = max(_CHUNK_NUMBERS // width, 2048) // self.step_rows
        #: The most steps in one call of the kernel.
        self.chunk = max(min(int(_CHUNK_TIME / cost), cached), 1)
        self._last_window = max(self.method.horizon // 2, 1) - 1

    def start(self, seed: int) -> State:
        x0 = self.problem.x0
        return {
            "step": 0,
            "warmed": not self.warm_rows,
            "point": np.concatenate([x0, np.zeros(self.problem._inner.size)]),
            "last": x0.copy(),
            "totals": np.zeros((2, len(x0))),  # of the window before, and of the current one
            "opened": np.zeros(2, np.int64),  # the steps at which they began
            **self.method.start(seed),
        }

    def feed(self, state: State, rows: Floats) -> bool:
        """Take in whole steps, after the `warm_rows` that come first. False if one was not finite.

        In that case "step" is the one that failed, and "last" the x before it. Arrays are replaced,
        never changed, so a shallow copy of the state is safe from this call.
        """
        if not state["warmed"]:
            point, batches = (
                state["point"].copy(),
                np.split(rows[: self.warm_rows], self.method.warm),
            )
            with np.errstate(all="ignore"):
                means = np.mean([self._values.run(point, batch) for batch in batches], axis=0)
            point[len(self.problem.x0) :] = means
            state.update(point=point, warmed=True)
            rows = rows[self.warm_rows :]
        while len(rows):
            if self._next_window(state["step"] - 1) == state["step"]:
                totals = np.stack([state["totals"][1], np.zeros(len(self.problem.x0))])
                state.update(totals=totals, opened=np.array([state["opened"][1], state["step"]]))
            steps = min(self.chunk, self._next_window(state["step"]) - state["step"])
            part, rows = rows[: steps * self.step_rows], rows[steps * self.step_rows :]
            after = self._run(state, part, _UNCHECKED)
            if after["step"] < state["step"] + len(part) // self.step_rows:
                again = self._run(state, part, 0)  # to find the very step
                state.update(again if again["step"] <= after["step"] else after)
                return False
            state.update(after)
        return True

    def _run(self, state: State, rows: Floats, unchecked: int) -> State:
        new: State = {key: v.copy() if isinstance(v, np.ndarray) else v for key, v in state.items()}
        self._tracker.unchecked = unchecked
        common = new["step"], new["point"], new["totals"][1], new["last"]
        new["step"] += self.method.run(self._tracker, new, rows, common)
        return new

    def _next_window(self, step: int) -> int:
        """Return the first step after `step` at which a window opens."""
        if not self.method.horizon:
            return 1 << max(step, 0).bit_length()
        if step >= self._last_window:
            return 2**63
        return self._last_window >> (self._last_window // max(step + 1, 1)).bit_length() - 1

    def answer(self, state: State) -> Floats:
        first = int(bool(self.method.horizon) and state["step"] > self._last_window)
        count = state["step"] - state["opened"][first]
        if not count:
            return self.problem.x0.copy()
        return self.problem.domain._project(state["totals"][first:].sum(axis=0) / count)

    def objective(self, state: State, rows: Floats = NO_ROWS) -> float:
        """Return the objective at the newest x and the tracked means."""
        return float(self._objective.run(state["point"], rows)[0])
