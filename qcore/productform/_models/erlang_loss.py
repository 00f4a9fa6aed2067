"""Erlang's loss system."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._types import Floats
from qcore.productform._models.loss import MAX_CAPACITY, Loss
from qcore.productform._network import checked_rates
from qcore.productform._topology import Links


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

    def _relaxation_time_at(self, rates: Floats, occupancy: Floats) -> float:
        return 1 / float(rates[0])
