"""Policies side by side."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from qcore import _checks as check
from qcore._run.session import Session
from qcore._stats.estimate import Estimate
from qcore._types import Path, Rng, Workers
from qcore.serving._planning import figures
from qcore.serving._policies import Policy, as_policy
from qcore.serving._report import SLO, as_slo
from qcore.serving._simulation.error_bars import Findings
from qcore.serving._simulation.experiment import Experiment, budget_of, is_sample, pair
from qcore.serving._system import System, as_system

if TYPE_CHECKING:
    import pandas as pd


def compare(
    system: System,
    policies: Mapping[Any, Policy] | Iterable[Policy],
    slo: SLO | None = None,
    *,
    baseline: Hashable = None,
    requests: float | None = None,
    traffic: str = "sample",
    rng: Rng = None,
    workers: Workers = 1,
    progress: bool = False,
    checkpoint: Path | None = None,
) -> "pd.DataFrame":
    """Simulate each of `policies`, a dict by name or a list, on the same requests and crashes.

    The DataFrame has a row for each. Its columns are `latency_mean`, `latency_p50`, `latency_p99`,
    `wait_mean`, `lost`, `attempts` and, with `slo`, `attainment`, each with a `_stderr`.

    `difference` is the attainment, or without `slo` the 99th percentile, less that of the
    `baseline`, by default the first policy. It is paired, so its `difference_stderr` and its 95%
    interval, from `difference_low` to `difference_high`, are often much the narrower. `requests`
    and `traffic` are as in `simulate`, for each policy.
    """
    import pandas as pd

    system = as_system(system)
    named = _named(policies, system)
    slo = None if slo is None else as_slo(slo)
    baseline = next(iter(named)) if baseline is None else baseline
    if not isinstance(baseline, Hashable) or baseline not in named:
        raise ValueError(f"baseline must be one of {list(named)}, not {check.show(baseline)}")
    budget, sample = budget_of(requests, system), is_sample(traffic)
    experiments = [
        Experiment(system, p, budget, sample=sample, paired=True) for p in named.values()
    ]
    pair(experiments)
    with Session(
        "serving.compare",
        {"policies": [one.identity for one in experiments], "requests": budget},
        total=budget * len(named),
        unit="requests",
        rng=rng,
        workers=workers,
        progress=progress,
        checkpoint=checkpoint,
    ) as session:
        runs = [Findings(one, one.run(session, budget)) for one in experiments]
    compared = [
        figures.attainment(run, slo) if slo else figures.quantile(run.report.latency, 0.99)
        for run in runs
    ]
    base, rows = compared[list(named).index(baseline)], []
    for name, run, figure in zip(named, runs, compared, strict=True):
        run.warn(f"{name}: ")
        report, latency = run.report, run.report.latency._parts()
        difference = Estimate(0.0) if figure is base else figure.minus(base)
        estimates = {
            **{f"latency_{part}": latency[part] for part in ("mean", "p50", "p99")},
            "wait_mean": report.wait.mean,
            "lost": report.lost,
            "attempts": report.attempts,
            **({"attainment": figure.estimate} if slo else {}),
            "difference": difference,
        }
        row: dict[str, float] = {}
        for column, estimate in estimates.items():
            row |= {column: estimate.mean, f"{column}_stderr": estimate.stderr}
        row["difference_low"], row["difference_high"] = difference.interval()
        rows.append(row)
    return pd.DataFrame(rows, pd.Index(list(named), name="policy", tupleize_cols=False))


def _named(policies: Any, system: System) -> dict[Hashable, Policy]:
    if not isinstance(policies, Iterable) or isinstance(policies, str):
        raise TypeError(f"policies must be a dict or a list of them, not {check.show(policies)}")
    items = list(policies.items() if isinstance(policies, Mapping) else enumerate(policies))
    named = {name: as_policy(policy, system, f"policies[{name!r}]") for name, policy in items}
    if not named:
        raise ValueError("policies is empty")
    if isinstance(policies, Mapping):
        return named
    kinds = [type(policy).__name__ for policy in named.values()]
    return {
        kind if kinds.count(kind) == 1 else f"{kind} {index}": named[index]
        for index, kind in enumerate(kinds)
    }
