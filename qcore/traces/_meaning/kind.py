"""Whether a row of a table is one request or the count of an interval."""

from __future__ import annotations

from collections.abc import Iterator

from qcore._durations import SECOND, spell
from qcore._types import Ints
from qcore.traces._cells import naming
from qcore.traces._faults import UnreadableError, option, quote
from qcore.traces._meaning.extent import Extent
from qcore.traces._meaning.spacing import Spacing, near_grid
from qcore.traces._meaning.spool import Spool
from qcore.traces._options import Options

GLANCE = 200_000  # rows that are sorted to rule out counts, before all of them are
_ROUND_STEP = SECOND // 10  # two rows make a grid only if they are a multiple of this apart
_STEADY_STEPS = 10  # even steps that requests would hardly take by chance
_CHOICE = f"pass {option('kind', 'counts')} or {option('kind', 'events')}"


def events_or_counts(
    spool: Spool, extent: Extent, amounts: list[str], options: Options, warnings: list[str]
) -> str:
    """Distinct times on a grid beside numbers are counts. Speak up in the cases between."""
    if not options.value and all(map(naming.is_duration, amounts)):
        return "events"
    named = [name for name in amounts if naming.is_count(name)]
    times = spool.in_order(GLANCE).times
    spacing = Spacing.of(times)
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
                f"the times lie on a grid of {spell(spacing.shortest / SECOND)} with most "
                f"marks empty, so the rows may be counts or single requests; {_CHOICE}"
            )
    warnings += _doubts(times, spacing, amounts, options)
    return "events"


def _doubts(times: Ints, spacing: Spacing, amounts: list[str], options: Options) -> Iterator[str]:
    """Object to reading rows as events when they look like a slightly untidy count file."""
    named = [name for name in amounts if naming.is_count(name)]
    if options.value and (options.slot or SECOND) >= spacing.interval:
        return  # the sums are the same either way
    steady = spacing.even and 2 * spacing.repeats <= spacing.steps
    if steady and (named or (spacing.steps >= _STEADY_STEPS and spacing.typical > SECOND)):
        doubt = (
            f"the rows come about every {spell(spacing.interval / SECOND)}, like counts, but "
            f"{'some times repeat' if spacing.repeats else 'not exactly'}"
        )
        if named:
            raise UnreadableError(f"{doubt}; {_CHOICE}")
        yield (f"{doubt}, so each was taken as one request; {_CHOICE}")
    elif named and not options.value:
        yield (
            f"each row was taken as one request; to add up column {quote(named[0])} instead "
            f"pass {option('value')}, or else {option('kind', 'events')}"
        )
    elif step := near_grid(times, spacing):
        sizes = all(naming.is_size(name) or naming.is_duration(name) for name in amounts)
        if sizes and step < SECOND:
            return  # the log of a paced load test
        yield (
            f"the times nearly fill a grid of {spell(step / SECOND)}, like counts, but each "
            f"row was taken as one request; {_CHOICE}"
        )
