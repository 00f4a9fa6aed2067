"""Tables with a column for each minute, or other moment, and a row for each series or day."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from qcore._durations import UNIT_NAMES
from qcore._types import Floats
from qcore.traces._cells import naming
from qcore.traces._cells.arrays import Cells, as_texts, text_cells
from qcore.traces._cells.dates import NO_DATE, style_of
from qcore.traces._cells.kinds import EMPTY, NUMBER, TIME, column_type, type_of
from qcore.traces._cells.numbers import Numbers
from qcore.traces._faults import option
from qcore.traces._formats.table import Declared, Rows, Table, Wanted
from qcore.traces._options import Options

_FEWEST = 3  # columns of moments; chosen, since two may be any pair of columns
_PARTS_OF_A_DAY = (24, 48, 96, 144, 288, 1440)  # from hours down to minutes
_TOTAL = re.compile(r"(?i)\s*(?:grand )?(?:totals?|sum)\s*")


def moments(titles: Sequence[str]) -> range | None:
    """The columns of a header that, after some labels, are times or count up from 0 or 1."""
    titles = list(map(_bare, titles))
    end = len(titles)
    while end and (titles[end - 1] in ("", f"column{end}") or _TOTAL.fullmatch(titles[end - 1])):
        end -= 1
    start = next((at for at, title in enumerate(titles) if type_of(title) in (NUMBER, TIME)), end)
    run = titles[start:end]
    if len(run) < _FEWEST or not start:
        return None
    if run[0] in ("0", "1") and any(titles[:start]):
        fits = run == [str(at) for at in range(int(run[0]), int(run[0]) + len(run))]
    else:
        fits = len(set(run)) == len(run) and all(type_of(title) == TIME for title in run)
    return range(start, end) if fits else None


def _bare(title: str) -> str:
    return re.sub(r"(?i)^min(?:ute)?[ _]?(?=\d+$)", "", title.strip())


def lengthened(table: Table, options: Options) -> Table | None:
    """A wide table as one with a row for each moment, which adds up its series."""
    run = moments(table.names) if table.sample and table.sample[0] else None
    if run is None or options.time or options.value:
        return None
    if any(column_type(table.sample[at][:_FEWEST]) == TIME for at in run):
        return None
    titles = [_bare(table.names[at]) for at in run]
    style = style_of(titles[0])
    dated = [at for at in range(run.start) if column_type(table.sample[at]) == TIME]
    day = dated[0] if dated and (style is None or style.zone == NO_DATE) else None
    if style is None and day is not None and len(run) in _PARTS_OF_A_DAY:
        starts = range(0, _PARTS_OF_A_DAY[-1], _PARTS_OF_A_DAY[-1] // len(run))
        titles = [f"{minute // 60:02}:{minute % 60:02}" for minute in starts]
    elif style is None and (dated or any(map(naming.time_claim, table.names[: run.start]))):
        return None  # a row is a moment, and the numbers name its series

    def read(wanted: Wanted) -> Iterator[Rows]:
        for date, (line, sums) in _sums(table, run, day, options).items():
            lines = [line] * len(run)
            columns = [[date] * len(run), titles, list(map(repr, sums.tolist()))]
            yield Rows({at: text_cells(columns[at], lines) for at in wanted})

    numbered = type_of(titles[0]) == NUMBER
    unit = options.unit or "min"
    time = ("time",) if day is None else ("date", "time")
    date = "" if day is None else table.sample[day][0]
    long = replace(
        table,
        form=f"{table.form} with a column for each {UNIT_NAMES[unit][:-1] if numbered else 'time'}",
        names=["date", "time", "count"],
        sample=[[date] * len(run), titles, ["0.0"] * len(run)],
        read=read,
        declared=Declared(time, unit if numbered else None, "counts", "count"),
        separator=None,
        in_seconds=set(),
    )
    if numbered and options.unit is None and len(run) == _PARTS_OF_A_DAY[0]:
        long.warnings.append(
            f"the 24 columns were taken as minutes; if they are hours, pass {option('unit', 'h')}"
        )
    return long


def _sums(
    table: Table, run: range, day: int | None, options: Options
) -> dict[str, tuple[int, Floats]]:
    """For each day, or for all rows, the first line and the sum of each column."""
    numbers = Numbers([table.sample[at][0] for at in run], table.separator, options.decimal)
    label = day or 0
    sums: dict[str, tuple[int, Floats]] = {}
    for rows in table.read({label: "", **dict.fromkeys(run, "i")}):
        labels = as_texts(rows.cells[label])
        kept = [_TOTAL.fullmatch(cell) is None for cell in labels]
        columns = [numbers.amounts(_filled(rows.cells[at]), table.names[at]) for at in run]
        matrix = np.column_stack(columns)[kept]
        for line, cell, counts in zip(labels.index[kept], labels[kept], matrix, strict=True):
            date = "" if day is None else cell
            first, total = sums.get(date, (line, 0.0))
            sums[date] = first, total + counts
    return sums


def _filled(cells: Cells) -> Cells:
    """A pivot table leaves a cell empty where it counted nothing."""
    return cells.where(cells.map(type_of) != EMPTY, "0") if cells.dtype == object else cells
