"""The block modes and the baseline on a network: their state, and the calls to the kernel."""

import numpy as np

from qcore._kernels.descent import sweeps as kernel
from qcore._stats.seeds import generator_state
from qcore._types import Bools, Floats, Ints, State
from qcore.descent._network import FlowNetwork, balanced, centred
from qcore.descent._newton import HIGHEST_PRICE
from qcore.descent._schedule import landmarks
from qcore.descent._settings import Settings

MAX_PRODUCTS = 10**8
_WORK = 200_000  # edges visited in one call of the kernel


class Sweeps:
    """A row of the history holds the step, the samples, the cost, the updates, and then x."""

    def __init__(self, network: FlowNetwork, settings: Settings) -> None:
        self.network, self.settings = network, settings
        size, ends = len(network.nodes), network.edges.ravel()
        degrees = np.bincount(ends, minlength=size)
        self.products = int(((degrees + 1) * (degrees + 2) // 2).sum()) if settings.standby else 0
        if self.products > MAX_PRODUCTS:
            raise ValueError(
                f"standby keeps a number for each pair of edges at a node: {self.products:,} here, "
                f"and at most {MAX_PRODUCTS:,} are allowed"
            )
        capacity = np.full(size, np.inf) if network.capacity is None else network.capacity
        self.capped = capacity < HIGHEST_PRICE
        self.layout = {
            "tails": network._tails,
            "heads": network._heads,
            "first": np.r_[0, np.cumsum(degrees)],
            "incident": np.argsort(ends, kind="stable") // 2,
            "gamma": network.gamma,
            "capacity": np.where(self.capped, capacity, 0),
            "starts": 2 * np.arange(size),
            "widths": 1 + self.capped.astype(np.int64),
        }
        self.most = max(1, _WORK // (size + len(network.edges) + self.products // 8))

    def start(self, seed: int) -> State:
        size = len(self.network.nodes)
        arrays = {
            "y": np.zeros(2 * size),
            "average": np.zeros(2 * size),
            "sums": np.zeros(1 + len(self.network.edges) + size),
            "products": np.zeros(self.products),
            "updates": np.zeros(size, np.int64),
            "generator": generator_state(seed),
        }
        bound = self.settings.price_bound or 100 * max(float(self.network.gamma.max()), 1)
        return {"arrays": arrays, "bound": bound, "steps": 0, "history": []}

    def room(self, state: State) -> int:
        """The most steps for the next call, which ends where the bound may grow."""
        steps: int = state["steps"]
        return min(self.most, max(64, 1 << steps.bit_length()) - steps)

    def advance(
        self, state: State, up: Bools, supply: Floats, ends: Ints, marked: Bools | None = None
    ) -> None:
        """Take in the rows, with a step after the first `ends[k]` of them for each k."""
        arrays, before, size = state["arrays"], state["steps"], len(self.network.nodes)
        upper = state["bound"] * np.column_stack([np.ones(size), self.capped]).ravel()
        lower = np.tile([-state["bound"], 0.0], size)
        if marked is None:
            marked = landmarks(before, len(ends), size)
        trail, samples = np.empty((int(marked.sum()), 2 + 2 * size)), arrays["sums"][0]
        flow = kernel.Flow(self.settings, lower=lower, upper=upper, **self.layout, **arrays)
        supply = balanced(supply, self.network._parts, self.network._open)
        flow.run(up.view(np.uint8), supply, ends, marked.view(np.uint8), trail, before)
        state["steps"] = steps = before + len(ends)
        if len(trail):
            cost = 2 * len(self.network.edges) - trail[:, 0]
            counts = before + 1 + np.flatnonzero(marked), samples + ends[marked], cost, trail[:, 1]
            state["history"].append(np.column_stack([*counts, self._arrange(trail[:, 2:])]))
        # Early models may have no minimum, so the bound grows only as the steps double.
        due = len(ends) and steps >= 64 and steps.bit_count() == 1
        if (
            due
            and not self.settings.price_bound
            and np.abs(arrays["y"]).max() >= state["bound"] / 2
        ):
            state["bound"] = min(10 * state["bound"], HIGHEST_PRICE)

    def x(self, state: State) -> Floats:
        """The method's own answer so far."""
        return self._arrange(state["arrays"]["average" if self.settings.method == "sa" else "y"])

    def _arrange(self, y: Floats) -> Floats:
        prices = centred(y[..., ::2], self.network._parts)
        if self.network.capacity is None:
            return prices
        return np.concatenate([prices, y[..., 1::2]], axis=-1)
