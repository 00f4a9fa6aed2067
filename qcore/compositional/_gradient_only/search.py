"""The default search for large problems: a solution on the buffer, then stages that double it.

Where few rows carry the gradient, as in the tail of a CVaR, a buffer knows too little of the
curvature to be corrected. Every step then passes over all the rows.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from qcore._run.recorder import Recorder
from qcore._run.result import Result
from qcore._run.session import Session
from qcore._stats.seeds import numpy_generator
from qcore._tape import Function, TapeTooLongError
from qcore._types import Floats
from qcore.compositional._diagnostics.final_check import FinalCheck
from qcore.compositional._evidence.supply import Evidence, Supply, row_count
from qcore.compositional._gradient_only.lagrangian import Lagrangian, Progress, start
from qcore.compositional._gradient_only.model import GradientModel
from qcore.compositional._problem import Problem
from qcore.compositional._sample_average.search import _capacity
from qcore.compositional._sample_average.solve import Trouble

# A buffer's curvature errs by up to 2 sqrt(variables / rows) where every row touches every
# variable, and the stages converge only while that is below 1. Chosen: twice the rows for that.
_ROWS_A_VARIABLE = 8
_LEAST_EFFECTIVE = 3.5  # rows a variable; fitted on CVaR and least squares in tests/compositional
_MOST_NUMBERS = 2**25  # 256 MB
_NUDGE = 1e-3  # of a variable's size, away from a saddle at x0; chosen


class GradientSearch:
    """Of observed rows it sets a fifth aside for the final check."""

    def __init__(self, problem: Problem, samples: int | None) -> None:
        self.problem, self.samples = problem, samples
        self.total = row_count(problem._noise, samples)
        self.options: dict[str, object] = {}

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Whether both functions are tapes, with room for their gradients."""
        try:
            return all(
                f.has_tape and f.weighted().program() for f in (problem._inner, problem._outer)
            )
        except TapeTooLongError:
            return False

    def run(self, session: Session, recorder: Recorder) -> Result:
        problem, evidence = self.problem, Evidence.of(self.problem, self.samples, session.seed)
        xis = self._buffer(evidence.xis.search, problem._inner)
        zetas = self._buffer(evidence.zetas.search, problem._outer) if evidence.zetas else None
        first, steps = GradientModel(problem, xis, zetas), 0

        def so_far() -> Result:
            return recorder.result(nit=steps, method="auto", x_stderr=None)

        recorder.add(0, first(problem.x0).results[0], x=problem.x0)
        for model, found in self._stages(session, first, evidence):
            steps += found["steps"]
            recorder.add(model.inner.seen, found["fun"], x=found["x"])
            if recorder.notify(so_far):
                break
        result, seen = so_far(), model.inner.seen
        evidence = evidence.cut_short(seen) if recorder.stopped else evidence
        check = FinalCheck.held_out(session, problem, result.x, evidence, seen)
        fault = Trouble(found["trouble"]).explained(steps)
        return check.conclude(problem, result, fault, "solved the sample-average problem")

    def fault(self, x: Floats, seed: int) -> str:
        return ""  # the solver has already said whether it converged

    def _buffer(self, supply: Supply, function: Function) -> Floats:
        wanted = min(_ROWS_A_VARIABLE * len(self.problem.x0), _MOST_NUMBERS // function.columns)
        return supply.take(0, min(supply.size, max(_capacity(function), wanted)))

    def _stages(
        self, session: Session, model: GradientModel, evidence: Evidence
    ) -> Iterator[tuple[GradientModel, Progress]]:
        buffered, xis, counted = model.inner.seen, evidence.xis.search, 0

        def advance(state: Progress) -> float:
            solver.advance(state, warm=model.inner.seen == counted)
            if model.inner.seen == buffered < xis.size and self._is_thin(model, state):
                state.update({"thin": True, "done": True, "trouble": ""})
            return model.inner.seen - counted if state["done"] else 0

        first = partial(start, self._start(model), np.zeros(len(self.problem._equal)))
        while True:
            solver = Lagrangian(model)
            *_, found = session.iterate(first, advance, key=("gradients", model.inner.seen))
            yield model, found
            first = partial(start, found["x"], found["multipliers"], found["patience"])
            if found.get("thin"):
                model, counted = model.unbuffered(xis), buffered
                continue
            levels = list(zip(evidence.searched, (model.inner, model.outer), strict=False))
            if found["trouble"] or all(level.seen == supply.size for supply, level in levels):
                return
            more = [supply._replace(size=min(2 * lv.seen, supply.size)) for supply, lv in levels]
            with np.errstate(all="ignore"):
                model.absorb(session, found["x"], np.r_[1, found["multipliers"]], *more)
            counted = model.inner.seen  # the session has counted the rows that it absorbed

    def _is_thin(self, model: GradientModel, state: Progress) -> bool:
        if self.problem._inner.separable or state["trouble"] == Trouble.NOT_FINITE:
            return False
        with np.errstate(all="ignore"):
            rows = model.effective_rows(state["x"], np.r_[1, state["multipliers"]])
        return rows < _LEAST_EFFECTIVE * len(state["x"])

    def _start(self, model: GradientModel) -> Floats:
        x0, region = self.problem.x0, self.problem._region
        nudge = numpy_generator(0).uniform(-_NUDGE, _NUDGE, len(x0)) * region.sizes(x0)
        inward = nudge + _NUDGE * (region.middle - x0) * (
            (x0 == region.lower) | (x0 == region.upper)
        )
        nudged = region.domain._project(x0 + inward)
        return nudged if np.isfinite(model(nudged).results).all() else x0
