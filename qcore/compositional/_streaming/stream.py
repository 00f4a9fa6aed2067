"""A streaming method at work on rows, with the tail average that is its answer."""

from typing import Any, cast

import numpy as np

from qcore import _checks as check
from qcore._kernels.compositional.streaming import Stepper
from qcore._tape import NO_ROWS, MachineCode
from qcore._tape.backends import machine_code
from qcore._types import Floats
from qcore.compositional._problem import Problem
from qcore.compositional._streaming.methods import METHODS
from qcore.compositional._streaming.oracle import oracle_of
from qcore.compositional._streaming.state import StreamState
from qcore.compositional._streaming.turn import Turn

# All chosen. Those of chunks decide which draws a seed gives.
_MAX_BATCH = 2**24  # numbers in one batch of rows: 128 MB
_CHECK_EVERY = 256  # steps between looks at the objective's value, which no step needs
_CHUNK_TIME = 3e7  # nanoseconds, between two chances for Ctrl-C
_CHUNK_NUMBERS = 2**16  # what the second-level cache holds with ease
_CHUNK_NUMBERS_SINGLY = 2**18  # single rows are read slowly, so a farther cache will do
_WIDE_CHUNK = 2048  # rows, however wide: fewer would not repay the calls around them
_VARIABLE_COST = 20.0  # nanoseconds a step, a guess at moving and projecting one variable

# Fitted on the examples. Compiling takes as long as it saves in about this many steps, since both
# grow with the tape. Above this cost of a step, it would keep Ctrl-C waiting for seconds.
_COMPILED_STEPS = 500_000
_COMPILED_COST = 8000


class Stream:
    """The steps of one method. The state is apart, so that it can be stored.

    The answer is the mean of x over a late window. Windows double in length. With a known horizon
    the last one is the last half; until then the answer covers the two newest.
    """

    def __init__(
        self, problem: Problem, method: str, batch: object, samples: int, options: dict[str, Any]
    ) -> None:
        width = problem._inner.columns + problem._outer.columns
        batch = check.count(batch, "batch", high=max(_MAX_BATCH // width, 1))
        if 0 < samples < batch:
            raise ValueError(f"batch must be at most samples, {samples:,}, not {batch:,}")
        self.problem = problem = problem._as_inequalities
        self.method = METHODS[method](problem, batch, samples // batch, options)
        self.warm_rows, self.step_rows = self.method.warm * batch, self.method.stride * batch
        oracle = oracle_of(problem, batch, self.method.shares_values)
        self._stepper = Stepper(oracle, problem.domain, batch, self.method.stride)
        cost = _VARIABLE_COST * len(problem.x0)
        cost += self.step_rows * (oracle.slopes.cost + oracle.values.cost)
        cost += oracle.slopes.overhead
        numbers = _CHUNK_NUMBERS_SINGLY if batch == 1 else _CHUNK_NUMBERS
        cached = max(numbers // width, _WIDE_CHUNK) // self.step_rows
        #: The most steps in one call of the kernel.
        self.chunk = max(min(int(_CHUNK_TIME / cost), cached), 1)
        self._changed = ("point", "last", "totals", *self.method.changes)
        self._last_window = max(self.method.horizon // 2, 1) - 1
        taped = problem._inner.has_tape and problem._outer.has_tape
        self._may_compile = taped and batch == 1 and cost <= _COMPILED_COST
        self._oracle, self._taken = oracle, 0
        self._code: MachineCode | None = None

    def start(self, seed: int) -> StreamState:
        x0 = self.problem.x0
        common: StreamState = {
            "step": 0,
            "warmed": not self.warm_rows,
            "point": np.concatenate([x0, np.zeros(self.problem._inner.size)]),
            "last": x0.copy(),
            "totals": np.zeros((2, len(x0))),
            "opened": np.zeros(2, np.int64),
        }
        state: StreamState = self.method.start(common, seed)
        return state

    def feed(self, state: StreamState, rows: Floats) -> bool:
        """Take in whole steps, after the `warm_rows` that come first. False if one was not finite.

        In that case "step" is the one that failed, and "last" the x before it. Arrays are replaced,
        never changed, so a shallow copy of the state is safe from this call.
        """
        if not state["warmed"]:
            self._warm(state, rows[: self.warm_rows])
            rows = rows[self.warm_rows :]
        self._taken += len(rows) // self.step_rows
        steps = max(self._taken, self.method.horizon - state["step"])
        if self._may_compile and steps >= _COMPILED_STEPS:
            self._compile()
        while len(rows):
            if self._next_window(state["step"] - 1) == state["step"]:
                state["totals"] = np.stack([state["totals"][1], np.zeros(len(self.problem.x0))])
                state["opened"] = np.array([state["opened"][1], state["step"]])
            steps = min(self.chunk, self._next_window(state["step"]) - state["step"])
            part, rows = rows[: steps * self.step_rows], rows[steps * self.step_rows :]
            after = self._run(state, part, _CHECK_EVERY)
            if after["step"] < state["step"] + len(part) // self.step_rows:
                again = self._run(state, part, 1)  # to find the very step
                state.update(again if again["step"] <= after["step"] else after)
                return False
            state.update(after)
        return True

    def _compile(self) -> None:
        """Hand the stepper the method's loop in machine code, if that can be had."""
        self._may_compile = False
        if machine_code.available():
            turn = Turn(self.problem, self._oracle)
            self.method.record(turn)
            self._code = MachineCode(turn.loop())
            self._stepper.use(self._code.address, turn.arrays)

    def _warm(self, state: StreamState, rows: Floats) -> None:
        """Start the running means at those of the first rows."""
        point, batches = state["point"].copy(), np.split(rows, self.method.warm)
        x = point[: len(self.problem.x0)]
        with np.errstate(all="ignore"):
            means = np.mean([self._stepper.values.run(x, batch) for batch in batches], axis=0)
        point[len(x) :] = means
        state["point"], state["warmed"] = point, True

    def _run(self, state: StreamState, rows: Floats, check_every: int) -> StreamState:
        """Return the state after these rows, and leave the one given alone."""
        arrays = cast(dict[str, Floats], state)
        new = cast(StreamState, {**state, **{key: arrays[key].copy() for key in self._changed}})
        sizes = self.method.sizes(state["step"], len(rows) // self.step_rows)
        self._stepper.enter(new, rows, sizes, check_every)
        self.method.run(self._stepper, new)
        self._stepper.leave(new)
        return new

    def spent(self, state: StreamState) -> int:
        """Return the number of rows taken in."""
        return int(state["warmed"] * self.warm_rows + state["step"] * self.step_rows)

    def _next_window(self, step: int) -> int:
        """Return the first step after `step` at which a window opens."""
        if not self.method.horizon:
            return 1 << max(step, 0).bit_length()
        if step >= self._last_window:
            return 2**63  # never
        return self._last_window >> (self._last_window // max(step + 1, 1)).bit_length() - 1

    def answer(self, state: StreamState) -> Floats:
        first = int(bool(self.method.horizon) and state["step"] > self._last_window)
        count = state["step"] - state["opened"][first]
        if not count:
            return self.problem.x0.copy()
        return self.problem.domain._project(state["totals"][first:].sum(axis=0) / count)

    def objective(self, state: StreamState, rows: Floats = NO_ROWS) -> float:
        """Return the objective at the newest x and the tracked means."""
        return float(self._stepper.objective.run(state["point"], rows)[0])
