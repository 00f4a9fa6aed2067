"""The best whole weights, by a compass search on common random numbers."""

import math
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._kernels.common import draws
from qcore._run.recorder import Callback, Recorder
from qcore._run.result import Result
from qcore._run.session import Session
from qcore._stats.estimate import Estimate
from qcore._types import Floats, Path, Rng, Workers
from qcore.serving._balancers import LARGEST_WEIGHT
from qcore.serving._planning import figures
from qcore.serving._planning.figures import Figure
from qcore.serving._policies import Weighted, as_policy
from qcore.serving._report import SLO, as_slo
from qcore.serving._simulation.error_bars import Findings
from qcore.serving._simulation.experiment import Experiment, budget_of, is_sample, pair
from qcore.serving._system import System, as_system
from qcore.serving._weights import whole

# All chosen.
_BUDGET = 2 * 10**6  # requests of the final check, by default
_TRIAL = 1 / 4  # of those, for each set of weights that is tried
_MOST_TRIALS = 200
_STEPS = 0.64, 0.32, 0.16, 0.08, 0.04  # in the logarithm of a weight
_LARGEST = 100  # of the weights that are tried, which then read as percentages
_FEWEST_MISSES = 50  # with fewer, the quantile tells weights apart better than the attainment
_SEARCH, _CHECK = range(2)  # streams


def optimize(
    system: System,
    policy: type[Weighted] | Weighted,
    slo: SLO,
    *,
    requests: float | None = None,
    traffic: str = "sample",
    callback: Callback = None,
    rng: Rng = None,
    workers: Workers = 1,
    progress: bool = False,
    checkpoint: Path | None = None,
) -> Result:
    """The whole weights under which `policy` best meets `slo`.

    `policy` is a class with weights, such as `RoundRobin`, or an instance to start from. Servers
    that are alike get one weight. The search raises the attainment, or where hardly a request
    misses, lowers the objective's quantile. Its answer is then checked against the start, on
    `requests` (2,000,000) fresh ones, and kept only if it is clearly better; with
    `traffic="sample"`, for traffic like the log. Each trial takes a quarter as many.

    In the Result, `x` holds the weights, and `policy` has them. `estimate` is its attainment,
    `gain` how much that exceeds the start's, and `report` has the rest. `success` is false if the
    pool is overloaded, or misses the objective under these weights.
    """
    system, slo = as_system(system), as_slo(slo)
    start = _start(policy, system)
    budget, sample = budget_of(requests, system, _BUDGET), is_sample(traffic)
    recorder = Recorder(callback, len(system.servers), counts=("spent",))
    with Session(
        "serving.optimize",
        {"system": system, "policy": start, "slo": slo, "requests": budget, "traffic": sample},
        unit="requests",
        rng=rng,
        workers=workers,
        progress=progress,
        checkpoint=checkpoint,
    ) as session:
        search = _Compass(session, system, start, slo, budget * _TRIAL, recorder)
        search.run()
        policies = [start] if search.best == start else [start, search.best]
        experiments = [Experiment(system, p, budget, sample=sample, paired=True) for p in policies]
        pair(experiments)
        runs = [Findings(one, one.run(session, budget, _CHECK)) for one in experiments]
    first, last = runs[0], runs[-1]
    better = last is not first and search.loss(last).minus(search.loss(first)).interval()[1] < 0
    found, chosen = (last, search.best) if better else (first, start)
    found.warn(means=False)
    share = figures.attainment(found, slo)
    met = share.estimate.mean >= slo.quantile
    message = "the weights were improved" if better else "no weights are clearly better than these"
    result = recorder.result(
        x=chosen._given_weights(system).astype(np.int64),
        fun=share.estimate.mean,
        estimate=share.estimate,
        success=met,
        message=message if met else f"{message}, but the pool does not get {slo}",
        policy=chosen,
        gain=share.minus(figures.attainment(first, slo)) if better else Estimate(0.0),
        report=found.report,
        _labels={"x": [system._names]},
    )
    return recorder.conclude(result)


def _start(policy: Any, system: System) -> Weighted:
    if isinstance(policy, type) and issubclass(policy, Weighted):
        policy = policy()
    described = "a policy with weights, such as serving.RoundRobin"
    start = check.instance(policy, "policy", Weighted, described)
    as_policy(start, system)
    return start._with_weights(whole(start._given_weights(system), LARGEST_WEIGHT))


class _Compass:
    """Moves one group's weight up or down while that helps, then takes shorter steps."""

    def __init__(
        self,
        session: Session,
        system: System,
        start: Weighted,
        slo: SLO,
        requests: float,
        recorder: Recorder,
    ) -> None:
        self._session, self._system, self._slo = session, system, slo
        self._requests, self._recorder = math.ceil(requests), recorder
        groups: dict[str, int] = {}
        self._groups = np.array([groups.setdefault(s._type, len(groups)) for s in system.servers])
        self._seen: set[bytes] = set()
        self._by_quantile: bool | None = None
        self._least, self._share, self._spent, self.best = math.inf, 0.0, 0, start
        self._try(start._given_weights(system))

    def loss(self, found: Findings) -> Figure:
        """The share that misses, or the quantile. Losing requests never lowers the quantile."""
        if not self._by_quantile:
            share, residuals = figures.attainment(found, self._slo)
            return Figure(
                Estimate._of(1 - share.mean, share.stderr, share.dof), [-r for r in residuals]
            )
        level = self._slo.quantile / (found.report.served.mean or 1)
        if level >= 1:
            return Figure(Estimate(math.inf), [])
        return figures.quantile(getattr(found.report, self._slo._delay), level)

    def run(self) -> None:
        capacity = self._system._speed * self._system._places
        self._try(whole(capacity, _LARGEST))
        groups = int(self._groups.max()) + 1
        # With two groups, raising one weight is lowering the other.
        moves = [(g, sign) for g in range(groups if groups > 2 else groups - 1) for sign in (1, -1)]
        for step in _STEPS:
            moved = True
            while moved:
                moved = False
                for group, sign in moves:
                    factors = np.where(self._groups == group, draws.exp(sign * step), 1)
                    while self._try(
                        whole(self.best._given_weights(self._system) * factors, _LARGEST)
                    ):
                        moved = True

    def _try(self, weights: Floats) -> bool:
        """Whether they are the best so far."""
        weights = weights / np.gcd.reduce(weights.astype(np.int64))
        spent = len(self._seen) >= _MOST_TRIALS or self._recorder.stopped
        if spent or weights.tobytes() in self._seen:
            return False
        self._seen.add(weights.tobytes())
        policy = self.best._with_weights(weights)
        experiment = Experiment(self._system, policy, self._requests, sample=False, paired=True)
        if experiment.overload and not experiment.logged:
            return False
        found = Findings(experiment, experiment.run(self._session, self._requests, _SEARCH))
        share = found.report.attainment(self._slo).mean
        if self._by_quantile is None:
            distinct = min(found.count, self._system._traffic.length)
            few = (1 - share) * distinct < _FEWEST_MISSES
            self._by_quantile = few and share >= self._slo.quantile
        loss, self._spent = self.loss(found).estimate.mean, self._spent + found.count
        if better := loss < self._least:
            self._least, self._share, self.best = loss, share, policy
        if self._least < math.inf:
            self._recorder.add(self._spent, self._share, x=self.best._given_weights(self._system))
            self._recorder.notify(lambda: self._recorder.result(policy=self.best))
        return bool(better)
