"""How far a tally's means may be off, from the spread between its batches.

Batch k has n_k of the n samples. For K independent batches, the square of its departure from the
mean has the weight n_k / ((K - 1) n) in a variance. A log's batches may resemble their neighbours,
and then the slow waves of their series take their place.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcore._stats.dependence import Replicates, replicates
from qcore._stats.estimate import Estimate
from qcore._types import Floats
from qcore.descent._flow.model.graph import Graph, balanced
from qcore.descent._flow.model.tally import Tally, means, samples_in, total

_RARE = 5  # expected failures: the customary least count for a normal approximation
_FEW_BATCHES = 16  # chosen: fewer say nothing about their correlation
_ROUNDING = 1e-10  # chosen: above what a long sum loses, so that no constant seems to drift
_COLUMNS = 4096  # whose spectra are fitted at once; chosen, to bound the memory


class Departure(NamedTuple):
    """A change of the mean uptimes and supplies, and the weight of its square in a variance."""

    weight: float
    uptime: Floats
    supply: Floats


class Batches:
    """With `logged`, they are stretches of a log, in the order of time."""

    def __init__(self, graph: Graph, tally: Tally, *, logged: bool) -> None:
        self.graph, self.sums, self.logged = graph, tally["batches"], logged
        self._total, self._counts = total(tally), np.array([sums[0] for sums in self.sums])
        self.samples = samples_in(self._total)
        tested = logged and len(self.sums) >= _FEW_BATCHES
        self._in_waves = tested and len(self._waves.shifts) < len(self.sums) - 1  # not all are slow

    @property
    def dof(self) -> int:
        return len(self._waves.shifts) if self._in_waves else len(self.sums) - 1

    @property
    def drifts(self) -> bool:
        return self._in_waves and self._waves.drifts

    @cached_property
    def unseen(self) -> Floats:
        """The true uptime less the samples', for edges that seldom fail or seldom work; else 0."""
        true, seen = self.graph.uptime, means(self.graph, self._total)[0]
        expected = self.samples * np.minimum(true, 1 - true)
        return np.where((expected > 0) & (expected < _RARE), true - seen, 0)

    def departures(self, balance: Callable[[Floats], Floats]) -> Iterator[Departure]:
        """`balance` spreads the imbalance of supplies as the solved model does."""
        graph, edges = self.graph, len(self.graph.edges)
        if self._in_waves:
            for shift in self._waves.shifts:
                yield Departure(1 / self.dof, shift[:edges], balance(shift[edges:]))
        else:
            mean_uptime, mean_supply = means(graph, self._total)
            share, mean_supply = 1 / (self.dof * self.samples), balance(mean_supply)
            for sums in self.sums:
                uptime, supply = means(graph, sums)
                yield Departure(
                    share * sums[0], uptime - mean_uptime, balance(supply) - mean_supply
                )
        if self.unseen.any():
            yield Departure(1.0, self.unseen, np.zeros(graph.size))

    def mean_of(self, values: Floats) -> Estimate:
        """From the mean of some quantity in each batch."""
        mean, dof = float(self._counts @ values / self.samples), len(values) - 1
        if not dof:
            return Estimate(mean, math.inf)
        if self._in_waves:
            shifts = replicates(self._series(values[:, None])).shifts
            return Estimate(mean, math.sqrt(np.mean(shifts**2)), dof=len(shifts))
        variance = self._counts @ (values - mean) ** 2 / (dof * self.samples)
        return Estimate(mean, math.sqrt(variance), dof=dof)

    def _series(self, values: Floats) -> Floats:
        """Rows of batch means, centred, and weighted so that a short last batch counts for less."""
        shares = self._counts / self.samples
        centred = values - shares @ values
        centred[np.abs(centred) <= _ROUNDING * np.abs(values)] = 0
        return np.asarray(centred * (shares * len(shares))[:, None])

    @cached_property
    def _waves(self) -> Replicates:
        graph, edges = self.graph, len(self.graph.edges)
        values = np.array(self.sums)[:, 1:] / self._counts[:, None]
        values[:, edges:] = balanced(values[:, edges:], graph.parts, graph.open)
        blocks = np.array_split(self._series(values), math.ceil(values.shape[1] / _COLUMNS), axis=1)
        found = list(map(replicates, blocks))
        dof = min(len(shifts) for shifts, _ in found)
        shifts = np.hstack([shifts[:dof] for shifts, _ in found])
        return Replicates(shifts, any(drifts for _, drifts in found))
