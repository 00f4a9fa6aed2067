"""The recommendation, which claims no more than the error bars allow."""

import math
from dataclasses import dataclass

from qcore._stats.estimate import Estimate
from qcore.cli._comparison import LABELS, SPLITS, Outcome
from qcore.cli._output import figure, figures, percent

_NEGLIGIBLE = 0.001  # a share of the drops that is not worth a more demanding policy


@dataclass(frozen=True)
class Advice:
    """The policy to use, if any will do, and why."""

    policy: str | None
    text: str


def _reach(estimate: Estimate) -> float:
    return float(estimate.interval()[1] - estimate.mean)


def _beats(one: Outcome, other: Outcome) -> bool:
    """Whether `one` drops less beyond doubt: there is a gap between the two 95% intervals.

    The runs share their draws, so their errors are not independent. Adding the two half-widths
    is safe under any correlation.
    """
    gain = other.drop_rate.mean - one.drop_rate.mean
    doubt = _reach(one.drop_rate) + _reach(other.drop_rate)
    return bool(gain > doubt + _NEGLIGIBLE * other.drop_rate.mean)


def _by_simplicity(outcomes: list[Outcome]) -> list[Outcome]:
    return sorted(outcomes, key=lambda outcome: list(LABELS).index(outcome.name))


def _simplest_of_the_best(outcomes: list[Outcome]) -> Outcome:
    return next(
        one for one in _by_simplicity(outcomes) if not any(_beats(other, one) for other in outcomes)
    )


def _saving(one: Outcome, other: Outcome) -> str:
    """The share of the other's drops that `one` avoids, with a range rounded outwards."""
    (low, high), (other_low, other_high) = one.drop_rate.interval(), other.drop_rate.interval()
    share = 1 - one.drop_rate.mean / other.drop_rate.mean
    least, most = 1 - high / other_low, 1 - max(low, 0) / other_high
    ends = math.floor(1000 * least) / 10, math.ceil(1000 * most) / 10
    within = f" ({ends[0]:.1f} to {ends[1]:.1f}%)" if most - least > 1e-9 else ""
    share = min(share, 0.999) if one.drop_rate.mean else share  # never rounded up to all
    return f"{100 * share:.1f}% less than {_named(other)}{within}"


def _named(outcome: Outcome) -> str:
    return f"the {outcome.label}" if outcome.name in SPLITS else outcome.label


def _listed(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _shares(outcome: Outcome) -> str:
    weights = outcome.settings["weights"]
    shares = [percent(round(weight, 5)) for weight in weights]
    return _listed(shares if len(shares) <= 10 else [*shares[:3], "so on (see --json)"])


def _instruction(outcome: Outcome) -> str:
    if outcome.name == "equal":
        return "Split the traffic equally."
    if outcome.name == "proportional":
        return f"Split the traffic in proportion to service: {_shares(outcome)}."
    if outcome.name == "best_split":
        return f"Use the best split, which gives the servers {_shares(outcome)}."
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
            f"It cannot be told apart from {_listed([_named(one) for one in level])}, "
            "so the simplest is recommended."
        )
        shortest = min(sum(one.backlog) for one in level)
        leanest = next(one for one in _by_simplicity(level) if sum(one.backlog) <= 1.1 * shortest)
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
