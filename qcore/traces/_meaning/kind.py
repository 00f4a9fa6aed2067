"""Whether a row of a table is one request or the count of an interval."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from qcore._durations import SECOND, spell_ns
from qcore._types import Ints
from qcore.traces._cells import naming
from qcore.traces._faults import UnreadableError, option, quote
from qcore.traces._meaning.extent import Extent
from qcore.traces._meaning.spacing import Spacing, coarse_grid, near_grid
from qcore.traces._meaning.spool import Spool
from qcore.traces._options import Options

GLANCE = 200_000  # rows that are sorted to rule out counts, before all of them are
_ROUND_STEP = SECOND // 10  # two rows make a grid only if they are a multiple of this apart
_STEADY_STEPS = 10  # even steps that requests would hardly take by chance


@dataclass(frozen=True)
class Evidence:
    """What is known of the columns beside the times."""

    amounts: list[str]  # the names of those that could be a count
    others: bool  # whether there are any columns at all
    rate: bool  # whether the one amount is a rate
    options: Options

    @property
    def named(self) -> list[str]:
        """The amounts that are named or written like the count of an interval."""
        return [name for name in self.amounts if self.rate or naming.is_count(name)]

    @property
    def of_requests(self) -> bool:
        """Whether all the amounts are named like the size or duration of one request."""
        return all(naming.is_size(name) or naming.is_duration(name) for name in self.amounts)

    @property
    def choice(self) -> str:
        """The advice that settles the matter."""
        if not self.amounts:
            count = f"name the column of counts with {option('value')}, or " * self.others
            return f"{count}if they are single requests pass {option('kind', 'events')}"
        return f"pass {option('kind', 'counts')} or {option('kind', 'events')}"


def events_or_counts(spool: Spool, extent: Extent, evidence: Evidence, warnings: list[str]) -> str:
    """Distinct times on a grid beside numbers are counts. Speak up in the cases between."""
    options, named = evidence.options, evidence.named
    times = spool.in_order(GLANCE).times
    spacing = Spacing.of(times)
    if not options.value and all(map(naming.is_duration, evidence.amounts)):
        warnings += _coarse(times, spacing, evidence)
        return "events"
    if spacing.on_grid and not spacing.repeats and spool.rows > GLANCE:
        filled = 2 * spool.rows * spacing.shortest >= extent.last - extent.first
        if named or filled or spacing.dense:
            spacing = Spacing.of(spool.in_order().times)
    if spool.rows == 1 and named:
        return "counts"
    if spool.rows == 2 and not named and spacing.shortest % _ROUND_STEP:
        return "events"  # any two times lie on some grid
    if spacing.on_grid and not spacing.repeats:
        if spacing.dense or named:
            return "counts"
        if spacing.shortest > SECOND:  # any finer grid is just the resolution of the clock
            if options.value:
                return "counts"
            raise UnreadableError(
                f"the times lie on a grid of {spell_ns(spacing.shortest)} with most marks empty, "
                f"so the rows may be counts or single requests; {evidence.choice}"
            )
    if options.value and spacing.on_grid and _are_series(times, spacing, evidence):
        return "counts"
    warnings += list(_doubts(times, spacing, evidence)) or _coarse(times, spacing, evidence)
    return "events"


def _are_series(times: Ints, spacing: Spacing, evidence: Evidence) -> bool:
    """Tell whether the chosen column holds the counts of several series on one grid."""
    if evidence.rate:
        return spacing.shortest >= SECOND
    if evidence.options.slot is not None:
        return False  # the sums are the same either way, or the slot is too short for counts
    if evidence.named:
        return spacing.shortest > SECOND
    return spacing.dense and not evidence.of_requests and coarse_grid(times) is not None


def require_requests(spool: Spool, evidence: Evidence, warnings: list[str]) -> str:
    """The caller takes the rows for requests. Refuse those that are plainly counts."""
    times = spool.in_order(GLANCE).times
    spacing, coarse = Spacing.of(times), coarse_grid(times)
    tallies = [name for name in evidence.amounts if evidence.rate or naming.is_tally(name)]
    if not evidence.options.value and coarse and not evidence.of_requests:
        tallies = tallies or evidence.named
    events = f"if each is one request, pass {option('kind', 'events')}"
    regular = (spacing.on_grid or spacing.even) and not spacing.repeats
    if tallies and (coarse or regular):
        raise UnreadableError(
            f"the rows look like counts of intervals, in column {quote(tallies[0])}, which "
            f"read_trace reads; {events}"
        )
    if coarse:
        warnings.append(f"the times lie on a grid of {spell_ns(coarse)}, like counts; {events}")
    elif tallies and not evidence.options.value:
        warnings.append(f"column {quote(tallies[0])} may count the requests of a row; {events}")
    return "events"


def _coarse(times: Ints, spacing: Spacing, evidence: Evidence) -> list[str]:
    """Whatever the other cells hold, rows on a coarse grid may stand for intervals."""
    steady = spacing.even and spacing.steps >= _STEADY_STEPS and spacing.typical > SECOND
    steady = steady and evidence.others and 2 * spacing.repeats <= spacing.steps
    step = coarse_grid(times) or (spacing.interval if steady else None)
    options = evidence.options
    if step is None or ((options.value or not evidence.others) and (options.slot or 0) >= step):
        return []  # the slots hold the same either way
    return [
        f"the times lie on a grid of {spell_ns(step)}, like counts, but each row was taken as "
        f"one request; {evidence.choice}"
    ]


def _doubts(times: Ints, spacing: Spacing, evidence: Evidence) -> Iterator[str]:
    """Object to reading rows as events when they look like a slightly untidy count file."""
    options, named = evidence.options, evidence.named
    if options.value and (options.slot or SECOND) >= spacing.interval:
        return  # the sums are the same either way
    steady = spacing.even and 2 * spacing.repeats <= spacing.steps
    if steady and (named or (spacing.steps >= _STEADY_STEPS and spacing.typical > SECOND)):
        doubt = (
            f"the rows come about every {spell_ns(spacing.interval)}, like counts, but "
            f"{'some times repeat' if spacing.repeats else 'not exactly'}"
        )
        if named:
            raise UnreadableError(f"{doubt}; {evidence.choice}")
        yield f"{doubt}, so each was taken as one request; {evidence.choice}"
    elif named and not options.value:
        yield (
            f"each row was taken as one request; to add up column {quote(named[0])} instead "
            f"pass {option('value', named[0])}, or else {option('kind', 'events')}"
        )
    elif step := near_grid(times, spacing):
        if evidence.of_requests and step < SECOND:
            return  # the log of a paced load test
        yield (
            f"the times nearly fill a grid of {spell_ns(step)}, like counts, but each "
            f"row was taken as one request; {evidence.choice}"
        )
