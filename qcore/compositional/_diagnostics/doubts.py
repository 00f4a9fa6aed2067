"""Why error bars may be too small: rows that drift, and heavy tails."""

from typing import NamedTuple, Self

from qcore._errors import warn
from qcore._stats.dependence import DRIFT
from qcore._stats.tails import SKEWED, heavy_tail
from qcore._tape import Function
from qcore._types import Floats
from qcore.compositional._evidence.group_means import group_means
from qcore.compositional._evidence.half_samples import Halves
from qcore.compositional._evidence.supply import DEFAULT_SAMPLES, Supply
from qcore.compositional._problem import Problem

# A tail is fitted to the means of small groups, whose largest are each one large row. Both chosen,
# to keep the time and the memory of this second pass below those of the first.
_GROUPS = 8192
_NUMBERS = 2**21


class Doubts(NamedTuple):
    """The text of each warning, or ""."""

    drift: str = ""
    tail: str = ""

    @classmethod
    def of(
        cls, problem: Problem, x: Floats, halves: Halves, xis: Supply, zetas: Supply | None
    ) -> Self:
        """Judge the half-samples of these rows. Tails are fitted only if some result is skewed."""
        order, tail = int(halves.outer.shape[1] > problem._outer.size), ""
        if abs(halves.skewness(halves.outer)).max() > SKEWED:
            tail = _tail(problem._inner, order, x, xis)
            if zetas and not tail:
                tail = _tail(problem._outer, order, halves.point(x), zetas)
        return cls(DRIFT if halves.drifts else "", tail)

    def joined(self, other: Self) -> Self:
        return self._replace(drift=self.drift or other.drift, tail=self.tail or other.tail)

    def voice(self) -> None:
        for text in filter(None, self):
            warn(text)


def _tail(function: Function, order: int, point: Floats, supply: Supply) -> str:
    supply = supply._replace(size=min(supply.size, DEFAULT_SAMPLES))
    affordable = _NUMBERS // (function.size * (1 + order * function.inputs))
    groups = max(min(supply.size, _GROUPS, affordable), 1)
    return heavy_tail(group_means(None, function, order, point, supply, groups).means)
