"""The most traffic under which a pool still meets an objective."""

import math

from qcore._run.result import Result
from qcore._types import Path, Rng, Workers
from qcore.serving._planning.judge import Judge, Verdict, judging, misses, too_much_work
from qcore.serving._policies import Policy, as_policy
from qcore.serving._report import SLO, as_slo
from qcore.serving._system import System, as_system

# Both chosen: the factor is found to 1%, and looked for from 1 / _WIDEST to _WIDEST.
_PRECISION = 1.01
_WIDEST = 2**14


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
    has that much traffic, and `report`, `estimate` and `misses` describe it as in `size`, whose
    options these are. Where no factor will do, `success` is false, `x` is None, and `message` says
    why.
    """
    system = as_system(system)
    policy, slo = as_policy(policy, system), as_slo(slo)
    with judging(
        "serving.headroom", system, policy, slo,
        confidence=confidence, requests=requests, traffic=traffic,
        rng=rng, workers=workers, progress=progress, checkpoint=checkpoint,
    ) as judge:  # fmt: skip
        reason = too_much_work(system, slo)
        factor, verdict, reason = (0.0, None, reason) if reason else _search(judge, system, policy)
        if reason or verdict is None:
            message = f"no amount of traffic gets {slo}, because {reason}"
            nothing = dict.fromkeys(("x", "system", "report", "misses"))
            return judge.recorder.result(message=message, **nothing)
        system = system._grown(factor)
        found = judge.fresh(system, policy, verdict)
    found.warn(means=False)
    share, bound = found.report.attainment(slo), "at least" if factor == _WIDEST else "up to"
    return judge.recorder.result(
        x=factor,
        fun=share.mean,
        estimate=share,
        success=True,
        message=f"{bound} {factor:.3g} times the traffic gets {slo} at "
        f"{100 * judge.confidence:g}% confidence",
        system=system,
        report=found.report,
        misses=misses(found, slo),
    )


def _search(judge: Judge, system: System, policy: Policy) -> tuple[float, Verdict | None, str]:
    """Double or halve until the verdict turns, then bisect on a logarithmic scale.

    The answer is confirmed on enough crashes. If it fails there, the search goes on below it.
    """
    low, high, factor, best, final = 0.0, math.inf, 1.0, None, False
    step = 2.0  # down, while no factor has passed
    while True:
        verdict = judge.verdict(factor, system._grown(factor), policy, final=final)
        if verdict.met:
            low, best = factor, verdict
        elif best is None and (reason := judge.out_of_reach(verdict)):
            return factor, None, reason
        elif best is None and (factor <= 1 / _WIDEST or not _can_grow(system, factor / 2)):
            return factor, None, f"even {factor:.3g} times the traffic is too much"
        else:
            high = factor
        if best is None or (high > _PRECISION * low and low < _WIDEST):
            factor = 2 * low if high == math.inf else math.sqrt(low * high) or high / step
            step = min(step * step, 2) if not low else step
        elif final or best.findings is None or not best.findings.rare_crashes():
            return low, best, ""
        else:
            low, factor, best, final, step = 0.0, low, None, True, _PRECISION


def _can_grow(system: System, factor: float) -> bool:
    """With too little traffic, a trace is left without a request, or a run with only crashes."""
    try:
        system._grown(factor)
    except ValueError:
        return False
    return True
