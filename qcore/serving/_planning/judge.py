"""Whether a pool is shown to meet an objective, by a sequential test; and if it can't, why."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from qcore import _checks as check
from qcore._kernels.serving import events
from qcore._run.recorder import Recorder
from qcore._run.session import Session
from qcore._stats import ratios
from qcore._stats.estimate import Estimate
from qcore.serving._planning import bursts, figures
from qcore.serving._planning.work import too_long
from qcore.serving._policies import Policy
from qcore.serving._report import SLO
from qcore.serving._simulation.error_bars import Findings
from qcore.serving._simulation.experiment import Experiment, budget_of, is_sample
from qcore.serving._system import System

# These are chosen.
BUDGET = 4 * 10**6  # the most requests of one look, by default
_LOOKS, _GROWTH = 4, 4  # each look has so many times the requests of the one before
# Haybittle and Peto's rule: early looks need 3 standard errors, so the last keeps its level.
_EARLY = float(ndtr(3))
_MOSTLY_TRAFFIC = 0.3  # with less of the error from chance than this, more passes gain under 5%
_UNCROWDED = 0.02  # of the misses allowed: with fewer requests delayed, more servers can't help
_FRESH = _LOOKS  # the stream of a final run, which no look has used


class Verdict(NamedTuple):
    met: bool
    attainment: Estimate
    findings: Findings | None  # None for a pool that is overloaded on paper
    requests: int  # of the last look


class Judge:
    """Every pool meets the same random numbers at each look."""

    def __init__(
        self, session: Session, slo: SLO, confidence: float, budget: int, sample: bool
    ) -> None:
        self._session, self.slo, self.confidence = session, slo, confidence
        self._budget, self._sample, self._spent = budget, sample, 0
        self.recorder = Recorder(None, 1, ("spent", "fun", "stderr", "reach"), counts=("spent",))

    def experiment(self, system: System, policy: Policy) -> Experiment:
        return Experiment(system, policy, self._budget, sample=self._sample, paired=True)

    def verdict(self, x: float, system: System, policy: Policy, *, final: bool = False) -> Verdict:
        """Record it for `x`. A `final` one goes straight to the last look, to see rare crashes."""
        experiment = self.experiment(system, policy)
        found = Verdict(False, Estimate(0.0), None, 0)
        if not experiment.overload or (experiment.logged and not experiment.blocks):
            found = self._test(experiment, final)
        share = found.attainment
        reach = share.interval()[1] - share.mean  # of the 95% interval
        self.recorder.add(self._spent, share.mean, share.stderr, reach, x=np.array([x], np.float64))
        return found

    def _test(self, experiment: Experiment, final: bool) -> Verdict:
        target, early = self.slo.quantile, max(_EARLY, self.confidence)
        for look in range(final * (_LOOKS - 1), _LOOKS):
            requests = math.ceil(self._budget / _GROWTH ** (_LOOKS - 1 - look))
            found = Findings(experiment, experiment.run(self._session, requests, look))
            self._spent += found.count
            share, residuals = figures.attainment(found, self.slo)
            chance = ratios.from_residuals(0.0, residuals[:1]).stderr
            known = experiment.blocks and chance < _MOSTLY_TRAFFIC * share.stderr
            if found.overload or _bound(share, 1 - early) < target:
                break
            if not experiment.random or known:
                break
            if _bound(share, early) >= target and not found.unsettled():
                break
        met = _bound(share, self.confidence) >= target and not found.still_growing()
        met = met and bursts.quantile_in_time(found, self.slo, self.confidence)
        return Verdict(met, share, found, requests)

    def fresh(self, system: System, policy: Policy, like: Verdict) -> Findings:
        """A run on draws that no verdict saw."""
        experiment = self.experiment(system, policy)
        requests = max(like.requests, self._budget / _GROWTH)
        return Findings(experiment, experiment.run(self._session, requests, _FRESH))

    def out_of_reach(self, verdict: Verdict) -> str:
        """Why the pool would fail even if no request were kept waiting, if it would."""
        found, share, target = verdict.findings, verdict.attainment, self.slo.quantile
        if verdict.met or found is None or found.overload:
            return ""
        crowded = found.mean(events.CROWDED)
        if _bound(share, 1 - _EARLY) + crowded >= target and crowded > _UNCROWDED * (1 - target):
            return ""
        if share.mean >= target:
            more = "a longer log" if found.experiment.blocks else "more requests"
            return (
                f"even where hardly a request waits, {share.mean:.3%} meet it, with too wide an "
                f"error bar to show that at {100 * self.confidence:g}% confidence; use {more}"
            )
        causes = misses(found, self.slo)
        cause = max(causes.keys() - {"crowding"}, key=lambda name: (causes[name], name))
        blame = {"work": "the work alone takes too long", "crashes": "crashes lose too much"}[cause]
        return (
            f"{blame}: {causes[cause]:.3%} of requests miss it for that reason, and only "
            f"{1 - target:.3%} may"
        )


def _bound(share: Estimate, level: float) -> float:
    """The true share lies above this with probability `level`."""
    return float(share.mean - figures.margin(share, level))


def misses(found: Findings, slo: SLO) -> dict[str, float]:
    """The shares of all requests that miss the objective, by cause."""
    system, total = found.experiment.system, 1 - found.report.attainment(slo).mean
    crashes = min(found.mean(events.CRASHED), total)
    work = min(too_long(system, slo)[0].mean, total - crashes)
    crowding = min(total - crashes - work, found.mean(events.CROWDED))
    # What is left was late without waiting: on a slower server, or after a crash and a retry.
    rest = total - crashes - work - crowding
    if system._causes and system.retries:
        return {"work": work, "crowding": crowding, "crashes": crashes + rest}
    return {"work": work + rest, "crowding": crowding, "crashes": crashes}


@contextmanager
def judging(
    kind: str,
    system: System,
    policy: Policy,
    slo: SLO,
    *,
    confidence: float,
    requests: float | None,
    traffic: str,
    spare: int = 0,
    **run_options: Any,
) -> Iterator[Judge]:
    confidence = check.number(confidence, "confidence", low=0.5)
    if confidence >= 1:
        raise ValueError(f"confidence must be below 1, as 0.95 is, not {confidence:g}")
    budget, sample = budget_of(requests, system, BUDGET), is_sample(traffic)
    arguments = Experiment(system, policy, budget, sample=sample).identity
    arguments |= {"slo": slo, "confidence": confidence, "requests": budget, "spare": spare}
    with Session(kind, arguments, unit="requests", **run_options) as session:
        yield Judge(session, slo, confidence, budget, sample)
