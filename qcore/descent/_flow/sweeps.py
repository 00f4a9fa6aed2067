"""The block modes and the baseline on a network: their state, and the calls to the kernel."""

from typing import NamedTuple, TypedDict

import numpy as np

from qcore._kernels.descent import block_descent as kernel
from qcore._stats.seeds import generator_state
from qcore._types import Bools, Floats, Ints, Words
from qcore.descent._flow.model.graph import Graph, balanced, centred
from qcore.descent._flow.model.tally import no_sums, samples_in
from qcore.descent._flow.result import Course
from qcore.descent._method.blocks import Iterate, rule_of
from qcore.descent._method.history import landmarks, table
from qcore.descent._method.settings import HIGHEST_PRICE, Settings
from qcore.descent._method.team import ALONE, Team

# All are chosen values.
MAX_PRODUCTS = 10**8  # 800 MB
_WORK = 200_000  # edges visited in one call of the kernel, which takes some milliseconds
_PRODUCTS_PER_EDGE = 8  # that cost as much as visiting one
# Early models may have no minimum, so prices are bounded. The bound grows if a price has reached
# half of it when the number of steps is a power of 2.
_FIRST_BOUND = 100  # times the largest gamma, or 1
_BOUND_GROWTH = 10
_FIRST_GROWTH_STEP = 64


class SweepArrays(TypedDict):
    y: Floats  # node i has the price y[2i] and the toll y[2i + 1]
    average: Floats  # of the baseline's iterates
    sums: Floats  # as in one batch of a Tally
    products: Floats  # for standby: each node's centred products of its supply and edges' states
    updates: Ints
    generator: Words


class SweepState(TypedDict):
    arrays: SweepArrays
    bound: float  # on prices and tolls
    steps: int
    history: list[Floats]


class Adjacency(NamedTuple):
    """A graph for the kernel. Node i has the edges incident[first[i]:first[i + 1]]."""

    tails: Ints
    heads: Ints
    first: Ints
    incident: Ints
    gamma: Floats
    capacity: Floats  # 0 where there is none


class Rows(NamedTuple):
    """Samples for the kernel, which takes step k once the first ends[k] are in the model."""

    up: Bools
    supply: Floats
    ends: Ints
    kept: Bools  # the steps to report


class Sweeps:
    """A block mode. A block is a node's price, and its toll if it has a capacity."""

    def __init__(self, graph: Graph, settings: Settings, team: Team = ALONE) -> None:
        self.graph, self.settings = graph, settings
        ends = graph.edges.ravel()
        degrees = np.bincount(ends, minlength=graph.size)
        self.products = int(((degrees + 1) * (degrees + 2) // 2).sum()) if settings.standby else 0
        if self.products > MAX_PRODUCTS:
            raise ValueError(
                f"standby keeps a number for each pair of edges at a node: {self.products:,} here, "
                f"and at most {MAX_PRODUCTS:,} are allowed"
            )
        capacity = np.full(graph.size, np.inf) if graph.capacity is None else graph.capacity
        self.capped = capacity < HIGHEST_PRICE
        self.adjacency = Adjacency(
            graph.tails,
            graph.heads,
            first=np.r_[0, np.cumsum(degrees)],
            incident=np.argsort(ends, kind="stable") // 2,
            gamma=graph.gamma,
            capacity=np.where(self.capped, capacity, 0),
        )
        self.starts, self.widths = 2 * np.arange(graph.size), 1 + self.capped.astype(np.int64)
        shared = graph.size > kernel.MOST_UNSHARED
        colour = kernel.greedy_colouring(self.adjacency) if shared else None
        self.rule = rule_of(settings, self.widths, team, colour)
        self._bound_to: tuple[SweepArrays, float, kernel.FlowBlocks] | None = None
        step_work = graph.size + len(graph.edges) + self.products // _PRODUCTS_PER_EDGE
        self.most = max(1, _WORK // step_work)  # steps or rows in one call

    def start(self, seed: int) -> SweepState:
        size = self.graph.size
        arrays: SweepArrays = {
            "y": np.zeros(2 * size),
            "average": np.zeros(2 * size),
            "sums": no_sums(self.graph),
            "products": np.zeros(self.products),
            "updates": np.zeros(size, np.int64),
            "generator": generator_state(seed),
        }
        bound = self.settings.price_bound or _FIRST_BOUND * max(float(self.graph.gamma.max()), 1)
        return {"arrays": arrays, "bound": bound, "steps": 0, "history": []}

    def room(self, steps: int) -> int:
        """The most steps for the call after so many, which ends where the bound may grow."""
        return min(self.most, max(_FIRST_GROWTH_STEP, 1 << steps.bit_length()) - steps)

    def advance(
        self, state: SweepState, up: Bools, supply: Floats, ends: Ints, kept: Bools | None = None
    ) -> None:
        """Take in the rows, with a step after the first `ends[k]` of them for each k.

        The history gets the steps that are `kept`, by default the landmarks.
        """
        graph, before, held = self.graph, state["steps"], samples_in(state["arrays"]["sums"])
        if kept is None:
            kept = landmarks(before, len(ends), graph.size)
        rows = Rows(up, balanced(supply, graph.parts, graph.open), ends, kept)
        trail = self._kernel_of(state).run(rows, before)
        state["steps"] += len(ends)
        if len(trail.values):
            steps, costs = before + 1 + np.flatnonzero(kept), graph.idle_cost - trail.values
            x = self._as_x(trail.points)
            state["history"].append(table(steps, held + ends[kept], costs, trail.updates, x))
        if len(ends) and not self.settings.price_bound:
            self._grow_bound(state)

    def x(self, state: SweepState) -> Floats:
        """The method's own answer so far."""
        return self._as_x(state["arrays"]["y"])

    def course(self, state: SweepState) -> Course:
        """Without an answer: the result is polished, since error bars hold only at a minimum."""
        return Course(state["steps"], state["arrays"]["updates"], state["history"])

    def _kernel_of(self, state: SweepState) -> kernel.FlowBlocks:
        """It is kept from call to call, since building it costs half a step."""
        last = self._bound_to
        if last is None or last[0] is not state["arrays"] or last[1] != state["bound"]:
            last = self._bound_to = state["arrays"], state["bound"], self._kernel(state)
        return last[2]

    def _kernel(self, state: SweepState) -> kernel.FlowBlocks:
        return kernel.FlowBlocks(self.rule, self._iterate(state), self.adjacency, state["arrays"])

    def _iterate(self, state: SweepState) -> Iterate:
        arrays, size = state["arrays"], self.graph.size
        return Iterate(
            arrays["y"],
            arrays["updates"],
            arrays["generator"],
            self.starts,
            self.widths,
            lower=np.tile([-state["bound"], 0.0], size),
            upper=state["bound"] * np.column_stack([np.ones(size), self.capped]).ravel(),
        )

    def _grow_bound(self, state: SweepState) -> None:
        due = state["steps"] >= _FIRST_GROWTH_STEP and state["steps"].bit_count() == 1
        if due and np.abs(state["arrays"]["y"]).max() >= state["bound"] / 2:
            state["bound"] = min(_BOUND_GROWTH * state["bound"], HIGHEST_PRICE)

    def _as_x(self, y: Floats) -> Floats:
        return self.graph.as_x(centred(y[..., ::2], self.graph.parts), y[..., 1::2])


class Baseline(Sweeps):
    """Stochastic approximation. Its answer is the mean of the iterates, and is never polished."""

    def x(self, state: SweepState) -> Floats:
        return self._as_x(state["arrays"]["average"])

    def course(self, state: SweepState) -> Course:
        return super().course(state)._replace(answer=self.x(state))

    def _kernel(self, state: SweepState) -> kernel.FlowBlocks:
        iterate, arrays = self._iterate(state), state["arrays"]
        return kernel.FlowBaseline(self.rule, iterate, self.adjacency, arrays, self.settings)
