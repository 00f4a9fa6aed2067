"""A tuner that solves the sample-average problem on all its rows, but keeps only some of them.

It keeps a uniform sample (reservoir sampling), and the means of the functions and of their
Jacobians over all the rows at one point, the anchor. With B(x) the mean over the reservoir, M that
over all the rows and p the anchor, the model is

    B(x) + (M - B)(p) + (M - B)'(p) (x - p)

as in SVRG (Johnson and Zhang, "Accelerating Stochastic Gradient Descent using Predictive Variance
Reduction"). So the reservoir supplies only curvature, and its error is multiplied by x - p, which
is itself a sampling error. Now and then the anchor moves to the model's minimum, and the model's
values there become M. The most extreme rows are all kept, and B gives them their exact share.

All work is done at fixed counts of rows, so x does not depend on how they were cut into updates.
"""

from typing import Any

import numpy as np

from qcore._errors import warn
from qcore._stats.seeds import numpy_generator
from qcore._types import Floats
from qcore.compositional._online import extremes
from qcore.compositional._online.learner import Learner, TunerState, not_finite
from qcore.compositional._problem import Problem
from qcore.compositional._sample_average.solve import FINE, ROUGH, Trouble
from qcore.compositional._solvers import Found, Solver, rows_needed

# All chosen. Counts of rows are powers of two.
_MOST_KEPT = 2**15
_LEAST_KEPT = 2**9  # for a callback, and however slow or wide the rows
_EXTREME_PART = 8  # extreme rows add at most an eighth to the reservoir
_KEPT_NUMBERS = 2**22  # 32 MB
_PASS_TIME = 3e7  # nanoseconds for the values on all the rows kept
_FIRST_ROWS = 32  # or more than there are variables; before these, x is x0
_SOLVES = 16  # while the rows double, so that x knows all but a sixteenth of them
_SETTLED_ROWS = 1024  # fewer may well be infeasible or unbounded by chance
_SAME = 1e-6  # the relative difference of values that count as equal

# Fitted on examples.cloud_provisioning, where the reservoir misjudges the curvature: a bad anchor
# must not collect half of all the rows. Moving it 16 times gained little more.
_MOVES = 4  # of the anchor while the rows double, once the reservoir is full

_TROUBLES = {
    Trouble.NOT_FINITE: "the objective, a constraint or a gradient is not finite near x, or x0 "
    "lies across a pole",
    Trouble.INFEASIBLE: "no point was found that meets the constraints",
    Trouble.UNBOUNDED: "the objective seems to have no minimum",
}


class ReservoirState(TunerState):
    x: Floats
    used: int  # rows
    capacity: int  # of the reservoir
    kept: Floats
    extremes: extremes.Extremes | None  # once rows have overflowed the reservoir
    anchor: Floats
    multipliers: Floats  # there, for a solver that has them
    # Once the reservoir is full, for the inner function and a random outer one: the anchor as it
    # takes it, and M.
    points: list[Floats]
    means: list[Floats]


class Reservoir(Learner[ReservoirState]):
    name = "auto"

    def __init__(self, solver: Solver, batch: int, samples: int) -> None:
        """It has no use for `batch` and `samples`, but a saved state must still match them."""
        self._solver, self._problem = solver, solver.problem
        self.settings = {"batch": batch, "samples": samples}
        self._values = self._problem._inner.program()

    def start(self, common: TunerState) -> ReservoirState:
        x0, none = self._problem.x0, common["waiting"]
        return {
            **common,
            "x": x0.copy(),
            "used": 0,
            "capacity": _capacity(self._problem),
            "kept": none,
            "extremes": None,
            "anchor": x0.copy(),
            "multipliers": self._solver.start.multipliers,
            "points": [],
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
        least = min(max(_FIRST_ROWS, 2 * _power_within(len(state["x"]))), state["capacity"])
        while state["used"] < last and last >= least:
            used = state["used"]
            stay = _power_within(used) // (_MOVES if used >= state["capacity"] else 1)
            move = used - used % stay + stay if used else least
            end = min(move, due if due > used else last)
            self._absorb(state, rows[used - first : end - first])
            if end == move:
                self._move_anchor(state, first=not used)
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

    def _model(self, kept: Floats) -> Any:
        xis, *zetas = map(np.asfortranarray, self._parts(kept))
        return self._solver.model(self._problem, xis, zetas[0] if zetas else None)

    def _stratified(self, state: ReservoirState) -> Any:
        """Return the model B."""
        kept, rare = state["kept"], state["extremes"]
        if rare is None or not len(rare["rows"]):
            return self._model(kept)
        model = self._model(kept[~extremes.are_extreme(rare, kept)])
        for level, part in zip((model.inner, model.outer), self._parts(rare["rows"]), strict=False):
            level.blend(np.asfortranarray(part), len(part) / state["used"])
        return model

    def _corrected(self, state: ReservoirState) -> Any:
        model = self._stratified(state)
        levels = model.inner, model.outer
        for level, point, mean in zip(levels, state["points"], state["means"], strict=False):
            level.match(point, mean, state["used"])
        return model

    def _absorb(self, state: ReservoirState, rows: Floats) -> None:
        used, capacity = state["used"], state["capacity"]
        state["used"] += len(rows)
        if used < capacity:
            state["kept"] = np.vstack([state["kept"], rows])
            return
        size, kept, means = capacity // _SOLVES, state["kept"].copy(), list(state["means"])
        model, most = self._model(kept[:size]), capacity // _EXTREME_PART
        state["extremes"] = extremes.extended(
            state["extremes"] or extremes.among(kept, most), rows, most
        )
        for block in np.split(rows, len(rows) // size):
            places = numpy_generator(0, used).integers(used + 1 + np.arange(size))
            kept[places[places < capacity]] = block[places < capacity]
            used += size
            levels = zip(
                (model.inner, model.outer), state["points"], self._parts(block), strict=False
            )
            for k, (level, point, part) in enumerate(levels):
                with np.errstate(all="ignore"):
                    means[k] = means[k] + (level.mean(point, part) - means[k]) * (size / used)
        state["kept"], state["means"] = kept, means

    def _move_anchor(self, state: ReservoirState, *, first: bool) -> None:
        solver, model, old = self._solver, self._corrected(state), _anchor(state)
        full = state["used"] >= state["capacity"]
        tolerance = FINE if full else ROUGH
        found = self._solve(state, model, solver.start if first else old, tolerance)
        if solver.restarts and not first and not state["means"]:  # fewer rows may have led astray
            other = solver.solve(model, solver.start, np.inf, tolerance)
            better = found.trouble or other.fun < found.fun - _SAME * abs(found.fun)
            found = other if better and not other.trouble else found
        found = _usable(found, old)
        state["anchor"], state["multipliers"] = found.x, found.multipliers
        if full:
            with np.errstate(all="ignore"):
                levels = solver.anchored(model, found)[: len(self._parts(state["kept"]))]
            state["points"], state["means"] = map(list, zip(*levels, strict=True))

    def _refresh(self, state: ReservoirState) -> None:
        found = self._solve(state, self._corrected(state), _anchor(state), FINE)
        state["x"] = _usable(found, _anchor(state)).x
        if found.trouble and (state["used"] >= _SETTLED_ROWS or not np.isfinite(found.fun)):
            trouble = _TROUBLES.get(found.trouble, "the solver did not settle")
            warn(f"on the tuner's rows {trouble}, so x is not to be trusted")

    def _solve(self, state: ReservoirState, model: Any, start: Found, tolerance: float) -> Found:
        solver = self._solver
        reach = solver.reach if state["used"] > state["capacity"] else np.inf
        found = solver.solve(model, start, reach, tolerance)
        if found.trouble or np.any(abs(found.x - start.x) > (1 - _SAME) * reach):
            # The newer rows want another x: the reservoir alone says where to look.
            if not np.isfinite(found.fun):
                start = Found(self._problem.x0, solver.start.multipliers)
            start = _usable(solver.solve(self._stratified(state), start, np.inf, ROUGH), start)
            found = solver.solve(model, start, reach, tolerance)
        return found


def _anchor(state: ReservoirState) -> Found:
    return Found(state["anchor"], state["multipliers"])


def _usable(found: Found, otherwise: Found) -> Found:
    lost = found.trouble == Trouble.UNBOUNDED or not np.isfinite(found.fun)
    return otherwise if lost else found


def _power_within(count: float) -> int:
    """Return the largest power of two that is at most `count`, or 0."""
    return 1 << int(count).bit_length() >> 1


def _capacity(problem: Problem) -> int:
    random = [function for function in (problem._inner, problem._outer) if function.columns]
    if not all(function.has_tape for function in random):
        return _LEAST_KEPT
    width = sum(function.columns for function in random)
    quick = _PASS_TIME / sum(function.program().cost for function in random)
    needed = 2 * rows_needed(problem) - 1  # so that the power of two within it is enough
    return _power_within(max(min(_MOST_KEPT, _KEPT_NUMBERS / width, quick), needed, _LEAST_KEPT))
