"""Models whose calls are turned away when they find no room."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import gammaln, xlogy

from qcore import _checks as check
from qcore._types import Bools, Floats, Ints
from qcore.productform._links import Links
from qcore.productform._network import Network, checked_pairs, checked_rates

MAX_CAPACITY = 10**9  # the kernels hold a need in 32 bits
MAX_CLASSES = 10**6


class Loss(Network):
    """Calls of class k come at the rate `_arrival[k]`, and each ends at the rate `_service[k]`."""

    _noun = "class"
    _links: Links
    _arrival: Floats
    _service: Floats

    @property
    def _load(self) -> Floats:
        return self._arrival / self._service

    @property
    def _range(self) -> tuple[Floats, Floats]:
        return np.zeros(self._links.size), self._links.most

    @property
    def _memory(self) -> float:
        present = (self._arrival > 0) & (self._links.most > 0)
        return 1 / float((self._service[present] if present.any() else self._service).min())

    @cached_property
    def _carried(self) -> Floats:
        """A first guess at the occupancies, in which an overfull link thins its classes alike."""
        links = self._links
        load = self._load * (links.most > 0)
        share = links.capacity / np.maximum(links.used(load), 1e-150)
        return load * links.least_on_route(share[links.link], 1)

    def _list_states(self) -> Ints:
        return self._links.states()

    def _log_weights(self, states: Any) -> Floats:
        return poisson_log_weights(states, self._load)

    def _out_of_reach(self, target: Floats) -> Bools:
        links = self._links
        out = super()._out_of_reach(target)
        full = links.used(target * ~out) >= links.capacity
        out[links.owner[full[links.link] & (target[links.owner] > 0)]] = True
        return out


def poisson_log_weights(states: Any, load: Floats) -> Floats:
    total = np.zeros(len(states))
    for column, offered in zip(states.T, load, strict=True):
        least = column.min()
        calls = np.arange(least, column.max() + 1.0)
        total += (xlogy(calls, offered) - gammaln(calls + 1))[column - least]
    return total


class ErlangLoss(Loss):
    """The M/M/s/s system: a call that finds all `servers` busy is lost.

    Calls come at `arrival_rate`, and a server ends its call at `service_rate`. `rates`, which
    `optimize` tunes, holds the service rate. Reports have one entry.
    """

    __module__ = "qcore.productform"
    _fields = ("servers", "arrival_rate", "service_rate")
    _sign = -1
    servers: int
    arrival_rate: float
    service_rate: float

    def __init__(self, servers: int, arrival_rate: float, service_rate: float = 1) -> None:
        servers = check.count(servers, "servers", low=0, high=MAX_CAPACITY)
        arrival_rate = check.number(arrival_rate, "arrival_rate", low=0)
        service_rate = check.number(service_rate, "service_rate", positive=True)
        rates = checked_rates(service_rate, "service_rate", 1, positive=True)
        self._set(
            servers=servers,
            arrival_rate=arrival_rate,
            service_rate=service_rate,
            rates=rates,
            _arrival=checked_rates(arrival_rate, "arrival_rate", 1, positive=False),
            _service=rates,
            _links=Links(np.ones((1, 1)), np.array([servers])),
        )

    def with_rates(self, rates: ArrayLike) -> Self:
        """The same system with the service rate `rates`, a number or an array of one."""
        new = checked_rates(rates, "rates", 1, positive=True)
        kept = ("_links", "_arrival")
        return self._variant(kept, service_rate=float(new[0]), rates=new, _service=new)

    def _memory_at(self, rates: Floats, occupancy: Floats) -> float:
        return 1 / float(rates[0])


class LossNetwork(Loss):
    """Classes of calls that hold units of several links at once, or are lost.

    `demand[k, l]` is the whole number of units that a call of class k takes on link l, as a dense
    or a SciPy sparse matrix; a 1-D `demand` describes a single link. `capacity` gives each link's
    units, of which a fraction is of no use and `numpy.inf` never runs out. `load` is each class's
    offered traffic in erlangs, and `holding` its mean call length, so calls come at the rate
    `load / holding`. A single number stands for every link or class. `rates`, which `optimize`
    tunes, is `load`.
    """

    __module__ = "qcore.productform"
    _fields = ("demand", "capacity", "load", "holding")
    demand: Any
    capacity: Floats
    load: Floats
    holding: Floats

    def __init__(
        self, demand: Any, capacity: ArrayLike, load: ArrayLike, holding: ArrayLike = 1
    ) -> None:
        demand = _checked_demand(demand)
        classes, links = demand.shape
        units = check.array(capacity, "capacity", ndim=(0, 1), infinite=True)
        if (units < 0).any():
            raise ValueError(f"capacity can't be negative, but holds {units.min():g}")
        if units.ndim and len(units) != links:
            raise ValueError(
                f"capacity has {len(units)} entries, but demand has {links} columns: demand needs "
                "a row for each class and a column for each link"
            )
        units = check.array(units, "capacity", size=links, infinite=True)
        finite = np.flatnonzero(units < np.inf)
        if (units[finite] > MAX_CAPACITY).any():
            raise ValueError(
                f"capacity must be at most {MAX_CAPACITY:,}, or infinite: count it and demand in "
                "a larger unit"
            )
        whole = np.floor(units[finite] * (1 + 1e-12)).astype(np.int64)
        holding = checked_rates(holding, "holding", classes, positive=True)
        self._set(demand=demand, capacity=units, holding=holding, _service=1 / holding)
        self._set(_links=Links(sparse.csr_array(demand)[:, finite], whole))
        self._set(**self._offer(load, "load"))

    def _offer(self, load: ArrayLike, name: str) -> dict[str, Floats]:
        rates = checked_rates(load, name, len(self.holding), positive=False)
        return {"load": rates, "rates": rates, "_arrival": rates / self.holding}

    def with_rates(self, rates: ArrayLike) -> Self:
        """The same network with the offered loads `rates`."""
        return self._variant(("_links", "_service"), **self._offer(rates, "rates"))


def _checked_demand(demand: Any) -> Any:
    if not sparse.issparse(demand):
        matrix = check.integers(demand, "demand", ndim=(1, 2))
        demand = matrix.reshape(len(matrix), -1)
    if demand.ndim != 2 or not 0 < min(demand.shape) <= max(demand.shape) <= MAX_CLASSES:
        raise ValueError(
            f"demand must have 1 to {MAX_CLASSES:,} rows (classes) and columns (links), "
            f"but its shape is {demand.shape}"
        )
    if not isinstance(demand, np.ndarray):
        demand = sparse.csr_array(demand, copy=True)
        demand.sum_duplicates()
        demand.eliminate_zeros()
        demand.data = check.integers(demand.data, "demand", empty=True)
    return demand


class CSMA(Loss):
    """Wireless nodes that transmit only while none of their neighbours does.

    `conflicts` holds the pairs of nodes, numbered from 0, that can't transmit together, or is a
    NetworkX graph; unless its nodes are the numbers from 0, they count in the graph's order. Each
    node tries to start at its back-off rate in `rates`, and a transmission lasts 1 on average. A
    node's occupancy is its share of time on the air, and its blocking is the share of time in
    which it or a neighbour transmits.
    """

    __module__ = "qcore.productform"
    _fields = ("conflicts", "rates")
    _noun = "node"
    conflicts: Ints

    def __init__(self, conflicts: Any, rates: ArrayLike) -> None:
        size = None
        if hasattr(conflicts, "nodes") and callable(getattr(conflicts, "edges", None)):
            nodes = list(conflicts.nodes)
            size = len(nodes)
            if size == 0:
                raise ValueError("conflicts is a graph without nodes")
            order = range(size) if set(nodes) == set(range(size)) else nodes
            number = {node: index for index, node in enumerate(order)}
            conflicts = [(number[a], number[b]) for a, b in conflicts.edges()]
        pairs = checked_pairs(conflicts, "conflicts", MAX_CLASSES, "node")
        if size is None and check.array(rates, "rates", ndim=(0, 1)).ndim == 0:
            size = int(pairs.max(initial=0)) + 1
        rates = checked_rates(rates, "rates", size, positive=False)
        size = len(rates)
        if pairs.max(initial=0) >= size:
            raise ValueError(
                f"conflicts names node {pairs.max()}, but rates covers only 0 to {size - 1}"
            )
        # Each conflict is a link of one unit, and a node without any has a link to itself.
        alone = np.setdiff1d(np.arange(size), pairs)
        count = len(pairs) + len(alone)
        owner = np.concatenate([pairs[:, 0], alone, pairs[:, 1]])
        link = np.concatenate([np.arange(count), np.arange(len(pairs))])
        demand = sparse.csr_array((np.ones(len(link)), (owner, link)), (size, count))
        self._set(conflicts=pairs, rates=rates, _arrival=rates, _service=np.ones(size))
        self._set(_links=Links(demand, np.ones(count, np.int64)))

    def with_rates(self, rates: ArrayLike) -> Self:
        """The same graph with the back-off rates `rates`."""
        new = checked_rates(rates, "rates", len(self.rates), positive=False)
        return self._variant(("_links", "_service"), rates=new, _arrival=new)
