"""Constrained stochastic compositional gradient descent (SCGD).

Thomdapu and Rajawat, "Optimal Design of Queuing Systems via Compositional Stochastic Programming".
"""

import math
from typing import ClassVar, NamedTuple

import numpy as np

from qcore import _checks as check
from qcore._kernels.compositional import streaming as kernel
from qcore._tape import Compiled, Graph, Op
from qcore._types import Floats
from qcore.compositional._streaming.method import Method
from qcore.compositional._streaming.state import StreamState
from qcore.compositional._streaming.turn import Turn, track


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
_OF_MEANS, _OF_PENALTY = 0.5, 0.75  # its other two exponents, in every regime


class Scgd(Method[StreamState]):
    name = "scgd"
    defaults: ClassVar = {
        "preset": "balanced",
        "exponents": None,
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
        exponents = [self._preset.exponent, _OF_MEANS, _OF_PENALTY]
        if options["exponents"] is not None:
            exponents = check.array(options["exponents"], "exponents", size=3, low=0).tolist()
            options["exponents"] = exponents
        used = 2 + (self.problem._outer.size > 1)
        self._schedule = _powers(exponents[:used], [options["step"], 1, options["step"]][:used])
        self._constant = None if diminishing else self._sizes_at(np.array([float(batches)]))
        self._margin = options["margin"] * batches**-self._preset.tightening

    def start(self, common: StreamState, seed: int) -> StreamState:
        return common

    def sizes(self, first: int, count: int) -> Floats:
        if self._constant is None:
            return self._sizes_at(np.arange(first + 1, first + 1 + count, dtype=float))
        return np.broadcast_to(self._constant, (count, self._constant.size))

    def _sizes_at(self, times: Floats) -> Floats:
        return self._schedule.each(np.zeros(0), times[:, None])

    def run(self, stepper: kernel.Stepper, state: StreamState) -> None:
        kernel.scgd(stepper, self._margin, self.options["cap"])

    def record(self, turn: Turn) -> None:
        alpha, beta, delta = turn.sizes(3)
        y = track(turn.y, turn.inner_means(turn.x), beta)
        q, slope, normals, _ = turn.differentiate(turn.x, y)
        x = turn.x - alpha * slope
        for limit, (where, entries) in zip(q, normals, strict=True):
            weight = delta * np.clip(limit + self._margin, 0, self.options["cap"])
            x[where] = x[where] - weight * entries
        turn.watch(q)
        turn.watch(x)
        turn.write("point", turn.confine(x), y)


def _powers(exponents: list[float], factors: list[float]) -> Compiled:
    """Return factor * t^-exponent for a column of t. Unlike NumPy, a tape rounds alike anywhere."""
    graph, sizes = Graph(), []
    (t,), do = graph.columns(1), graph.apply
    for exponent, factor in zip(exponents, factors, strict=True):
        rate = graph.constant(-exponent)
        power = do(Op.EXP, do(Op.MULTIPLY, do(Op.LOG, t), rate))
        power = do(Op.POWER, t, rate) if exponent == _OF_MEANS else power  # a square root
        sizes.append(do(Op.MULTIPLY, power, graph.constant(factor)))
    return Compiled(graph, sizes, 0, "each")
