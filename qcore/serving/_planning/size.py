"""The fewest servers that meet an objective."""

import math
from collections.abc import Callable

import numpy as np

from qcore import _checks as check
from qcore._run.result import Result
from qcore._types import Path, Rng, Workers
from qcore.serving._planning.judge import Judge, Verdict, judging, misses, too_much_work
from qcore.serving._policies import Policy, as_policy
from qcore.serving._report import SLO, as_slo
from qcore.serving._system import MAX_PLACES, MAX_SERVERS, Outage, System, as_system

# Chosen: with so many copies for each other server, those others no longer decide the tail.
_OUTNUMBERED = 16


def size(
    system: System,
    policy: Policy,
    slo: SLO,
    *,
    confidence: float = 0.95,
    spare: int = 0,
    requests: float | None = None,
    traffic: str = "sample",
    rng: Rng = None,
    workers: Workers = 1,
    progress: bool = False,
    checkpoint: Path | None = None,
) -> Result:
    """The fewest copies of the system's last server that are shown to meet `slo` under `policy`.

    Servers that are like the last count among the copies, and the others stay. Outages and weights
    are spread over the copies as they are over the given ones. The objective must hold, with the
    given `confidence`, when `spare` copies are taken away. Each pool is simulated until its verdict
    is clear, with at most `requests` (4,000,000) at once; one that stays in doubt is passed over.
    With `traffic="sample"` the pool is safe for traffic like the log; with "fixed", for this log.

    In the Result, `x` is the number of copies, spares included, and `system`, `policy` and `report`
    describe that pool. `estimate` is the attainment without the spares, and `misses` the shares
    that miss then because of their "work", "crowding" or "crashes". `history` lists the numbers
    tried. Where none will do, `success` is false, `x` is None, and `message` says why.
    """
    system = as_system(system)
    policy, slo = as_policy(policy, system), as_slo(slo)
    copies = _Copies(system, policy)
    spare = check.count(spare, "spare", low=0, high=max(copies.most - 1, 0))
    with judging(
        "serving.size", system, policy, slo,
        confidence=confidence, requests=requests, traffic=traffic, spare=spare,
        rng=rng, workers=workers, progress=progress, checkpoint=checkpoint,
    ) as judge:  # fmt: skip
        reason = too_much_work(system, slo)
        count, verdict, reason = (0, None, reason) if reason else _search(judge, copies, spare)
        if reason or verdict is None:
            message = f"no number of servers gets {slo}, because {reason}"
            nothing = dict.fromkeys(("x", "system", "policy", "report", "misses"))
            return judge.recorder.result(message=message, **nothing)
        working = judge.fresh(*copies.pool(count), verdict)
        system, policy = copies.pool(count + spare)
        whole = judge.fresh(system, policy, verdict) if spare else working
    working.warn(means=False)
    share = working.report.attainment(slo)
    spares = f", with {spare} of them taken away" * bool(spare)
    return judge.recorder.result(
        x=count + spare,
        fun=share.mean,
        estimate=share,
        success=True,
        message=f"{count + spare} get {slo} at {100 * judge.confidence:g}% confidence{spares}",
        system=system,
        policy=policy,
        report=whole.report,
        misses=misses(working, slo),
    )


class _Copies:
    """The pools that differ from a system's in their number of copies of its last server."""

    def __init__(self, system: System, policy: Policy) -> None:
        self._system, self._policy, last = system, policy, system.servers[-1]
        alike = np.array([server._type == last._type for server in system.servers])
        self._given, self._others = np.flatnonzero(alike), np.flatnonzero(~alike)
        self._blank, weights = last._unnamed(), policy._weights(system)
        if not weights[alike].all():
            raise ValueError("weights must not be 0 for the last server, or for those like it")
        room = (MAX_PLACES - int(system._places[~alike].sum())) // last.concurrency
        self.others = len(self._others)
        self.fewest = 0 if weights[~alike].any() else 1
        self.most = min(MAX_SERVERS - self.others, room)
        rate = system._traffic.rate if system._traffic.span else 0.0
        lacking = rate * system._work.mean - float((system._speed * system._places)[~alike].sum())
        #: The fewest whose capacity exceeds the load.
        self.enough = max(math.floor(lacking / (last.speed * last.concurrency)) + 1, self.fewest)

    def pool(self, count: int) -> tuple[System, Policy]:
        system, given = self._system, self._given
        spread = given[((np.arange(count) + 0.5) * len(given) / max(count, 1)).astype(np.int64)]
        origins = np.append(self._others, spread)
        order = np.argsort(origins, kind="stable")
        repeated = np.diff(origins[order], prepend=-1) == 0
        origins = origins[order]
        servers = [
            self._blank if again else system.servers[origin]
            for origin, again in zip(origins.tolist(), repeated.tolist(), strict=True)
        ]
        groups = [np.flatnonzero(np.isin(origins, outage.servers)) for outage in system.outages]
        outages = [
            Outage(group.tolist(), outage.mtbf, outage.repair)
            for group, outage in zip(groups, system.outages, strict=True)
            if len(group)
        ]
        return system._with_pool(servers, outages), self._policy._for_servers(origins)


def _search(judge: Judge, copies: _Copies, spare: int) -> tuple[int, Verdict | None, str]:
    """Gallop up from the load, bisect, and confirm the answer on enough crashes."""
    verdicts: dict[int, Verdict] = {}

    def met(count: int, final: bool = False) -> bool:
        verdicts[count] = judge.verdict(count + spare, *copies.pool(count), final=final)
        return verdicts[count].met

    def confirmed(count: int) -> bool:
        return met(count, True)

    most, low = copies.most - spare, copies.fewest - 1
    high = min(copies.enough, most)
    test: Callable[[int], bool]
    for test in met, confirmed:
        step = max(math.isqrt(high) // 2, 1)  # the margin that a pool needs grows as that root
        while not test(high):
            alone = high >= min(_OUTNUMBERED * copies.others, most)
            if alone and (reason := judge.out_of_reach(verdicts[high])):
                return high, None, reason
            if high == most:
                return high, None, f"even {copies.most:,}, the limit, are not enough"
            low, high, step = high, min(high + step, most), 2 * step
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if test(middle) else (middle, high)
        found = verdicts[high].findings
        if found is None or not found.rare_crashes():
            break
    return high, verdicts[high], ""
