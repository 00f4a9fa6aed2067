"""A tuner that solves the sample-average problem on all its rows, but keeps only some of them.

It keeps a uniform sample (reservoir sampling), and the means of the functions and of their
Jacobians over all the rows at one point, the anchor. With B(x) the mean over the reservoir, M that
over all the rows and p the anchor, the model is

    B(x) + (M - B)(p) + (M - B)'(p) (x - p)

as in SVRG (Johnson and Zhang, "Accelerating Stochastic Gradient Descent using Predictive Variance
Reduction"). So the reservoir supplies only curvature, and its error is multiplied by x - p, which
is itself a sampling error. Whenever the rows have doubled, the anchor moves to the model's minimum,
and the model's values there become M.

All work is done at fixed counts of rows, so x does not depend on how they were cut into updates.
"""

import numpy as np

from qcore._errors import warn
from qcore._stats.seeds import numpy_generator
from qcore._types import Floats
from qcore.compositional._online.learner import Learner, TunerState, not_finite
from qcore.compositional._problem import Problem
from qcore.compositional._sample_average.model import SampleAverage
from qcore.compositional._sample_average.solve import FINE, ROUGH, Solution, Trouble, solve

# Fitted on examples.cloud_provisioning, where few rows carry the gradient.
_MOST_KEPT = 2**15  # rows
_REACH = 0.05  # of the domain's width: how far from the anchor the correction is trusted

# All chosen. Counts of rows are powers of two.
_LEAST_KEPT = 2**9  # for a callback, and however slow or wide the rows
_KEPT_NUMBERS = 2**22  # 32 MB
_PASS_TIME = 3e7  # nanoseconds for the values on all the rows kept
_FIRST_ROWS = 32  # before these, x is x0
_SOLVES = 16  # while the rows double, so that x knows all but a sixteenth of them
_SETTLED_ROWS = 1024  # fewer may well be infeasible or unbounded by chance
_NUDGE = 0.01  # of a variable's width, away from a saddle at x0
_INSIDE = 1e-10  # of the way to the middle, since a slope may be infinite on the boundary
_SAME = 1e-6  # the relative difference of values that count as equal

_TROUBLES = {
    Trouble.NOT_FINITE: "the objective, a constraint or a gradient is not finite near x, or x0 "
    "lies across a pole",
    Trouble.INFEASIBLE: "no point was found that meets the constraints",
    Trouble.UNBOUNDED: "the objective seems to have no minimum",
    Trouble.UNSETTLED: "the solver had not settled",
}


class ReservoirState(TunerState):
    x: Floats
    used: int  # rows
    capacity: int  # of the reservoir
    kept: Floats
    anchor: Floats  # x, and once the reservoir is full the inner means too
    means: list[Floats]  # M at the anchor from then on: the inner level's, and a random outer's


class Reservoir(Learner[ReservoirState]):
    name = "auto"

    def __init__(self, problem: Problem, batch: int, samples: int) -> None:
        """It has no use for `batch` and `samples`, but a saved state must still match them."""
        self._problem, self.settings = problem, {"batch": batch, "samples": samples}
        self._values = problem._inner.program()

    def start(self, common: TunerState) -> ReservoirState:
        x0, none = self._problem.x0, common["waiting"]
        return {
            **common,
            "x": x0.copy(),
            "used": 0,
            "capacity": _capacity(self._problem),
            "kept": none,
            "anchor": x0.copy(),
            "means": [],
        }

    def answer(self, state: ReservoirState) -> Floats:
        return state["x"].copy()

    def learn(self, state: ReservoirState, rows: Floats, new: int) -> int:
        self._require_finite(state, rows[-new:])
        first, total = state["used"], state["used"] + len(rows)
        spacing = max(_power_within(total) // _SOLVES, 1)
        due = total - total % spacing
        last = total - total % min(spacing, state["capacity"] // _SOLVES)
        while state["used"] < last and last >= _FIRST_ROWS:
            used = state["used"]
            doubled = max(2 * _power_within(used), _FIRST_ROWS)
            end = min(doubled, due if due > used else last)
            self._absorb(state, rows[used - first : end - first])
            if end == doubled:
                self._move_anchor(state)
            if end == due:
                self._refresh(state)
        return state["used"] - first

    def _require_finite(self, state: ReservoirState, rows: Floats) -> None:
        """Refuse a bad row as it comes, since it would spoil the means for good."""
        xis = self._parts(rows)[0]
        with np.errstate(all="ignore"):
            if np.isfinite(self._values(state["x"], xis)).all():
                return
            each = (np.isfinite(self._values(state["x"], row[None])).all() for row in xis)
            good = next((k for k, finite in enumerate(each) if not finite), len(xis) - 1)
        raise not_finite(f"step {state['seen'] - len(xis) + good + 1:,}")

    def _parts(self, rows: Floats) -> list[Floats]:
        """Return the rows of xi, and those of zeta if there are any."""
        width = self._problem._inner.columns
        return [rows[:, :width], rows[:, width:]][: 1 + (rows.shape[1] > width)]

    def _model(self, kept: Floats) -> SampleAverage:
        xis, *zetas = map(np.asfortranarray, self._parts(kept))
        return SampleAverage(self._problem, xis, zetas[0] if zetas else None)

    def _corrected(self, state: ReservoirState) -> SampleAverage:
        model = self._model(state["kept"])
        levels = model.inner, model.outer
        for level, point, mean in zip(levels, self._points(state), state["means"], strict=False):
            level.match(point, mean, state["used"])
        return model

    def _points(self, state: ReservoirState) -> tuple[Floats, Floats]:
        """Return the anchor as the inner and the outer function take it."""
        return state["anchor"][: len(self._problem.x0)], state["anchor"]

    def _absorb(self, state: ReservoirState, rows: Floats) -> None:
        used, capacity = state["used"], state["capacity"]
        state["used"] += len(rows)
        if used < capacity:
            state["kept"] = np.vstack([state["kept"], rows])
            return
        size, kept, means = capacity // _SOLVES, state["kept"].copy(), list(state["means"])
        model = self._model(kept[:size])
        for block in np.split(rows, len(rows) // size):
            places = numpy_generator(0, used).integers(used + 1 + np.arange(size))
            kept[places[places < capacity]] = block[places < capacity]
            used += size
            levels = zip(
                (model.inner, model.outer), self._points(state), self._parts(block), strict=False
            )
            for k, (level, point, part) in enumerate(levels):
                with np.errstate(all="ignore"):
                    means[k] = means[k] + (level.mean(point, part) - means[k]) * (size / used)
        state["kept"], state["means"] = kept, means

    def _move_anchor(self, state: ReservoirState) -> None:
        problem, model = self._problem, self._corrected(state)
        full = state["used"] >= state["capacity"]
        found = self._solve(state, model, FINE if full else ROUGH)
        if not state["means"]:  # fewer rows may have led astray
            widths = problem._region.widths
            nudge = numpy_generator(0).uniform(-_NUDGE, _NUDGE, len(widths)) * widths
            start = problem.domain._project(problem.x0 + nudge)
            other = solve(problem, model, model.slope, start, tolerance=FINE if full else ROUGH)
            better = found.trouble or other.fun < found.fun - _SAME * abs(found.fun)
            found = other if better and not other.trouble else found
        state["anchor"] = x = _usable(found, self._points(state)[0])
        if full:
            x = x + _INSIDE * (problem._region.middle - x)
            with np.errstate(all="ignore"):
                inner = model.inner(x)
                state["anchor"] = point = np.concatenate([x, inner[: problem._inner.size]])
                state["means"] = [inner, model.outer(point)] if problem._outer.columns else [inner]

    def _refresh(self, state: ReservoirState) -> None:
        found = self._solve(state, self._corrected(state), FINE)
        state["x"] = _usable(found, self._points(state)[0])
        if found.trouble and (state["used"] >= _SETTLED_ROWS or not np.isfinite(found.fun)):
            warn(f"on the tuner's rows {_TROUBLES[found.trouble]}, so x is not to be trusted")

    def _solve(self, state: ReservoirState, model: SampleAverage, tolerance: float) -> Solution:
        problem, region, anchor = self._problem, self._problem._region, self._points(state)[0]
        corrected = state["used"] > state["capacity"]
        reach = np.where(region.bounded & corrected, _REACH * region.widths, np.inf)
        found = solve(problem, model, model.slope, anchor, reach, tolerance)
        if found.trouble or np.any(abs(found.x - anchor) > (1 - _SAME) * reach):
            # The newer rows want another x: the reservoir alone says where to look.
            plain = self._model(state["kept"])
            start = anchor if np.isfinite(found.fun) else problem.x0
            start = _usable(solve(problem, plain, plain.slope, start, tolerance=ROUGH), start)
            found = solve(problem, model, model.slope, start, reach, tolerance)
        return found


def _usable(found: Solution, otherwise: Floats) -> Floats:
    lost = found.trouble == Trouble.UNBOUNDED or not np.isfinite(found.fun)
    return otherwise if lost else found.x


def _power_within(count: float) -> int:
    """Return the largest power of two that is at most `count`, or 0."""
    return 1 << int(count).bit_length() >> 1


def _capacity(problem: Problem) -> int:
    random = [function for function in (problem._inner, problem._outer) if function.columns]
    if not all(function.has_tape for function in random):
        return _LEAST_KEPT
    narrow = _KEPT_NUMBERS / sum(function.columns for function in random)
    quick = _PASS_TIME / sum(function.program().cost for function in random)
    return max(_power_within(min(_MOST_KEPT, narrow, quick)), _LEAST_KEPT)
