"""The rules that route a slot's work. `_policy.py` says what each method is for."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._types import Floats, Rng
from qcore.routing import _relaxation_time as relaxation_time
from qcore.routing._optimize.marginal_drops import FiniteDifferences, Pathwise
from qcore.routing._optimize.price import Price, WaitOnly
from qcore.routing._optimize.search import Search, Tunable
from qcore.routing._optimize.split_newton import split_newton
from qcore.routing._optimize.water_spsa import water_spsa
from qcore.routing._optimize.water_start import least_wait
from qcore.routing._policy import Feed, Kernel, Policy, Split
from qcore.routing._relaxation_time import Relaxation
from qcore.routing._system import LARGEST_AMOUNT, System, labels_of

# Beyond this ratio the flattest server's share of the work would be lost in rounding.
SLOPE_RATIO = 1e9
_LARGEST_FLOAT = 1e308  # rounded down
# Chosen: water-filling's start needs only a rough split, which gets one part in so many slots.
_PARTS_OF_BUDGET = 8


class ConstantSplit(Split, Tunable):
    """Server `l` gets the share `weights[l]` of each slot's work. The weights sum to 1."""

    __module__ = "qcore.routing"

    def _route(self, backlog: Floats, work: float, rng: Rng) -> Floats:
        return self.weights * work

    def _kernel(self, servers: int) -> Kernel:
        return Kernel("constant_split")

    def _settings(self, servers: int) -> Floats:
        return self.weights[None]

    def _feeds(self) -> list[Feed]:
        return [Feed(scale=weight, chance=1.0) for weight in self.weights.tolist()]

    def _largest_shares(self, servers: int) -> Floats:
        return self.weights

    @staticmethod
    def _routed_variance(weights: Floats, rate: float, variance: float) -> Floats:
        return weights * weights * variance

    @classmethod
    def _tune(cls, search: Search) -> Self:
        return cls(split_newton(search, cls, Pathwise, search.budget))

    @classmethod
    def _quickest(cls, search: Search, slots: int) -> Self:
        return cls(split_newton(search, cls, Pathwise, slots, price=WaitOnly()))


class RandomSplit(Split, Tunable):
    """All of a slot's work goes to server `l` with probability `weights[l]`."""

    __module__ = "qcore.routing"

    def _route(self, backlog: Floats, work: float, rng: Rng) -> Floats:
        _, ends = self._settings(len(backlog))
        chosen = np.searchsorted(ends, np.random.default_rng(rng).random(), side="right")
        return np.where(np.arange(len(backlog)) == chosen, work, 0.0)

    def _kernel(self, servers: int) -> Kernel:
        return Kernel("random_split", uniforms=1)

    def _settings(self, servers: int) -> Floats:
        """Where each server's part of [0, 1) begins and ends."""
        ends = np.cumsum(self.weights)
        ends /= ends[-1]
        return np.array([np.append(0.0, ends[:-1]), ends])

    def _feeds(self) -> list[Feed]:
        return [Feed(scale=1.0, chance=weight) for weight in self.weights.tolist()]

    def _largest_shares(self, servers: int) -> Floats:
        return np.sign(self.weights)

    @staticmethod
    def _routed_variance(weights: Floats, rate: float, variance: float) -> Floats:
        return weights * (variance + np.maximum(1 - weights, 0) * rate * rate)

    @classmethod
    def _tune(cls, search: Search) -> Self:
        return cls(split_newton(search, cls, FiniteDifferences, search.budget))

    @classmethod
    def _quickest(cls, search: Search, slots: int) -> Self:
        return cls(split_newton(search, cls, FiniteDifferences, slots, price=WaitOnly()))


class ShortestQueue(Policy):
    """All of a slot's work goes to the smallest backlog. Ties are broken at random."""

    __module__ = "qcore.routing"

    def _route(self, backlog: Floats, work: float, rng: Rng) -> Floats:
        tied = np.flatnonzero(backlog == backlog.min())
        chosen = tied[0] if len(tied) == 1 else np.random.default_rng(rng).choice(tied)
        return np.where(np.arange(len(backlog)) == chosen, work, 0.0)

    def _kernel(self, servers: int) -> Kernel:
        return Kernel("shortest_queue", uniforms=1)


class LeastBacklog(Policy):
    """Each piece of work goes to the smallest backlog, as under a least-loaded balancer.

    Within a slot, that levels the lowest backlogs: it is water-filling with equal slopes.
    """

    __module__ = "qcore.routing"

    def _route(self, backlog: Floats, work: float, rng: Rng) -> Floats:
        return _pour(self._settings(len(backlog)), backlog, work)

    def _kernel(self, servers: int) -> Kernel:
        return Kernel("water_filling")

    def _settings(self, servers: int) -> Floats:
        return WaterFilling._normalized(np.ones(servers), np.zeros(servers))


class WaterFilling(Tunable):
    """Work is poured so that `slopes * (backlog + new work) + offsets` is level.

    It is level among the servers that get any, and no lower at the others. Slopes are positive.
    """

    __module__ = "qcore.routing"
    _fields = ("slopes", "offsets")
    slopes: Floats
    offsets: Floats

    def __init__(self, slopes: ArrayLike, offsets: ArrayLike) -> None:
        self._set(_orders=labels_of(slopes, offsets))
        slopes = check.array(slopes, "slopes", positive=True)
        offsets = check.array(offsets, "offsets", size=len(slopes))
        steepest = float(slopes.max())
        if steepest > SLOPE_RATIO * float(slopes.min()):
            raise ValueError(f"slopes must lie within a factor {SLOPE_RATIO:g} of each other")
        widest = min(LARGEST_AMOUNT * steepest, _LARGEST_FLOAT)
        if not float(offsets.max()) - float(offsets.min()) <= widest:
            raise ValueError("offsets lie too far apart for these slopes")
        self._set(slopes=slopes, offsets=offsets, _servers=len(slopes))

    def _route(self, backlog: Floats, work: float, rng: Rng) -> Floats:
        return _pour(self._settings(len(backlog)), backlog, work)

    def _kernel(self, servers: int) -> Kernel:
        return Kernel("water_filling")

    def _settings(self, servers: int) -> Floats:
        return self._normalized(self.slopes, self.offsets)

    @staticmethod
    def _normalized(slopes: Floats, offsets: Floats) -> Floats:
        """Slopes, offsets and widths (1 / slope), with the servers on the first axis of each.

        They are scaled and shifted, which changes no routing and saves digits.
        """
        steepest = slopes.max(axis=0)
        return np.array(
            [slopes / steepest, (offsets - offsets.min(axis=0)) / steepest, steepest / slopes]
        )

    def _relaxation(self, system: System) -> Relaxation:
        _, offsets, widths = self._settings(len(system.service))
        filling = relaxation_time.filling_time(system, offsets, widths)
        return relaxation_time.of_pool(system, widths, filling)._replace(may_creep=True)

    @classmethod
    def _tune(cls, search: Search) -> Policy:
        slots = search.budget // _PARTS_OF_BUDGET
        split = ConstantSplit(split_newton(search, ConstantSplit, Pathwise, slots, price=Price()))
        return water_spsa(search, cls, cls._normalized, split.weights)

    @classmethod
    def _quickest(cls, search: Search, slots: int) -> Self:
        return cls(*least_wait(search.system))

    def _coordinates(self) -> Floats:
        return self._settings(len(self.slopes))[:2]


def _pour(settings: Floats, backlog: Floats, work: float) -> Floats:
    slopes, offsets, widths = settings
    levels = slopes * backlog + offsets
    levels -= levels.min()
    order = np.argsort(levels)
    # The level if just the k lowest servers shared the work: the least is the true one.
    shared = (work + np.cumsum((levels * widths)[order])) / np.cumsum(widths[order])
    routed: Floats = np.maximum(shared.min() - levels, 0) * widths
    return routed * (work / routed.sum()) if routed.any() else routed
