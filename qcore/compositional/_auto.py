"""The default search: solve the sample-average problem, on a buffer that the stream corrects."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from qcore._run.recorder import notify
from qcore._run.result import Result
from qcore._run.session import Session
from qcore._stats.noise import Observed
from qcore._stats.seeds import numpy_generator
from qcore._tape import Function, TapeTooLongError, Traced
from qcore._types import Floats, State
from qcore.compositional._average import SampleAverage
from qcore.compositional._evaluate import whole
from qcore.compositional._halves import half_samples
from qcore.compositional._margins import Margins
from qcore.compositional._means import Supply
from qcore.compositional._precision import standard_errors
from qcore.compositional._problem import Problem
from qcore.compositional._search import (
    STOPPED,
    Callback,
    Check,
    check_at,
    conclude,
    evidence_of,
    interim,
)
from qcore.compositional._solve import FINE, ROUGH, Solution, solve

MAX_VARIABLES = 200  # SLSQP's work grows as their cube
MAX_JACOBIAN = 200_000  # entries, of either function

_BUFFER_ROWS = 100_000
_BUFFER_NUMBERS = 2**23
_BUFFER_TIME = 2e8  # nanoseconds for one pass
_FEW_ROWS = 1000
_REACH = 0.05  # of the domain's width, in a stage whose corrections hold only nearby
_FOLDS = 5

_TROUBLES = {
    "not finite": "the objective, a constraint or a gradient is not finite (or lies across a pole "
    "from x0) at step {:,}; x is the last point where all were",
    "unbounded": "the objective seems to have no minimum: x ran away by step {:,}",
    "unsettled": "the solver had not settled after {:,} steps",
}


def suits(problem: Problem) -> bool:
    """Whether the problem is small enough for dense Jacobians and SLSQP."""
    functions = problem._inner, problem._outer
    if len(problem.x0) > MAX_VARIABLES or any(f.size * f.inputs > MAX_JACOBIAN for f in functions):
        return False
    try:
        for function in functions:
            function.program(1)
    except TapeTooLongError:
        return False
    return True


def _capacity(function: Function) -> int:
    cost = function.program(1).cost
    affordable = (
        max(int(_BUFFER_TIME / cost), _FEW_ROWS) if isinstance(function, Traced) else _FEW_ROWS
    )
    return max(min(_BUFFER_ROWS, affordable, _BUFFER_NUMBERS // function.columns), 128)


def _first(rows: Floats | None, count: int) -> Floats | None:
    return None if rows is None else rows[:count]


class Search:
    """Stages on 1/64, 1/8 and all of the buffer, then stages that double the rows seen."""

    def __init__(
        self, session: Session, problem: Problem, samples: int | None, confidence: float | None
    ) -> None:
        self.session, self.problem, self.confidence = session, problem, confidence
        noise, seed = problem._noise, session.seed
        self.xis = evidence_of(noise, samples, seed, 1)
        outer = problem._outer_noise
        self.zetas = evidence_of(outer, samples, seed, 3) if outer else None
        # Observed rows that fit the buffer are all used, and then checked by cross-fitting.
        self.folded = noise.rows is not None and len(noise.rows) <= _capacity(problem._inner)
        if self.folded:
            self.xis = self.xis._replace(search=whole(noise, samples, seed, 1))
        self.buffer = self._fill(self.xis.search, problem._inner)
        self.zeta_buffer = self._fill(self.zetas.search, problem._outer) if self.zetas else None
        # Fewer rows are no cheaper where their means are taken once and for all.
        shares = () if problem._inner.separable and problem._outer.separable else (64, 8)
        self.models = [
            SampleAverage(problem, self.buffer[:count], _first(self.zeta_buffer, count))
            for count in (len(self.buffer) // share for share in shares)
            if count >= _FEW_ROWS
        ]
        self.models.append(SampleAverage(problem, self.buffer, self.zeta_buffer))
        self.sketch = self.models[-2:][0]
        self.x = problem.x0

    @staticmethod
    def _fill(supply: Supply, function: Function) -> Floats:
        return supply.take(0, min(supply.size, _capacity(function)))

    def run(self, callback: Callback) -> Result:
        x, steps = self.x, 0
        history = np.r_[0, self.models[0](x)[0][0], x][None]
        fields = {"method": "auto", "x_stderr": None}
        ending = "solved the sample-average problem"
        for model, reach in self._stages():
            found = self._stored(model, x, reach)
            self.x = x = found.x
            steps += found.steps
            history = np.vstack([history, np.r_[model.inner.seen, found.fun, x]])
            if notify(callback, partial(interim, x, steps, history.copy(), **fields)):
                ending = STOPPED
                break
            if found.trouble in ("not finite", "unbounded") and model is self.models[-1]:
                break
        result = interim(x, steps, history, **fields)
        if not found.trouble and ending != STOPPED:
            result.x_stderr = standard_errors(model, self.sketch, x)
        if self.folded:
            check = self._cross_fit(model, x)
        else:
            if ending == STOPPED and self.problem._noise.rows is None:
                fewer = evidence_of(self.problem._noise, model.inner.seen, self.session.seed, 1)
                self.xis = self.xis._replace(check=fewer.check)
            check = check_at(self.session, self.problem, x, self.xis, self.zetas, model.inner.seen)
        fault = _TROUBLES.get(found.trouble, "").format(steps + (found.trouble == "not finite"))
        if found.trouble == "not finite" and not steps:
            fault = "the objective, a constraint or a gradient is not finite at x0; start elsewhere"
        if found.trouble == "infeasible" and self.confidence:
            fault = (
                f"no point was found that meets the constraints with confidence {self.confidence}"
            )
        return conclude(self.problem, result, check, fault, ending)

    def _stages(self) -> Iterator[tuple[SampleAverage, Floats]]:
        problem = self.problem
        for model in self.models:
            yield model, np.full(len(self.x), np.inf)
        reach = np.where(problem._bounded(), _REACH * problem._widths, np.inf)
        supplies = [evidence.search for evidence in (self.xis, self.zetas) if evidence]
        levels = list(zip(supplies, (model.inner, model.outer), strict=False))
        while any(level.seen < supply.size for supply, level in levels):
            more = [supply._replace(size=min(2 * lv.seen, supply.size)) for supply, lv in levels]
            model.absorb(self.session, self.x, more[0], more[1] if self.zetas else None)
            yield model, reach

    def _stored(self, model: SampleAverage, x: Floats, reach: Floats) -> Solution:
        """Solve one stage, as a step that a checkpoint keeps."""

        def advance(state: State) -> float:
            found = self._solve(model, x, reach)
            state.update(found._asdict(), margins=model.margins, done=True)
            return len(self.buffer) if model.inner.seen == len(self.buffer) else 0

        *_, state = self.session.iterate(dict, advance, key=model.inner.seen)
        model.margins = state["margins"]
        return Solution(*(state[name] for name in Solution._fields))

    def _solve(self, model: SampleAverage, x: Floats, reach: Floats) -> Solution:
        problem, final = self.problem, model is self.models[-1]
        sketch = self.sketch if final else self.models[0]
        start_at = partial(solve, problem, model, sketch.slope, tolerance=FINE if final else ROUGH)
        found = start_at(x, reach)
        if found.trouble and model.inner.seen <= len(self.buffer) and np.any(x != problem.x0):
            found = start_at(problem.x0)  # fewer rows may have led astray
        if np.all(x == problem.x0) and self._may_be_a_saddle(model, found.x):
            nudge = numpy_generator(0).uniform(-0.01, 0.01, len(x)) * problem._widths
            other = start_at(problem.domain._project(found.x + nudge))
            better = other.fun < found.fun - 1e-9 * abs(found.fun)
            found = other if better and not other.trouble else found
        if final and self.confidence and problem._outer.size > 1:
            margins = Margins(model, self.confidence)
            while found.trouble in ("", "infeasible") and margins.adjust(found.x):
                safer = start_at(found.x)
                found = safer._replace(steps=found.steps + safer.steps)
        return found

    def _may_be_a_saddle(self, model: SampleAverage, x: Floats) -> bool:
        """A variable never had a slope, as in a product at 0, or two have stayed equal."""
        problem, order = self.problem, np.argsort(x)
        idle = (x == problem.x0) & (model(x)[1][0] == 0) & (problem._lower < problem._upper)
        inside = (problem._lower < x) & (x < problem._upper)
        twins = (np.diff(x[order]) <= 1e-9 * abs(x[order][1:])) & (np.diff(problem.x0[order]) == 0)
        return bool(idle.any() or (twins & inside[order][1:]).any())

    def _cross_fit(self, model: SampleAverage, x: Floats) -> Check:
        """Judge x on all the rows, and add how much they flatter an answer that they gave.

        Each fifth of the rows shows that, for the answer that the other four give.
        """
        problem, zetas = self.problem, self.zetas.check if self.zetas else None
        every = Supply(Observed(self.buffer, ""), len(self.buffer))
        flattery, variances, dofs = [], [], []
        for fold in np.array_split(np.arange(len(self.buffer)), _FOLDS):
            others = np.asfortranarray(np.delete(self.buffer, fold, axis=0))
            rest = SampleAverage(problem, others, self.zeta_buffer)
            rest.margins, rest.signs = model.margins, model.signs
            found = solve(problem, rest, self.sketch.slope, x, tolerance=ROUGH / 100).x
            held = Supply(Observed(self.buffer[fold], ""), len(fold))
            # The folds share their rows of zeta, so each may count only a fifth of them.
            totals = len(fold), zetas.size / _FOLDS if zetas else 0
            halves = half_samples(None, problem, found, held, zetas, totals=totals)
            seen = half_samples(None, problem, found, every, zetas).outer[0]
            # A fifth of the rows has five times the bias, which the halves show once more.
            with np.errstate(all="ignore"):
                shifts = halves.outer[1:] - halves.outer[0]
                bias = np.nan_to_num(shifts.mean(axis=0), posinf=0, neginf=0)
                flattery.append(halves.outer[0] - bias - seen)
                variances.append(np.nan_to_num(shifts.var(axis=0), nan=np.inf))
            dofs.append(halves.dof)
        fit = half_samples(None, problem, x, every, zetas)
        with np.errstate(all="ignore"):
            mean = fit.outer[0] + np.mean(flattery, axis=0)
            errors = np.sqrt(np.sum(variances, axis=0)) / _FOLDS
        dof = min(dofs) if zetas else sum(dofs)
        return Check(mean, errors, dof, 1.0, np.concatenate([x, fit.inner[0]]))
