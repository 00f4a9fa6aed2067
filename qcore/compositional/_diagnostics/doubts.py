"""Why error bars may be too small: rows that drift, heavy tails, and events too rare to show."""

from typing import NamedTuple, Self

import numpy as np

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
# The textbook rule for a normal interval on a count asks for 10 events, and as many other rows.
# Fewer give their mean a skewness above 1 / sqrt(10).
_FEW_EVENTS = 10
_TIED = 1e-9  # of a column's range; chosen to be above the rounding of a group's mean

_RARE = (
    f"a few rare rows, under {_FEW_EVENTS}, are all that show an event such as a cost beyond its "
    "quantile, so the answer may be biased and its error bars too small. Use more rows"
)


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
        skewness = abs(halves.skewness(halves.outer)).max()
        if skewness > SKEWED:
            tail = _tail(problem._inner, order, x, xis, skewness)
            if zetas and not tail:
                tail = _tail(problem._outer, order, halves.point(x), zetas, skewness)
        elif not np.ptp(halves.outer, axis=0).any() and _may_hide_an_event(problem):
            tail = _RARE
        return cls(DRIFT if halves.drifts else "", tail)

    def joined(self, other: Self) -> Self:
        return self._replace(drift=self.drift or other.drift, tail=self.tail or other.tail)

    def voice(self) -> None:
        for text in filter(None, self):
            warn(text)


def _tail(function: Function, order: int, point: Floats, supply: Supply, skewness: float) -> str:
    supply = supply._replace(size=min(supply.size, DEFAULT_SAMPLES))
    affordable = _NUMBERS // (function.size * (1 + order * function.inputs))
    groups = max(min(supply.size, _GROUPS, affordable), 1)
    values = group_means(None, function, order, point, supply, groups).means
    return heavy_tail(values) or (_RARE if skewness**2 * _FEW_EVENTS > 1 and _rare(values) else "")


def _rare(values: Floats) -> bool:
    """Whether in some column all rows but a few are tied."""
    with np.errstate(all="ignore"):
        apart = abs(values - np.median(values, axis=0)) > _TIED * np.ptp(values, axis=0)
    events = apart.sum(axis=0)
    return len(values) > _FEW_EVENTS**2 and bool(np.any((events > 0) & (events < _FEW_EVENTS)))


def _may_hide_an_event(problem: Problem) -> bool:
    """For results that are the same in every row: whether that is only so beyond a kink."""
    inner = problem._inner
    with np.errstate(all="ignore"):
        return bool(inner.kinks and np.ptp(inner.each(problem.x0, problem._pilot), axis=0).any())
