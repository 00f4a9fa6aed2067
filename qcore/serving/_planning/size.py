"""The fewest servers that meet an objective."""

import math

import numpy as np

from qcore import _checks as check
from qcore._run.result import Result
from qcore._types import Path, Rng, Workers
from qcore.serving._planning.judge import judging
from qcore.serving._planning.search import Ladder, OutOfReachError, Search, answer, no_answer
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
    tried. Where none will do, `success` is false, `x` is None, and `message` says why. Where a
    log has too few bursts to bear out the confidence, `confident` is false, and a warning says so.
    """
    system = as_system(system)
    policy, slo = as_policy(policy, system), as_slo(slo)
    copies = _Copies(system, policy, spare)
    spare = copies.spare
    with judging(
        "serving.size", system, policy, slo,
        confidence=confidence, requests=requests, traffic=traffic, spare=spare,
        rng=rng, workers=workers, progress=progress, checkpoint=checkpoint,
    ) as judge:  # fmt: skip
        try:
            count, verdict = Search(judge, copies).lowest(system)
        except OutOfReachError as reason:
            return no_answer(judge, f"no number of servers gets {slo}, because {reason}", "policy")
        working = judge.fresh(*copies.pool(count), verdict)
        system, policy = copies.pool(count + spare)
        whole = judge.fresh(system, policy, verdict) if spare else working
    spares = f", with {spare} of them taken away" * bool(spare)
    return answer(
        judge, working, f"{count + spare} get {slo}", spares,
        x=count + spare, system=system, policy=policy, report=whole.report,
    )  # fmt: skip


class _Copies(Ladder):
    """The pools that differ from a system's in their number of copies of its last server.

    A rung is that number, without the spares.
    """

    def __init__(self, system: System, policy: Policy, spare: int) -> None:
        self._system, self._policy, last = system, policy, system.servers[-1]
        alike = np.array([server._type == last._type for server in system.servers])
        self._given, self._others = np.flatnonzero(alike), np.flatnonzero(~alike)
        self._blank, weights = last._unnamed(), policy._weights(system)
        if not weights[alike].all():
            raise ValueError("weights must not be 0 for the last server, or for those like it")
        room = (MAX_PLACES - int(system._places[~alike].sum())) // last.concurrency
        self._fewest = 0 if weights[~alike].any() else 1
        most = min(MAX_SERVERS - len(self._others), room)
        self.spare = check.count(spare, "spare", low=0, high=max(most - 1, 0))
        self._most = most - self.spare
        rate = system._traffic.rate if system._traffic.span else 0.0
        lacking = rate * system._work.mean - float((system._speed * system._places)[~alike].sum())
        # The fewest whose capacity exceeds the load. The margin beyond that grows as its root.
        enough = max(math.floor(lacking / (last.speed * last.concurrency)) + 1, self._fewest)
        self.start = min(enough, self._most)
        self.first_step = max(math.isqrt(self.start) // 2, 1)

    def x(self, rung: int) -> int:
        return rung + self.spare

    def moved(self, rung: int, step: int) -> int:
        return min(max(rung + step, self._fewest), self._most)

    def at_the_top(self, rung: int) -> str:
        return f"even {self.x(rung):,}, the limit, are not enough"

    def typical(self, rung: int) -> bool:
        return rung >= min(_OUTNUMBERED * len(self._others), self._most)

    def pool(self, rung: int) -> tuple[System, Policy]:
        system, given = self._system, self._given
        spread = given[((np.arange(rung) + 0.5) * len(given) / max(rung, 1)).astype(np.int64)]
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
