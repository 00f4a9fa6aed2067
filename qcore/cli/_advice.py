"""The recommendation, which claims no more than the error bars and the held-out traffic allow."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from qcore.cli._comparison import BASELINE, LABELS, SPLITS, TUNED, Outcome
from qcore.cli._output import figure, figures, listed, percent

_NEGLIGIBLE = 0.01  # chosen: a share of the drops that is not worth a more demanding policy
_GROWTH = 1.1  # chosen: a split must bear at least so many times the traffic
_EASY_LOAD = 0.8  # a customary target, which the advice in overload quotes
_NOTABLE_WAIT = 1.1  # chosen: so many times the baseline's
_DAY = 86_400


@dataclass(frozen=True)
class Advice:
    """The policy to use, if any will do, and why."""

    policy: str | None
    text: str


class Setting(NamedTuple):
    """Rates are work per second, which is counted in `unit`, and `max_wait` is in seconds."""

    traffic: float
    capacity: float
    unit: str
    max_wait: float | None = None


def in_seconds(wait: float) -> str:
    return f"{figure(wait, 3)} s" if wait < math.inf else "unbounded"


def span(ends: tuple[float, float]) -> str:
    """Two shares, as in "1.2 to 3.4%"."""
    return f"{figure(100 * ends[0], 2)} to {percent(ends[1], 2)}"


def advise(outcomes: list[Outcome], setting: Setting) -> Advice:
    """Keep to least backlog, unless another policy is safe and clearly drops less."""
    by_name = {outcome.name: outcome for outcome in outcomes}
    outcomes, baseline = [by_name[name] for name in LABELS], by_name[BASELINE]
    if setting.traffic >= setting.capacity:
        return Advice(None, _overload(baseline, setting))
    stable = [one for one in outcomes if one.stable and not _fragile(one)]
    allowed = [one for one in stable if _quick_enough(one, setting)]
    if not allowed:
        return Advice(None, _too_slow(stable or outcomes, setting))
    choice = _choose(allowed)
    if len(choice.backlog) == 1:
        sentences = [
            "One server leaves no choice.",
            _drops(choice, setting) + ".",
            _price(choice, choice),
        ]
    else:
        sentences = [
            _instruction(choice),
            _benefit(choice, by_name, setting),
            _price(choice, baseline),
        ]
        if choice.name not in TUNED:
            sentences.append(_why_not_tuned(choice, by_name, setting))
        if choice.name not in SPLITS:
            sentences.append(_fallback([one for one in allowed if one.name in SPLITS]))
        sentences += [_avoid(one) for one in outcomes if not one.stable or _fragile(one)]
    if _near_full(by_name["proportional"]):
        room = percent(setting.capacity / setting.traffic - 1, 2)
        sentences.append(f"Plan for more capacity: {room} more traffic would overload any policy.")
    return Advice(choice.name, " ".join(filter(None, sentences)))


def _near_full(outcome: Outcome) -> bool:
    """Whether a little more traffic, or just other traffic of this kind, overloads a server."""
    return bool(max(_GROWTH * outcome.load.mean.max(), outcome.load.interval()[1].max()) >= 1)


def _fragile(outcome: Outcome) -> bool:
    """Only a split goes on sending work to a server that can't keep up."""
    return outcome.name in SPLITS and _near_full(outcome)


def _quick_enough(outcome: Outcome, setting: Setting) -> bool:
    return setting.max_wait is None or bool(outcome.wait.interval()[0] <= setting.max_wait)


def _beats(one: Outcome, other: Outcome) -> bool:
    """On other traffic of this kind too, and if it is tuned, on both halves that it never saw."""
    holds = one.name not in TUNED or min(one.held_out[other.name]) > 0
    return holds and one.saving_interval(other.name)[0] > _NEGLIGIBLE


def _choose(outcomes: list[Outcome]) -> Outcome:
    """The first, unless some beat it: then the simplest of those that none of the rest outdoes."""
    better = [one for one in outcomes if _beats(one, outcomes[0])] or outcomes[:1]
    return next(one for one in better if not any(_outdoes(other, one) for other in better))


def _outdoes(one: Outcome, other: Outcome) -> bool:
    """It beats the other, or else it drops less on this trace and is quicker as well."""
    quicker = _NOTABLE_WAIT * one.wait.mean < other.wait.mean
    return _beats(one, other) or (quicker and one.savings[other.name].mean > _NEGLIGIBLE)


def _named(outcome: Outcome) -> str:
    return f"the {outcome.label}" if outcome.name in SPLITS else outcome.label


def _shares(outcome: Outcome) -> str:
    shares = [percent(round(weight, 5)) for weight in outcome.settings["weights"]]
    return listed(shares if len(shares) <= 10 else [*shares[:3], "so on (see --json)"], "and")


def _overload(baseline: Outcome, setting: Setting) -> str:
    traffic, capacity = setting.traffic, setting.capacity
    lost, wait = percent(baseline.drop_fraction.mean), in_seconds(baseline.wait.mean)
    harm = f"drops {lost}, with a mean wait of {wait}"
    return (
        f"Add capacity. The traffic of {figure(traffic, 3)} {setting.unit} per second is "
        f"{percent(traffic / capacity)} of what the servers can do, which no routing makes up for: "
        f"least backlog {harm if baseline.stable else 'lets work pile up without end'}. A load of "
        f"{percent(_EASY_LOAD)} takes {figure(traffic / _EASY_LOAD - capacity, 3)} per second more."
    )


def _too_slow(outcomes: list[Outcome], setting: Setting) -> str:
    quickest = min(outcomes, key=lambda outcome: outcome.wait.mean)
    return (
        f"Add capacity. No safe policy keeps the mean wait within "
        f"{in_seconds(setting.max_wait or math.inf)}: the least is "
        f"{in_seconds(quickest.wait.mean)}, under {_named(quickest)}."
    )


def _instruction(outcome: Outcome) -> str:
    if outcome.name == "water_filling":
        slopes, offsets = outcome.settings["slopes"], outcome.settings["offsets"]
        return (
            "Use water-filling: send each piece of work to the server where slope * backlog + "
            f"offset is lowest, with slopes {figures(slopes, 6)} and offsets {figures(offsets, 6)}."
        )
    if outcome.name == "proportional":
        return f"Split the traffic in proportion to service: {_shares(outcome)}."
    if outcome.name == "best_split":
        return f"Use the best split, which gives the servers {_shares(outcome)}."
    return {
        BASELINE: "Use least backlog: send each piece of work to the server that holds the least.",
        "equal": "Split the traffic equally.",
        "shortest_queue": "Send each slot's work to the shortest queue.",
    }[outcome.name]


def _drops(outcome: Outcome, setting: Setting) -> str:
    share = outcome.drop_fraction.mean
    if not share:
        return "It drops nothing"
    daily = figure(float(f"{share * setting.traffic * _DAY:.2g}"), 2)
    return (
        f"It drops {percent(share)} ({span(outcome.traffic_interval)} on other traffic), or about "
        f"{daily} {setting.unit} every day"
    )


def _saving(one: Outcome, other: Outcome) -> str:
    share = one.savings[other.name].mean
    share = min(share, 0.99) if one.drop_rate.mean else share  # never rounded up to all
    return (
        f"{percent(share, 2)} less than {_named(other)} ({span(one.saving_interval(other.name))})"
    )


def _on_halves(one: Outcome, other: Outcome) -> str:
    first, second = (
        f"saved {percent(share, 2)}" if share >= 0 else f"lost {percent(-share, 2)}"
        for share in one.held_out[other.name]
    )
    return f"it {first} on the first half of the trace and {second} on the second"


def _benefit(choice: Outcome, outcomes: dict[str, Outcome], setting: Setting) -> str:
    baseline, drops = outcomes[BASELINE], _drops(choice, setting)
    if choice is baseline:
        return f"{drops}."
    if not _beats(choice, baseline):
        return f"{drops}. It is chosen to keep the limit on the wait, and not for its drops."
    checked = f" Tuned on the other half alone, {_on_halves(choice, baseline)}."
    return f"{drops}: {_saving(choice, baseline)}.{checked if choice.name in TUNED else ''}"


def _price(choice: Outcome, baseline: Outcome) -> str:
    load = f"the busiest server's load is {percent(choice.load.mean.max(), 2)}"
    wait, usual = in_seconds(choice.wait.mean), in_seconds(baseline.wait.mean)
    if choice is baseline:
        return f"The mean wait is {wait}, and {load}."
    if choice.wait.mean <= _NOTABLE_WAIT * baseline.wait.mean:
        return f"The mean wait is {wait}, against {usual} under least backlog, and {load}."
    return (
        f"The price is a mean wait of {wait}, against {usual} under least backlog (--max-wait "
        f"bounds it), and {load}."
    )


def _why_not_tuned(choice: Outcome, outcomes: dict[str, Outcome], setting: Setting) -> str:
    tuned = [outcomes[name] for name in TUNED]
    usable = [
        one for one in tuned if one.stable and not _fragile(one) and _quick_enough(one, setting)
    ]
    best = min(usable, key=lambda one: one.drop_rate.mean, default=None)
    if best is None or best.savings[choice.name].mean <= _NEGLIGIBLE:
        return "Tuning gains nothing here."
    seems = f"{_named(best)} drops {_saving(best, choice)} on this trace"
    if min(best.held_out[choice.name]) <= 0:
        seems += f", but tuned on the other half alone, {_on_halves(best, choice)}"
    return f"Tuning gains nothing that can be relied on: {seems}."


def _fallback(splits: list[Outcome]) -> str:
    if not splits:
        return "No fixed split will do, so the balancer must see the backlogs."
    # The proportional split is the usual one, and the furthest from any overload.
    split = _choose(sorted(splits, key=lambda one: one.name != "proportional"))
    how = "equally" if len(set(split.settings["weights"])) == 1 else f"as {_shares(split)}"
    return (
        f"If the balancer cannot see backlogs, split the traffic {how}: that drops "
        f"{percent(split.drop_fraction.mean)}, with a mean wait of {in_seconds(split.wait.mean)}."
    )


def _avoid(outcome: Outcome) -> str:
    if not outcome.stable:
        return f"Avoid {_named(outcome)}: a backlog would grow without end."
    load = outcome.load.mean.max()
    cause = "a little more traffic would overload" if load < 1 else "it overloads"
    return f"Avoid {_named(outcome)}: {cause} a server, whose load is {percent(load, 2)}."
