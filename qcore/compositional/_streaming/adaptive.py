"""AdaGrad on an augmented Lagrangian, with every quantity measured against its own size."""

import numpy as np

from qcore._kernels.compositional import streaming as kernel
from qcore._types import Floats
from qcore.compositional._streaming.method import Method
from qcore.compositional._streaming.state import StreamState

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
            "warm": self.warm,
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

    def run(self, stepper: kernel.Stepper, state: AdaptiveState, rows: Floats) -> int:
        return kernel.adaptive(stepper, rows, state, self._settings)
