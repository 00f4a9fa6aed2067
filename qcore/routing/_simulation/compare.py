"""Several policies on the same random numbers, so that their differences have little noise."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np

from qcore import _checks as check
from qcore._errors import collected, warn
from qcore._run.job import Job
from qcore._run.session import Session
from qcore._stats.estimate import Estimate
from qcore._types import Floats, Path, Rng, Workers
from qcore.routing._policy import Policy, as_policy
from qcore.routing._relaxation_time import Relaxation
from qcore.routing._report import Report
from qcore.routing._simulation import lanes
from qcore.routing._simulation.bootstrap import TrafficDoubt, linear_ratio, wants_sample
from qcore.routing._simulation.error_bars import ErrorBars
from qcore.routing._simulation.measure import Measure, Replica, Totals
from qcore.routing._system import System, as_system

if TYPE_CHECKING:
    import pandas as pd


def compare(
    system: System,
    policies: Mapping[Any, Policy],
    *,
    baseline: Hashable | None = None,
    slots: float = 10**7,
    traffic: str = "fixed",
    rng: Rng = None,
    workers: Workers = 1,
    progress: bool = False,
    checkpoint: Path | None = None,
) -> pd.DataFrame:
    """A DataFrame with a row for each of the named `policies`, each run for `slots` slots.

    `drop_rate`, `drop_fraction` and `wait` are as from `simulate`, and `max_load` is the busiest
    server's. The other columns compare with the policy named `baseline`, by default the first:
    `difference` in drop rate, the share of its drops that is a `saving`, and `wait_difference`.
    They are paired, since all policies meet the same arrivals, service and failures. A column that
    ends in `_stderr` is a standard error, and `_low` and `_high` are the ends of a 95% interval.
    """
    import pandas as pd

    system = as_system(system)
    check.instance(policies, "policies", Mapping, "a dict from names to policies")  # type: ignore[type-abstract]
    if not policies:
        raise ValueError("policies is empty")
    if baseline is None:
        baseline = next(iter(policies))
    elif not (isinstance(baseline, Hashable) and baseline in policies):
        raise ValueError(
            f"baseline must be one of the names {check.show(list(policies))}, "
            f"not {check.show(baseline)}"
        )
    options = {"rng": rng, "workers": workers, "progress": progress, "checkpoint": checkpoint}
    found = run_together(system, policies, slots=slots, traffic=traffic, **options)
    rows = [found.row(name, baseline) for name in policies]
    return pd.DataFrame(rows, pd.Index(list(policies), name="policy", tupleize_cols=False))


class Copies(TypedDict):
    copies: list[Replica]  # one for each policy
    done: bool


class PairedTotals(TypedDict):
    totals: list[Totals]
    rows: Floats  # (policy, figure, row): the drop rate, all backlog and all throughput


class Paired(Job[Copies, PairedTotals]):
    """A `Measure` of each policy. They keep in step, and so warm up as long as the slowest."""

    def __init__(
        self,
        system: System,
        policies: Sequence[Policy],
        relaxations: Sequence[Relaxation],
        seed: int,
        slots: int,
    ) -> None:
        pace = max(relaxations, key=lambda relaxation: relaxation.time)._replace(
            rough=any(relaxation.rough for relaxation in relaxations),
            may_creep=any(relaxation.may_creep for relaxation in relaxations),
        )
        self.measures = [
            Measure(system, policy, relaxation, (seed, 0), slots=slots, horizon=slots, pace=pace)
            for policy, relaxation in zip(policies, relaxations, strict=True)
        ]
        kernels = lanes.on_common_draws([measure.kernel for measure in self.measures])
        chunk = min(measure.chunk for measure in self.measures)
        for measure, kernel in zip(self.measures, kernels, strict=True):
            measure.kernel, measure.chunk = kernel, chunk
        self.replicas = self.measures[0].replicas

    def start(self, index: int) -> Copies:
        return {"copies": [measure.start(index) for measure in self.measures], "done": False}

    def advance(self, state: Copies) -> float:
        copies = state["copies"]
        spent = sum(map(Measure.advance, self.measures, copies))
        warm = max(copy["warm"] for copy in copies)
        for copy in copies:
            copy["warm"] = warm
        state["done"] = copies[0].get("done", False)
        return spent

    def summary(self, state: Copies) -> PairedTotals:
        totals = list(map(Measure.summary, self.measures, state["copies"]))
        rows = map(Measure.rows, self.measures, state["copies"])
        return {"totals": totals, "rows": np.array([each[[0, -3, -2]] for each in rows])}

    def merge(self, total: PairedTotals | None, summary: PairedTotals) -> PairedTotals:
        if total is None:
            return summary
        return {
            "totals": list(map(Measure.merge, self.measures, total["totals"], summary["totals"])),
            "rows": np.concatenate([total["rows"], summary["rows"]], axis=-1),
        }


@dataclass
class Comparison:
    """`fixed` holds the reports on the trace itself, and `reports` those with its `doubt`."""

    fixed: dict[Any, Report]
    reports: dict[Any, Report]
    paired: dict[Any, Floats]
    doubt: TrafficDoubt | None

    def difference(self, name: Hashable, other: Hashable, times: float = 1) -> Estimate:
        """The drop rate of one, less so many `times` that of the other."""
        ours, theirs = self.fixed[name].drop_rate, self.fixed[other].drop_rate
        fixed = _paired(ours, self.paired[name][0], theirs * times, self.paired[other][0] * times)
        if self.doubt is None:
            return fixed
        first, second = map(list(self.fixed).index, (name, other))
        return self.doubt.drop_difference(fixed, first, second, times)

    def saving(self, name: Hashable, other: Hashable) -> Estimate:
        """The share of the other's drops that this one avoids."""
        ours, theirs = self.fixed[name].drop_rate.mean, self.fixed[other].drop_rate.mean
        if not theirs:
            return Estimate(-math.inf if ours else 0.0)
        error = self.difference(name, other, ours / theirs)  # the delta method
        return Estimate(1 - ours / theirs, error.stderr / theirs, dof=error.dof)

    def wait_difference(self, name: Hashable, other: Hashable) -> Estimate:
        ours, theirs = self.fixed[name].wait, self.fixed[other].wait
        if math.inf in (ours.mean, theirs.mean):
            return Estimate(0.0 if ours.mean == theirs.mean else ours.mean - theirs.mean)
        rows = [linear_ratio(*self.paired[key][1:]) for key in (name, other)]
        fixed = _paired(ours, rows[0], theirs, rows[1])
        if self.doubt is None:
            return fixed
        first, second = map(list(self.fixed).index, (name, other))
        return self.doubt.wait_difference(fixed, first, second)

    def row(self, name: Hashable, baseline: Hashable) -> dict[str, float]:
        report, row = self.reports[name], dict[str, float]()
        for field in ("drop_rate", "drop_fraction", "wait"):
            figure = getattr(report, field)
            row |= {field: figure.mean, f"{field}_stderr": figure.stderr}
        row["max_load"] = float(report.load.mean.max())
        difference, saving = self.difference(name, baseline), self.saving(name, baseline)
        row |= {"difference": difference.mean, "difference_stderr": difference.stderr}
        row["difference_low"], row["difference_high"] = difference.interval()
        low, high = saving.interval()
        row |= {"saving": saving.mean, "saving_low": low, "saving_high": min(high, 1.0)}
        wait = self.wait_difference(name, baseline)
        return row | {"wait_difference": wait.mean, "wait_difference_stderr": wait.stderr}


def run_together(
    system: System, policies: Mapping[Any, Policy], *, slots: float, traffic: str, **options: Any
) -> Comparison:
    """`options` are the run options. A warning names the policies that it is about."""
    names = list(policies)
    checked = [as_policy(policies[name], system, f"policies[{name!r}]") for name in names]
    slots, sample = check.count(slots, "slots"), wants_sample(traffic, system)
    relaxations = [policy._relaxation(system) for policy in checked]
    arguments = {"system": system, "policies": checked, "slots": slots}
    budget = slots * len(names)
    with Session("routing.compare", arguments, total=budget, unit="slots", **options) as session:
        found = session.run(Paired(system, checked, relaxations, session.seed, slots))
    fixed, concerns = {}, defaultdict(list)
    for name, policy, relaxation, total in zip(
        names, checked, relaxations, found["totals"], strict=True
    ):
        with collected() as messages:
            fixed[name] = ErrorBars(system, policy, relaxation).report(total)
        for message in messages:
            concerns[message].append(str(name))
    for message, whom in concerns.items():
        warn(f"{'every policy' if len(whom) == len(names) > 1 else ', '.join(whom)}: {message}")
    paired = dict(zip(names, found["rows"], strict=True))
    if not sample:
        return Comparison(fixed, fixed, paired, None)
    doubt = TrafficDoubt(system, checked, slots, session.seed, options.get("workers", 1))
    reports = {name: doubt.report(fixed[name], index) for index, name in enumerate(names)}
    return Comparison(fixed, reports, paired, doubt)


def _paired(first: Estimate, firsts: Floats, second: Estimate, seconds: Floats) -> Estimate:
    """The first less the second, from their rows.

    Where events were too rare to show a scatter, an estimate's error is above that of its rows.
    Pairing can't cancel that part, unless the two policies did just the same.
    """

    def variance(rows: Floats) -> float:
        return float((rows - rows[0]).var(ddof=1)) / len(rows)

    unseen = max(first.stderr**2 - variance(firsts), 0) + max(
        second.stderr**2 - variance(seconds), 0
    )
    total = 0.0 if np.array_equal(firsts, seconds) else variance(firsts - seconds) + unseen
    return Estimate(first.mean - second.mean, math.sqrt(total), dof=first.dof)
