"""What `qcore plan` works out for each policy, and the advice that follows."""

import math
from argparse import Namespace
from dataclasses import dataclass, field
from typing import Any

from qcore import serving
from qcore._errors import collected
from qcore._run.result import Result
from qcore._stats.estimate import Estimate
from qcore.cli._output import figures, listed, on_terminal
from qcore.serving._policies import Policy, Weighted
from qcore.traces import Requests, Trace
from qcore.traces._faults import counted

_SAME_HEADROOM = 0.97  # chosen: within this ratio, the policy that is listed first is preferred
_CAUSES = {
    "work": "the work itself, which only faster servers would shorten",
    "crowding": "waiting when the pool is busy, which more servers would shorten",
    "crashes": "crashes, which retries or steadier servers would help against",
}


@dataclass
class Plan:
    name: str
    policy: Policy
    system: serving.System
    search: Result  # of `size`, or on a given pool of `headroom`
    servers: int | None = None
    servers_for_this_log: int | None = None
    report: serving.Report | None = None
    attainment: Estimate | None = None
    misses: dict[str, float] | None = None
    headroom: float | None = None
    weights: list[int] | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def label(self) -> str:
        return self.name.replace("_", " ")

    def to_dict(self) -> dict[str, Any]:
        report, share = self.report, self.attainment
        return {
            "servers": self.servers,
            "servers_for_this_log": self.servers_for_this_log,
            "confident": self.search.confident,
            "attainment": share and share.mean,
            "interval": share and [min(max(end, 0), 1) for end in share.interval()],
            "latency": report and {k: e.mean for k, e in report.latency._parts().items()},
            "lost": report and report.lost.mean,
            "misses": self.misses,
            "headroom": self.headroom,
            "weights": self.weights,
            "message": self.search.message,
            "warnings": self.warnings,
        }


class Question:
    def __init__(
        self, arguments: Namespace, log: Requests | Trace, speeds: list[float], seed: int
    ) -> None:
        self._arguments, self._log, self._speeds, self.seed = arguments, log, speeds, seed
        self.sizing = len(speeds) == 1 and arguments.servers is None
        quantile, time = arguments.slo
        self.slo = serving.SLO(**{"wait" if arguments.wait else "latency": time}, quantile=quantile)
        self.system = self._system(central=False)
        given = {
            "--queue": arguments.queue < math.inf,
            "--sharing": arguments.sharing,
            "--detect": arguments.detect,
        }
        self.left_out = " or ".join(filter(given.get, given))
        self._options = {
            "requests": arguments.requests,
            "rng": seed,
            "workers": arguments.workers,
            "progress": on_terminal(),
        }

    def _system(self, *, central: bool) -> serving.System:
        given = self._arguments
        own = {} if central else {"queue": given.queue, "sharing": given.sharing}
        times = given.mtbf * (len(self._speeds) // len(given.mtbf))
        servers = [
            serving.Server(speed, given.concurrency, mtbf=mtbf, repair=given.repair, **own)
            for speed, mtbf in zip(self._speeds, times, strict=True)
        ]
        clients = ("patience", "timeout", "retries", "backoff", "growth")
        options = {name: getattr(given, name) for name in clients}
        detect = 0 if central else given.detect
        return serving.System(self._log, servers, given.work, detect=detect, **options)

    def plans(self) -> list[Plan]:
        """In the order of preference, where they do equally well."""
        balancer = self._arguments.config
        policies: dict[str, Policy] = {
            "central_queue": serving.CentralQueue(),
            "least_connections": serving.LeastConnections(
                rule="haproxy" if balancer == "haproxy" else "nginx"
            ),
            **({"least_request": serving.LeastRequest()} if balancer == "envoy" else {}),
            "two_choices": serving.TwoChoices(),
            "round_robin": serving.RoundRobin(),
        }
        work_out = self._size if self.sizing else self._judge
        return [
            work_out(name, policy, self._system(central=True) if policy._pooled else self.system)
            for name, policy in policies.items()
        ]

    def _size(self, name: str, policy: Policy, system: serving.System) -> Plan:
        given = self._arguments
        options = {"confidence": given.confidence, "spare": given.spare, **self._options}
        with collected() as doubts:
            fixed = serving.size(system, policy, self.slo, traffic="fixed", **options)
        with collected() as more_doubts:
            safe = serving.size(system, policy, self.slo, **options)
        shown, doubts = (safe, more_doubts) if safe.success else (fixed, doubts)
        # Each is a test on its own random numbers, but a pool that is safe is so for this log too.
        counts = [result.x for result in (fixed, safe) if result.success]
        return Plan(
            name, policy, shown.system or system, safe,
            servers=safe.x, servers_for_this_log=min(counts, default=None),
            report=shown.report, attainment=shown.estimate, misses=shown.misses, warnings=doubts,
        )  # fmt: skip

    def _judge(self, name: str, policy: Policy, system: serving.System) -> Plan:
        weights, size = None, len(system.servers)
        with collected() as doubts:
            if isinstance(policy, Weighted):
                tuned = serving.optimize(system, policy, self.slo, **self._options)
                policy, report, weights = tuned.policy, tuned.report, tuned.x.tolist()
            else:
                report = serving.simulate(system, policy, **self._options)
        with collected() as at_limit:
            confidence = self._arguments.confidence
            room = serving.headroom(
                system, policy, self.slo, confidence=confidence, **self._options
            )
        if doubts:  # the others would repeat these, but that a log is too short comes first
            at_limit = at_limit[: room.success and not room.confident]
        share = report.attainment(self.slo)
        return Plan(
            name, policy, system, room,
            servers=size if room.success else None,
            servers_for_this_log=size if share.mean >= self.slo.quantile else None,
            report=report, attainment=share, misses=room.misses, headroom=room.x, weights=weights,
            warnings=doubts + [f"at the headroom's limit, {doubt}" for doubt in at_limit],
        )  # fmt: skip

    def best(self, plans: list[Plan]) -> Plan | None:
        """Among those that the balancer of --config offers, if any of them meets the objective."""
        balancer = self._arguments.config
        offered = [plan for plan in plans if balancer is None or balancer in plan.policy._methods]
        if not self.sizing:
            most = max(plan.headroom or 0 for plan in offered)
            return next((p for p in offered if (p.headroom or -1) >= _SAME_HEADROOM * most), None)
        return min(
            (plan for plan in offered if plan.servers_for_this_log),
            key=lambda plan: (plan.servers or math.inf, plan.servers_for_this_log),
            default=None,
        )

    def advice(self, plans: list[Plan], best: Plan | None) -> str:
        if best is None:
            reason = plans[-1 if self._arguments.config else 0].search.message
            return f"{reason[0].upper()}{reason[1:]}."
        sentences = self._on_size(best, plans) if self.sizing else self._on_pool(best)
        misses = best.misses or {}
        if sum(misses.values()) > 0:
            cause = max(misses, key=misses.__getitem__)
            where = "With that pool" if self.sizing else "At the limit of its headroom"
            sentences.append(
                f"{where} {sum(misses.values()):.2%} of requests miss the objective, "
                f"mostly through {_CAUSES[cause]}."
            )
        if best.policy._pooled:
            sentences.append("A central queue is HAProxy with maxconn, or one shared work queue.")
        return " ".join(sentences)

    def _on_size(self, best: Plan, plans: list[Plan]) -> list[str]:
        spare, growth = self._arguments.spare, self._arguments.growth
        spares = f", counting {counted(spare, 'spare')}" * bool(spare)
        log = "This log" + f", with {growth:g} times its traffic," * (growth != 1)
        needed = counted(best.servers_for_this_log or 0, "server")
        if best.servers is None:
            return [
                f"{log} needed {needed} behind {_with_article(best)} to get {self.slo}{spares}.",
                f"For traffic like it, {best.search.message}.",
            ]
        level = f"{100 * self._arguments.confidence:g}% confidence"
        need = f"{log} needed {best.servers_for_this_log} to get {self.slo}"
        sentences = [
            f"Use {counted(best.servers, 'server')} behind {_with_article(best)}{spares}.",
            f"{need}, and {best.servers} {'is' if best.servers == 1 else 'are'} safe for traffic "
            f"like it, at {level}."
            if best.search.confident
            else f"{need}. For traffic like it {best.servers} is an estimate, since the log is too "
            f"short for {level}: it has too few bursts, so check on a longer one.",
        ]
        equal = [plan for plan in plans if plan is not best and plan.servers == best.servers]
        if equal:
            verb = "is enough" if all(plan.search.confident for plan in equal) else "comes out"
            others = listed([plan.label for plan in equal], "or")
            sentences.append(f"The same number {verb} under {others}.")
        fewest = min(plans, key=lambda plan: plan.servers or math.inf)
        if fewest.servers and fewest.servers < best.servers:
            sentences.append(
                f"With {_with_article(fewest)}, which {self._arguments.config} lacks, "
                f"{fewest.servers} would do."
            )
        else:
            worst = max(plans, key=lambda plan: plan.servers or 0)
            if worst.servers != best.servers:
                sentences.append(f"Under {worst.label} it would take {worst.servers}.")
        return sentences

    def _on_pool(self, best: Plan) -> list[str]:
        assert best.attainment is not None and best.headroom is not None
        unequal = best.weights is not None and len(set(best.weights)) > 1
        weights = f" with the weights {figures(best.weights or [])}" * unequal
        pool = counted(len(best.system.servers), "server")
        safe = best.headroom >= 1 and best.search.confident
        verdict = "is safe for" if safe else "is not shown to be safe for"
        return [
            f"Use {_with_article(best)}{weights}.",
            f"On this log, the pool of {pool} then has {best.attainment.mean:.2%} in time, against "
            f"the objective of {self.slo}.",
            f"It {verdict} traffic like the log: {best.search.message}.",
            *["Add servers: with one --speed and no --servers, plan finds how many."]
            * (best.headroom < 1),
        ]


def _with_article(plan: Plan) -> str:
    return f"a {plan.label}" if plan.policy._pooled else plan.label
