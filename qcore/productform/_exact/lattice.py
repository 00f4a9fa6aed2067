"""Convolution on the lattice of populations, for stations with several servers and covariances.

The arrays hold probabilities of the tilted network, and every term is positive, so no digit is lost
near saturation. With Y the operator that adds one job of a station's mix to a law, the station adds
sum_j P(j) Y^j. Its factorial moments come from the derivatives of that series in Y.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from qcore._kernels.productform import exact as kernels
from qcore._types import Floats
from qcore.productform._exact.bcmp import Demands, Means, Tilt, log_totals, refusal, tilt
from qcore.productform._exact.mmc import QueueLaw, poisson_reach

# Chosen so that an answer takes some seconds and 1 GB at most.
MAX_POINTS = 10**7
MAX_WORK = 2 * 10**10  # passes times points times chains
_CALL = 10**4  # the work that a pass costs, however small


class Lattice:
    def __init__(self, network: Demands, solves: int = 1) -> None:
        sizes = [int(jobs) + 1 for jobs in network.population]
        self._check(network, math.prod(sizes), solves)
        self.network, self.shape = network, np.array(sizes or [1])
        self.tilt: Tilt = tilt(network)
        self.parts = self.tilt.throughput[:, np.newaxis] * network.closed
        delays = network.servers == np.inf
        self.laws = {
            int(k): QueueLaw(self.tilt.load[k], network.servers[k])
            for k in np.flatnonzero(~delays & (self.tilt.load > 0))
        }
        self.delayed = np.ones(1)
        for size, mean in zip(sizes, self.parts[:, delays].sum(axis=1), strict=True):
            jobs = np.arange(size)
            poisson = np.exp(xlogy(jobs, mean) - mean - gammaln(jobs + 1))
            self.delayed = np.outer(self.delayed, poisson).ravel()
        self.whole = self.delayed
        for k in self.laws:
            self.whole = self._add(k, 0, self.whole)

    @staticmethod
    def _check(network: Demands, points: int, solves: int) -> None:
        met = network.servers[(network.servers < np.inf) & network.closed.any(axis=0)]
        jobs = network.population.sum() + network.load.max()
        passes = np.minimum(met, jobs + poisson_reach(jobs)).sum() + len(network.servers)
        passes *= solves * (2 + len(network.servers).bit_length())
        if points > MAX_POINTS or passes * (points * len(network.closed) + _CALL) > MAX_WORK:
            raise refusal()

    def means(self) -> Means:
        network, flow = self.network, self.tilt.throughput
        corners = self._corners(self.whole)[-1]
        jobs = self._moments(None)[:, -1].T / corners[-1]
        log_normalizer = log_totals(self.tilt.load, network.servers) + math.log(corners[-1])
        return Means(
            flow * corners[:-1] / corners[-1],
            jobs * np.append(flow, 1)[:, np.newaxis],
            log_normalizer - float(network.population @ np.log(flow)),
        )

    def pairs(self) -> Floats:
        """[station, station, chain, chain]: factorial moments, per unit of the two demands."""
        flow = np.append(self.tilt.throughput, 1)
        moments = np.array([self._moments(k) for k in range(len(self.network.servers))])
        return np.asarray(moments * np.outer(flow, flow) / self.whole[-1])

    def _moments(self, marked: int | None) -> Floats:
        """For each station, the corners with that one and `marked` differentiated."""
        stations = list(range(len(self.network.servers)))
        return np.array(
            [
                self._corners(self._add(k, 1 + (k == marked), others))
                for k, others in enumerate(self._without_each(stations, self.delayed, marked))
            ]
        )

    def _without_each(self, stations: list[int], outside: Floats, marked: Any) -> Iterator[Floats]:
        if len(stations) == 1:
            yield outside
            return
        halves = stations[: len(stations) // 2], stations[len(stations) // 2 :]
        for own, other in (halves, halves[::-1]):
            law = outside
            for k in other:
                law = self._add(k, int(k == marked), law)
            yield from self._without_each(own, law, marked)

    def _corners(self, law: Floats) -> Floats:
        """[r, s]: the value at the populations less a job of r and of s. The last r is no job."""
        population = self.network.population
        strides = np.append(len(law) // np.cumprod(population + 1), 0)
        possible = ~np.diag(np.append(population < 2, False))
        return np.where(possible, law[-1 - np.add.outer(strides, strides) * possible], 0)

    def _add(self, k: int, order: int, law: Floats) -> Floats:
        """Apply sum_j P(j) j (j - 1) ... Y^(j - order) / load^order, by Horner's rule."""
        if (
            k not in self.laws
        ):  # a delay is in `delayed`, and Poisson's series is its own derivative
            return law
        queue, load, servers = self.laws[k], self.tilt.load[k], self.network.servers[k]
        if not self.parts[:, k].any():  # Y = 1
            mean = load * self.tilt.stretch[k]
            moment = (1, mean, queue.variance() + mean * (mean - 1))[order]
            return np.asarray(law * (moment / load**order))
        if servers == 1:
            tails = self._geometric_sums(k, order, law)
            return np.asarray(tails[-1] * ((1 - load) * math.factorial(order)))
        # From `servers` on, P(j) is geometric, and Leibniz's rule differentiates Y^s / (1 - y Y).
        tails = self._geometric_sums(k, order, law) if queue.ratio else []
        total = np.zeros_like(law)
        for power in range(queue.high, -1, -1):
            jobs = power + order
            listed = queue.low <= jobs <= queue.high - bool(tails)
            weight = queue.head[jobs - queue.low] * math.perm(jobs, order) if listed else 0.0
            self._pass(k, total, law, weight, 1)
            if tails and (i := queue.high - power) <= order:
                ways = math.comb(order, i) * math.perm(queue.high, i) * math.factorial(order - i)
                total += tails[order - i] * (queue.head[-1] * ways * queue.ratio ** (order - i))
        return np.asarray(total / load**order)

    def _geometric_sums(self, k: int, order: int, law: Floats) -> list[Floats]:
        """(1 - y Y)^-n applied to the law, for n up to order + 1, with y the utilization."""
        sums = [law]
        for _ in range(order + 1):
            sums.append(sums[-1].copy())
            self._pass(k, sums[-1], law, 0, self.tilt.load[k] / self.network.servers[k], True)
        return sums[1:]

    def _pass(
        self, k: int, values: Floats, base: Floats, weight: float, y: float, inverse: bool = False
    ) -> None:
        """values = weight base + y Y values, or else (1 - y Y)^-1 values."""
        shares, stay = self.parts[:, k] * (y / self.tilt.load[k]), self.network.load[k]
        stay *= y / self.tilt.load[k]
        if inverse:
            shares, stay = shares / (1 - stay), 1 / (1 - stay)
        kernels.shift_and_add(
            {
                "shape": self.shape,
                "shares": shares,
                "weight": weight,
                "stay": stay,
                "recursive": inverse,
            },
            values,
            base,
        )
