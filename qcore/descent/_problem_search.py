"""Runs a method on a Problem's samples, through the shared runner."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from qcore._kernels.descent import sweeps as kernel
from qcore._run.recorder import notify
from qcore._run.result import Result
from qcore._run.session import Session
from qcore._stats.estimate import Estimate
from qcore._stats.seeds import generator_state
from qcore._types import Floats, State
from qcore.descent._averages import Average, Blockwise, NotFiniteError
from qcore.descent._history import as_history, so_far, stopped
from qcore.descent._polish import Polisher
from qcore.descent._problem import Problem
from qcore.descent._schedule import Schedule, landmarks
from qcore.descent._settings import Settings
from qcore.descent._tally import CHECK, SEARCH

MAX_STORED = 5 * 10**8  # numbers
_FOLDS = 5


def require_room(problem: Problem, samples: int) -> None:
    most = MAX_STORED // problem._noise.width
    if samples > most and not problem._observed:
        raise ValueError(
            f"samples must be at most {most:,}, since a Problem keeps them in memory; "
            "compositional.minimize takes any number"
        )


class Samples:
    """Rows that are drawn as they are needed, and kept. A resumed run draws the same again."""

    def __init__(self, problem: Problem, most: int, seed: int, stream: int) -> None:
        self.noise, self.address = problem._noise, (seed, stream)
        self.chunk, self.drawn = max(2**16 // self.noise.width, 64), 0
        if self.noise.rows is None:
            self.rows = np.empty((most, self.noise.width), order="F")
        else:
            self.rows, self.drawn = self.noise.rows, most

    def first(self, count: int) -> Floats:
        while self.drawn < count:
            room = self.rows[self.drawn : self.drawn + self.chunk]
            room[:] = self.noise.draw(self.chunk, *self.address, self.drawn)[: len(room)]
            self.drawn += len(room)
        return self.rows[:count]


class Search:
    def __init__(
        self, problem: Problem, settings: Settings, plan: Schedule, session: Session
    ) -> None:
        self.problem, self.settings, self.plan, self.session = problem, settings, plan, session
        self.samples = Samples(problem, plan.last, session.seed, SEARCH)

    def run(self, callback: Callable[[Result], object] | None) -> Result:
        halted, told = False, 0
        for state in self.session.iterate(self._start, self._advance):
            if len(state["history"]) > told and not state["failed"]:
                told = len(state["history"])
                if halted := notify(callback, partial(so_far, state["history"], state["updates"])):
                    break
        result = self._result(state)
        return stopped(result) if halted else result

    def _start(self) -> State:
        first = Average(self.problem, self.problem._noise.example[None])
        x = self.problem.x0
        if not np.isfinite(first.slope(x)).all():  # as for a root or a logarithm at its bound
            margin = 1e-3 * np.minimum(first.upper - first.lower, np.maximum(np.abs(x), 1))
            x = np.clip(x, first.lower + margin, first.upper - margin)
        return {
            "x": x.copy(),
            "iterate": x.copy(),  # of the baseline, whose x is the mean of these
            "updates": np.zeros(len(self.problem.blocks), np.int64),
            "generator": generator_state(self.session.seed),
            "steps": 0,
            "held": 0,
            "failed": False,
            "history": [],
        }

    def _advance(self, state: State) -> float:
        before, done = state["held"], state["steps"]
        try:
            if self.settings.method == "sa":
                self._approximate(state)
            else:
                state.update(held=int(self.plan.sizes(done, 1)[0]), steps=done + 1)
                average = Average(self.problem, self.samples.first(state["held"]))
                (self._newton if self.settings.automatic else self._sweep)(average, state)
        except NotFiniteError:
            state["failed"] = True
        state["done"] = state["failed"] or state["steps"] == self.plan.steps
        if state["done"] or landmarks(done, state["steps"] - done, 1).any():
            value = Average(self.problem, self.samples.first(state["held"])).value(state["x"])
            counts = [state["steps"], state["held"], value, state["updates"].sum()]
            state["history"].append(np.concatenate([counts, state["x"]])[None])
        return float(state["held"] - before)

    def _newton(self, average: Average, state: State) -> None:
        """A few steps only, since an early model may have no minimum."""
        polisher = Polisher(average, state["x"])
        if not math.isfinite(average.value(state["x"])):  # new samples rule out the last answer
            polisher.x = self.problem.x0.copy()
        polisher.run(8)
        state["x"] = polisher.x
        state["updates"] += 1

    def _sweep(self, average: Average, state: State) -> None:
        model = Blockwise(average, state["x"])
        widths = np.array([len(block) for block in model.blocks])
        kernel.Callbacks(
            model,
            self.settings,
            y=model.y,
            lower=average.lower[model.order],
            upper=average.upper[model.order],
            starts=np.cumsum(widths) - widths,
            widths=widths,
            updates=state["updates"],
            generator=state["generator"],
        ).run(len(average.rows))
        state["x"] = model.x()

    def _approximate(self, state: State) -> None:
        done, program = state["steps"], self.problem._loss.program(1, one=True)
        end = min(done + 1 + min(done // 4, int(3e7 / (program.cost + 50))), self.plan.steps)
        rows, settings = self.samples.first(end)[done:], self.settings
        lower, upper = self.problem.domain._bounds()
        points = state["iterate"], state["x"], lower, upper
        taken = kernel.approximate(
            program.machine(), rows, *points, done, settings.step, settings.decay
        )
        state["updates"] += taken
        state["steps"] = state["held"] = min(done + taken + 1, end)
        if taken < len(rows):
            raise NotFiniteError

    def _result(self, state: State) -> Result:
        average = Average(self.problem, self.samples.first(state["held"]))
        polisher, errors, remark = Polisher(average, state["x"]), None, ""
        fault = f"the loss or its slope is not finite at step {state['steps']}"
        averaged = self.settings.method == "sa"
        try:
            if not state["failed"]:
                reason = polisher.run(200)
                errors, remark = (None, "") if reason else polisher.standard_errors()
                fault = reason
        except NotFiniteError:
            pass
        x = state["x"] if averaged else polisher.x
        if errors is not None:  # the baseline's distance from the minimum is an error of its own
            errors = np.hypot(errors, x - polisher.x)
        estimate = self._judge(average, x, refit=not fault)
        if not fault and not math.isfinite(estimate.mean):
            fault = "the loss is not finite at x for some samples that the search never saw"
        message = f"{'averaged over' if averaged else 'solved on'} {state['held']:,} samples"
        return Result(
            success=not fault,
            message=fault or message + (remark and f"; x has no error bars, because {remark}"),
            x=x.copy(),
            x_stderr=errors,
            fun=average.value(x),
            estimate=estimate,
            nit=state["steps"],
            samples=state["held"],
            updates=state["updates"].copy(),
            history=as_history(state["history"]),
        )

    def _judge(self, average: Average, x: Floats, *, refit: bool) -> Estimate:
        """The loss on new draws; or on each fifth of the observed rows, fitted to the others."""
        problem, count = self.problem, len(average.rows)
        if not problem._observed:
            count = max(count // 4, 1)
            parts = [(Samples(problem, count, self.session.seed, CHECK).first(count), x)]
        elif refit and count > 1:
            fitted = Polisher(average, x)
            fitted.run(50)
            folds = np.arange(count) % _FOLDS
            parts = []
            for fold in range(min(count, _FOLDS)):
                others = Polisher(
                    Average(problem, np.asfortranarray(average.rows[folds != fold])), x
                )
                others.run(50)
                shifted = problem.domain._project(x + others.x - fitted.x)
                parts.append((np.asfortranarray(average.rows[folds == fold]), shifted))
        else:
            return Estimate(average.value(x), math.inf)
        counts = np.array([len(rows) for rows, _ in parts])
        moments = [Average(problem, rows).moments(at, 0) for rows, at in parts]
        means, spreads = np.array([(mean[0], spread[0, 0]) for mean, spread in moments]).T
        with np.errstate(all="ignore"):
            mean = counts @ means / count
            squares = (counts - 1) @ spreads + counts @ (means - mean) ** 2
        if count < 2 or not math.isfinite(squares):
            return Estimate(mean, math.inf)
        return Estimate(mean, math.sqrt(max(squares, 0) / (count - 1) / count), dof=count - 1)
