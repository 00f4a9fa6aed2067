"""Each server's marginal drop rate: the derivative of its drops by the mean work that it gets.

A stage measures it at a (server, lane) grid of weights, and the next goes on from its queues.
"""

import abc
from typing import ClassVar, NamedTuple

import numpy as np

from qcore._stats.seeds import numpy_generator
from qcore._types import Bools, Floats
from qcore.routing._optimize.probe import Queues, Stage
from qcore.routing._optimize.search import SHUFFLED_LANES, TINY, Search
from qcore.routing._policy import Kernel, Split
from qcore.routing._relaxation_time import SHORTEST_DIFFUSION, WARM_UP_TIMES, diffusion
from qcore.routing._simulation.lanes import BACKLOG, DERIVATIVE, LANES, Sums
from qcore.routing._system import System

# Chosen: in overload, a lane that expects fewer failures in a stage gives too noisy a backlog.
_FEWEST_FAILURES = 30
# Chosen: in a narrower difference of weights, the two runs would hardly ever choose differently.
_LEAST_REACH = 1e-4


class Marginals(NamedTuple):
    marginal: Floats  # (server, lane)
    holding: Floats  # the same derivative of the work held
    drop_rate: float  # the mean over the lanes
    backlog: float  # likewise, of all servers


class MarginalDrops(abc.ABC):
    variants: ClassVar[int]  # runs a stage

    def __init__(self, search: Search, kind: type[Split]) -> None:
        self.search, self.system, self.kind = search, search.system, kind
        self.queues: Queues = search.empty_queues(self.variants)

    @abc.abstractmethod
    def measure(self, grid: Floats, half: Floats, length: int, split: Split) -> Marginals:
        """Run `length` slots per lane. The grid lies round `split`, and is `2 * half` wide."""

    def _probe(self, stage: Stage, queues: list[Floats]) -> Floats:
        before: Queues = {"queue": np.array(queues), "position": self.queues["position"]}
        self.queues = after = self.search.probe(stage, before)
        return after["means"]

    def _restarted(
        self, queue: Floats, grid: Floats, length: int, address: tuple[int, int]
    ) -> Floats:
        """Queues too slow to follow their weight within a stage restart from the diffusion's law.

        There, a backlog's derivative is the mean arrivals times the backlog's expected age.
        """
        system = self.system
        if not system._independent:
            return queue
        time, mean, speed = diffusion(system, grid, self.kind._routed_variance)
        slow = (time > length / WARM_UP_TIMES) & (time > SHORTEST_DIFFUSION)
        slow &= (system.failure > 0)[:, None]
        if not slow.any():
            return queue
        # Stratified sampling: evenly spread quantiles, in an order that is unrelated to the grid's.
        order = (SHUFFLED_LANES + numpy_generator(*address).integers(LANES)) % LANES
        backlog = mean * -np.log((order + 0.5) / LANES)
        return np.where(slow, [backlog, backlog * system._rate / np.maximum(speed, TINY)], queue)


class Pathwise(MarginalDrops):
    """Infinitesimal perturbation analysis of a constant split.

    Each queue carries D, its backlog's derivative by its weight. The drops' is p E[D + A].
    """

    variants = 1
    last_grid: Floats | None = None

    def measure(self, grid: Floats, half: Floats, length: int, split: Split) -> Marginals:
        system, queue = self.system, self.queues["queue"][0].copy()
        if self.last_grid is not None:  # move each backlog to where the new weight would have it
            moved = queue[BACKLOG] + queue[DERIVATIVE] * (grid - self.last_grid)
            queue[BACKLOG] = np.maximum(moved, 0)
            queue[DERIVATIVE] *= queue[BACKLOG] > 0
        self.last_grid = grid
        queue = self._restarted(queue, grid, length, self.search.address())
        time = split._relaxation(system).time
        stage = Stage(Kernel("split_derivative"), grid[None, None], length, time)
        ((held_slope, served_slope, backlog),) = self._probe(stage, [queue])
        marginal = np.where(
            _seldom_failing(system, grid, length),
            system._rate - system._throughput(served_slope),
            system.failure[:, None] * held_slope,
        )
        dropped = system._dropped(backlog, grid * system._rate)
        marginal /= system._rate
        holding = _holding(system, marginal, held_slope / system._rate)
        return Marginals(marginal, holding, pooled(dropped), pooled(backlog))


class FiniteDifferences(MarginalDrops):
    """Central differences for a random split, on common random numbers.

    The two runs differ only in a few choices of server.
    """

    variants = 2

    def measure(self, grid: Floats, half: Floats, length: int, split: Split) -> Marginals:
        system, reach = self.system, np.maximum(half / 2, _LEAST_REACH)[:, None]
        ends = np.clip([grid - reach, grid + reach], 0, 1)
        # The queues are separate, so each may have its part of [0, 1) begin at 0.
        variants = np.stack([np.zeros_like(ends), ends], axis=1)
        address = self.search.address()
        queues = [
            self._restarted(queue, end, length, address)
            for end, queue in zip(ends, self.queues["queue"], strict=True)
        ]
        stage = Stage(split._kernel(len(grid)), variants, length, split._relaxation(system).time)
        less, more = self._probe(stage, queues)
        slope = Sums(*(more - less) / ((ends[1] - ends[0]) * system._rate))
        marginal = np.where(
            _seldom_failing(system, ends[1], length),
            1 - system._throughput(slope.served),
            system._dropped(slope.backlog, 1),
        )
        means, holding = Sums(*(less + more) / 2), _holding(system, marginal, slope.backlog + 1)
        dropped = drop_rate(system, grid, means, length)
        return Marginals(marginal, holding, dropped, pooled(means.backlog))


def drop_rate(system: System, grid: Floats, means: Sums, length: int) -> float:
    """The mean over the lanes of a stage."""
    routed = grid * system._rate
    dropped = np.where(
        _seldom_failing(system, grid, length),
        routed - system._throughput(means.served),
        system._dropped(means.backlog, routed),
    )
    return pooled(dropped)


def pooled(means: Floats) -> float:
    return float(means.mean(axis=1).sum())


def _holding(system: System, marginal: Floats, measured: Floats) -> Floats:
    """A server drops p times what it holds. Only one that never fails needs its own measurement."""
    failure = system.failure[:, None]
    return np.where(failure > 0, marginal / np.where(failure > 0, failure, 1), measured)


def _seldom_failing(system: System, grid: Floats, length: int) -> Bools:
    """Overloaded servers that fail too seldom for a short stage to see their drops.

    They drop whatever they don't serve, and that shows at once.
    """
    overloaded = grid * system._rate > system._service_rate[:, None]
    return overloaded & (system.failure[:, None] * length < _FEWEST_FAILURES)
