"""`qcore route`."""

import math
import secrets
from argparse import Namespace
from collections.abc import Callable
from typing import Any
from warnings import WarningMessage

from qcore._errors import InputError, warn
from qcore._stats.laws import Exponential, Poisson
from qcore.cli import _pages
from qcore.cli._advice import advise
from qcore.cli._comparison import Outcome, compare, default_slots
from qcore.cli._output import (
    as_json,
    columns,
    figure,
    figures,
    on_terminal,
    paragraph,
    percent,
    spellable,
)
from qcore.cli._trace import how_read, messages, read
from qcore.traces import Trace

_LAWS: dict[str, Callable[[float], Any]] = {
    "constant": float,
    "poisson": Poisson,
    "exponential": Exponential,
}
_CAVEAT = (
    "The error bars cover chance in failures and service when this trace is replayed. "
    "They do not cover traffic that differs from it."
)


def run(arguments: Namespace, caught: list[WarningMessage]) -> str:
    """Compare the policies on the file, and recommend one."""
    from qcore import routing

    service: list[float] = arguments.service
    given = _one_for_each(arguments)
    if not 0 < sum(service) < math.inf:
        raise ValueError("--service must have a positive, finite sum")
    trace = read(arguments)
    facts = trace.to_dict()
    if not facts["total"]:
        raise InputError(f"{facts['source']}: the trace holds no work, so there is none to route")
    failure = given if arguments.failure else [-math.expm1(-trace.slot / time) for time in given]
    load = facts["mean"] / sum(service)
    if load >= 1:
        warn(
            f"the traffic is {figure(load, 3)} times what the servers can do, so work must be lost "
            "or pile up under any policy; check that --service is the work done in one slot"
        )
    laws = [_LAWS[arguments.service_law](mean) if mean else 0.0 for mean in service]
    seed = secrets.randbelow(10**6) if arguments.seed is None else arguments.seed
    outcomes = compare(
        routing.System(arrivals=trace, service=laws, failure=failure),
        service,
        slots=(arguments.slots,) * 2 if arguments.slots else default_slots(len(laws), len(trace)),
        seed=seed,
        workers=arguments.workers,
        progress=on_terminal(),
    )
    advice = advise(outcomes)
    setting = _setting(trace, service, arguments.service_law, failure)
    fewest = min(outcome.slots for outcome in outcomes)
    setting.append(("simulated", f"at least {fewest:,} slots for each policy, with seed {seed}"))
    if arguments.plot is not None:
        notes = [_CAVEAT, *messages(caught)]
        _pages.route_page(arguments.plot, trace, outcomes, advice, setting[1:], notes)
    if arguments.json:
        return as_json(
            {
                "trace": facts,
                "servers": {"service": service, "law": arguments.service_law, "failure": failure},
                "seed": seed,
                "policies": {outcome.name: outcome.to_dict() for outcome in outcomes},
                "recommendation": {"policy": advice.policy, "text": advice.text},
                "warnings": messages(caught),
            }
        )
    recommendation = paragraph(f"Recommendation: {advice.text}")
    return "\n\n".join([columns(setting), _table(outcomes), paragraph(_CAVEAT), recommendation])


def _one_for_each(arguments: Namespace) -> list[float]:
    """The failure chances or the times between failures, one a server."""
    name = "failure" if arguments.failure else "mtbf"
    given, size = list(getattr(arguments, name)), len(arguments.service)
    if len(given) not in (1, size):
        raise ValueError(f"--{name} has {len(given)} entries, but --service has {size}")
    return given * (size // len(given))


def _setting(
    trace: Trace, service: list[float], law: str, failure: list[float]
) -> list[tuple[str, str]]:
    mean, peak = trace.values.mean(), trace.values.max()
    load = percent(mean / sum(service))
    return [
        *how_read(trace),
        ("traffic", f"mean {figure(mean)} a slot ({load} of capacity), peak {figure(peak)}"),
        ("service", f"{figures(service, 6)} a slot, {law.replace('poisson', 'Poisson')}"),
        ("failure", f"{figures(failure)} a slot"),
    ]


def _table(outcomes: list[Outcome]) -> str:
    rows = [("policy", spellable("drops a slot ± s.e."), "of all work", "mean backlog", "weights")]
    for outcome in outcomes:
        rows.append(
            (
                outcome.label,
                spellable(str(outcome.drop_rate)),
                percent(outcome.drop_fraction.mean),
                figure(sum(outcome.backlog), 3),
                figures(round(weight, 4) for weight in outcome.settings.get("weights", [])),
            )
        )
    return columns(rows)
