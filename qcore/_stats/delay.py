"""The law of a wait or a latency."""

import math
from functools import cached_property
from typing import Any, Protocol, Self, TypedDict

import numpy as np

from qcore import _checks as check
from qcore._durations import Duration, time_span
from qcore._errors import warn
from qcore._model import Model
from qcore._stats import ratios
from qcore._stats.estimate import Estimate
from qcore._types import Floats

_SHOWN = {"p50": 0.5, "p90": 0.9, "p99": 0.99}
_UNIFORM_DEVIATION = 12**-0.5  # of a point that may lie anywhere in a cell, in widths
# The rule of three: a 95% interval allows for 3 events where none was seen, and is 2 errors wide.
UNSEEN = 1.5
_FEWEST_BEYOND = 5  # chosen: with fewer delays beyond a quantile, its interval runs off the data


class Histogram(TypedDict):
    """Simulated delays: pooled in fine cells, and in coarse ones for each row of `ratios`."""

    low: Floats  # cell i holds count[i] delays in (low[i], high[i]]; an atom has low == high
    high: Floats
    count: Floats
    edges: Floats  # of the coarse cells; the last lies above every delay
    within: list[Floats]  # tables of (row, edge): the delays up to that edge
    sums: list[Floats]  # and each row's sum of delays
    size: float  # the distinct requests behind it; infinite where it has no sampling error


class Solved(Protocol):
    """A public model that knows the law of its own delay."""

    def _mean_delay(self) -> float: ...
    def _share_within(self, time: float) -> float: ...


class Delay(Model):
    """The law of a wait or a latency, simulated or exact. Reports hold them.

    `mean`, `quantile(q)` and `within(t)` are each an `Estimate`. Where queues grow without end, or
    no request was served, the mean and the quantiles are infinite.
    """

    __module__ = "qcore"
    _fields = ("_histogram", "_model")
    _histogram: Histogram | None
    _model: Solved | None

    def __init__(self) -> None:
        raise TypeError("a Delay comes from a report, such as serving.simulate(...).latency")

    def _rebuild(self, **fields: Any) -> None:
        self._set(**{"_histogram": None, "_model": None, **fields})

    @classmethod
    def _of(cls, histogram: Histogram | None) -> Self:
        """Without a histogram, every delay is infinite."""
        self = cls.__new__(cls)
        self._rebuild(_histogram=histogram)
        return self

    @classmethod
    def _exact(cls, model: Solved) -> Self:
        self = cls.__new__(cls)
        self._rebuild(_model=model)
        return self

    @cached_property
    def _law(self) -> "_Unbounded":
        if self._model is not None:
            return _Exact(self._model)
        return _Unbounded() if self._histogram is None else Measured(self._histogram)

    @property
    def mean(self) -> Estimate:
        """The mean delay."""
        return self._law.mean()

    def quantile(self, q: float) -> Estimate:
        """The least time within which the share `q` of the delays lie: 0.99 for the p99."""
        q = check.number(q, "q")
        if not 0 < q < 1:
            raise ValueError(f"q must lie between 0 and 1, as 0.99 does, not {q:g}")
        if min(q, 1 - q) * self._law.size < _FEWEST_BEYOND:
            warn(
                f"{self._law.size:,.0f} requests are too few for the quantile {q:g}: "
                "its error bar is too narrow"
            )
        return self._law.quantile(q)

    def within(self, t: Duration) -> Estimate:
        """The share of delays that are at most `t`: seconds, or text such as "500ms"."""
        return self._law.within(time_span(t, "t", infinite=True))

    def _parts(self) -> dict[str, Estimate]:
        return {"mean": self.mean, **{name: self._law.quantile(q) for name, q in _SHOWN.items()}}

    def to_dict(self) -> dict[str, Any]:
        """The mean and the percentiles "p50", "p90" and "p99", as `json.dumps` accepts them."""
        return {name: figure.to_dict() for name, figure in self._parts().items()}

    def __repr__(self) -> str:
        return ", ".join(f"{name} {figure}" for name, figure in self._parts().items())


class _Unbounded:
    """The base of the kinds of law. As it stands, every delay is infinite."""

    size = math.inf

    def mean(self) -> Estimate:
        return Estimate(math.inf)

    def quantile(self, q: float) -> Estimate:
        return Estimate(math.inf)

    def within(self, time: float) -> Estimate:
        return Estimate(0.0)


class _Exact(_Unbounded):
    def __init__(self, model: Solved) -> None:
        self._model = model

    def mean(self) -> Estimate:
        return Estimate(self._model._mean_delay())

    def quantile(self, q: float) -> Estimate:
        from scipy.optimize import brentq

        share = self._model._share_within
        if share(0.0) >= q:
            return Estimate(0.0)
        # Start from the mean of the delays that are not 0.
        low, high = 0.0, self._model._mean_delay() / (1 - share(0.0))
        while 0 < high < math.inf and share(high) < q:
            low, high = high, 2 * high
        if not 0 < high < math.inf:
            return Estimate(high)
        return Estimate(brentq(lambda time: share(time) - q, low, high, xtol=math.ulp(high)))

    def within(self, time: float) -> Estimate:
        return Estimate(1.0 if time == math.inf else self._model._share_within(time))


class Measured(_Unbounded):
    """Reads a histogram, as if each cell's delays were spread evenly over it."""

    def __init__(self, histogram: Histogram) -> None:
        self._low, self._high, self._count = histogram["low"], histogram["high"], histogram["count"]
        self._edges, self._tables = histogram["edges"], histogram["within"]
        self._sums, self.size = histogram["sums"], histogram["size"]
        self._before = np.append(0.0, np.cumsum(self._count))
        self._totals = [table[:, -1] for table in self._tables]
        self._total = float(self._totals[0].sum())

    def mean(self) -> Estimate:
        return ratios.ratio(self._sums, self._totals)

    def within(self, time: float) -> Estimate:
        if time == math.inf:
            return Estimate(1.0)
        return self.share(time, self._totals)

    def share(self, time: float, totals: list[Floats]) -> Estimate:
        """The delays up to `time`, as a share of the rows' `totals`."""
        count, unsure = self._up_to(time)
        total = float(totals[0].sum())
        found = ratios.from_residuals(count / total, ratios.residuals(self.rows(time), totals))
        unseen = UNSEEN / self.size * (count in (0, total))
        return ratios.widened(found, math.hypot(unsure / total, unseen))

    def rows(self, time: float) -> list[Floats]:
        """Each row's delays up to `time`. Between coarse edges a row follows the pooled cells."""
        above = min(int(np.searchsorted(self._edges, time)), len(self._edges) - 1)
        below = max(above - 1, 0)
        first, last = self._tables[0][:, [below, above]].sum(axis=0)
        part = (self._up_to(time)[0] - first) / (last - first) if last > first else 0.0
        return [t[:, below] + part * (t[:, above] - t[:, below]) for t in self._tables]

    def quantile(self, q: float) -> Estimate:
        """Woodruff's method: the interval of the share below it, mapped back through the law.

        That interval is taken on the logit scale, where it can't pass 0 or 1.
        """
        value, width = self._inverse(q)
        share = ratios.ratio(self.rows(value), self._totals)
        stderr = 0.0
        if share.stderr:
            reach = share.interval()[1] - share.mean
            odds = math.exp(min(reach / (q * (1 - q)), math.log(2 * self._total)))
            low, high = (self._inverse(q * k / (q * k + 1 - q))[0] for k in (1 / odds, odds))
            stderr = (high - low) / 2 * (share.stderr / (reach or share.stderr))
        return ratios.widened(Estimate._of(value, stderr, share.dof), _UNIFORM_DEVIATION * width)

    def quantile_residuals(self, q: float) -> list[Floats]:
        """Each row's part in the quantile's error (Bahadur's linear form), for paired runs."""
        found = self.quantile(q)
        parts = ratios.residuals(self.rows(found.mean), self._totals)
        spread = ratios.from_residuals(0.0, parts).stderr
        return [-part * (found.stderr / spread if spread else 0.0) for part in parts]

    def jackknifed(self, q: float, totals: Floats) -> Estimate:
        """The time within which the share `q` of the `totals` lies, by the rows of the last table.

        Its error comes from leaving out one row at a time. Each squared change counts as one degree
        of freedom, combined as Satterthwaite does, so a row that decides alone leaves just one.
        """
        pooled = self._tables[-1].sum(axis=0)
        rests = zip(pooled - self._tables[-1], totals.sum() - totals, strict=True)
        ranks = []
        for counts, total in [(pooled, totals.sum()), *rests]:
            edge = int(np.searchsorted(counts, q * total))
            if not 0 < edge < len(counts):
                return Estimate(math.inf)
            part = (q * total - counts[edge - 1]) / (counts[edge] - counts[edge - 1])
            ranks.append(pooled[edge - 1] + part * (pooled[edge] - pooled[edge - 1]))
        value, *others = (self._inverse(rank / self._total)[0] for rank in ranks)
        squares = ((np.array(others) - value) / (value or 1)) ** 2
        dof = squares.sum() ** 2 / np.sum(squares**2) if squares.any() else math.inf
        return Estimate(value, (value or 1) * math.sqrt(squares.sum()), dof=dof)

    def _up_to(self, time: float) -> tuple[float, float]:
        """The delays up to `time`, and the error that comes from a cell that it cuts."""
        whole = int(np.searchsorted(self._high, time, side="right"))
        if whole == len(self._high):
            return self._total, 0.0
        low, high, count = self._low[whole], self._high[whole], self._count[whole]
        part = (time - low) / (high - low) if low < time else 0.0
        return float(self._before[whole] + part * count), math.sqrt(count * part * (1 - part))

    def _inverse(self, q: float) -> tuple[float, float]:
        """The quantile, and the width of its cell."""
        rank = q * self._total
        cell = int(np.searchsorted(self._before[1:-1], rank))
        width = float(self._high[cell] - self._low[cell])
        part = min((rank - self._before[cell]) / self._count[cell], 1.0)
        return float(self._low[cell] + part * width), width
