"""A single queue as a birth-and-death chain, and the wait of an arrival."""

import bisect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc, digamma, gammainc, gammaln, xlogy

from qcore._types import Floats

MAX_LIKELY = 10**7  # chosen: numbers of jobs on either side of the likeliest, 80 MB
_NEGLIGIBLE = 1e-300  # of the likeliest state's probability: about the smallest float
_MOST_JOBS = 2**53  # a float counts them exactly


class Law(NamedTuple):
    """With a `ratio`, the last entry stands for a geometric tail, at that tail's mean."""

    jobs: Floats
    chances: Floats
    ratio: float
    log_normalizer: float

    @property
    def mean(self) -> float:
        return float(self.jobs[0] + (self.chances * (self.jobs - self.jobs[0])).sum())

    @property
    def variance(self) -> float:
        within = self.chances[-1] * self.ratio / (1 - self.ratio) ** 2
        return float((self.chances * (self.jobs - self.mean) ** 2).sum() + within)


class Flows(NamedTuple):
    """Rates of arrivals in each state, and what becomes of them."""

    offered: Floats
    blocked: Floats
    abandoning: Floats
    served: Floats
    waited: Floats  # `served` times their mean wait


class BirthDeath(NamedTuple):
    servers: float
    arrival: float  # with finitely many sources, of each idle one
    service: float
    abandon: float  # the rate at which each waiting job leaves
    capacity: float
    sources: float

    @property
    def most(self) -> float:
        return min(self.capacity, self.sources) if self.arrival else 0

    @property
    def geometric(self) -> bool:
        """Whether this is M/M/c, which can be unstable."""
        return self.abandon == 0 and self.servers < math.inf == min(self.capacity, self.sources)

    def offered(self, jobs: Any) -> Any:
        return self.arrival * (self.sources - jobs if self.sources < math.inf else 1 + 0 * jobs)

    def deaths(self, jobs: Any) -> Any:
        busy = np.minimum(jobs, self.servers)
        return busy * self.service + (jobs - busy) * self.abandon

    def rise(self, jobs: Any) -> Any:
        """P(jobs) / P(jobs - 1), which falls as the jobs grow."""
        return self.offered(jobs - 1) / self.deaths(jobs)

    def law(self) -> Law:
        """Products of ratios from the likeliest state outwards, so that none overflows."""
        top = min(self.most, self.servers if self.geometric else _MOST_JOBS)
        mode = bisect.bisect_left(range(1, int(top) + 1), True, key=lambda n: self.rise(n) < 1)
        if mode == _MOST_JOBS:
            raise ValueError(f"the queue would hold more than {_MOST_JOBS:,} jobs")
        below = _fading(lambda steps: 1 / self.rise(mode + 1 - steps), mode)
        above = _fading(lambda steps: self.rise(mode + steps), top - mode)
        weights = np.concatenate([below[::-1], [1], above])
        jobs, ratio = mode + np.arange(-len(below), len(above) + 1.0), 0.0
        if self.geometric and jobs[-1] == self.servers:
            ratio = float(self.rise(self.servers))
            spare = (self.servers * self.service - self.arrival) / (self.servers * self.service)
            jobs[-1], weights[-1] = jobs[-1] + ratio / spare, weights[-1] / spare
        total = weights.sum()
        return Law(jobs, weights / total, ratio, float(self.log_weight(mode)) + math.log(total))

    def log_weight(self, jobs: Any) -> Any:
        """The log of P(jobs) / P(0)."""
        busy = np.minimum(jobs, self.servers)
        logs = xlogy(jobs, self.arrival) - busy * math.log(self.service) - gammaln(busy + 1)
        if self.sources < math.inf:
            logs += xlogy(jobs, self.sources) + _log_rising(-1 / self.sources, jobs - 1)
        if self.servers < math.inf:
            full = self.servers * self.service
            logs -= (jobs - busy) * math.log(full) + _log_rising(self.abandon / full, jobs - busy)
        return logs

    def flows(self, jobs: Floats) -> Flows:
        """An arrival that finds j waiting passes j + 1 stages, if it is served.

        With c busy servers, stage i ends at the rate c mu + i theta, for i from j + 1 down to 1.
        The chances of outlasting them telescope to c mu / (c mu + (j + 1) theta).
        """
        offered = self.offered(jobs)
        admitted = offered * (jobs < self.capacity)
        stages = self._stages(jobs)
        full = min(self.servers, _MOST_JOBS) * self.service
        leaving = stages * self.abandon / (full + stages * self.abandon)
        served = admitted * full / (full + stages * self.abandon)
        wait = _harmonic(self.abandon / full, stages) / full
        return Flows(offered, offered - admitted, admitted * leaving, served, served * wait)

    def within(self, jobs: Floats, times: Any) -> Floats:
        """[state, time]: the chance that one who is served waits at most so long."""
        stages, full = self._stages(jobs)[:, np.newaxis], self.servers * self.service
        chances = np.ones((len(jobs), len(times)))
        if (waits := stages[:, 0] > 0).any():
            chances[waits] = (
                betainc(stages[waits], full / self.abandon + 1, -np.expm1(-self.abandon * times))
                if self.abandon
                else gammainc(stages[waits], full * times)
            )
        return chances

    def _stages(self, jobs: Floats) -> Floats:
        return np.where(jobs >= self.servers, np.maximum(jobs - self.servers, 0) + 1, 0)


def _fading(factor: Callable[[Floats], Floats], most: float) -> Floats:
    """The running products of factor(1), factor(2) and so on, until they are negligible."""
    count = 256
    while True:
        products = np.cumprod(factor(np.arange(1, min(count, most) + 1, dtype=np.float64)))
        if count >= most or products[-1] < _NEGLIGIBLE:
            return np.asarray(products[products >= _NEGLIGIBLE], np.float64)
        if count == MAX_LIKELY:
            raise ValueError(
                f"the queue's length spreads over more than {MAX_LIKELY:,} values: give it more "
                "servers, less capacity or less patience"
            )
        count = min(4 * count, MAX_LIKELY)


_SERIES = 1e-4  # of step * count: below it, the series that follow are right to 1e-12


def _log_rising(step: float, count: Any) -> Any:
    """The sum of log(1 + i step), for i from 1 to `count`."""
    count = np.maximum(count, 0.0)
    first = step * count * (count + 1) / 2
    series = first * (1 - step * (2 * count + 1) / 6 + first * step / 3)
    if step == 0:
        return series
    unit = 1 / abs(step)
    start = unit + 1 if step > 0 else unit - count
    closed = gammaln(start + count) - gammaln(start) - count * math.log(unit)
    return np.where(abs(step) * count < _SERIES, series, closed)


def _harmonic(step: float, count: Floats) -> Floats:
    """The sum of 1 / (1 + i step), for i from 1 to `count`."""
    series = count * (1 - step * (count + 1) / 2 * (1 - step * (2 * count + 1) / 3))
    if step == 0:
        return series
    closed = (digamma(1 / step + count + 1) - digamma(1 / step + 1)) / step
    return np.where(step * count < _SERIES, series, closed)
