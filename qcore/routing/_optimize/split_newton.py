"""The best split, by a trust-region Newton method that makes the marginal drop rates equal.

The drop rate is a sum of convex functions, one for each server's weight. A stage gives the lanes a
grid of weights across the trust region, so that a single run measures each server's marginal drop
rate and its slope. A Newton step within the region follows. The region then shrinks until the rise
across it is only a few times the noise. At a kink it never is, and the region closes on the kink.
The last stages take most of the budget, and their Newton points are averaged (Polyak-Ruppert
averaging). Nothing here has a unit.
"""

import math

import numpy as np

from qcore._types import Bools, Floats
from qcore.routing._optimize.marginal_drops import MarginalDrops, drop_rate, pooled
from qcore.routing._optimize.marginal_fit import GRID, CurveFitter, Curves, equalize
from qcore.routing._optimize.price import Price
from qcore.routing._optimize.probe import Queues, Stage, from_first_variant
from qcore.routing._optimize.search import TINY, Search
from qcore.routing._optimize.utilization import first_split, priced_split
from qcore.routing._policy import Split
from qcore.routing._simulation.lanes import LANES, Sums, for_all_lanes

# The schedule, all chosen. A longer approach finds the optimum from further away, and leaves less
# for the averaged stages, which set the accuracy.
_APPROACH_STAGES, _AVERAGED_STAGES = 24, 8
_APPROACH_SHARE = 0.2  # of the slots
_APPROACH_GROWTH = 1.12  # from a stage's length to the next
# Chosen: stages that see only part of a trace can mislead. So with fewer passes a lane than this,
# the start and the result each run for one part in so many of the budget, and the better is kept.
_FEWEST_PASSES = 10

# The trust region, all chosen. A wide one measures the slope well, but bends more.
_SIGNAL = 4  # the rise wanted over the radius, in standard errors
_MOST_SHRINKING, _MOST_GROWTH = 0.5, 1.3  # of the radius in a stage, towards that
_AT_THE_EDGE = 0.99  # of the radius
_EDGE_GROWTH = 2  # after two steps in a row to the same edge
_LEAST_RADIUS = 1e-9


def split_newton(
    search: Search,
    kind: type[Split],
    derivatives: type[MarginalDrops],
    slots: int,
    *,
    price: Price | None = None,
) -> Floats:
    """The weights. Under a `price` of its own, the steps stay out of the search's history."""
    system, record, price = search.system, price is None, price or search.price
    start, free, most = (priced_split if price.charges else first_split)(system, search.cap)
    if free.sum() < 2:
        return start
    few_passes = slots < _FEWEST_PASSES * LANES * system._period
    comparison = slots // (_FEWEST_PASSES * LANES) if few_passes else 0
    approach, averaged = _stage_lengths((slots // LANES - 2 * comparison) // derivatives.variants)
    lengths = approach + averaged

    weights, region = start.copy(), TrustRegion(start, free, most)
    drops, fitter = derivatives(search, kind), CurveFitter(len(start))
    for stage, length in enumerate(lengths):
        centre = kind(weights)
        grid, half = region.grid(weights)
        measured = drops.measure(grid, half, length, centre)
        curves = fitter.fit(price.cost(measured.marginal, measured.holding), half, length)
        price.update(measured.backlog, measured.drop_rate)
        step = region.newton_point(weights, curves) - weights
        weights += step / max(stage - len(approach) + 1, 1)
        region.resize(step, curves, length / lengths[min(stage + 1, len(lengths) - 1)])
        if record:
            search.record(kind(weights), measured.drop_rate)
        if search.stopped:
            return weights
    if comparison:
        time = centre._relaxation(system).time
        first, last = _compare(search, kind, [start, weights], drops.queues, comparison, time)
        if price.cost(*first) < price.cost(*last):
            return start
    return weights


class TrustRegion:
    """A window round each weight. The `free` weights move up to `most`, and keep their sum."""

    def __init__(self, weights: Floats, free: Bools, most: Floats) -> None:
        self.free, self.most, self.total = free, most, float(weights[free].sum())
        self.radius = np.where(free, (weights + self.total / free.sum()) / 2, 0)
        self.last_edge = np.zeros(len(weights))  # -1 or 1 where the last step reached one

    def _ends(self, weights: Floats) -> tuple[Floats, Floats]:
        return np.maximum(weights - self.radius, 0), np.minimum(weights + self.radius, self.most)

    def grid(self, weights: Floats) -> tuple[Floats, Floats]:
        """The (server, lane) weights to measure at, and half the width of each window."""
        low, high = self._ends(weights)
        middle, half = (low + high) / 2, np.maximum((high - low) / 2, TINY)
        return middle[:, None] + half[:, None] * GRID, half

    def newton_point(self, weights: Floats, curves: Curves) -> Floats:
        (low, high), free, point = self._ends(weights), self.free, weights.copy()
        point[free] = equalize(
            curves.heights[free], curves.cell[free], low[free], high[free], self.total
        )
        return point

    def resize(self, step: Floats, curves: Curves, length_ratio: float) -> None:
        """`length_ratio` is this stage's length over the next's. The noise changes by its root."""
        edge = np.sign(step) * (abs(step) >= _AT_THE_EDGE * self.radius)
        rise = np.maximum(curves.rise, curves.floor)
        wanted = _SIGNAL * curves.noise * math.sqrt(length_ratio) / rise
        factor = np.where(
            edge,
            np.where(edge == self.last_edge, _EDGE_GROWTH, 1),
            np.clip(wanted, _MOST_SHRINKING, _MOST_GROWTH),
        )
        radius = np.clip(self.radius * factor, _LEAST_RADIUS, self.total)
        self.radius, self.last_edge = np.where(self.free, radius, 0), edge


def _stage_lengths(slots: int) -> tuple[list[int], list[int]]:
    """Slots a lane, for the stages of the approach and for the averaged ones."""
    growing = _APPROACH_GROWTH ** np.arange(_APPROACH_STAGES)
    lengths = (growing * (_APPROACH_SHARE * slots / growing.sum())).astype(int)
    approach = [length for length in lengths.tolist() if length]
    rest = slots - sum(approach)
    stages = min(_AVERAGED_STAGES, rest)
    return approach, [rest // max(stages, 1)] * stages


def _compare(
    search: Search,
    kind: type[Split],
    candidates: list[Floats],
    before: Queues,
    length: int,
    relaxation_time: float,
) -> list[tuple[float, float]]:
    """The drop rates and backlogs of some weights, from one start and on common random numbers."""
    servers, splits = len(search.system.service), [kind(weights) for weights in candidates]
    variants = np.array([for_all_lanes(split._settings(servers)) for split in splits])
    stage = Stage(splits[0]._kernel(servers), variants, length, relaxation_time)
    after = search.probe(stage, from_first_variant(before, len(splits)))
    return [
        (drop_rate(search.system, weights[:, None], Sums(*means), length), pooled(means[0]))
        for weights, means in zip(candidates, after["means"], strict=True)
    ]
