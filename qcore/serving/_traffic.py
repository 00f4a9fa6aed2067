"""Every kind of arrivals, as batches of rising times."""

import bisect
import math
from functools import cached_property
from typing import NotRequired, TypedDict

import numpy as np

from qcore import _checks as check
from qcore._kernels.serving import events
from qcore._stats.laws import Constant, Exponential, Law, Poisson, as_law, is_law
from qcore._stats.modulated import Modulated
from qcore._stats.samplers import Samplers
from qcore._stats.seeds import generator_state, numpy_generator
from qcore._types import Floats, Words
from qcore.traces import Requests, Trace

# Chosen: blocks are then long, and Student's interval is still only 9% wider than the normal one.
BLOCKS = 16
_SOJOURNS = 512  # chosen: states of a Modulated chain that are drawn at once
_SLOTS = 2**16  # chosen: slots of a Trace whose counts are rounded at once
_LARGEST_TRACE = 1e11  # requests, whose numbers then fit a retry's tag in the kernel


class Cursor(TypedDict):
    """How far one run has read its traffic."""

    generator: Words
    time: float
    taken: int
    # The intervals whose requests are still to be placed, and their numbers.
    edges: NotRequired[Floats]
    counts: NotRequired[Floats]
    place: NotRequired[int]  # the chain's next state, or the trace's next slot


class Traffic:
    """`take` gives the next times, at most `size` of them, and none once a log has ended."""

    rate: float  # requests per second, on average
    length = math.inf  # the requests of one pass
    span = math.inf  # and its seconds
    random = True
    # The variance of a long count over its mean, and the same within the busiest state.
    dispersion = peak_dispersion = 1.0
    memory = 0.0  # seconds for which the rate is correlated

    @property
    def peak_rate(self) -> float:
        return self.rate

    def start(self, *address: int) -> Cursor:
        return {"generator": generator_state(*address), "time": 0.0, "taken": 0}

    def take(self, cursor: Cursor, size: int) -> Floats:
        times = self._next(cursor, size)
        if len(times):
            cursor["time"], cursor["taken"] = float(times[-1]), cursor["taken"] + len(times)
        return times

    def _next(self, cursor: Cursor, size: int) -> Floats:
        raise NotImplementedError

    @cached_property
    def cuts(self) -> Floats:
        """The times at which one long block of a log ends and the next begins."""
        return np.empty(0)


class Renewal(Traffic):
    def __init__(self, gaps: Law, growth: float) -> None:
        self._samplers, self._growth, self.rate = Samplers([gaps]), growth, growth / gaps.mean
        self.dispersion = self.peak_dispersion = gaps._variance / gaps.mean**2

    def gaps(self, cursor: Cursor, size: int) -> Floats:
        gaps = self._samplers.draw(cursor["generator"], 0, size)
        return gaps if self._growth == 1 else gaps / self._growth

    def _next(self, cursor: Cursor, size: int) -> Floats:
        times = self.gaps(cursor, size)
        events.accumulate(times, cursor["time"])
        return times


class Logged(Traffic):
    random = False

    def __init__(self, log: Requests, growth: float) -> None:
        self._times = log.times if growth == 1 else log.scaled(growth).times
        self.length, self.span = len(log), float(self._times[-1])
        self.rate = self.length / self.span if self.span else math.inf

    def _next(self, cursor: Cursor, size: int) -> Floats:
        return self._times[cursor["taken"] : cursor["taken"] + size]

    @cached_property
    def cuts(self) -> Floats:
        """Blocks hold about equal numbers. They end at a lull, so that a burst stays whole."""
        gaps, size = np.diff(self._times, prepend=0.0), len(self._times) / BLOCKS
        windows = [(int((k - 1 / 3) * size), int((k + 1 / 3) * size) + 1) for k in range(1, BLOCKS)]
        cuts = np.unique([self._times[low + gaps[low:high].argmax()] for low, high in windows])
        return cuts[cuts > 0]


class Scattered(Traffic):
    """Intervals, each with a count of requests that lie uniformly at random in it."""

    def start(self, *address: int) -> Cursor:
        return {**super().start(*address), "edges": np.zeros(1), "counts": np.empty(0), "place": 0}

    def _refill(self, cursor: Cursor, rng: np.random.Generator) -> bool:
        """Replace the intervals by the next ones, if there are any."""
        raise NotImplementedError

    def _next(self, cursor: Cursor, size: int) -> Floats:
        rng = numpy_generator(int(cursor["generator"][0]), cursor["taken"])
        while not cursor["counts"].any():
            if not self._refill(cursor, rng):
                return np.empty(0)
        edges, counts = cursor["edges"], cursor["counts"]
        whole = int(np.searchsorted(np.cumsum(counts), size, side="right"))
        if not counts[:whole].any():
            # Too many for a batch. The k-th of n uniform points has the law Beta(k, n - k + 1), and
            # those before it are uniform below it.
            start, end = edges[whole : whole + 2]
            last = start + (end - start) * rng.beta(size, counts[whole] - size + 1)
            cursor["edges"] = np.append(last, edges[whole + 1 :])
            cursor["counts"] = np.append(counts[whole] - size, counts[whole + 1 :])
            return np.append(np.sort(rng.uniform(start, last, size - 1)), last)
        cursor["edges"], cursor["counts"] = edges[whole:], counts[whole:]
        repeats = counts[:whole].astype(np.int64)
        starts, lengths = edges[:whole].repeat(repeats), np.diff(edges[: whole + 1]).repeat(repeats)
        return np.sort(starts + lengths * rng.random(len(starts)))


class Slotted(Scattered):
    def __init__(self, trace: Trace, growth: float) -> None:
        self._counts, self._slot = trace.values * growth, trace.slot
        self.length, self.span = float(self._counts.sum()), len(trace) * trace.slot
        self.rate = self.length / self.span
        if not 1 <= self.length <= _LARGEST_TRACE:
            raise ValueError(
                f"arrivals must hold from 1 to {_LARGEST_TRACE:g} requests, not {self.length:g}"
            )

    def _refill(self, cursor: Cursor, rng: np.random.Generator) -> bool:
        first = cursor["place"]
        means = self._counts[first : first + _SLOTS]
        cursor["place"] = first + len(means)
        cursor["edges"] = np.arange(first, cursor["place"] + 1, dtype=np.float64) * self._slot
        cursor["counts"] = np.floor(means) + (rng.random(len(means)) < means % 1)
        return bool(len(means))

    @cached_property
    def cuts(self) -> Floats:
        """Blocks hold about equal numbers."""
        ends = np.searchsorted(np.cumsum(self._counts), np.arange(1, BLOCKS) / BLOCKS * self.length)
        return np.asarray(np.unique(ends[ends < len(self._counts) - 1] + 1) * self._slot, float)


class Switching(Scattered):
    """A Markov-modulated Poisson process."""

    def __init__(self, chain: Modulated, growth: float) -> None:
        self._rates = np.array([law.mean for law in chain.laws]) * growth
        self._durations, self._shares = chain.durations, chain._shares
        self._jumps = np.cumsum(chain.transitions, axis=1)[:, :-1].tolist()
        self.rate = float(np.sum(self._shares * self._rates))
        # The rate is correlated for about the stay in a state, less the share of time spent there.
        self.memory = float(np.max(self._durations * (1 - self._shares)))
        spread = float(np.sum(self._shares * (self._rates - self.rate) ** 2))
        self.dispersion = 1 + 2 * spread * self.memory / (self.rate or 1)
        switches = float(np.sum(self._shares / self._durations))
        if switches > _SOJOURNS * self.rate > 0:
            raise ValueError(f"arrivals change state more than {_SOJOURNS} times per request")

    @property
    def peak_rate(self) -> float:
        return float(self._rates.max())

    def start(self, *address: int) -> Cursor:
        """In the state that an arrival sees in the long run."""
        seen = self._shares * self._rates
        state = numpy_generator(*address).choice(len(seen), p=seen / seen.sum())
        return {**super().start(*address), "place": int(state)}

    def _refill(self, cursor: Cursor, rng: np.random.Generator) -> bool:
        states = [cursor["place"]]
        for uniform in rng.random(_SOJOURNS).tolist():
            states.append(bisect.bisect(self._jumps[states[-1]], uniform))
        cursor["place"] = states.pop()
        stays = rng.exponential(self._durations[states])
        cursor["edges"] = np.cumsum(np.append(cursor["edges"][-1], stays))
        cursor["counts"] = rng.poisson(stays * self._rates[states]).astype(np.float64)
        return True


def as_arrivals(arrivals: object) -> Law | Modulated | Trace | Requests:
    if isinstance(arrivals, Modulated | Trace | Requests):
        return arrivals
    if not is_law(arrivals):
        raise TypeError(
            "arrivals must be a rate, a law of the gaps, qcore.Modulated, a Trace or Requests, not "
            f"{check.show(arrivals)}; qcore.Requests(times) replays measured times"
        )
    return as_law(arrivals, "arrivals", nonnegative=True)


def traffic_of(arrivals: Law | Modulated | Trace | Requests, growth: float) -> Traffic:
    if isinstance(arrivals, Requests):
        return Logged(arrivals, growth)
    if isinstance(arrivals, Trace):
        return Slotted(arrivals, growth)
    check.number(arrivals.mean, "the mean of arrivals", low=1e-50, high=1e50)
    if isinstance(arrivals, Modulated):
        return Switching(arrivals, growth)
    is_rate = isinstance(arrivals, Constant | Poisson)
    return Renewal(Exponential(1 / arrivals.mean) if is_rate else arrivals, growth)
