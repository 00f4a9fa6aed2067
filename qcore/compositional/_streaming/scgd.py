"""Constrained stochastic compositional gradient descent (SCGD).

Thomdapu and Rajawat, "Optimal Design of Queuing Systems via Compositional Stochastic Programming".
"""

import math
from typing import ClassVar, NamedTuple

from qcore import _checks as check
from qcore._kernels.compositional import streaming as kernel
from qcore._types import Floats
from qcore.compositional._streaming.method import Method
from qcore.compositional._streaming.state import StreamState


class Preset(NamedTuple):
    """A regime of the paper, for a horizon of T steps."""

    exponent: float  # the objective's step is T^-exponent
    tightening: float = 0  # the constraints are tightened by margin * T^-tightening


#: The paper's exponents, as it prints them: 0.9167 stands for 11/12.
PRESETS = {
    "balanced": Preset(0.9167),
    "feasible": Preset(0.9167, tightening=1 / 12),
    "intermediate": Preset(0.875),
    "objective_first": Preset(0.75),
}


class Scgd(Method[StreamState]):
    name = "scgd"
    defaults: ClassVar = {
        "preset": "balanced",
        "diminishing": None,
        "step": 1.0,
        "margin": 0.0,
        "cap": math.inf,
    }
    shares_values = False

    def _prepare(self, batches: int) -> None:
        options = self.options
        self._preset = PRESETS[check.choice(options["preset"], "preset", PRESETS)]
        diminishing = not batches if options["diminishing"] is None else options["diminishing"]
        options.update(
            diminishing=check.flag(diminishing, "diminishing"),
            step=check.number(options["step"], "step", positive=True),
            margin=check.number(options["margin"], "margin", low=0),
            cap=check.number(options["cap"], "cap", positive=True, infinite=True),
        )
        if not batches and (self._preset.tightening or not diminishing):
            raise ValueError("constant steps and preset='feasible' need samples=, the horizon")
        if self._preset.tightening and not options["margin"]:
            raise ValueError(
                "preset='feasible' needs a positive margin=, in the constraints' units"
            )

    def start(self, common: StreamState, seed: int) -> StreamState:
        return common

    def run(self, stepper: kernel.Stepper, state: StreamState, rows: Floats) -> int:
        options, preset = self.options, self._preset
        settings: kernel.ScgdSettings = {
            "horizon": 0 if options["diminishing"] else self.horizon,
            "exponent": preset.exponent,
            "multiplier": options["step"],
            "margin": options["margin"] * self.horizon**-preset.tightening,
            "cap": options["cap"],
        }
        return kernel.scgd(stepper, rows, state, settings)
