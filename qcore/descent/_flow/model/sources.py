"""Where a network's samples come from: its laws, or a log."""

import abc
import math
from functools import cached_property

import numpy as np

from qcore._errors import muted
from qcore._kernels.descent import flow as kernel
from qcore._stats.seeds import generator_state, numpy_generator
from qcore._stats.tails import heavy_tail
from qcore._types import Bools, Floats
from qcore.descent._flow.model.graph import Fault, Graph, Layout
from qcore.descent._flow.model.supplies import Supplies
from qcore.descent._method.schedule import CHECK_DIVISOR

# Chosen: a chunk is a few megabytes and milliseconds. Each has its own seed, so these fix the bits.
_CHUNK_ROWS = 4096
_CHUNK_NUMBERS = 2**20
_COCHRAN = 25  # his rule: a mean is near normal from 25 skewness**2 samples on
_MILD_SKEWNESS = 10  # chosen: below it a tail is not to blame, however few the samples
_BALANCE_RUNS = 32  # chosen: enough for a t-test, and long enough to hold a log's correlation


class Source(abc.ABC):
    """Gives rows that say which nodes are up and what each supplies, `chunk` at a time."""

    graph: Graph
    mean: Floats  # of each node's supply
    observed = 0  # the number of rows, if they come from a log

    def __init__(self, layout: Layout) -> None:
        numbers = len(layout.nodes) + len(layout.edges)
        self.chunk = max(1, min(_CHUNK_ROWS, _CHUNK_NUMBERS // numbers))

    @abc.abstractmethod
    def rows(self, seed: int, stream: int, chunk: int) -> tuple[Bools, Floats]:
        """One chunk of samples. A seed gives the same ones to every method and schedule."""

    @abc.abstractmethod
    def imbalance(self) -> Fault | None:
        """What is wrong with the mean supplies, if anything."""

    @abc.abstractmethod
    def check_size(self, samples: int) -> int:
        """How many fresh samples judge the answer to a search on so many."""

    @abc.abstractmethod
    def heavy_tail(self, samples: int) -> str:
        """A warning if the mean of so many supplies is still far from normal, else ""."""


class Laws(Source):
    """Independent failures and supplies."""

    def __init__(self, layout: Layout, availability: Floats, supplies: Supplies) -> None:
        super().__init__(layout)
        self.availability, self.supplies, self.mean = availability, supplies, supplies.mean
        tails, heads = layout.edges.T
        self.graph = Graph(layout, availability[tails] * availability[heads])

    def rows(self, seed: int, stream: int, chunk: int) -> tuple[Bools, Floats]:
        up = np.ones((self.chunk, self.graph.size), bool)
        generator = generator_state(seed, stream, chunk)
        kernel.draw_failures(generator, self.availability, up.view(np.uint8))
        return up, self.supplies.draw(numpy_generator(seed, stream, chunk), self.chunk)

    def imbalance(self) -> Fault | None:
        return self.graph.imbalance(self.mean)

    def check_size(self, samples: int) -> int:
        return samples // CHECK_DIVISOR

    def heavy_tail(self, samples: int) -> str:
        """By Cochran's rule, on the laws' own moments."""
        most = max(math.sqrt(samples / _COCHRAN), _MILD_SKEWNESS)
        heavy = np.flatnonzero(~(self._skewness <= most))
        if not len(heavy):
            return ""
        return (
            f"the supply of {self.graph.listed(heavy)} has so heavy a tail that the error bars "
            f"from {samples:,} samples may be too small; descent.exact needs only its mean"
        )

    @cached_property
    def _skewness(self) -> Floats:
        """Of SciPy's laws, in absolute value. NaN if the variance, or a lone tail's third moment,
        is infinite."""
        skewness = np.zeros(self.graph.size)
        for family, nodes, given in self.supplies.groups:
            if not isinstance(family, str) and family.name != "norm":
                with muted(), np.errstate(all="ignore"):
                    variance, skew = family.stats(*given[0], **given[1], moments="vs")
                    symmetric = np.isclose(family.median(*given[0], **given[1]), self.mean[nodes])
                skewness[nodes] = np.where(symmetric & np.isfinite(variance), 0, abs(skew))
        return skewness


class Log(Source):
    """Observed rows, in the order of time. Their means stand in for the true ones."""

    def __init__(self, layout: Layout, up: Bools, supply: Floats) -> None:
        super().__init__(layout)
        self.up, self.supply = up, supply
        self.observed, self.mean = len(up), supply.mean(axis=0)
        tails, heads = np.ascontiguousarray(layout.edges.T)
        chunks = (up[at : at + self.chunk] for at in range(0, len(up), self.chunk))
        times_up = sum((rows[:, tails] & rows[:, heads]).sum(axis=0) for rows in chunks)
        self.graph = Graph(layout, np.divide(times_up, len(up)))

    def rows(self, seed: int, stream: int, chunk: int) -> tuple[Bools, Floats]:
        rows = slice(chunk * self.chunk, (chunk + 1) * self.chunk)
        return self.up[rows], self.supply[rows]

    def imbalance(self) -> Fault | None:
        runs = np.array_split(self.supply, min(self.observed, _BALANCE_RUNS))
        return self.graph.imbalance(self.mean, [run.mean(axis=0) for run in runs])

    def check_size(self, samples: int) -> int:
        return 0

    def heavy_tail(self, samples: int) -> str:
        return heavy_tail(self.supply[:samples])
