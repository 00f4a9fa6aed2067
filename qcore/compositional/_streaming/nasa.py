"""Nested averaged stochastic approximation (NASA), and its form for one level (ASA).

Ghadimi, Ruszczyński and Wang, "A Single Time-Scale Stochastic Approximation Method for Nested
Stochastic Optimization".
"""

from typing import Any, ClassVar

import numpy as np

from qcore import _checks as check
from qcore._errors import warn
from qcore._kernels.compositional import streaming as kernel
from qcore._stats.seeds import numpy_generator
from qcore._tape import ONE, Function, Graph, Op, gradient
from qcore._types import Floats
from qcore.compositional._streaming.method import Method
from qcore.compositional._streaming.state import StreamState
from qcore.compositional._streaming.step_sequence import StepSequence
from qcore.compositional._streaming.turn import Turn, track

# The random output is replaced about log(steps) / 2 times, with one uniform number each.
_UNIFORMS = 128
_LEAST_OPTION, _MOST_OPTION = 1e-100, 1e100  # chosen, so that a product of three stays finite


class NasaState(StreamState):
    z: Floats  # the running estimate of the gradient
    pick: Floats  # the paper's random output, as `RandomOutput` stores it
    uniforms: Floats


class Nasa(Method[NasaState]):
    name = "nasa"
    defaults: ClassVar = {"beta": 1.0, "a": 1.0, "b": 1.0, "tau": None}
    changes = "z", "pick"
    warm = 1
    _weights: ClassVar[tuple[str, ...]] = "a", "b"

    def _prepare(self, batches: int) -> None:
        if self.problem._outer.size > 1:
            raise ValueError(
                f"method={self.name!r} cannot honour constraints; use 'auto' or 'scgd'"
            )
        options = self.options
        for name in "beta", "a", "b":
            options[name] = check.number(options[name], name, low=_LEAST_OPTION, high=_MOST_OPTION)
        # Every update must be a weighted mean.
        longest = min(1, *(1 / options[name] for name in self._weights))
        self._taus = StepSequence(options["tau"], longest, self.steps_in(batches))
        options["tau"] = self._taus.given

    def start(self, common: StreamState, seed: int) -> NasaState:
        n = len(self.problem.x0)
        return {
            **common,
            "z": np.zeros(n),
            "pick": kernel.RandomOutput.first(common["point"], n),
            "uniforms": 1 - numpy_generator(seed, 0).random(_UNIFORMS),
        }

    def sizes(self, first: int, count: int) -> Floats:
        return self._taus.take(first, count)[:, None]

    def run(self, stepper: kernel.Stepper, state: NasaState) -> None:
        beta, a, b = (self.options[name] for name in ("beta", "a", "b"))
        kernel.nasa(stepper, state["z"], self.random_output(state), beta, a, b)

    def record(self, turn: Turn) -> None:
        tau, z, x = self._record_move(turn)
        _, slope, _, g = turn.differentiate(x, turn.y)
        turn.write("z", track(z, slope, self.options["a"] * tau))
        turn.write("point", x, track(turn.y, g, self.options["b"] * tau))

    def _record_move(self, turn: Turn) -> tuple[Any, Any, Any]:
        """Return tau, z and the new x. A step that would pick the output is left to the kernel."""
        (tau,), z = turn.sizes(1), turn.read("z", len(turn.x))
        weight, threshold = turn.read("pick", 2)
        turn.write("pick", weight + tau, threshold)
        turn.watch(np.where(weight + tau < threshold, 0, np.nan))
        v = turn.confine(turn.x - z * (1 / self.options["beta"]))
        return tau, z, turn.x + tau * (v - turn.x)

    def estimates(self, state: NasaState) -> dict[str, Any]:
        beta, z = self.options["beta"], state["z"]
        x, u = np.split(state["point"], [len(z)])
        move = self.problem.domain._project(x - z / beta) - x
        certificate = max(1, beta) * float(np.linalg.norm(move))
        return {"z": z.copy(), "u": u.copy(), "certificate": certificate}

    def random_output(self, state: NasaState) -> kernel.RandomOutput:
        return kernel.RandomOutput(state["pick"], state["uniforms"], len(self.problem.x0))

    def outputs(self, state: NasaState) -> dict[str, Any]:
        kept = self.random_output(state)
        return {
            "x_random": kept.x,
            "certificate": kept.certificate,
            "z_random": kept.z,
            "u_random": kept.u,
        }


class Asa(Nasa):
    """It keeps no running means: a step estimates them from a batch of its own."""

    name = "asa"
    shares_values = False
    warm = 0
    _weights = ("a",)

    def _prepare(self, batches: int) -> None:
        if not self.problem._outer.has_tape:
            warn("method='asa' is biased unless outer is linear or quadratic in y")
            self.stride = 2
        elif self.problem._outer.size == 1:  # constraints are refused below
            self.stride = _batches_for_no_bias(self.problem._outer, len(self.problem.x0))
        super()._prepare(batches)

    def run(self, stepper: kernel.Stepper, state: NasaState) -> None:
        beta, a = self.options["beta"], self.options["a"]
        kernel.asa(stepper, state["z"], self.random_output(state), beta, a)

    def record(self, turn: Turn) -> None:
        tau, z, x = self._record_move(turn)
        u = turn.inner_means(turn.x, last=True)
        turn.write("z", track(z, turn.differentiate(turn.x, u)[1], self.options["a"] * tau))
        turn.write("point", x, u)

    def estimates(self, state: NasaState) -> dict[str, Any]:
        return {**super().estimates(state), "u": None}

    def outputs(self, state: NasaState) -> dict[str, Any]:
        return {name: value for name, value in super().outputs(state).items() if name != "u_random"}


def _batches_for_no_bias(outer: Function, n: int) -> int:
    """Return how many independent batches give an unbiased gradient, in n variables.

    The partial derivatives of `outer` must be affine in y. If those in y depend on y, they multiply
    the inner Jacobian, which must then come from other rows.
    """
    graph = Graph()
    (result,) = outer.write(graph, graph.inputs(outer.inputs), graph.columns(outer.columns))
    partial = gradient(graph, [(result, ONE)])
    degree: dict[int, int] = {}  # as a polynomial in y, where 2 stands for anything above 1
    for node in graph.needed(partial.values()):
        op, a, b, c = graph.nodes[node]
        if op <= Op.COLUMN:
            degree[node] = int(op == Op.INPUT and a >= n)
        elif op in (Op.ADD, Op.SUBTRACT, Op.NEGATIVE):
            degree[node] = max(degree[a], degree[b])
        elif op in (Op.MULTIPLY, Op.CHAIN):
            degree[node] = min(degree[a] + degree[b], 2)
        elif op == Op.DIVIDE and not degree[b]:
            degree[node] = degree[a]
        elif op == Op.SELECT and not degree[a]:
            degree[node] = max(degree[b], degree[c])
        else:
            degree[node] = 2 * any((degree[a], degree[b], degree[c]))
    if any(degree[node] > 1 for node in partial.values()):
        raise ValueError(
            "method='asa' needs an unbiased gradient, so outer must be linear or quadratic "
            "in y; use 'nasa' or 'auto'"
        )
    return 1 + any(degree[node] for i, node in partial.items() if i >= n)
