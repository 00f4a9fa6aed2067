"""Runs each algorithm on a loss's samples, through the shared runner."""

import abc
import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NotRequired, TypedDict

import numpy as np

from qcore._errors import warn
from qcore._kernels.descent import block_descent as kernel
from qcore._run.recorder import Callback
from qcore._run.result import Result
from qcore._run.session import Session
from qcore._stats.seeds import generator_state
from qcore._types import Floats, Ints, Words
from qcore.descent._loss.average import Average, Blockwise, Loss, NotFiniteError, Samples
from qcore.descent._loss.error_bars import standard_errors
from qcore.descent._loss.newton import Newton
from qcore.descent._loss.validation import mean_of, validate
from qcore.descent._method.blocks import Iterate, rule_of
from qcore.descent._method.error_bars import ASTRAY, ASTRAY_ERRORS, Errors
from qcore.descent._method.history import History, landmarks, table
from qcore.descent._method.schedule import Schedule
from qcore.descent._method.search import SEARCH, Request, Search
from qcore.descent._method.settings import ROUNDING, Algorithm

# All are chosen values.
MAX_STORED = 5 * 10**8  # numbers: 4 GB
_INSET = 1e-3  # of the box or of x, for a start at whose bound the slope is not finite
_STEPS_PER_MODEL = 8  # of Newton's method; few, since an early model may have no minimum
_FINAL_STEPS = 300
_ASTRAY_SHARE = 0.01  # of the loss that was to be gained: the most that the baseline may leave
_BLOCK_GROWTH = 1.1  # a step passes over all samples, so one more a step would take quadratic time
_BASELINE_GROWTH = 4  # a chunk adds at most one in so many steps, so that the history has rows
_CHUNK_OPERATIONS = 3e7  # of the tape, some tens of milliseconds
_STEP_OPERATIONS = 50  # that cost as much as a step of the baseline apart from the tape


class LossState(TypedDict):
    x: Floats
    iterate: Floats  # of the baseline, whose x is the mean of these
    updates: Ints  # of each block
    generator: Words
    steps: int
    held: int  # samples in the model
    failed: bool  # the loss or its slope was not finite
    history: list[Floats]
    done: NotRequired[bool]


class LossSearch(Search):
    """An algorithm gives its schedule and its step. Newton's method ends every search."""

    verb: ClassVar[str] = "solved on"

    def __init__(self, loss: Loss, request: Request) -> None:
        self.loss, self.settings, self.plan = loss, request.settings, self._plan(request)
        self._last: Average | None = None
        most = MAX_STORED // loss.noise.width
        if self.plan.last > most and loss.noise.rows is None:
            raise ValueError(
                f"samples must be at most {most:,}, since they are kept in memory; "
                "compositional.minimize takes any number"
            )

    @abc.abstractmethod
    def _plan(self, request: Request) -> Schedule: ...

    @abc.abstractmethod
    def _step(self, samples: Samples, state: LossState) -> None:
        """Take one step or more, or raise NotFiniteError."""

    def _answer(self, state: LossState, minimum: Floats) -> Floats:
        return minimum

    def _shortfall(self, minimum: Newton, x: Floats, errors: Errors) -> str:
        """Why the answer is too far from the minimum, or nothing."""
        return ""

    def run(self, session: Session, callback: Callback) -> Result:
        history = History(len(self.loss.x0), callback)
        samples = Samples(self.loss.noise, self.plan.last, session.seed, SEARCH)
        start, advance = partial(self._start, session.seed), partial(self._advance, samples)
        for state in session.iterate(start, advance):
            if not state["failed"] and history.follow(state["history"], state["updates"]):
                break
        history.tables = state["history"]
        result = self._result(self._model(samples, state["held"]), state, session.seed)
        result.update(history=history.history())
        return history.conclude(result)

    def _start(self, seed: int) -> LossState:
        first, x = Average(self.loss, self.loss.noise.example[None]), self.loss.x0
        if not np.isfinite(first.slope(x)).all():  # as for a root or a logarithm at its bound
            margin = _INSET * np.minimum(first.upper - first.lower, np.maximum(np.abs(x), 1))
            x = np.clip(x, first.lower + margin, first.upper - margin)
        return {
            "x": x.copy(),
            "iterate": x.copy(),
            "updates": np.zeros(len(self.loss.blocks), np.int64),
            "generator": generator_state(seed),
            "steps": 0,
            "held": 0,
            "failed": False,
            "history": [],
        }

    def _advance(self, samples: Samples, state: LossState) -> float:
        before, done = state["held"], state["steps"]
        try:
            self._step(samples, state)
        except NotFiniteError:
            state["failed"] = True
        steps, held, x = state["steps"], state["held"], state["x"]
        state["done"] = state["failed"] or steps == self.plan.steps
        if state["done"] or landmarks(done, steps - done).any():
            value = self.loss.sign * self._model(samples, held).value(x)
            state["history"].append(table(steps, held, value, state["updates"].sum(), x))
        return float(held - before)

    def _next_model(self, samples: Samples, state: LossState) -> Average:
        state["steps"] += 1
        state["held"] = self.plan.size(state["steps"])
        return self._model(samples, state["held"])

    def _model(self, samples: Samples, size: int) -> Average:
        """The last one is kept, since workers hold its rows."""
        if self._last is None or len(self._last.rows) != size:
            self._last = Average(self.loss, samples.first(size))
        return self._last

    def _result(self, average: Average, state: LossState, seed: int) -> Result:
        newton, errors = Newton(average, state["x"]), Errors(None)
        fault = f"the loss or its slope is not finite at step {state['steps']}"
        try:
            if not state["failed"]:
                reason = newton.run(_FINAL_STEPS)
                errors = errors if reason else standard_errors(newton)
                fault = reason
        except NotFiniteError:
            pass
        x, sign = self._answer(state, newton.x), self.loss.sign
        estimate = validate(average, x, seed, refit=not fault)
        if not fault and not math.isfinite(estimate.mean):
            fault = "the loss is not finite at x for some samples that the search never saw"
        fault = fault or self._shortfall(newton, x, errors)
        remark = errors.remark and f"; x has no error bars, because {errors.remark}"
        result = Result(
            success=not fault,
            message=fault
            or f"{self.verb} {state['held']:,} sample{'s' * (state['held'] > 1)}{remark}",
            x=x.copy(),
            # An answer's distance from the minimum is an error of its own.
            x_stderr=None if errors.stderr is None else np.hypot(errors.stderr, x - newton.x),
            fun=sign * average.value(x),
            estimate=sign * estimate,
            nit=state["steps"],
            samples=state["held"],
            updates=state["updates"].copy(),
        )
        self.loss.complete(result, newton.x, average, errors)
        for doubt in errors.doubts:
            warn(doubt)
        return result


class NewtonSearch(LossSearch):
    def _plan(self, request: Request) -> Schedule:
        return request.newton_plan()

    def _step(self, samples: Samples, state: LossState) -> None:
        average = self._next_model(samples, state)
        newton = Newton(average, state["x"])
        last, first = average.value(state["x"]), average.value(self.loss.x0)
        if math.isnan(last) or first < last:  # new samples rule out the last answer
            newton.x = self.loss.x0.copy()
        newton.run(_STEPS_PER_MODEL)
        state["x"] = newton.x
        state["updates"] += 1


class BlockSearch(LossSearch):
    def _plan(self, request: Request) -> Schedule:
        return request.plan(_BLOCK_GROWTH)

    def _step(self, samples: Samples, state: LossState) -> None:
        average = self._next_model(samples, state)
        model = Blockwise(average, state["x"])
        widths = np.array([len(block) for block in model.blocks])
        iterate = Iterate(
            model.y,
            state["updates"],
            state["generator"],
            starts=np.cumsum(widths) - widths,
            widths=widths,
            lower=average.lower[model.order],
            upper=average.upper[model.order],
        )
        kernel.PythonBlocks(rule_of(self.settings, widths), iterate, model).run(state["held"])
        state["x"] = model.x()


class BaselineSearch(LossSearch):
    """Its answer is the mean of the iterates. The minimum serves only for the error bars."""

    verb = "averaged over"

    def _plan(self, request: Request) -> Schedule:
        return request.plan()

    def _answer(self, state: LossState, minimum: Floats) -> Floats:
        return state["x"]

    def _shortfall(self, minimum: Newton, x: Floats, errors: Errors) -> str:
        """It must be far both beside the way from the start, and beside the sampling error."""
        average = minimum.average
        least, values = average.value(minimum.x), average.values(x)
        left = abs(values.mean() - least) - ROUNDING * abs(least)
        stderr = np.zeros(len(x)) if errors.stderr is None else errors.stderr
        distant = (stderr > 0) & (np.abs(x - minimum.x) > ASTRAY_ERRORS * stderr)
        visible = distant.any() or not left <= mean_of(values, dependent=False).stderr
        near = left <= _ASTRAY_SHARE * abs(average.value(self.loss.x0) - least)
        return ASTRAY if visible and not near else ""

    def _step(self, samples: Samples, state: LossState) -> None:
        done, program = state["steps"], self.loss.function.program(1, one=True)
        affordable = int(_CHUNK_OPERATIONS / (program.cost + _STEP_OPERATIONS))
        end = min(done + 1 + min(done // _BASELINE_GROWTH, affordable), self.plan.steps)
        rows = samples.first(end)[done:]
        baseline = kernel.LossBaseline(
            program.machine(), *self.loss.domain._bounds(), self.settings, self.loss.caution
        )
        taken = baseline.run(rows, state["iterate"], state["x"], done)
        state["updates"] += taken
        state["steps"] = state["held"] = min(done + taken + 1, end)
        if taken < len(rows):
            raise NotFiniteError


SEARCHES: dict[Algorithm, Callable[[Loss, Request], Search]] = {
    Algorithm.NEWTON: NewtonSearch,
    Algorithm.BLOCKS: BlockSearch,
    Algorithm.BASELINE: BaselineSearch,
}
