"""Carrier-sense multiple access on a conflict graph."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from qcore import _checks as check
from qcore._types import Ints
from qcore.productform._labels import aligned, names_in
from qcore.productform._models.loss import MAX_CLASSES, Loss
from qcore.productform._network import checked_pairs, checked_rates
from qcore.productform._topology import Links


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
            self._set(_names=None if isinstance(order, range) else tuple(nodes))
            number = {node: index for index, node in enumerate(order)}
            conflicts = [(number[a], number[b]) for a, b in conflicts.edges()]
        else:
            self._set(_names=names_in(rates))
        rates = aligned(rates, self._names, "rates")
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
        new = self._new_rates(rates, positive=False)
        return self._variant(("_links", "_service"), rates=new, _arrival=new)
