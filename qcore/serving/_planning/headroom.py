"""The most traffic under which a pool still meets an objective."""

from qcore._run.result import Result
from qcore._types import Path, Rng, Workers
from qcore.serving._planning.judge import judging
from qcore.serving._planning.search import Ladder, OutOfReachError, Search, answer, no_answer
from qcore.serving._policies import Policy, as_policy
from qcore.serving._report import SLO, as_slo
from qcore.serving._system import System, as_system

# Both chosen: the rungs of a doubling, which lie 1% apart, and the doublings tried each way.
_RUNGS, _DOUBLINGS = 70, 14
_END = _RUNGS * _DOUBLINGS


def headroom(
    system: System,
    policy: Policy,
    slo: SLO,
    *,
    confidence: float = 0.95,
    requests: float | None = None,
    traffic: str = "sample",
    rng: Rng = None,
    workers: Workers = 1,
    progress: bool = False,
    checkpoint: Path | None = None,
) -> Result:
    """The most that the traffic may be multiplied by, while `slo` is still shown to be met.

    In the Result, `x` is that factor, to 1%. Below 1, the pool misses the objective today. `system`
    has that much traffic, and `report`, `estimate`, `misses` and `confident` are as in `size`,
    whose options these are. Where no factor will do, `success` is false, `x` is None, and `message`
    says why.
    """
    system = as_system(system)
    policy, slo = as_policy(policy, system), as_slo(slo)
    with judging(
        "serving.headroom", system, policy, slo,
        confidence=confidence, requests=requests, traffic=traffic,
        rng=rng, workers=workers, progress=progress, checkpoint=checkpoint,
    ) as judge:  # fmt: skip
        factors = _Factors(system, policy)
        try:
            rung, verdict = Search(judge, factors).lowest(system)
        except OutOfReachError as reason:
            return no_answer(judge, f"no amount of traffic gets {slo}, because {reason}")
        system, policy = factors.pool(rung)
        found = judge.fresh(system, policy, verdict)
    factor, bound = factors.x(rung), "at least" if rung == -_END else "up to"
    claim = f"{bound} {factor:.3g} times the traffic gets {slo}"
    return answer(judge, found, claim, x=factor, system=system, report=found.report)


class _Factors(Ladder):
    """One pool under ever less traffic. Rung 0 has today's."""

    start, first_step = 0, _RUNGS

    def __init__(self, system: System, policy: Policy) -> None:
        self._system, self._policy = system, policy

    def x(self, rung: int) -> float:
        return float(2 ** (-rung / _RUNGS))

    def pool(self, rung: int) -> tuple[System, Policy]:
        return self._system._grown(self.x(rung)), self._policy

    def moved(self, rung: int, step: int) -> int:
        """By one doubling at most."""
        goal = min(max(rung + step, rung - _RUNGS, -_END), rung + _RUNGS, _END)
        try:
            self.pool(goal)
        except ValueError:  # a trace is left without a request, or a run with only crashes
            return rung
        return goal

    def at_the_top(self, rung: int) -> str:
        return f"even {self.x(rung):.3g} times the traffic is too much"
