"""Each algorithm on rows as they are observed: what stands behind a `Tuner`."""

from collections.abc import Callable
from functools import partial
from typing import TypedDict

import numpy as np

from qcore._run.result import Result
from qcore._types import Bools, Floats
from qcore.descent._flow.model.batches import Batches
from qcore.descent._flow.model.sources import Source
from qcore.descent._flow.model.tally import Tally, batch_width, count, join, means, total
from qcore.descent._flow.result import Course, one_step, sampled_result
from qcore.descent._flow.solver.diagnosis import Solution
from qcore.descent._flow.solver.solve import solve_tally
from qcore.descent._flow.sweeps import Baseline, Sweeps, SweepState
from qcore.descent._method.settings import Algorithm, Settings


class OnlineState(TypedDict):
    samples: int
    tally: Tally | None


class OnlineSweepState(SweepState, OnlineState):
    pass


class Online:
    """Tallies the rows, and solves their model by Newton's method when it is asked for."""

    def __init__(self, source: Source, settings: Settings, seed: int) -> None:
        self.graph, self._chunk, self._bound = source.graph, source.chunk, settings.price_bound
        self.restore({"samples": 0, "tally": None})

    def restore(self, state: OnlineState) -> None:
        self.state = state
        self._solution: Solution | None = None

    def update(self, up: Bools, supply: Floats) -> None:
        state = self.state
        while len(up):
            self._solution, size = None, min(len(up), self._room())
            width = batch_width(self.graph, state["samples"] + size, logged=True)
            fresh = count(self.graph, up[:size], supply[:size], state["samples"], width)
            self._step(up[:size], supply[:size])
            state.update({"tally": join(state["tally"], fresh), "samples": state["samples"] + size})
            up, supply = up[size:], supply[size:]

    def x(self) -> Floats:
        tally = self.state["tally"]
        return np.zeros(self.graph.variables) if tally is None else self._solved(tally).point.x

    def result(self) -> Result:
        graph, tally = self.graph, self.state["tally"]
        if tally is None:
            raise ValueError("the tuner has seen no rows yet: call update first")
        solution = self._solved(tally)
        if len(tally["batches"]) > 1:
            runs = [means(graph, sums)[1] for sums in tally["batches"]]
            fault = graph.imbalance(means(graph, total(tally))[1], runs)
            solution = Solution(solution.point, fault or solution.fault)
        return sampled_result(solution, Batches(graph, tally, logged=True), self._course(solution))

    def _solved(self, tally: Tally) -> Solution:
        if self._solution is None:
            self._solution = solve_tally(self.graph, tally, self._bound)
        return self._solution

    def _room(self) -> int:
        """The most rows to take in at once."""
        return self._chunk

    def _step(self, up: Bools, supply: Floats) -> None:
        """Move with these rows. Newton's method needs only their tally."""

    def _course(self, solution: Solution) -> Course:
        return one_step(solution.point, self.state["samples"])


class OnlineSweeps(Online):
    """Also takes one step of a block mode, or of the baseline, for each row."""

    state: OnlineSweepState

    def __init__(self, method: type[Sweeps], source: Source, settings: Settings, seed: int) -> None:
        super().__init__(source, settings, seed)
        self._sweeps = method(source.graph, settings)
        self.state = {**self._sweeps.start(seed), "samples": 0, "tally": None}

    def x(self) -> Floats:
        return self._sweeps.x(self.state)

    def _room(self) -> int:
        return self._sweeps.room(self.state["steps"])

    def _step(self, up: Bools, supply: Floats) -> None:
        self._sweeps.advance(self.state, up, supply, np.arange(1, len(up) + 1))

    def _course(self, solution: Solution) -> Course:
        return self._sweeps.course(self.state)


ONLINE: dict[Algorithm, Callable[[Source, Settings, int], Online]] = {
    Algorithm.NEWTON: Online,
    Algorithm.BLOCKS: partial(OnlineSweeps, Sweeps),
    Algorithm.BASELINE: partial(OnlineSweeps, Baseline),
}
