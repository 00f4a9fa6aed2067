"""`qcore plan`."""

import secrets
from argparse import Namespace
from typing import TYPE_CHECKING, Any
from warnings import WarningMessage

from qcore._durations import spell
from qcore._errors import InputError, warn
from qcore.cli._output import as_json, columns, figure, figures, paragraph, spellable
from qcore.cli._trace import how_read, messages, read_once
from qcore.traces import Requests, Trace

if TYPE_CHECKING:
    from qcore.cli._plans import Plan, Question

_LOGGED_TIME = (
    "A logged response time includes the waiting of that day, so as work it errs on the safe side."
)


def run(arguments: Namespace, caught: list[WarningMessage]) -> str:
    """Size a pool for the log under each policy, or judge the pool that was given."""
    from qcore.cli import _plans

    speeds = _speeds(arguments)
    log = read_once(arguments)
    if arguments.work is None and getattr(log, "work", None) is None:
        raise InputError(
            f"{log.to_dict()['source']}: the work of a request is not known; name its column with "
            "--value, or give a time such as --work 200ms"
        )
    seed = secrets.randbelow(10**6) if arguments.seed is None else arguments.seed
    question = _plans.Question(arguments, log, speeds, seed)
    plans = question.plans()
    best = question.best(plans)
    for message in best.warnings if best else []:
        warn(message)
    text = question.advice(plans, best)
    config = (
        best.policy.config(arguments.config, best.system) if best and arguments.config else None
    )
    setting = _setting(arguments, log, question, speeds, seed)
    notes = [_LOGGED_TIME] * (arguments.work is None and set(speeds) == {1})
    if question.left_out:
        notes.append(f"A central queue has no {question.left_out}, so its row is without.")
    if arguments.plot is not None:
        from qcore.cli._plan_page import plan_page

        notes_and_warnings = [*notes, *messages(caught)]
        plan_page(arguments.plot, log, question, plans, text, setting[1:], notes_and_warnings)
    if arguments.json:
        chosen: dict[str, Any] = {"policy": best and best.name, "servers": best and best.servers}
        return as_json(
            {
                "requests": log.to_dict(),
                "slo": {name: getattr(question.slo, name) for name in question.slo._fields},
                "seed": seed,
                "policies": {plan.name: plan.to_dict() for plan in plans},
                "recommendation": {**chosen, "text": text},
                **({"config": config} if arguments.config else {}),
                "warnings": messages(caught),
            }
        )
    parts = [columns(setting), _table(question, plans), *map(paragraph, notes)]
    parts += [config.rstrip()] if config else []
    return "\n\n".join([*parts, paragraph(f"Recommendation: {text}")])


def _speeds(arguments: Namespace) -> list[float]:
    """One for each server of the pool, or just one if the pool is to be sized."""
    speeds: list[float] = arguments.speed
    if arguments.servers is not None:
        if len(speeds) not in (1, arguments.servers):
            raise ValueError(
                f"--speed has {len(speeds)} entries, but --servers is {arguments.servers}"
            )
        speeds = speeds * (arguments.servers // len(speeds))
    if len(arguments.mtbf) not in (1, len(speeds)):
        raise ValueError(f"--mtbf must have one entry, or one for each speed ({len(speeds)})")
    if arguments.spare and (len(speeds) > 1 or arguments.servers):
        raise ValueError("--spare applies only when the pool is sized: one --speed, no --servers")
    return speeds


def _setting(
    arguments: Namespace,
    log: Requests | Trace,
    question: "Question",
    speeds: list[float],
    seed: int,
) -> list[tuple[str, str]]:
    system = question.system
    rate, work = system._traffic.rate, system._work.mean
    traffic = f"{figure(rate)} requests per second, each with mean work {figure(work)}"
    grown = f", after growth by {arguments.growth:g}" * (arguments.growth != 1)
    servers = f"speed {figures(speeds, 6)}; concurrency {arguments.concurrency}"
    servers += ", sharing the processor" * arguments.sharing
    if system._causes:
        every = ", ".join(dict.fromkeys(spell(cause.mtbf) for cause in system._causes))
        down = f"is down for {spell(arguments.repair)}" if arguments.repair else "restarts at once"
        servers += f"; each crashes every {every} on average, and {down}"
    return [
        *how_read(log),
        ("traffic", traffic + grown),
        ("servers", servers),
        (
            "objective",
            f"{question.slo}, at {100 * arguments.confidence:g}% confidence; seed {seed}",
        ),
    ]


def _table(question: "Question", plans: list["Plan"]) -> str:
    first = ("for this log", "safe") if question.sizing else ("headroom", "weights")
    rows: list[tuple[str, ...]]
    rows = [("policy", *first, spellable("in time ± s.e."), "mean", "p50", "p99", "lost")]
    for plan in plans:
        if question.sizing:
            cells = [str(count or "none") for count in (plan.servers_for_this_log, plan.servers)]
        else:
            cells = [
                f"{plan.headroom:.3g}" if plan.headroom else "none",
                figures(plan.weights or []),
            ]
        if plan.report is None or plan.attainment is None:
            cells += [""] * 5
        else:
            latency, share = plan.report.latency._parts(), plan.attainment
            cells.append(spellable(f"{share.mean:.3%} ± {share.stderr:.3%}"))
            cells += [_seconds(latency[name].mean) for name in ("mean", "p50", "p99")]
            cells.append(f"{figure(100 * plan.report.lost.mean, 2)}%")
        rows.append((plan.label, *cells))
    return columns(rows)


def _seconds(time: float) -> str:
    if 0 < time < 1:
        return f"{figure(1000 * time, 3)} ms"
    return figure(time, 3) + " s" * (time < float("inf"))
