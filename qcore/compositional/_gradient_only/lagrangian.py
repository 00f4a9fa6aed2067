"""The method of multipliers (Hestenes, Powell and Rockafellar), in rounds.

A round minimises f + sum of (max(m + p q, 0)^2 - m^2) / (2 p) over the domain, with no max for an
equality, and then sets each multiplier m to that max. Random probes at its start give a diagonal
metric and the penalties p, so units do not matter. It ends once its steps gain little beside the
gap that sampling leaves anyway.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np

from qcore._stats.seeds import numpy_generator
from qcore._types import Floats
from qcore.compositional._gradient_only.lbfgs import descend
from qcore.compositional._gradient_only.model import GradientModel, Values
from qcore.compositional._sample_average.scaling import SECANT, curvature_floor
from qcore.compositional._sample_average.solve import Trouble, ran_away

# All chosen.
_PROBES = 2, 4, 8  # in each pass of the equilibration
_LONGEST_PROBE = 5  # secants, in any one variable
_UNEVEN = 0.5, 1.5  # the range of a probe's entries, in magnitude
_FIRST_STEPS = 50  # of a round; they double while rounds are cut short
_MOST_STEPS, _MOST_ROUNDS = 30_000, 100
_LEAST_PATIENCE, _PATIENCE = 10, 0.25  # steps, and their share of the longest descent so far
_OF_THE_NOISE = 0.02  # a gain or a violation of this share of its sampling error is negligible
_ROUNDING = 1e-13  # of the objective
_FLAT = 1e-8  # of what a large move of one variable does to it
_FEASIBLE = 3e-8  # of what a large move does to a constraint: less than the final check allows
# A penalty's curvature over the objective's, which is about the factor by which a round brings the
# violation down. It grows while that factor is below 4.
_FIRST_STIFFNESS, _STIFFENING, _MOST_STIFFNESS, _PROGRESS = 10.0, 10, 1e9, 4


class Progress(TypedDict):
    """Where a solver stands. Checkpoints hold these keys."""

    x: Floats
    multipliers: Floats
    fun: float
    steps: int
    most: int  # steps in the next round
    descent: int  # steps since a round last settled
    patience: int
    stiffness: float
    violation: float  # after the last round that settled, in multiples of what is tolerated
    rounds: int
    trouble: str
    done: bool
    thin: NotRequired[bool]  # whether it gave up because too few rows carry the gradient


class _Survey(NamedTuple):
    scales: Floats  # of the variables, in which the Lagrangian's curvature is about 1
    slopes: Floats  # the length of each constraint's gradient, in those
    tolerance: float  # of the objective
    slack: Floats  # of each constraint


def start(x: Floats, multipliers: Floats, patience: int = _LEAST_PATIENCE) -> Progress:
    return {
        "x": x, "multipliers": multipliers, "fun": np.nan, "steps": 0,
        "most": max(_FIRST_STEPS, int(patience / _PATIENCE)), "descent": 0, "patience": patience,
        "stiffness": _FIRST_STIFFNESS, "violation": np.inf, "rounds": 0, "trouble": "",
        "done": False,
    }  # fmt: skip


class Lagrangian:
    """The solver of one model. A `warm` start is so near that its first survey can be trusted."""

    def __init__(self, model: GradientModel) -> None:
        self._model, self._halves = model, model.halves()
        self._region, self._equal = model.problem._region, model.problem._equal

    def advance(self, state: Progress, *, warm: bool) -> None:
        """Run one round."""
        with np.errstate(all="ignore"):
            trouble = self._round(state, warm)
        state["rounds"] += 1
        if trouble is None and (state["steps"] > _MOST_STEPS or state["rounds"] == _MOST_ROUNDS):
            trouble = Trouble.UNSETTLED
        if trouble is not None:
            state["trouble"], state["done"] = trouble.value, True

    def _round(self, state: Progress, warm: bool) -> Trouble | None:
        x, multipliers = state["x"], state["multipliers"]
        survey = self._survey(x, np.r_[1, multipliers])
        if survey is None:
            return Trouble.NOT_FINITE
        penalties = state["stiffness"] / survey.slopes**2
        found = descend(
            partial(self._augmented, multipliers, penalties), self._region, x, survey.scales,
            most=state["most"], patience=state["patience"], tolerance=survey.tolerance,
        )  # fmt: skip
        at = self._model(found.x)
        state["x"], state["fun"] = found.x, float(at.results[0])
        state["steps"] += found.steps
        state["descent"] += found.steps
        state["patience"] = max(state["patience"], int(_PATIENCE * state["descent"]))
        if ran_away(self._region, found.x):
            return Trouble.UNBOUNDED
        if not found.settled:
            state["most"] *= 2
            return None
        state["descent"], state["multipliers"] = 0, self._pulls(multipliers, penalties, at)
        # A constraint that is missed, or has room although it pulls, moves its multiplier.
        residuals = abs(state["multipliers"] - multipliers) / penalties
        violation = float(np.max(residuals / survey.slack, initial=0))
        if violation <= 1:
            if self._stationary(state, at, survey):
                confirmed = warm or found.gain <= survey.tolerance / _OF_THE_NOISE
                return Trouble.NONE if confirmed else None
            return Trouble.STALLED if found.gain <= survey.tolerance else None
        if violation > state["violation"] / _PROGRESS:
            if state["stiffness"] >= _MOST_STIFFNESS:
                return Trouble.INFEASIBLE
            state["stiffness"] *= _STIFFENING
        state["violation"] = violation
        return None

    def _stationary(self, state: Progress, at: Values, survey: _Survey) -> bool:
        """Whether a gradient step promises no more than sampling costs. On a kink it does."""
        x, metric = state["x"], survey.scales**2
        gradient = self._model.gradient(at, np.r_[1, state["multipliers"]])
        promised = gradient @ (x - self._region.domain._project(x - metric * gradient, metric)) / 2
        unit = np.median(self._region.sizes(x) ** 2 / metric)  # what a large move does
        allowed = survey.tolerance / _OF_THE_NOISE + _FLAT * unit
        return bool(promised <= allowed * (state["stiffness"] if state["multipliers"].any() else 1))

    def _pulls(self, multipliers: Floats, penalties: Floats, at: Values) -> Floats:
        pulls = multipliers + penalties * at.results[1:]
        return np.where(self._equal, pulls, np.maximum(pulls, 0))

    def _augmented(
        self, multipliers: Floats, penalties: Floats, x: Floats
    ) -> tuple[float, Callable[[], Floats]]:
        at = self._model(x)
        pulls = self._pulls(multipliers, penalties, at)
        # (pull^2 - multiplier^2) / penalty, in a form that does not cancel.
        moves = np.where(pulls != 0, at.results[1:], -multipliers / penalties)
        value = at.results[0] + at.tilt + moves @ (pulls + multipliers) / 2
        return float(value), lambda: self._model.gradient(at, np.append(1, pulls))

    def _survey(self, x: Floats, weights: Floats) -> _Survey | None:
        """None where the model is not finite."""
        model, project = self._model, self._region.domain._project
        here = model(x)
        gradient = model.gradient(here, weights)
        if not (np.isfinite(here.results).all() and np.isfinite(gradient).all()):
            return None
        scales, slopes = self._equilibrated(x, here, gradient, weights)
        # Half the difference of two half-samples is like the error of the whole. A gradient's
        # error e costs about e . move / 2, for the move of x that it causes.
        halves, share = [(half, half(x)) for half in self._halves], model.inner.share
        errors = np.subtract(*(at.results for _, at in halves))[1:] * np.sqrt(share) / 2
        error = np.nan_to_num(
            np.subtract(*(half.gradient(at, weights) for half, at in halves)), posinf=0, neginf=0
        )
        error *= np.sqrt(share) / 2
        ends = project(x - scales**2 * np.array([gradient, gradient + error]), scales**2)
        gap = abs(error @ (ends[0] - ends[1])) / 2
        large = slopes * np.median(self._region.sizes(x) / scales)
        return _Survey(
            scales,
            slopes,
            max(_OF_THE_NOISE * gap, _ROUNDING * abs(here.results[0])),
            np.fmax(_OF_THE_NOISE * abs(errors), _FEASIBLE * large),
        )

    def _equilibrated(
        self, x: Floats, here: Values, gradient: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """Return scales that give the Hessian rows of length 1, and the constraints' slopes.

        This is Ruiz's iteration, with each length taken from secants along random signs, as in
        Bradley and Murray's "Matrix-Free Approximate Equilibration".
        """
        region, model, rng = self._region, self._model, numpy_generator(0)
        scales = sizes = region.sizes(x)
        floor = curvature_floor(region, sizes, gradient)
        for count in _PROBES:
            length = SECANT * np.median(sizes / scales)
            steps = np.minimum(length * scales, _LONGEST_PROBE * SECANT * sizes)
            changes = []
            for signs, lengths in zip(*_probes(rng, count, len(x)), strict=True):
                inward = np.where(x <= region.lower, 1, np.where(x >= region.upper, -1, signs))
                at = model(region.domain._project(x + inward * lengths * steps, steps**2))
                changes.append(
                    np.r_[model.gradient(at, weights) - gradient, at.results - here.results]
                )
            typical = np.sqrt(np.nan_to_num(np.square(changes), posinf=0).mean(axis=0))
            curvatures = np.fmax(typical[: len(x)] / steps, floor)
            effects = (curvatures * sizes**2)[curvatures > 0]
            usual = np.median(effects) if len(effects) else 1.0
            scales = np.where(curvatures > 0, curvatures**-0.5, sizes / np.sqrt(usual))
        slopes = typical[len(x) + 1 :] / np.median(steps / scales)
        return scales, np.where(
            slopes > 0, slopes, np.where(here.results[1:], abs(here.results[1:]), 1)
        )


def _probes(rng: np.random.Generator, count: int, size: int) -> tuple[Floats, Floats]:
    """Return random signs, and lengths whose mean square is 1 in each variable.

    With equal lengths a difference such as x[0] - x[1] may cancel in every probe, and look flat.
    """
    lengths = rng.uniform(*_UNEVEN, (count, size))
    return rng.choice([-1.0, 1.0], (count, size)), lengths / np.sqrt(np.mean(lengths**2, axis=0))
