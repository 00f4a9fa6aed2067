"""Prices for a live network, from rows as they are observed."""

from typing import Any, Self

import numpy as np

from qcore import _checks as check
from qcore._run import checkpoints
from qcore._run.fingerprint import fingerprint
from qcore._run.result import Result
from qcore._run.session import seed_of
from qcore._stats.estimate import Estimate
from qcore._types import Floats, Path, Rng, State
from qcore.descent._flow_result import history_row, sampled_result, solve_tally, x_of
from qcore.descent._flow_search import sweeps_result
from qcore.descent._network import FlowNetwork, imbalance_noise
from qcore.descent._settings import read_settings
from qcore.descent._solve import Solution
from qcore.descent._sweeps import Sweeps
from qcore.descent._tally import batch_width, count, join, means, total

_KIND = "descent.Tuner"


class Tuner:
    """Learns a network's prices and flows from a stream of rows, in constant memory.

    `network` gives only the edges, gamma and capacities, so `FlowNetwork(edges, supply=0)` serves.
    `method`, `mode`, `scaling`, `standby`, `step`, `decay` and `price_bound` are as for `minimize`.
    With a `mode`, or `method="sa"`, each row takes one step; otherwise each call of `update` solves
    all the rows so far. `rng` orders the nodes for `mode="random"`.
    """

    __module__ = "qcore.descent"

    def __init__(
        self,
        network: FlowNetwork,
        *,
        method: str = "descent",
        mode: str | None = None,
        scaling: str = "newton",
        standby: float = 0.0,
        step: float | None = None,
        decay: float | None = None,
        price_bound: float | None = None,
        rng: Rng = None,
    ) -> None:
        network = check.instance(network, "network", FlowNetwork, "a FlowNetwork")._bare()
        self._network = network
        self._settings = read_settings(method, mode, scaling, standby, step, decay, price_bound)
        seed = seed_of(rng)
        self._sweeps = None if self._settings.automatic else Sweeps(network, self._settings)
        self._state: State = self._sweeps.start(seed) if self._sweeps else {}
        self._state.update(samples=0, tally=None)
        self._solution: Solution | None = None
        self._result: Result | None = None

    def update(self, up: Any, supply: Any) -> Floats:
        """Take in one row, or many in the order of time, and return `x`.

        `up` and `supply` are as for `FlowNetwork.from_observations`. Rows that are refused change
        nothing. Without a `mode` a call costs one solve, so give a large network many rows at once.
        """
        network, state, sweeps = self._network, self._state, self._sweeps
        up, supply = network._read_rows(up, supply)
        while len(up):
            self._solution = self._result = None
            size = min(len(up), sweeps.room(state) if sweeps else network._chunk)
            width = batch_width(network, state["samples"] + size, logged=True)
            fresh = count(network, up[:size], supply[:size], state["samples"], width)
            if sweeps:
                sweeps.advance(state, up[:size], supply[:size], np.arange(1, size + 1))
            state.update(tally=join(state["tally"], fresh), samples=state["samples"] + size)
            up, supply = up[size:], supply[size:]
        return self.x

    @property
    def x(self) -> Floats:
        """The method's prices so far, followed by its tolls if there are capacities."""
        if self._sweeps:
            return self._sweeps.x(self._state)
        if self._state["tally"] is None:
            return np.zeros(len(self._network.nodes) * (1 if self._network.capacity is None else 2))
        return x_of(self._solved().point)

    def _solved(self) -> Solution:
        if self._solution is None:
            bound = self._settings.price_bound
            self._solution = solve_tally(self._network, self._state["tally"], bound)
        return self._solution

    @property
    def prices(self) -> Estimate:
        """As in `result()`."""
        return self._estimate("prices")

    @property
    def tolls(self) -> Estimate:
        """As in `result()`."""
        return self._estimate("tolls")

    @property
    def flows(self) -> Estimate:
        """As in `result()`."""
        return self._estimate("flows")

    @property
    def mean_flows(self) -> Estimate:
        """As in `result()`."""
        return self._estimate("mean_flows")

    def _estimate(self, name: str) -> Estimate:
        if self._result is None:
            self._result = self.result()
        estimate: Estimate = self._result[name]
        return estimate

    def result(self) -> Result:
        """What `minimize` would return for the rows so far. The tuner's own course is unchanged."""
        network, state, tally = self._network, self._state, self._state["tally"]
        if tally is None:
            raise ValueError("the tuner has seen no rows yet: call update first")
        solution = self._solved()
        if len(tally["batches"]) > 1:
            runs = [means(network, sums)[1] for sums in tally["batches"]]
            noise = imbalance_noise(runs, network._parts)
            fault, culprits = network._imbalance(means(network, total(tally))[1], noise)
            if fault:
                solution = Solution(solution.point, fault, culprits)
        if self._sweeps:
            return sweeps_result(self._sweeps, state, solution, None)
        history = [history_row(solution.point, 1, state["samples"])]
        updates = np.ones(len(network.nodes), np.int64)
        return sampled_result(solution, tally, steps=1, updates=updates, history=history)

    def save(self, path: Path) -> None:
        """Write the state to the file at `path`."""
        checkpoints.save(path, _KIND, self._identity(), self._state)

    def load(self, path: Path) -> Self:
        """Restore the state from `path`, written by a tuner built the same way; return self."""
        self._state, _ = checkpoints.load(path, _KIND, self._identity())
        self._solution = self._result = None
        return self

    def _identity(self) -> dict[str, str]:
        network = self._network
        shape = network.edges, network.nodes, network.gamma, network.capacity, network._parts
        named = {"network": shape, **vars(self._settings)}
        return {name: fingerprint(value) for name, value in named.items()}

    def __repr__(self) -> str:
        return f"Tuner({self._network!r}, {self._state['samples']:,} rows seen)"
