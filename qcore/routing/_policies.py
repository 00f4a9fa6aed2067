"""The rules that route a slot's work."""

import abc
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._kernels.routing import slots as kernel
from qcore._model import Model
from qcore._run.session import seed_of
from qcore._types import Floats, Rng

# Beyond this ratio the flattest server's share of the work would be lost in rounding.
SLOPE_RATIO = 1e9


class Policy(Model, abc.ABC):
    _mode: ClassVar[int]
    _servers: int | None = None

    def route(self, backlog: ArrayLike, work: float, rng: Rng = None) -> Floats:
        """The part of `work` that each server gets, given each server's `backlog`.

        `rng` serves the policies that draw. In a loop, pass one `numpy.random.Generator`.
        """
        backlog = check.array(backlog, "backlog", low=0, high=1e150)
        if self._servers not in (None, len(backlog)):
            raise ValueError(f"backlog must have {self._servers} entries, not {len(backlog)}")
        work = check.number(work, "work", low=0, high=1e150)
        if rng is not None and not isinstance(rng, np.random.Generator):
            rng = seed_of(rng)
        return self._route(backlog, work, rng)

    @abc.abstractmethod
    def _route(self, backlog: Floats, work: float, rng: Rng) -> Floats: ...

    @abc.abstractmethod
    def _settings(self, servers: int) -> Floats:
        """The kernel's settings for one lane: a row a field."""


class Split(Policy):
    """A policy that ignores the backlogs, so that each server is a queue by itself."""

    _fields = ("weights",)
    weights: Floats

    def __init__(self, weights: ArrayLike) -> None:
        weights = check.shares(weights, "weights")
        self._set(weights=weights, _servers=len(weights))

    @staticmethod
    @abc.abstractmethod
    def _spread(weights: Floats, rate: float, variance: float) -> Floats:
        """The variance of each server's arrivals, for a finite `variance`."""


class ConstantSplit(Split):
    """Server `l` gets the share `weights[l]` of each slot's work. The weights sum to 1."""

    _mode = kernel.SPLIT

    def _route(self, backlog: Floats, work: float, rng: Rng) -> Floats:
        return self.weights * work

    def _settings(self, servers: int) -> Floats:
        return self.weights[None]

    @staticmethod
    def _spread(weights: Floats, rate: float, variance: float) -> Floats:
        return weights * weights * variance


class RandomSplit(Split):
    """All of a slot's work goes to server `l` with probability `weights[l]`."""

    _mode = kernel.RANDOM

    def _route(self, backlog: Floats, work: float, rng: Rng) -> Floats:
        ends = self._settings(len(backlog))[1]
        chosen = np.searchsorted(ends, np.random.default_rng(rng).random(), side="right")
        return np.where(np.arange(len(backlog)) == chosen, work, 0.0)

    def _settings(self, servers: int) -> Floats:
        ends = np.cumsum(self.weights)
        ends /= ends[-1]
        return np.array([np.append(0.0, ends[:-1]), ends])

    @staticmethod
    def _spread(weights: Floats, rate: float, variance: float) -> Floats:
        return weights * (variance + np.maximum(1 - weights, 0) * rate * rate)


class ShortestQueue(Policy):
    """All of a slot's work goes to the smallest backlog. Ties are broken at random."""

    _mode = kernel.SHORTEST

    def _route(self, backlog: Floats, work: float, rng: Rng) -> Floats:
        tied = np.flatnonzero(backlog == backlog.min())
        chosen = tied[0] if len(tied) == 1 else np.random.default_rng(rng).choice(tied)
        return np.where(np.arange(len(backlog)) == chosen, work, 0.0)

    def _settings(self, servers: int) -> Floats:
        return np.zeros((1, servers))


class WaterFilling(Policy):
    """Work is poured so that `slopes * (backlog + new work) + offsets` is level.

    It is level among the servers that get any, and no lower at the others. Slopes are positive.
    """

    _fields = ("slopes", "offsets")
    _mode = kernel.WATER
    slopes: Floats
    offsets: Floats

    def __init__(self, slopes: ArrayLike, offsets: ArrayLike) -> None:
        slopes = check.array(slopes, "slopes", positive=True)
        offsets = check.array(offsets, "offsets", size=len(slopes))
        steepest = float(slopes.max())
        if steepest > SLOPE_RATIO * float(slopes.min()):
            raise ValueError(f"slopes must lie within a factor {SLOPE_RATIO:g} of each other")
        if not float(offsets.max()) - float(offsets.min()) <= min(1e150 * steepest, 1e308):
            raise ValueError("offsets lie too far apart for these slopes")
        self._set(slopes=slopes, offsets=offsets, _servers=len(slopes))

    def _route(self, backlog: Floats, work: float, rng: Rng) -> Floats:
        slopes, offsets, widths = self._settings(len(backlog))
        levels = slopes * backlog + offsets
        levels -= levels.min()
        order = np.argsort(levels)
        # The level if just the k lowest servers shared the work: the least is the true one.
        shared = (work + np.cumsum((levels * widths)[order])) / np.cumsum(widths[order])
        routed: Floats = np.maximum(shared.min() - levels, 0) * widths
        return routed * (work / routed.sum()) if routed.any() else routed

    def _settings(self, servers: int) -> Floats:
        return water_settings(self.slopes, self.offsets)


def water_settings(slopes: Floats, offsets: Floats) -> Floats:
    """Scaled and shifted along the first axis, which changes no routing and saves digits."""
    steepest = slopes.max(axis=0)
    return np.array(
        [slopes / steepest, (offsets - offsets.min(axis=0)) / steepest, steepest / slopes]
    )


def as_policy(policy: object, servers: int) -> Policy:
    if not isinstance(policy, Policy):
        raise TypeError(
            "policy must be a ConstantSplit(weights), RandomSplit(weights), ShortestQueue() or "
            f"WaterFilling(slopes, offsets), not {check.show(policy)}"
        )
    if policy._servers not in (None, servers):
        raise ValueError(f"policy is for {policy._servers} servers, but the system has {servers}")
    return policy
