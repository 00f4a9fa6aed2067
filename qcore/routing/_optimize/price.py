"""What a search minimises: the drop rate, or with `max_wait` a mixture of drops and backlog."""

import math
from typing import TypeVar

from qcore._types import Floats
from qcore.routing._report import mean_wait
from qcore.routing._system import System

Amount = TypeVar("Amount", float, Floats)

# Both chosen. In heavy traffic the wait falls as the root of the price, and elsewhere more slowly,
# so this step would reach the limit at once there, and overshoots it nowhere.
_GAIN = 2
_LONGEST_STEP = 1  # of the price's logarithm
_REACH = 30  # of that logarithm: one of the two terms is then lost in rounding


class Price:
    """Of a backlog, which by default is free."""

    charges = False

    def cost(self, dropped: Amount, backlog: Amount) -> Amount:
        return dropped

    def update(self, backlog: float, dropped: float) -> None:
        """Learn from the means of a stage, summed over the servers."""


class WaitOnly(Price):
    charges = True

    def cost(self, dropped: Amount, backlog: Amount) -> Amount:
        return backlog


class Multiplier(Price):
    """The Lagrange multiplier of the limit on the mean wait, found by exponentiated dual ascent.

    It starts where a backlog costs as much as it does through the mean server's failures.
    """

    charges = True

    def __init__(self, system: System, most: float) -> None:
        self._rate, self._most = system._rate, most
        self._unit, self._power = float(system.failure.mean()), 0.0

    def cost(self, dropped: Amount, backlog: Amount) -> Amount:
        """Scaled so that its size changes little with the price."""
        odds = math.exp(self._power)
        return (dropped + odds * (self._unit or 1) * backlog) / (1 + odds)

    def update(self, backlog: float, dropped: float) -> None:
        ratio = mean_wait(backlog, max(self._rate - dropped, 0)) / self._most
        step = _GAIN * math.log(ratio) if ratio > 0 else -math.inf
        self._power += min(max(step, -_LONGEST_STEP), _LONGEST_STEP)
        self._power = min(max(self._power, -_REACH), _REACH)
