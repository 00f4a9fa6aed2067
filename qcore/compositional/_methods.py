"""The tracking methods: their options, their own state and their kernel."""

import math
from typing import Any, ClassVar

import numpy as np

from qcore import _checks as check
from qcore._errors import warn
from qcore._kernels.compositional.tracking import Tracker
from qcore._stats.seeds import numpy_generator
from qcore._types import Floats, State
from qcore.compositional._oracle import batches_for_asa
from qcore.compositional._problem import Problem

#: The exponent of the objective's step, in each of Thomdapu and Rajawat's regimes.
PRESETS = {"balanced": 0.9167, "feasible": 0.9167, "intermediate": 0.875, "objective_first": 0.75}

#: What every kernel takes after its rows: the step, the point, the total of x and the last good x.
Common = tuple[int, Floats, Floats, Floats]

_WARM_ROWS = 30
_PICKS = 128  # the random output is replaced about log(steps) / 2 times


class Method:
    """A method for `batches` batches of `batch` rows, or for a stream without end if that is 0."""

    name: ClassVar[str]
    defaults: ClassVar[dict[str, Any]] = {}
    shares_values = True  # whether one program gives the slopes and the inner values
    warm = 0  # batches that only start the means
    stride = 1  # batches a step

    def __init__(self, problem: Problem, batch: int, batches: int, options: dict[str, Any]) -> None:
        refuse_unknown(self.name, options, self.defaults)
        self.problem, self.batch = problem, batch
        self.options = {**self.defaults, **options}
        self._prepare(batches)
        self.horizon = batches and (batches - self.warm) // self.stride
        if batches and self.horizon < 1:
            raise ValueError(f"samples is too small for one step of {self.name} with batch={batch}")

    def _prepare(self, batches: int) -> None:
        """Check the options, and put them in a normal form."""

    def start(self, seed: int) -> State:
        """Return the state that the method needs beside the point."""
        return {}

    def run(self, tracker: Tracker, state: State, rows: Floats, common: Common) -> int:
        """Take a step for each `stride` batches, and return how many were finite."""
        raise NotImplementedError

    def outputs(self, state: State) -> dict[str, Any]:
        """Return the method's own fields of a result."""
        return {}


def refuse_unknown(method: str, options: dict[str, Any], known: dict[str, Any]) -> None:
    for name in options:
        if name not in known:
            offered = f"its options are {', '.join(known)}" if known else "it takes none"
            raise TypeError(f"method={method!r} has no option {name!r}; {offered}")


class Scgd(Method):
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
        preset = check.choice(options["preset"], "preset", PRESETS)
        diminishing = not batches if options["diminishing"] is None else options["diminishing"]
        options.update(
            diminishing=check.flag(diminishing, "diminishing"),
            step=check.number(options["step"], "step", positive=True),
            margin=check.number(options["margin"], "margin", low=0),
            cap=check.number(options["cap"], "cap", positive=True, infinite=True),
        )
        if not batches and (preset == "feasible" or not diminishing):
            raise ValueError("constant steps and preset='feasible' need samples=, the horizon")
        if preset == "feasible" and not options["margin"]:
            raise ValueError(
                "preset='feasible' needs a positive margin=, in the constraints' units"
            )

    def run(self, tracker: Tracker, state: State, rows: Floats, common: Common) -> int:
        options = self.options
        shrink = self.horizon ** (-1 / 12) if options["preset"] == "feasible" else 1
        horizon = 0 if options["diminishing"] else self.horizon
        steps = horizon, PRESETS[options["preset"]], options["step"]
        return tracker.scgd(rows, *common, *steps, options["margin"] * shrink, options["cap"])


class Nasa(Method):
    name = "nasa"
    defaults: ClassVar = {"beta": 1.0, "a": 1.0, "b": 1.0}
    warm = 1
    _fresh = 0

    def _prepare(self, batches: int) -> None:
        if self.problem._outer.size > 1:
            raise ValueError(
                f"method={self.name!r} cannot honour constraints; use 'auto' or 'scgd'"
            )
        for name, value in self.options.items():
            self.options[name] = check.number(value, name, low=1e-100, high=1e100)

    def start(self, seed: int) -> State:
        x0 = self.problem.x0
        pick = np.concatenate([np.zeros(5 + len(x0)), x0, np.zeros(self.problem._inner.size)])
        uniforms = 1 - numpy_generator(seed, 0).random(_PICKS)
        return {"z": np.zeros(len(x0)), "pick": pick, "uniforms": uniforms}

    def run(self, tracker: Tracker, state: State, rows: Floats, common: Common) -> int:
        own = state["z"], state["pick"], state["uniforms"]
        beta, a, b = (self.options[name] for name in self.defaults)
        b = a if self._fresh else b  # ASA tracks no means, so b must not limit its steps
        return tracker.averaged(rows, *common, *own, self.horizon, beta, a, b, self._fresh)

    def outputs(self, state: State) -> dict[str, Any]:
        n = len(self.problem.x0)
        z, x, u = np.split(state["pick"][5:].copy(), [n, 2 * n])
        fields = {"x_random": x, "certificate": float(state["pick"][4]), "z_random": z}
        return fields if self._fresh else {**fields, "u_random": u}


class Asa(Nasa):
    name = "asa"
    shares_values = False
    warm = 0

    def _prepare(self, batches: int) -> None:
        super()._prepare(batches)
        needed = batches_for_asa(self.problem)
        if needed == 0:
            raise ValueError(
                "method='asa' needs an unbiased gradient, so outer must be linear or quadratic "
                "in y; use 'nasa' or 'auto'"
            )
        if needed is None:
            warn("method='asa' is biased unless outer is linear or quadratic in y")
        self.stride = self._fresh = needed or 2


class Adaptive(Method):
    name = "adaptive"

    def _prepare(self, batches: int) -> None:
        self.warm = -(-_WARM_ROWS // self.batch)
        if batches:
            self.warm = min(self.warm, max(batches // 2, 1))
        self._growth = np.where(self.problem._bounded(), 0.0, 4.0)

    def start(self, seed: int) -> State:
        widths, results = self.problem._widths, self.problem._outer.size
        return {
            "squares": np.zeros(len(widths)),
            "widths": widths.copy(),
            "norms": np.zeros(results),
            "multipliers": np.zeros(results - 1),
        }

    def run(self, tracker: Tracker, state: State, rows: Floats, common: Common) -> int:
        own = state["squares"], state["widths"], state["norms"], state["multipliers"]
        return tracker.adaptive(rows, *common, *own, self.problem.x0, self._growth, self.warm)


METHODS = {method.name: method for method in (Adaptive, Scgd, Nasa, Asa)}
