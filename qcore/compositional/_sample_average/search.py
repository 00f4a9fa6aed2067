"""The default search: solve the sample-average problem, on a buffer that the stream corrects."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypedDict

import numpy as np

from qcore._run.recorder import Recorder
from qcore._run.result import Result
from qcore._run.session import Session
from qcore._stats.seeds import numpy_generator
from qcore._tape import Function, TapeTooLongError
from qcore._types import Floats
from qcore.compositional._diagnostics.doubts import Doubts
from qcore.compositional._diagnostics.final_check import FinalCheck
from qcore.compositional._evidence.supply import Evidence, Supply, row_count
from qcore.compositional._problem import Problem
from qcore.compositional._sample_average.margins import Margins
from qcore.compositional._sample_average.model import SampleAverage
from qcore.compositional._sample_average.optimism import cross_fitted_check
from qcore.compositional._sample_average.solve import FINE, ROUGH, Solution, Trouble, solve
from qcore.compositional._sample_average.standard_errors import precision

# Fitted on examples.cloud_provisioning, where few rows carry the gradient: a buffer of 1,000 rows
# fails there, and with these two the gap is that of solving on all the rows.
_BUFFER_ROWS = 100_000
_REACH = 0.05  # of the domain's width, in a stage whose corrections hold only nearby

# All chosen.
_MAX_VARIABLES = 200  # SLSQP's work grows as their cube
_MAX_JACOBIAN = 200_000  # entries, of either function
_BUFFER_NUMBERS = 2**23  # 64 MB
_BUFFER_TIME = 2e8  # nanoseconds for one pass
_FEW_ROWS = 1000  # the buffer of a slow function, and the least for an early stage
_LEAST_BUFFER = 128  # however wide the rows: one for each group of the half-samples
_EARLY_SHARES = 64, 8  # early stages run on the buffer over these
_NUDGE = 0.01  # of a variable's width, away from a saddle
_SAME = 1e-9  # the relative difference of numbers that count as equal


class _StageState(TypedDict, total=False):
    """What a checkpoint holds of a stage: nothing before it, and all of these after."""

    x: Floats
    fun: float
    steps: int
    trouble: str
    margins: Floats
    done: bool


class SampleAverageSearch:
    """Stages on parts of the buffer and on all of it, then stages that double the rows seen."""

    def __init__(self, problem: Problem, samples: int | None, confidence: float | None) -> None:
        self.problem, self.samples, self.confidence = problem, samples, confidence
        self.total = row_count(problem._noise, samples)
        self.options: dict[str, object] = {"confidence": confidence}

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Whether the problem is small enough for dense Jacobians and SLSQP."""
        functions = problem._inner, problem._outer
        entries = max(function.size * function.inputs for function in functions)
        if len(problem.x0) > _MAX_VARIABLES or entries > _MAX_JACOBIAN:
            return False
        try:
            for function in functions:
                function.program(1)
        except TapeTooLongError:
            return False
        return True

    def run(self, session: Session, recorder: Recorder) -> Result:
        problem, evidence = self.problem, Evidence.of(self.problem, self.samples, session.seed)
        # Observed rows that fit the buffer are all used, and then checked by cross-fitting.
        observed = problem._noise.rows
        folded = observed is not None and len(observed) <= _capacity(problem._inner)
        if folded:
            every = Supply.whole(
                problem._noise, self.samples, session.seed, evidence.xis.search.stream
            )
            evidence = evidence._replace(xis=evidence.xis._replace(search=every))
        stages, steps = _Stages(session, problem, evidence, self.confidence), 0

        def so_far() -> Result:
            return recorder.result(nit=steps, method="auto", x_stderr=None)

        recorder.add(0, stages.models[0](problem.x0)[0][0], x=problem.x0)
        for model, found in stages:
            steps += found.steps
            recorder.add(model.inner.seen, found.fun, x=found.x)
            if recorder.notify(so_far):
                break
        result, x, seen = so_far(), found.x, model.inner.seen
        trouble, doubts = found.trouble, Doubts()
        if not trouble and not recorder.stopped:
            halves = model.halves(x, 1)
            result.x_stderr, short = precision(model, stages.sketch, x, halves)
            trouble = Trouble.UNSETTLED if short else trouble
            doubts = Doubts.of(problem, x, halves, *model.evidence())
        if folded:
            check = cross_fitted_check(model, stages.sketch.slope, x, evidence.held_zetas)
        else:
            evidence = evidence.cut_short(seen) if recorder.stopped else evidence
            check = FinalCheck.held_out(session, problem, x, evidence, seen)
        check = check._replace(doubts=doubts.joined(check.doubts))
        fault = self._explain(trouble, steps)
        return check.conclude(problem, result, fault, "solved the sample-average problem")

    def fault(self, x: Floats, seed: int) -> str:
        return ""  # the solver has already said whether it converged

    def _explain(self, trouble: Trouble, steps: int) -> str:
        if trouble == Trouble.INFEASIBLE and self.confidence:
            return (
                f"no point was found that meets the constraints with confidence {self.confidence}"
            )
        return trouble.explained(steps)


class _Stages:
    """Yields each stage's model with its solution, which starts the next."""

    def __init__(
        self, session: Session, problem: Problem, evidence: Evidence, confidence: float | None
    ) -> None:
        self._session, self._problem = session, problem
        self._evidence, self._confidence = evidence, confidence
        xis = _buffer(evidence.xis.search, problem._inner)
        zetas = _buffer(evidence.zetas.search, problem._outer) if evidence.zetas else None
        # Fewer rows are no cheaper where their means are taken once and for all.
        shares = () if problem._inner.separable and problem._outer.separable else _EARLY_SHARES
        self.models = [
            SampleAverage(problem, xis[:count], None if zetas is None else zetas[:count])
            for count in (len(xis) // share for share in shares)
            if count >= _FEW_ROWS
        ]
        self.models.append(SampleAverage(problem, xis, zetas, evidence.searched))
        #: The last model but one, if there are two: a cheap likeness of the last.
        self.sketch = self.models[-2:][0]
        self._buffered = len(xis)

    def __iter__(self) -> Iterator[tuple[SampleAverage, Solution]]:
        region, x = self._problem._region, self._problem.x0
        for model in self.models:
            found = self._stored(model, x, np.full(len(x), np.inf))
            x = found.x
            yield model, found
        reach = np.where(region.bounded, _REACH * region.widths, np.inf)
        levels = list(zip(self._evidence.searched, (model.inner, model.outer), strict=False))
        while found.trouble not in (Trouble.NOT_FINITE, Trouble.UNBOUNDED) and any(
            level.seen < supply.size for supply, level in levels
        ):
            more = [supply._replace(size=min(2 * lv.seen, supply.size)) for supply, lv in levels]
            model.absorb(self._session, found.x, *more)
            found = self._stored(model, found.x, reach)
            yield model, found

    def _stored(self, model: SampleAverage, x: Floats, reach: Floats) -> Solution:
        """Solve one stage, as a step that a checkpoint keeps."""

        def advance(state: _StageState) -> float:
            found = self._solve(model, x, reach)
            state.update({"x": found.x, "fun": found.fun, "steps": found.steps})
            state.update({"trouble": found.trouble.value, "margins": model.margins, "done": True})
            return self._buffered if model.inner.seen == self._buffered else 0

        *_, state = self._session.iterate(lambda: _StageState(), advance, key=model.inner.seen)
        model.margins = state["margins"]
        return Solution(state["x"], state["fun"], state["steps"], Trouble(state["trouble"]))

    def _solve(self, model: SampleAverage, x: Floats, reach: Floats) -> Solution:
        problem, final = self._problem, model is self.models[-1]
        sketch = self.sketch if final else self.models[0]
        start_at = partial(solve, problem, model, sketch.slope, tolerance=FINE if final else ROUGH)
        found, at_x0 = start_at(x, reach), np.all(x == problem.x0)
        if found.trouble and model.inner.seen <= self._buffered and not at_x0:
            found = start_at(problem.x0)  # fewer rows may have led astray
        if at_x0 and (found.trouble == Trouble.INFEASIBLE or _may_be_a_saddle(model, found.x)):
            found = _past_a_saddle(problem, start_at, found)
        if final and self._confidence and problem._outer.size > 1:
            found = _backed_off(Margins(model, self._confidence), start_at, found)
        return found


def _capacity(function: Function) -> int:
    """Return the most rows that the function's buffer holds."""
    cost = function.program(1).cost
    affordable = max(int(_BUFFER_TIME / cost), _FEW_ROWS) if function.has_tape else _FEW_ROWS
    return max(min(_BUFFER_ROWS, affordable, _BUFFER_NUMBERS // function.columns), _LEAST_BUFFER)


def _buffer(supply: Supply, function: Function) -> Floats:
    return supply.take(0, min(supply.size, _capacity(function)))


def _may_be_a_saddle(model: SampleAverage, x: Floats) -> bool:
    """A variable never had a slope, as in a product at 0, or two have stayed equal."""
    region, order = model.problem._region, np.argsort(x)
    idle = (x == region.x0) & (model(x)[1][0] == 0) & (region.lower < region.upper)
    inside = (region.lower < x) & (x < region.upper)
    twins = (np.diff(x[order]) <= _SAME * abs(x[order][1:])) & (np.diff(region.x0[order]) == 0)
    return bool(idle.any() or (twins & inside[order][1:]).any())


def _past_a_saddle(
    problem: Problem, start_at: Callable[[Floats], Solution], found: Solution
) -> Solution:
    """Solve again from a random point nearby, and keep the better."""
    nudge = numpy_generator(0).uniform(-_NUDGE, _NUDGE, len(found.x)) * problem._region.widths
    other = start_at(problem.domain._project(found.x + nudge))
    better = found.trouble == Trouble.INFEASIBLE or other.fun < found.fun - _SAME * abs(found.fun)
    return other if better and not other.trouble else found


def _backed_off(
    margins: Margins, start_at: Callable[[Floats], Solution], found: Solution
) -> Solution:
    """Adjust the margins and solve again, until they suit the solution."""
    while found.trouble in (Trouble.NONE, Trouble.INFEASIBLE) and margins.adjust(found.x):
        safer = start_at(found.x)
        found = safer._replace(steps=found.steps + safer.steps)
    return found
