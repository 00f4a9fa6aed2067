"""Prices for a live network, from rows as they are observed."""

from typing import Any, Self

from qcore import _checks as check
from qcore._model import stored
from qcore._run import checkpoints
from qcore._run.identity import Identity
from qcore._run.result import Result
from qcore._run.session import seed_of
from qcore._stats.estimate import Estimate
from qcore._types import Floats, Path, Rng
from qcore.descent._flow.model.inputs import read_rows
from qcore.descent._flow.network import FlowNetwork
from qcore.descent._flow.online import ONLINE
from qcore.descent._method.settings import Settings, read_settings

_KIND = "descent.Tuner"
# What loading a pickle builds again. The last two are in pickles of the first release.
_DERIVED = "_online", "_result", "_sweeps", "_solution"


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
        settings = read_settings(method, mode, scaling, standby, step, decay, price_bound)
        self._build(network, settings, seed_of(rng))

    def _build(self, network: FlowNetwork, settings: Settings, seed: int) -> None:
        self._network, self._settings = network, settings
        self._online = ONLINE[settings.algorithm](network._source, settings, seed)
        self._result: Result | None = None

    def update(self, up: Any, supply: Any) -> Floats:
        """Take in one row, or many in the order of time, and return `x`.

        `up` and `supply` are as for `FlowNetwork.from_observations`. Rows that are refused change
        nothing. Without a `mode` a call costs one solve, so give a large network many rows at once.
        """
        up, supply = read_rows(up, supply, self._network.nodes)
        if len(up):
            self._result = None
            self._online.update(up, supply)
        return self.x

    @property
    def x(self) -> Floats:
        """The method's prices so far, followed by its tolls if there are capacities."""
        return self._online.x()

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
        return self._online.result()

    def save(self, path: Path) -> None:
        """Write the state to the file at `path`."""
        checkpoints.save(path, _KIND, self._known_as(), self._online.state)

    def load(self, path: Path) -> Self:
        """Restore the state from `path`, written by a tuner built the same way; return self."""
        state, _ = checkpoints.load(path, _KIND, self._known_as())
        self._online.restore(state)
        self._result = None
        return self

    def _known_as(self) -> Identity:
        graph = self._online.graph
        shape = graph.edges, graph.nodes, graph.gamma, graph.capacity, graph.parts
        return Identity({"network": shape, **vars(self._settings)})

    def __getstate__(self) -> dict[str, Any]:
        added = {name: item for name, item in vars(self).items() if name not in _DERIVED}
        return added | {"_settings": vars(self._settings), "_state": self._online.state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        added = {name: item for name, item in state.items() if name not in _DERIVED}
        self._build(added.pop("_network"), Settings(**stored(added.pop("_settings"))), seed=0)
        self._online.restore(added.pop("_state"))
        vars(self).update(added)

    def __repr__(self) -> str:
        return f"Tuner({self._network!r}, {self._online.state['samples']:,} rows seen)"
