"""Latencies and losses by simulation."""

import math

from qcore import _checks as check
from qcore._run.session import Session
from qcore._types import Path, Rng, Workers
from qcore.serving._policies import Policy, as_policy
from qcore.serving._report import Report
from qcore.serving._simulation.error_bars import Findings
from qcore.serving._simulation.experiment import Experiment, budget_of, is_sample
from qcore.serving._simulation.measure import CollapseError
from qcore.serving._simulation.tally import ROWS, Totals
from qcore.serving._system import System, as_system

# Chosen: with `rtol`, the first look comes once a row has so many requests and so many relaxation
# times. An earlier one would stop on a standard error that is itself too noisy.
_FIRST_REQUESTS, _FIRST_TIMES = 4096, 32


def simulate(
    system: System,
    policy: Policy,
    *,
    requests: float | None = None,
    rtol: float | None = None,
    traffic: str = "sample",
    rng: Rng = None,
    workers: Workers = 1,
    progress: bool = False,
    checkpoint: Path | None = None,
) -> Report:
    """Estimate the latencies, losses and utilization of `system` under `policy`.

    The `requests`, by default 10**7, are shared among independent copies of the system. Warm-up
    comes on top, and is at most as long again. A warning says when the run is too short for honest
    error bars, and when the pool is overloaded.

    A log or a trace is replayed in whole passes, each from empty queues: at least 8, by default at
    most 2,048, and just one if nothing is random. With `traffic="sample"` the error bars include
    the doubt from having seen only this much traffic; with "fixed" they describe this log alone.

    With `rtol`, the run stops once the 95% intervals of the mean latency and of its 99th percentile
    reach no further than that share of them, and `requests` is the cap. More passes can't shrink
    the doubt about the traffic, so that does not count here. The same call resumes from
    `checkpoint`, and one with more `requests` or a smaller `rtol` extends it.
    """
    system = as_system(system)
    policy = as_policy(policy, system)
    budget = budget_of(requests, system)
    if rtol is not None:
        rtol = check.number(rtol, "rtol", positive=True)
    experiment = Experiment(system, policy, budget, sample=is_sample(traffic))

    def shortfall(total: Totals) -> float:
        found = Findings(experiment, {**total, "tables": total["tables"][:1]})
        latency = found.report.latency._law
        if rtol is None or found.shortage():
            return math.inf
        figures = [latency.mean(), latency.quantile(0.99)] if experiment.random else []
        reaches = ((e.interval()[1] / e.mean - 1) / rtol for e in figures if e.stderr and e.mean)
        return max(reaches, default=0.0)

    with Session(
        "serving.simulate",
        experiment.identity,
        total=budget,
        unit="requests",
        rng=rng,
        workers=workers,
        progress=progress,
        checkpoint=checkpoint,
    ) as session:
        try:
            total = session.extend(
                budget,
                "requests",
                lambda begin, end, segment: experiment.job(
                    end - begin, end, (session.seed, segment)
                ),
                shortfall=None if rtol is None else shortfall,
                first=ROWS * max(_FIRST_REQUESTS, _FIRST_TIMES * experiment.relaxation),
            )
        except CollapseError as collapse:
            total = collapse.total
    findings = Findings(experiment, total)
    findings.warn()
    return findings.report
