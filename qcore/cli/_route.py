"""`qcore route`."""

from __future__ import annotations

import math
import secrets
from argparse import Namespace
from typing import TYPE_CHECKING, NamedTuple
from warnings import WarningMessage

import numpy as np
from tqdm import tqdm

from qcore._durations import SECOND, nanoseconds, spell
from qcore._errors import InputError, warn
from qcore.cli import _pages
from qcore.cli._advice import Setting, advise, in_seconds, span
from qcore.cli._comparison import BASELINE, TUNED, Budget, Outcome, Study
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
from qcore.cli._trace import how_read, messages, read_once
from qcore.traces import Requests, Trace
from qcore.traces._faults import plain, quote

if TYPE_CHECKING:
    from qcore.routing._rates import Pool

_CAVEAT = (
    "The standard error covers chance in failures and service on this very trace. The 95% ranges "
    "also cover other traffic of the same kind, but not growth, nor a peak unlike any in the "
    "trace. Savings are in drops, against least backlog."
)
_NOUNS = ("token", "byte", "request", "call", "job", "packet", "message")  # in columns' names
_MOST_LOADS = 6  # that fit a line of the table
_UNSEEN = 0.001  # a smaller saving is shown as none
_FEWEST_SLOTS = 4  # two for each half of the trace


class Service(NamedTuple):
    """An entry of --service."""

    work: float
    seconds: float | None  # in which it is done, or None for a slot


def run(arguments: Namespace, caught: list[WarningMessage]) -> str:
    """Compare the policies on the file, and recommend one."""
    _check_servers(arguments)
    traffic = read_once(arguments)
    seed = secrets.randbelow(10**6) if arguments.seed is None else arguments.seed
    with tqdm(bar_format="{desc} [{elapsed}]", leave=False, disable=not on_terminal()) as bar:
        bar.set_description_str("choosing a slot")
        pool, slot, picked = _pool(arguments, traffic)
        system = pool.system(slot)
        trace = system.arrivals
        assert isinstance(trace, Trace)
        setting = _setting(trace, pool, arguments.max_wait)
        budget = Budget.default(len(pool.rates), len(trace))
        budget = Budget(arguments.slots, arguments.slots) if arguments.slots else budget
        study = Study(
            system, slot, budget, setting.max_wait, seed, arguments.workers, bar.set_description_str
        )
        policies, outcomes = study.run(pool.usual_policies())
        bar.set_description_str("testing the slot")
        pool.check_slot(slot, policies)
    advice = advise(outcomes, setting)
    facts = [
        *how_read(trace),
        *_facts(trace, pool, setting, picked=picked),
        ("simulated", f"{outcomes[0].slots:,} slots for each policy, with seed {seed}"),
    ]
    if arguments.plot is not None:
        notes = [_CAVEAT, *messages(caught)]
        _pages.route_page(arguments.plot, trace, outcomes, advice, facts[1:], notes)
    if arguments.json:
        service = [
            one.work * (slot / one.seconds if one.seconds else 1) for one in arguments.service
        ]
        failure = _one_for_each(arguments) if arguments.failure else system.failure.tolist()
        servers = {"service": service, "law": pool.law, "failure": failure}
        return as_json(
            {
                "trace": trace.to_dict(),
                "servers": servers | {"rates": pool.rates.tolist()},
                "seed": seed,
                "policies": {outcome.name: outcome.to_dict() for outcome in outcomes},
                "recommendation": {"policy": advice.policy, "text": advice.text},
                "warnings": messages(caught),
            }
        )
    recommendation = paragraph(f"Recommendation: {advice.text}")
    tables = columns(facts), _table(outcomes), _settings(outcomes)
    return "\n\n".join([*tables, paragraph(_CAVEAT), recommendation])


def _check_servers(arguments: Namespace) -> None:
    _one_for_each(arguments)
    if not 0 < sum(one.work for one in arguments.service) < math.inf:
        raise ValueError("--service must have a positive, finite sum")
    if len({one.seconds is None for one in arguments.service if one.work}) > 1:
        raise ValueError(
            "--service mixes rates with work per slot: give each a unit, as in 2/s,4/s"
        )


def _one_for_each(arguments: Namespace) -> list[float]:
    """The failure chances or the times between failures, one for each server."""
    name = "failure" if arguments.failure else "mtbf"
    given, size = list(getattr(arguments, name)), len(arguments.service)
    if len(given) not in (1, size):
        raise ValueError(f"--{name} has {len(given)} entries, but --service has {size}")
    return given * (size // len(given))


def _pool(arguments: Namespace, traffic: Requests | Trace) -> tuple[Pool, float, bool]:
    """The servers in seconds, the slot, and whether that was picked."""
    from qcore.routing._rates import Pool

    work = traffic.values if isinstance(traffic, Trace) else traffic.work
    if work is not None and not work.any():
        source = plain(traffic.to_dict()["source"])
        raise InputError(f"{source}: the trace holds no work, so there is none to route")
    as_rates = any(one.seconds and one.work for one in arguments.service)
    picked = as_rates and arguments.slot is None and isinstance(traffic, Requests)
    if picked and arguments.failure:
        raise ValueError("--failure is a chance per slot: give --slot too, or use --mtbf instead")
    if isinstance(traffic, Trace):
        slot = traffic.slot
    else:
        slot = nanoseconds(arguments.slot or 1, "slot") / SECOND
    rates = np.array([one.work / (one.seconds or slot) for one in arguments.service])
    given = np.array(_one_for_each(arguments))
    with np.errstate(divide="ignore"):
        hazards = -np.log1p(-given) / slot if arguments.failure else 1 / given
    pool = Pool(traffic, rates, hazards, arguments.service_law, workers=arguments.workers)
    return pool, pool.pick_slot() if picked else slot, picked


def _setting(trace: Trace, pool: Pool, max_wait: float | None) -> Setting:
    if len(trace) < _FEWEST_SLOTS:
        raise ValueError(
            f"the trace fills {len(trace)} of the {_FEWEST_SLOTS} slots of {spell(trace.slot)} "
            "that advice needs at the least: use a longer trace or a shorter --slot"
        )
    traffic, capacity = float(trace.values.mean()) / trace.slot, float(pool.rates.sum())
    if traffic >= capacity:
        warn(
            f"the traffic is {figure(traffic / capacity, 3)} times what the servers can do, so "
            "work must be lost or pile up under any policy; check --service, where a bare number "
            "is the work done in one slot"
        )
    return Setting(traffic, capacity, _unit(trace), max_wait)


def _unit(trace: Trace) -> str:
    """What the work is counted in."""
    reading = trace._reading
    assert reading is not None
    if reading.value is None:
        return "requests" if reading.kind == "events" else "units of work"
    nouns = (f"{noun}s" for noun in _NOUNS if noun in reading.value.lower())
    is_time = any(word in reading.value.lower() for word in ("time", "duration", "size", "length"))
    other = f"units of {quote(reading.value)}"
    return other if is_time else next(nouns, other)


def _facts(trace: Trace, pool: Pool, setting: Setting, *, picked: bool) -> list[tuple[str, str]]:
    unit, peak = setting.unit, figure(trace.values.max())
    load, law = percent(setting.traffic / setting.capacity), pool.law.replace("poisson", "Poisson")
    between = [
        "never" if not hazard else spell(1 / hazard) if hazard < math.inf else "every slot"
        for hazard in pool.hazards[:10]
    ]
    more, how = ", ..." * (len(pool.hazards) > 10), ", picked by qcore" * picked
    return [
        (
            "slot",
            f"{spell(trace.slot)}{how}; the busiest brings {peak} {unit}",
        ),
        ("traffic", f"{figure(setting.traffic)} {unit} per second, which is {load} of capacity"),
        ("service", f"{figures(pool.rates, 6)} {unit} per second, {law}"),
        ("failures", f"mean time between them {', '.join(between)}{more}"),
    ]


def _loads(outcome: Outcome) -> str:
    loads = outcome.load.mean
    if len(loads) > _MOST_LOADS:
        return span((loads.min(), loads.max()))
    return ", ".join(f"{figure(round(100 * load, 0), 2)}%" for load in loads)


def _table(outcomes: list[Outcome]) -> str:
    dropped = spellable("dropped ± s.e.")
    rows = [("policy", dropped, "other traffic", "saving (range)", "mean wait", "servers' loads")]
    for one in outcomes:
        saving = one.savings[BASELINE].mean
        saving, low, high = (
            x if abs(x) >= _UNSEEN else 0.0 for x in (saving, *one.saving_interval())
        )
        ranged = f"{percent(saving, 2)} ({span((low, high))})"
        rows.append(
            (
                one.label,
                spellable(f"{100 * one.drop_fraction}%".replace(" ± ", "% ± ")),
                span(one.traffic_interval),
                "" if one.name == BASELINE or not math.isfinite(saving) else ranged,
                in_seconds(one.wait.mean),
                _loads(one),
            )
        )
    return columns(rows)


def _settings(outcomes: list[Outcome]) -> str:
    def shown(outcome: Outcome) -> str:
        return "; ".join(
            f"{name} {figures([round(value, 4) for value in values], 6)}"
            for name, values in outcome.settings.items()
        )

    return columns([(one.label, shown(one)) for one in outcomes if one.name in TUNED])
