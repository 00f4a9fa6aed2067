"""AdaGrad on an augmented Lagrangian, with every quantity measured against its own size."""

from functools import reduce
from typing import Any

import numpy as np

from qcore._kernels.compositional import streaming as kernel
from qcore._types import Floats
from qcore.compositional._streaming.method import Method
from qcore.compositional._streaming.state import StreamState
from qcore.compositional._streaming.turn import Turn, track

# All chosen, and not tuned to any problem. csrc/compositional/adaptive.pxi has the formulas.
_WARM_ROWS = 30  # that start the means
_FREE_GROWTH = 4.0  # a variable without bounds gets a width of this many times its way from x0
_STEP = 0.1  # of a variable's width: its first move
_PENALTY = 3.0  # a violation of 1/3 of a constraint's range pulls as hard as the objective
_DUAL_STEP = 0.1  # how fast the multipliers move, against the running means


class AdaptiveState(StreamState):
    squares: Floats  # the sum of each variable's squared slopes
    widths: Floats  # of the domain, or of the way come so far
    norms: Floats  # running means of |widths * gradient|^2: the objective's, then each constraint's
    multipliers: Floats


class Adaptive(Method[AdaptiveState]):
    name = "adaptive"
    changes = "squares", "widths", "norms", "multipliers"

    def _prepare(self, batches: int) -> None:
        self.warm = -(-_WARM_ROWS // self.batch)
        if batches:
            self.warm = min(self.warm, max(batches // 2, 1))
        self._settings: kernel.AdaptiveSettings = {
            "origin": self.problem.x0,
            "growth": np.where(self.problem._region.bounded, 0.0, _FREE_GROWTH),
            "step": _STEP,
            "penalty": _PENALTY,
            "dual_step": _DUAL_STEP,
        }

    def start(self, common: StreamState, seed: int) -> AdaptiveState:
        widths, results = self.problem._region.widths, self.problem._outer.size
        return {
            **common,
            "squares": np.zeros(len(widths)),
            "widths": widths.copy(),
            "norms": np.zeros(results),
            "multipliers": np.zeros(results - 1),
        }

    def sizes(self, first: int, count: int) -> Floats:
        """The weight of the t-th batch in the running means is t^-1/2."""
        first += self.warm + 1
        return np.asarray(1 / np.sqrt(np.arange(first, first + count, dtype=float)[:, None]))

    def run(self, stepper: kernel.Stepper, state: AdaptiveState) -> None:
        kernel.adaptive(stepper, state, self._settings)

    def record(self, turn: Turn) -> None:
        (kappa,), x = turn.sizes(1), turn.x
        q, d, normals, g = turn.differentiate(x, turn.y)
        widths = turn.read("widths", len(x))
        if normals:
            d = _add_constraints(turn, q, d, normals, widths, kappa)
        squares = turn.read("squares", len(x)) + d * d
        widths = np.maximum(widths, self._settings["growth"] * abs(x - self._settings["origin"]))
        scales = _STEP * widths / np.sqrt(squares)
        scales = np.where(squares, scales, reduce(np.minimum, scales))
        turn.watch(scales)
        turn.write("squares", squares)
        turn.write("widths", widths)
        turn.write("point", turn.confine(x - scales * d, scales), track(turn.y, g, kappa))


def _add_constraints(
    turn: Turn, q: Any, d: Any, normals: list[tuple[Any, Any]], widths: Any, kappa: Any
) -> Any:
    """Return the Lagrangian's gradient, and move the multipliers."""
    scaled = [widths * d, *(widths[where] * entries for where, entries in normals)]
    lengths = np.stack([sum(entries * entries, 0 * kappa) for entries in scaled])
    norms = turn.read("norms", len(lengths))
    norms = norms + kappa * (lengths - norms)
    rho = np.where(norms[1:], _PENALTY * np.where(norms[0], np.sqrt(norms[0]), 1) / norms[1:], 0)
    multipliers = turn.read("multipliers", len(q))
    for weight, (where, entries) in zip(np.maximum(multipliers + rho * q, 0), normals, strict=True):
        d[where] = d[where] + weight * entries
    turn.watch(q)
    turn.write("norms", norms)
    turn.write("multipliers", np.maximum(multipliers + _DUAL_STEP * kappa * rho * q, 0))
    return d
