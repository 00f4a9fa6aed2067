"""Kelly's loss network with fixed routes."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qcore import _checks as check
from qcore._types import Floats
from qcore.productform._labels import aligned, names_in
from qcore.productform._models.loss import MAX_CAPACITY, MAX_CLASSES, Loss
from qcore.productform._network import checked_rates
from qcore.productform._topology import Links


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
        names = names_in(demand, load)
        capacity = aligned(capacity, names_in(demand, axis="columns"), "capacity")
        demand = _checked_demand(aligned(demand, names, "demand"))
        classes, links = demand.shape
        self._set(_names=names if names and len(names) == classes else None)
        holding = aligned(holding, names, "holding")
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
        rates = checked_rates(
            aligned(load, self._names, name), name, len(self.holding), positive=False
        )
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
