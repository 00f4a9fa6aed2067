"""Tuning water-filling by simultaneous perturbation stochastic approximation (Spall's SPSA).

A stage runs two copies of every lane on common random numbers, with the lane's own random change to
the settings added in one and subtracted in the other. That gives a slope in 64 directions at once,
whatever the number of servers. The steps are like Adam's, and the last points are averaged.

A point x has a column for each server, and two rows: the changes in log slope and in offset.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from qcore._stats.seeds import numpy_generator
from qcore._types import Floats
from qcore.routing._optimize.probe import Stage, from_first_variant
from qcore.routing._optimize.search import TINY, Search
from qcore.routing._optimize.water_start import improve, least_wait
from qcore.routing._policy import Policy
from qcore.routing._relaxation_time import HEAVY_TAIL_VARIANCE
from qcore.routing._simulation.lanes import BACKLOG, LANES, Sums, for_all_lanes

# From slopes and offsets to a policy, and to the kernel's settings.
MakePolicy: TypeAlias = Callable[[Floats, Floats], Policy]
MakeSettings: TypeAlias = Callable[[Floats, Floats], Floats]

_LOG_SLOPE, _OFFSET = 0, 1

# The schedule, all chosen. More stages go further, and longer ones have less noise and bias.
_SHARE_A_COPY = 0.4  # of the slots, for each of a stage's two copies. The last runs get the rest
_STAGE_TIMES, _STAGE_SLOTS = 8, 32  # a stage lasts so many relaxation times, and so many slots more
_FEWEST_STAGES, _MOST_STAGES = 12, 120
_AVERAGED_FROM = 0.6  # of the stages
_LAST_RUNS = 8  # that enforce the cap, or in two halves compare the result with the start

# The steps, all chosen. Larger ones go further, and end with more noise.
_PERTURBATION = 0.1
_FIRST_STEP = 0.4  # which falls to 0 in a straight line
_MOMENTUM_GAIN, _SQUARES_GAIN = 0.5, 0.1  # 1 - β₁ and 1 - β₂ of Adam
_LOG_SLOPE_REACH = 4  # with the start's own spread, this keeps the slopes within SLOPE_RATIO

# The cap, all chosen. Larger values meet it sooner, and overshoot it more.
_OFFSET_PUSH = 0.1  # on the gradient: it acts even where all the work goes to that server
_LEAST_RAISE, _RAISE_BY_EXCESS = 0.05, 10  # of an offset in a last run, in units of the largest


def water_spsa(search: Search, make: MakePolicy, settings: MakeSettings, weights: Floats) -> Policy:
    """Spends the rest of the budget, starting from the constant split `weights`."""
    system = search.system
    if system._rate == 0 or len(weights) == 1 or not system.failure.any():
        return make(*least_wait(system))
    rng = numpy_generator(*search.address())
    objective = Objective(search, make, settings, *improve(system, weights, rng))
    lane_slots = _SHARE_A_COPY * (search.left // LANES)
    wanted = lane_slots / (_STAGE_TIMES * objective.relaxation_time + _STAGE_SLOTS)
    stages = int(np.clip(wanted, _FEWEST_STAGES, _MOST_STAGES))
    length = int(lane_slots / stages)
    if length < 1 or search.stopped:
        return objective.policy(objective.origin)

    x = _descend(objective, stages, length, rng)
    length = search.left // (LANES * _LAST_RUNS)
    if length < 1 or search.stopped:
        return objective.policy(x)
    if system.failure.all():
        return objective.policy(_better_of_start_and(x, objective, length * (_LAST_RUNS // 2)))
    return objective.policy(_within_cap(x, objective, length))


class Costs(NamedTuple):
    drop_rate: Floats  # (point, lane)
    cost: Floats  # the same, with the backlog at the search's price
    backlog: Floats
    # (point, server, lane): the work beyond the cap, over the mean arrivals; -1 without a cap.
    excess: Floats


class Objective:
    """The costs of points round the given slopes and offsets. A run goes on from the last one."""

    def __init__(
        self,
        search: Search,
        make: MakePolicy,
        settings: MakeSettings,
        slopes: Floats,
        offsets: Floats,
    ) -> None:
        system, servers = search.system, len(slopes)
        self.search, self._make, self._settings = search, make, settings
        self._slopes, self._offsets = slopes[:, None], offsets[:, None]
        # Offsets move in units of what a typical batch adds to a level, plus their own spread.
        variance = min(system._variance, HEAVY_TAIL_VARIANCE * system._rate**2)
        batch = math.sqrt(system._rate**2 + variance) / servers
        self._unit = math.exp(np.log(slopes).mean()) * batch + offsets.std()
        self.origin: Floats = np.zeros((2, servers))
        start = self.policy(self.origin)
        self._kernel, self.relaxation_time = start._kernel(servers), start._relaxation(system).time

    def _parameters(self, x: Floats) -> tuple[Floats, Floats]:
        """The slopes and offsets of a point that has lanes on its last axis."""
        return self._slopes * np.exp(x[_LOG_SLOPE]), self._offsets + self._unit * x[_OFFSET]

    def policy(self, x: Floats) -> Policy:
        slopes, offsets = self._parameters(x[..., None])
        return self._make(slopes[:, 0], offsets[:, 0])

    def empty_queues(self) -> None:
        self._queues = self.search.empty_queues(1)

    def run(self, points: Floats, length: int) -> Costs:
        system = self.search.system
        variants = np.array([self._settings(*self._parameters(point)) for point in points])
        stage = Stage(self._kernel, variants, length, self.relaxation_time)
        after = self.search.probe(stage, from_first_variant(self._queues, len(points)))
        self._queues = after
        means, p = Sums(*after["means"].swapaxes(0, 1)), system.failure[:, None]
        # A short run must also answer for the backlog q that it leaves. Of that it will drop
        # ∫ 1 - (1 - p) exp(-θx) dx over [0, q]: see water_start.
        left, theta = after["queue"][:, BACKLOG], self._slopes
        later = left + np.exp(-self._offsets) * np.expm1(-theta * left) / theta
        dropped = system._dropped(means.backlog, means.routed) + (p > 0) * later / length
        excess = (means.routed - self.search.cap * system._service_rate[:, None]) / system._rate
        # What is dropped later is the hazard, which the start's offsets hold, times the backlog.
        held = means.backlog + later / self._offsets / length
        cost = self.search.price.cost(dropped.sum(axis=1), held.sum(axis=1))
        backlog = means.backlog.sum(axis=1)
        return Costs(dropped.sum(axis=1), cost, backlog, np.where(p == 0, excess, -1.0))


def _descend(objective: Objective, stages: int, length: int, rng: np.random.Generator) -> Floats:
    """The mean of the last points, or the point at which the callback stopped the search."""
    objective.empty_queues()
    x: Floats = objective.origin
    tail: list[Floats] = []
    momentum, squares = np.zeros_like(x), np.zeros_like(x)
    for stage in range(stages):
        change = _PERTURBATION * rng.choice([-1.0, 1.0], (*x.shape, LANES))
        costs = objective.run(x[..., None] + np.array([change, -change]), length)
        gradient = _gradient(change, costs)
        objective.search.price.update(float(costs.backlog.mean()), float(costs.drop_rate.mean()))
        momentum += (gradient - momentum) * _MOMENTUM_GAIN
        squares += (gradient**2 - squares) * max(_SQUARES_GAIN, 1 / (stage + 1))
        rate = _FIRST_STEP * (1 - stage / stages) / np.sqrt(squares + squares.mean() + TINY)
        x = x - rate * momentum
        x[_LOG_SLOPE] = np.clip(x[_LOG_SLOPE], -_LOG_SLOPE_REACH, _LOG_SLOPE_REACH)
        if stage >= stages * _AVERAGED_FROM:
            tail.append(x)
        objective.search.record(objective.policy(x), float(costs.drop_rate.mean()))
        if objective.search.stopped:
            tail = [x]
            break
    mean: Floats = np.mean(tail, axis=0)
    return mean


def _gradient(change: Floats, costs: Costs) -> Floats:
    """The correlation of each coordinate's change with the cost's, which has no unit.

    The cost is the excess while any server is over the cap, and otherwise the drop rate (Polyak's
    switching rule).
    """
    over = costs.excess.mean(axis=(0, 2)) > 0
    added, subtracted = costs.excess[:, over].sum(axis=1) if over.any() else costs.cost
    difference = added - subtracted
    scale = max(_PERTURBATION * math.sqrt((difference**2).mean()), TINY)
    gradient: Floats = (change * difference).mean(axis=-1) / scale
    gradient[_OFFSET] -= _OFFSET_PUSH * over
    return gradient


def _better_of_start_and(x: Floats, objective: Objective, length: int) -> Floats:
    tuned, start = objective.run(for_all_lanes(np.array([x, 0 * x])), length).cost
    return x if tuned.mean() <= start.mean() else 0 * x


def _within_cap(x: Floats, objective: Objective, length: int) -> Floats:
    """Raise the offsets of servers until their load is a standard error below the cap."""
    x = x.copy()
    for _ in range(_LAST_RUNS):
        (excess,) = objective.run(for_all_lanes(x)[None], length).excess
        upper = excess.mean(axis=1) + excess.std(axis=1) / math.sqrt(LANES)
        if (upper <= 0).all():
            break
        share = np.minimum(_LEAST_RAISE + _RAISE_BY_EXCESS * upper, 1)
        x[_OFFSET] += (upper > 0) * share * (1 + abs(x[_OFFSET]).max())
    return x
