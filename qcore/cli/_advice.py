"""The recommendation, which claims no more than the error bars allow."""

import math
from dataclasses import dataclass

from qcore._estimate import Estimate
from qcore.cli._comparison import LABELS, SPLITS, Outcome
from qcore.cli._output import figure, figures, percent


@dataclass(frozen=True)
class Advice:
    """The policy to use, if any will do, and why."""

    policy: str | None
    text: str


def _reach(estimate: Estimate) -> float:
    return float(estimate.interval()[1] - estimate.mean)


def _beats(one: Outcome, other: Outcome) -> bool:
    """Whether `one` drops less beyond doubt: the two 95% intervals do not overlap.

    The runs share their draws, so their errors are not independent. Adding the two half-widths
    is safe under any correlation.
    """
    gain = other.drop_rate.mean - one.drop_rate.mean
    rounding = 1e-9 * other.drop_rate.mean
    return bool(gain > _reach(one.drop_rate) + _reach(other.drop_rate) + rounding)


def _simplest_of_the_best(outcomes: list[Outcome]) -> Outcome:
    ordered = sorted(outcomes, key=lambda outcome: list(LABELS).index(outcome.name))
    return next(one for one in ordered if not any(_beats(other, one) for other in outcomes))


def _saving(one: Outcome, other: Outcome) -> str:
    """The share of the other's drops that `one` avoids, with a range rounded outwards."""
    (low, high), (other_low, other_high) = one.drop_rate.interval(), other.drop_rate.interval()
    share = 1 - one.drop_rate.mean / other.drop_rate.mean
    least, most = 1 - high / other_low, 1 - max(low, 0) / other_high
    digits = min(max(1, -math.floor(math.log10(100 * least))), 9)
    scale = 10**digits
    ends = math.floor(100 * least * scale) / scale, math.ceil(100 * most * scale) / scale
    within = f" ({ends[0]:.{digits}f} to {ends[1]:.{digits}f}%)" if most - least > 1e-9 else ""
    return f"{100 * share:.{digits}f}% less than {_named(other)}{within}"


def _named(outcome: Outcome) -> str:
    return f"the {outcome.label}" if outcome.name in SPLITS else outcome.label


def _listed(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _shares(outcome: Outcome) -> str:
    weights = outcome.settings["weights"]
    if len(weights) > 10:
        return "the weights that --json lists"
    return _listed([f"{round(100 * weight, 1):g}%" for weight in weights])


def _instruction(outcome: Outcome) -> str:
    if outcome.name == "equal":
        return "Split the traffic equally."
    if outcome.name == "proportional":
        return f"Split the traffic in proportion to service: {_shares(outcome)}."
    if outcome.name == "best_split":
        return f"Use the best split: send the servers {_shares(outcome)} of the traffic."
    if outcome.name == "shortest_queue":
        return "Send each slot's work to the shortest queue."
    slopes, offsets = outcome.settings["slopes"], outcome.settings["offsets"]
    return (
        "Use water-filling: send each piece of work to the server where slope * backlog + offset "
        f"is lowest, with slopes {figures(slopes, 3)} and offsets {figures(offsets, 3)}."
    )


def advise(outcomes: list[Outcome]) -> Advice:
    """Recommend the simplest policy that keeps backlogs finite and that no other clearly beats."""
    stable = [outcome for outcome in outcomes if outcome.stable]
    if not stable:
        return Advice(
            None,
            "Add capacity. Under every policy, work piles up without end on a server that never "
            "fails, so the drop rates do not show the harm.",
        )
    choice = _simplest_of_the_best(stable)
    if len(choice.backlog) == 1:
        lost = percent(choice.drop_fraction.mean)
        return Advice(choice.name, f"One server leaves no choice. It drops {lost} of the work.")
    sentences = [_instruction(choice), _benefit(choice, stable)]
    level = [one for one in stable if one is not choice and not _beats(choice, one)]
    if level:
        sentences.append(
            f"Within the error bars, {_listed([_named(one) for one in level])} "
            f"{'does' if len(level) == 1 else 'do'} as well, so the simplest is recommended."
        )
        leanest = min(level, key=lambda one: sum(one.backlog))
        if sum(leanest.backlog) < sum(choice.backlog) / 2:
            sentences.append(
                f"If waiting matters too, {_named(leanest)} keeps a mean backlog of about "
                f"{figure(sum(leanest.backlog), 2)} in place of {figure(sum(choice.backlog), 2)}."
            )
    splits = [outcome for outcome in stable if outcome.name in SPLITS]
    if choice.name not in SPLITS and splits:
        sentences.append(_fallback(splits))
    if unstable := [_named(outcome) for outcome in outcomes if not outcome.stable]:
        sentences.append(f"Avoid {_listed(unstable)}: a backlog would grow without end.")
    return Advice(choice.name, " ".join(sentences))


def _benefit(choice: Outcome, stable: list[Outcome]) -> str:
    if choice.drop_rate.mean == 0:
        return "It drops nothing."
    usual = [one for one in stable if one.name in ("equal", "proportional", "shortest_queue")]
    savings = [_saving(choice, one) for one in usual if _beats(choice, one)]
    lost = f"It drops {percent(choice.drop_fraction.mean)} of the work"
    return f"{lost}, which is {_listed(savings)}." if savings else f"{lost}."


def _fallback(splits: list[Outcome]) -> str:
    split = _simplest_of_the_best(splits)
    how = "equally" if split.name == "equal" else f"as {_shares(split)}"
    equal = [one for one in splits if one.name == "equal" and _beats(split, one)]
    gain = f", which drops {_saving(split, equal[0])}" if equal else ""
    return f"If the balancer cannot see backlogs, split the traffic {how}{gain}."
