"""The page that `qcore plan --plot` writes."""

from pathlib import Path

from qcore import plot, serving
from qcore._errors import muted
from qcore.cli._pages import _Page
from qcore.cli._plans import Plan, Question
from qcore.traces import Requests, Trace

# Chosen: the most requests that are drawn, and the places of a pool in which none waits.
_MOST_DRAWN, _AMPLE = 2_000_000, 100_000


def plan_page(
    name: str,
    log: Requests | Trace,
    question: Question,
    plans: list[Plan],
    advice: str,
    rows: list[tuple[str, str]],
    notes: list[str],
) -> None:
    """The recommendation, each policy's attainment, the latency's tail, and its course in time."""
    page, slo, best = _Page(), question.slo, question.best(plans)
    page.write(f"A pool for {Path(log.to_dict()['source']).name}", 13, weight="bold")
    page.skip(0.08)
    page.write(advice, 10)
    page.skip(0.3)
    searches = {plan.label: plan.search for plan in plans if plan.search.nit}
    if searches:
        plot.attainment(searches, slo, ax=page.chart(1.9, 0.8))
    if best is not None and best.report is not None:
        system, policy, report = best.system, best.policy, best.report
        title = f"{best.label}, {len(system.servers)} servers".replace(" 1 servers", " 1 server")
    else:
        fastest = max(question.system.servers, key=lambda server: server.speed)
        ample = serving.Server(fastest.speed, _AMPLE, mtbf=fastest.mtbf, repair=fastest.repair)
        system, policy = question.system._with_pool([ample], []), serving.RoundRobin()
        title = "with no waiting at all"
        with muted():
            report = serving.simulate(system, policy, requests=_MOST_DRAWN, rng=question.seed)
    if report.latency.mean.mean < float("inf"):
        delay = report.latency if slo.wait is None else report.wait
        plot.tail({title: delay}, slo, ax=page.chart(1.7, 0.8))
        frame = serving.replay(system, policy, requests=_MOST_DRAWN, rng=question.seed)
        plot.latencies(frame, slo, ax=page.chart(1.7, 0.8))
    page.facts(rows, notes)
    page.save(name)
