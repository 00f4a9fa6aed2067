"""The doubt that comes from having seen only so much traffic, by a circular block bootstrap.

Each lane replays a trace of its own, put together from blocks of the real one that begin at random
(Politis and Romano, "A Circular Block-Resampling Procedure for Stationary Data"). The scatter of
the lanes' long-run figures stands for that among other traces of the same length. The traffic is
resampled, not the backlogs, since near full load a little more of it changes them out of all
proportion. Each lane is measured twice, and the covariance of the two halves leaves out the noise
of service and failures.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np
from scipy.special import exprel, stdtrit

from qcore import _checks as check
from qcore._errors import warn
from qcore._run.job import Job
from qcore._run.session import Session
from qcore._stats.estimate import Estimate
from qcore._stats.seeds import numpy_generator
from qcore._types import Floats, Ints, Workers
from qcore.routing._policy import Policy
from qcore.routing._report import Report, load_of
from qcore.routing._simulation import lanes
from qcore.routing._simulation.lanes import BACKLOG, LANES, Lanes, Sums
from qcore.routing._simulation.warm_up import warm_up_slots
from qcore.routing._system import System

# The numbers of blocks to choose from. Chosen: more cut through bursts, and with fewer Student's
# interval would be over 1.6 times as wide as a normal one.
_BLOCKS = (16, 8, 4)
# A block is long enough once its quarters' means are correlated by less than this. Derived: if that
# correlation decays geometrically, blocks then miss under 30% of the variance, 15% of the error.
_QUARTERS, _MOST_CORRELATION = 4, 0.5
_MOST_REPLICAS = 4  # with 256 lanes, a normal scatter is known to 4%
_MOST_PASSES = 256  # of a half or a warm-up. Chosen: a short trace costs a Python call per block
_STREAM = 2**32  # beyond the number of any segment of the run itself
_HALVES = 2
# Fitted on the first six cases of bench/routing/test_accuracy.py: more only widens wide intervals.
_MOST_LOG_REACH = 0.7
_CORNISH_FISHER = (2 * 1.96**2 + 1) / 6  # by which a unit of skewness moves a 97.5% t-quantile


class Rows(NamedTuple):
    """One policy's means over the slots. The last two axes are the halves and the lanes."""

    arrivals: Floats
    dropped: Floats
    backlog: Floats  # these three begin with an axis of servers
    throughput: Floats
    routed: Floats

    @property
    def wait(self) -> Floats:
        return linear_ratio(self.backlog.sum(axis=0), self.throughput.sum(axis=0))


class Copies(TypedDict):
    copies: list[Lanes]  # one for each policy
    starts: Ints  # (block, lane)
    step: int
    sums: Floats  # (policy, row, server, half, lane)
    done: bool


class Resampled(TypedDict):
    means: Floats  # as the sums
    arrivals: Floats  # of each lane


def wants_sample(traffic: object, system: System) -> bool:
    if check.choice(traffic, "traffic", ("fixed", "sample")) == "fixed":
        return False
    if not system._period:
        raise ValueError("traffic='sample' is for arrivals that are a Trace, not a law")
    if system._period < min(_BLOCKS):
        raise ValueError(f"traffic='sample' needs a trace of at least {min(_BLOCKS)} slots")
    return True


def linear_ratio(top: Floats, bottom: Floats) -> Floats:
    """How each row moves the ratio of the means, to first order (the delta method)."""
    scale = float(bottom.mean())
    return (top - top.mean() / scale * bottom) / scale if scale else np.zeros_like(top)


class Resample(Job[Copies, Resampled]):
    """Every policy on the same resampled traces, with common random numbers."""

    def __init__(
        self, system: System, policies: Sequence[Policy], blocks: int, slots: int, seed: int
    ) -> None:
        servers = len(system.service)
        self.system, self.blocks, self.seed = system, blocks, seed
        self.kernels = lanes.on_common_draws([policy._kernel(servers) for policy in policies])
        self.settings = [lanes.for_all_lanes(policy._settings(servers)) for policy in policies]
        relaxations = [policy._relaxation(system) for policy in policies]
        self.starts = [relaxation.start for relaxation in relaxations]
        # The slots of a pass, cut into steps that cross no block's end and fit a call.
        self.edges = np.arange(blocks + 1) * system._period // blocks
        chunk = min(lanes.chunk_length(system, kernel) for kernel in self.kernels)
        self.steps = [
            (block, first, min(chunk, length - first))
            for block, length in enumerate(np.diff(self.edges).tolist())
            for first in range(0, length, chunk)
        ]
        passes = slots / (LANES * system._period * _HALVES)  # that one replica could pay for
        self.replicas = int(np.clip(passes, 1, _MOST_REPLICAS))
        self.passes = int(np.clip(passes / self.replicas, 1, _MOST_PASSES))
        warm = max(warm_up_slots(relaxation, slots) for relaxation in relaxations)
        self.warm = math.ceil(min(warm / system._period, _HALVES * self.passes) * len(self.steps))

    def start(self, index: int) -> Copies:
        system, address = self.system, (self.seed, _STREAM, index)
        copies = [lanes.empty(system, *address) for _ in self.kernels]
        for copy, start in zip(copies, self.starts, strict=True):
            copy["queue"][BACKLOG] = start[:, None]
        shape = len(copies), len(Sums._fields), len(system.service), _HALVES, LANES
        starts = numpy_generator(*address).integers(system._period, size=(self.blocks, LANES))
        sums = np.zeros(shape)
        return {"copies": copies, "starts": starts, "step": -self.warm, "sums": sums, "done": False}

    def advance(self, state: Copies) -> float:
        turn, step = divmod(state["step"], len(self.steps))
        block, first, slots = self.steps[step]
        for index, copy in enumerate(state["copies"]):
            copy["position"][:] = (state["starts"][block] + first) % self.system._period
            sums = lanes.run(self.system, self.kernels[index], self.settings[index], copy, slots)
            if turn >= 0:
                state["sums"][index, :, :, turn // self.passes] += sums
        state["step"] += 1
        state["done"] = state["step"] == _HALVES * self.passes * len(self.steps)
        return slots * LANES

    def summary(self, state: Copies) -> Resampled:
        trace, period = self.system._trace, self.system._period
        running = np.append(0, np.cumsum(trace - self.system._rate))  # which wraps round to 0
        ends = (state["starts"] + np.diff(self.edges)[:, None]) % period
        excess = (running[ends] - running[state["starts"]]).sum(axis=0)
        means = state["sums"] / (self.passes * period)
        return {"means": means, "arrivals": self.system._rate + excess / period}

    def merge(self, total: Resampled | None, summary: Resampled) -> Resampled:
        if total is None:
            return summary
        return {
            "means": np.concatenate([total["means"], summary["means"]], axis=-1),
            "arrivals": np.concatenate([total["arrivals"], summary["arrivals"]]),
        }


class TrafficDoubt:
    """`rows` has an entry for each policy. It spends about `slots` on each, or 128 passes."""

    def __init__(
        self, system: System, policies: Sequence[Policy], slots: int, seed: int, workers: Workers
    ) -> None:
        self.system, self.blocks = system, _count_blocks(system._trace)
        self.skewness = _skewness(_part_means(system._trace, self.blocks))
        with Session("routing.bootstrap", {}, rng=seed, workers=workers) as session:
            found = session.run(Resample(system, policies, self.blocks, slots, seed))
        arrivals = np.tile(found["arrivals"], (_HALVES, 1))
        self.rows = [
            self._rows(policy, Sums(*means), arrivals)
            for policy, means in zip(policies, found["means"], strict=True)
        ]

    def _rows(self, policy: Policy, means: Sums, arrivals: Floats) -> Rows:
        system, known = self.system, policy._mean_routed(self.system)
        routed = means.routed
        if known is not None:
            routed = known[:, None, None] * (arrivals / (system._rate or 1))
        shape, flat = routed.shape, (len(routed), -1)  # the halves' lanes side by side
        dropped = system._dropped(means.backlog.reshape(flat), routed.reshape(flat)).sum(axis=0)
        throughput = system._throughput(means.served.reshape(flat)).reshape(shape)
        return Rows(arrivals, dropped.reshape(shape[1:]), means.backlog, throughput, routed)

    def stderr(self, rows: Floats) -> Floats:
        """From the halves' covariance, taken one Monte Carlo standard error above its estimate.

        Between two policies, the noise of failures can be far larger than what the traffic does,
        and the bare covariance then often comes out at 0. K blocks scatter round their own mean,
        which hides one part in K of the variance.
        """
        centred = rows - rows.mean(axis=-1, keepdims=True)
        scale = abs(centred).max(axis=(-2, -1), keepdims=True)  # lest fourth powers overflow
        products, count = np.prod(centred / np.where(scale, scale, 1), axis=-2), rows.shape[-1]
        shared = np.maximum(products.sum(axis=-1) / (count - 1), 0)
        shared += products.std(axis=-1) / math.sqrt(count - 1)
        stderr: Floats = scale[..., 0, 0] * np.sqrt(shared * self.blocks / (self.blocks - 1))
        return stderr

    def widen(self, fixed: Estimate, stderr: Floats) -> Estimate:
        """Add the traffic's `stderr` to an estimate on the trace itself."""
        stderr = np.where(np.isfinite(fixed.mean), np.hypot(fixed.stderr, stderr), 0)
        return Estimate(fixed.mean, stderr, dof=min(fixed.dof, self.blocks - 1))

    def skew(self, rows: Floats) -> Floats:
        """What to multiply the error of drops or backlogs by, and that of their ratios to work.

        They grow faster than the bursts do, so a trace with too few bursts gives both too low a
        figure and too small an error. Their logarithm is nearer to normal. If its 95% interval
        reaches r to either side, (exp(r) - 1) / r lets the plain one reach as high. Where a few
        bursts make most of the traffic, its own skewness adds the Cornish-Fisher term.
        """
        mean, quantile = rows.mean(axis=(-2, -1)), stdtrit(self.blocks - 1, 0.975)
        reach = quantile * self.stderr(rows) / np.where(mean, mean, math.inf)
        factor: Floats = exprel(np.minimum(reach, _MOST_LOG_REACH))
        return factor * float(1 + _CORNISH_FISHER * max(self.skewness, 0) / quantile)

    def drop_difference(self, fixed: Estimate, first: int, second: int, times: float) -> Estimate:
        """Widen one policy's drop rate less so many `times` another's, as the more skewed one."""
        ours, theirs = self.rows[first].dropped, self.rows[second].dropped
        skew = self.skew(np.array([ours, theirs])).max()
        return self.widen(fixed, skew * self.stderr(ours - times * theirs))

    def wait_difference(self, fixed: Estimate, first: int, second: int) -> Estimate:
        ours, theirs = self.rows[first], self.rows[second]
        skew = self.skew(np.array([ours.backlog, theirs.backlog]).sum(axis=1)).max()
        return self.widen(fixed, skew * self.stderr(ours.wait - theirs.wait))

    def report(self, fixed: Report, index: int = 0) -> Report:
        rows, stderr, widen = self.rows[index], self.stderr, self.widen
        fraction = linear_ratio(rows.dropped, rows.arrivals)
        _, load = load_of(self.system, fixed.load.mean, stderr(rows.routed))
        drops, waits = self.skew(rows.dropped), self.skew(rows.backlog.sum(axis=0))
        return dataclasses.replace(
            fixed,
            drop_rate=widen(fixed.drop_rate, drops * stderr(rows.dropped)),
            drop_fraction=widen(fixed.drop_fraction, drops * stderr(fraction)),
            backlog=widen(fixed.backlog, self.skew(rows.backlog) * stderr(rows.backlog)),
            throughput=widen(fixed.throughput, stderr(rows.throughput)),
            wait=widen(fixed.wait, waits * stderr(rows.wait)),
            load=widen(fixed.load, load),
        )


def _part_means(trace: Floats, blocks: int) -> Floats:
    """Of the blocks' quarters, less their own mean."""
    parts = min(_QUARTERS * blocks, len(trace))
    edges = np.arange(parts + 1) * len(trace) // parts
    means: Floats = np.add.reduceat(trace - trace[0], edges[:-1]) / np.diff(edges)
    means -= means.mean()
    return means


def _skewness(centred: Floats) -> float:
    """Of the sum of these, were they independent."""
    if not centred.any():
        return 0.0
    scaled = centred / abs(centred).max()
    squares = float(np.sum(scaled * scaled))
    return float(np.sum(scaled * scaled * scaled)) / (squares * math.sqrt(squares))


def _count_blocks(trace: Floats) -> int:
    """As many as leave each block longer than the traffic's memory."""
    for blocks in _BLOCKS:
        means = _part_means(trace, blocks)
        related = np.sum(means[1:] * means[:-1]) > _MOST_CORRELATION * np.sum(means * means)
        if blocks <= len(trace) and not related:
            return blocks
    warn(
        "the traffic drifts or swings about as slowly as the trace is long, so even the range for "
        "other traffic may be too narrow: use a longer trace, or its busiest part"
    )
    return min(_BLOCKS)
