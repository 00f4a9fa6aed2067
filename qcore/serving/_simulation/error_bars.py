"""From a run's totals to a report, with error bars that can be trusted or a warning."""

import math
from collections import Counter
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcore._errors import warn
from qcore._kernels.serving import events
from qcore._stats import ratios
from qcore._stats.delay import UNSEEN, Delay
from qcore._stats.estimate import Estimate
from qcore._types import Floats
from qcore.serving._report import Report
from qcore.serving._simulation import tally
from qcore.serving._simulation.experiment import COLD_TIMES, Experiment
from qcore.serving._simulation.tally import ROWS, Table, Totals, requests_in
from qcore.serving._traffic import BLOCKS

OUTCOMES = ("served", "refused", "crashed", "abandoned", "timed_out")  # in the kernel's order

# All chosen. Each trades intervals that cover too seldom against needless warnings or width, and
# bench/serving/test_accuracy.py measures the coverage that results.
_FEWEST_CRASHES = 30  # of each kind, with long repairs, for their scatter to give an error
_MOST_SPREAD = 25  # of repairs, as variance over mean squared; it stands in for an infinite one
_FEWEST_LONG = 30  # the same for the rare long requests that make most of the mean wait
_CLEAR_GROWTH = 6  # standard errors between the mean latencies of a run's two halves,
_LARGE_GROWTH = 0.1  # and a share of that mean
_FEW_BLOCKS = 2  # of a log: if they hold this share of the slowest requests, bursts decide
_MOST_OF_THE_TAIL = 2 / 3
_WASTEFUL = 0.25  # the share of the servers' work that is done for nothing, in a storm


class Threat(NamedTuple):
    """Causes of crashes that are alike."""

    mtbf: float
    repair: float
    variance: float  # of a repair
    servers: int  # that each takes down

    @property
    def rarity(self) -> float:
        """One crash in so many carries the delay, which grows as the square of its repair R.

        That is E[R**4] / E[R**2]**2, here of a gamma law with the same mean and variance.
        """
        spread = min(self.variance / self.repair**2, _MOST_SPREAD) if self.repair else 0.0
        return (1 + 2 * spread) * (1 + 3 * spread) / (1 + spread)


class Findings:
    """Reads the totals of an experiment."""

    def __init__(self, experiment: Experiment, total: Totals) -> None:
        self.experiment, self._system, self._total = experiment, experiment.system, total
        self.tables = [_filled(table) for table in total["tables"]]
        self.requests = [requests_in(table["sums"]) for table in self.tables]
        self.count = int(self.requests[0].sum())
        if not self.count:
            raise ValueError("arrivals brought no request in any pass")
        #: Why the pool has no long-run latency, if it has none.
        self.overload = total["collapse"] or ("" if experiment.logged else experiment.overload)
        self._size = self.count if experiment.random else math.inf
        if experiment.blocks:
            self._size = self._system._traffic.length

    def column(self, column: int) -> list[Floats]:
        return [table["sums"][:, column] for table in self.tables]

    def mean(self, column: int) -> float:
        """Per request."""
        return float(self.column(column)[0].sum() / self.count)

    def losses(self) -> list[Floats]:
        return [a - b for a, b in zip(self.requests, self.column(events.SERVED), strict=True)]

    @cached_property
    def report(self) -> Report:
        system, policy = self._system, self.experiment.policy
        late, gone = self._unseen_crashes()
        bounded = policy._limit < math.inf or bool((system._queue < math.inf).all())
        possible = {
            "refused": bounded or (bool(system._causes) and not policy._pooled),
            "crashed": bool(system._causes),
            "abandoned": system.patience.mean < math.inf,
            "timed_out": system.timeout < math.inf,
        }
        shares = {
            name: self._share(self.column(column), possible[name], gone * (name == "crashed"))
            for column, name in enumerate(OUTCOMES)
            if name in possible
        }
        lost = self._share(self.losses(), any(possible.values()), gone)
        retries = ratios.ratio(self.column(events.RETRIES), self.requests)
        return Report(
            latency=self._delay(tally.LATENCY),
            wait=self._delay(tally.WAIT),
            served=Estimate._of(self.mean(events.SERVED), lost.stderr, lost.dof),
            lost=lost,
            **shares,
            attempts=Estimate._of(1 + retries.mean, retries.stderr, retries.dof),
            utilization=self._utilization(),
            requests=self.count,
            overloaded=bool(self.overload),
            _requests=self.requests,
            _unseen=late,
            _names=system._names,
        )

    def _share(self, counts: list[Floats], possible: bool, unseen: float) -> Estimate:
        found = ratios.ratio(counts, self.requests)
        never = possible and not found.mean
        return ratios.widened(found, math.hypot(unseen, never * UNSEEN / self._size))

    def _delay(self, layer: int) -> Delay:
        served = self.mean(events.SERVED)
        if self.overload or not served:
            return Delay._of(None)
        grid = self.experiment.pool.grid
        return Delay._of(
            tally.histogram(self._total, self.tables, grid, layer, self._size * served)
        )

    def _utilization(self) -> Estimate:
        seconds = [table["seconds"] for table in self.tables]
        if not seconds[0].sum():
            return Estimate(np.zeros(len(self._system.servers)))
        found = ratios.ratio(
            [table["busy"] / self._system._places for table in self.tables], seconds
        )
        return Estimate._of(np.minimum(found.mean, 1), found.stderr, found.dof)

    @cached_property
    def _threats(self) -> dict[Threat, float]:
        """The crashes of each kind that so long a run has on average."""
        seconds = float(self.tables[0]["seconds"].sum())
        kinds = Counter(
            Threat(c.mtbf, c.repair.mean, c.repair._variance, len(c.servers))
            for c in self._system._causes
        )
        return {kind: n * seconds / (kind.mtbf + kind.repair) for kind, n in kinds.items()}

    def _unseen_crashes(self) -> tuple[float, float]:
        """Errors in the shares that are late and lost, from crashes that the run may have missed.

        A crash loses what its servers hold, and what they are sent until it is noticed. Their share
        of the requests during the repair may be late. An interval of 2 errors should reach that.
        """
        system, seconds = self._system, float(self.tables[0]["seconds"].sum())
        held, late, lost = self.mean(events.LATENCY), 0.0, 0.0
        for kind, crashes in self._threats.items():
            if 0 < crashes < 2 * UNSEEN:
                rate = crashes / seconds * kind.servers / len(system.servers)
                whole = kind.servers == len(system.servers) and not self.experiment.policy._pooled
                late += rate * (held + kind.repair)
                lost += rate * (held + (kind.repair if whole else min(system.detect, kind.repair)))
        return min(late, 1) / 2, min(lost, 1) / 2

    def unsettled(self) -> str:
        """Why the run may not show the long run at all."""
        relaxation = self.experiment.relaxation
        if self.still_growing():
            return "the latencies were still growing, so the pool may be overloaded; use more"
        if self._total["cold"] > self.count / 2:
            return (
                f"the queues remember about {relaxation:.3g} requests, so the warm-up is too "
                f"short; use at least {_rounded_up(ROWS * COLD_TIMES * relaxation)}"
            )
        return ""

    def rare_crashes(self) -> str:
        kinds = ((crashes / kind.rarity, crashes) for kind, crashes in self._threats.items())
        telling, fewest = min(kinds, default=(math.inf, math.inf))
        if not 0 < telling < _FEWEST_CRASHES:
            return ""
        seen = f"{self._total['crashes']:,}"
        if len(self._threats) > 1:
            seen += f", and about {fewest:.2g} of the rarest kind"
        enough = _rounded_up(self.count * _FEWEST_CRASHES / telling)
        return f"rare crashes decide the tail, and the run saw only {seen}; use at least {enough}"

    def shortage(self) -> str:
        return "" if self.overload else self.unsettled() or self.rare_crashes()

    def still_growing(self) -> bool:
        halves = self._total["halves"]
        served = halves[..., events.SERVED]
        if self.experiment.logged or not served.sum(axis=0).all():
            return False
        first, second = (([halves[:, k, events.LATENCY]], [served[:, k]]) for k in (0, 1))
        rise = ratios.ratio(*second).mean - ratios.ratio(*first).mean
        noise = ratios.residuals(*second)[0] - ratios.residuals(*first)[0]
        stderr = ratios.from_residuals(rise, [noise]).stderr
        return bool(rise > max(_CLEAR_GROWTH * stderr, _LARGE_GROWTH * self.mean(events.LATENCY)))

    def warn(self, whose: str = "", *, means: bool = True) -> None:
        """Say all that is in doubt. Without `means`, only what bears on shares and percentiles."""
        if self.overload:
            warn(
                f"{whose}the pool is overloaded, and has no long-run latency: {self.overload}. Add "
                "capacity, or limit the queues; the shares describe only a short run"
            )
            return
        if short := self.shortage():
            few = f"{self.count:,} requests are too few for honest error bars"
            warn(f"{whose}{few}: {short} requests")
        for doubt in (self._log_overload(), self._storm(), self._bursts(), means and self._tail()):
            if doubt:
                warn(f"{whose}{doubt}")
        if not self.mean(events.SERVED):
            warn(f"{whose}no request was served")

    def _log_overload(self) -> str:
        reason = self.experiment.overload
        return reason and f"over the log, {reason}, so the latencies depend on where the log ends"

    def _storm(self) -> str:
        """One that limits on the queues, crashes or the end of the log keep finite."""
        system, attempts = self._system, 1 + self.mean(events.RETRIES)
        done = float(np.sum(self.tables[0]["busy"] * system._speed)) / self.count
        useful, load = self.mean(events.SERVED) * system._work.mean, self.experiment.load.load
        if system.timeout == math.inf or load * attempts <= 1 or useful >= (1 - _WASTEFUL) * done:
            return ""
        return "a retry storm: " * bool(system.retries) + (
            f"about {1 - useful / done:.0%} of the servers' work is for clients that have given "
            f"up, and the attempts bring {load * attempts:.3g} times the capacity"
        )

    def _bursts(self) -> str:
        if not self.experiment.blocks:
            return ""
        blocks = self.tables[-1]["coarse"][:, tally.LATENCY]
        if len(blocks) < BLOCKS / 2:
            return "the log has too few distinct times to show how other traffic would differ"
        beyond = np.cumsum(blocks[:, ::-1], axis=1)
        slowest = np.searchsorted(beyond.sum(axis=0), 0.01 * self.count)
        tail = np.sort(beyond[:, min(slowest, beyond.shape[1] - 1)]) if beyond.size else np.zeros(1)
        passes = self.count / self._size
        share = tail[-_FEW_BLOCKS:].sum() / max(tail.sum(), 1)
        if share < _MOST_OF_THE_TAIL or tail.sum() < BLOCKS * passes:
            return ""
        return (
            f"a few bursts decide the tail: {_FEW_BLOCKS} of the log's {len(blocks)} parts hold "
            f"{share:.0%} of the slowest 1% of requests, so a longer log may differ by more than "
            "the error bars say"
        )

    def _tail(self) -> str:
        """Whether rare long requests, which make most of a queue's mean wait, were too few."""
        system = self._system
        cut_off = min(system.timeout, system.patience.mean) < math.inf
        if system.work is None or cut_off:
            return ""
        if system.work._variance == math.inf:
            return "work has infinite variance, so the error bars of the means may be too narrow"
        enough = _FEWEST_LONG * system.work._rarity()
        if self.count >= enough or system._places.sum() > 1 or system._sharing.all():
            return ""
        return (
            "rare long requests decide the mean wait, so its error bar may be too narrow; use at "
            f"least {_rounded_up(enough)} requests"
        )


def _filled(table: Table) -> Table:
    rows = requests_in(table["sums"]) > 0
    return Table(
        coarse=table["coarse"][rows],
        sums=table["sums"][rows],
        busy=table["busy"][rows],
        seconds=table["seconds"][rows],
    )


def _rounded_up(count: float) -> str:
    """To two digits."""
    unit = 10.0 ** (len(f"{count:.0f}") - 2)
    return f"{np.ceil(count / unit) * unit:.2g}"
