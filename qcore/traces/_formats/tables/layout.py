"""Where a table starts in its file, what separates its cells and what its columns are called."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from qcore._durations import unit_named
from qcore.traces._cells import naming
from qcore.traces._cells.kinds import NUMBER, TIME, column_type, type_of
from qcore.traces._cells.quantities import NO_NUMBER
from qcore.traces._faults import UnreadableError, counted
from qcore.traces._formats.tables.wide import moments

ONE_COLUMN = "\x1f"  # a separator that no text holds
# These are chosen values. They bound the work of guessing, which asks each cell for its type.
MAX_COLUMNS = 10_000
_JUDGED = 120  # rows in which the header must lie
_TYPICAL = 40  # rows that show the types of the columns
_LEADING = 200  # cells of a row among which a time or a number is looked for
FOOTER = re.compile(
    r"\s*(?:(?:grand |sub)?totals?\b|sum\b|summe\b|gesamt|average\b|generated\b|exported\b"
    r"|printed\b|end of\b|source\b|notes?\b|copyright\b|report\b|\(?\d+ (?:rows?|records?)\b"
    r"|#(?![A-Z/]+[!?0]|N/A|#)|```|---|\N{COPYRIGHT SIGN})",
    re.IGNORECASE,
)
RULE = re.compile(r"\s*(?:# |---)")  # starts a footer too, but may stand anywhere
_UNIT = re.compile(r"[-=:_ ]*|[(\[]\D*[)\]]|(?i:utc|gmt|local|count|bytes|req\w*(/\w+)?|[#%])")


@dataclass(frozen=True)
class Layout:
    """The columns of a table and the positions of its header and its first row of data."""

    names: list[str]
    header: int | None
    first: int
    remarks: list[str]


def split(lines: Sequence[str], separator: str) -> Iterator[tuple[int, int, list[str]]]:
    """Yield each record's first and last position among `lines`, and its cells."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    start = 0
    for cells in reader:
        yield start, reader.line_num - 1, cells
        start = reader.line_num


def is_blank(row: Sequence[str]) -> bool:
    """Tell whether a row holds nothing but spaces."""
    return not "".join(row).strip()


def transpose(rows: Sequence[Sequence[str]], width: int) -> list[list[str]]:
    """Turn rows of any length into `width` columns."""
    return [[row[at] if at < len(row) else "" for row in rows] for at in range(width)]


def _typed_columns(rows: Sequence[Sequence[str]]) -> dict[int, str]:
    """Find the columns of times and numbers, from the rows least likely to be a preamble."""
    filled = [
        row for row in rows if any(type_of(cell) in (TIME, NUMBER) for cell in row[:_LEADING])
    ]
    body = filled[len(filled) // 3 :][:_TYPICAL]
    if not body:
        return {}
    width = sorted(map(len, body))[len(body) // 2]
    types = map(column_type, transpose(body, min(width, MAX_COLUMNS)))
    return {at: kind for at, kind in enumerate(types) if kind in (TIME, NUMBER)}


def find_separator(lines: Sequence[str]) -> str:
    """Choose the separator that yields a column of times and the most cells that are numbers."""
    if hint := re.fullmatch(r'"?sep=([^\w"\n])"?\s*', lines[0], re.IGNORECASE):
        return hint[1]
    lines = lines[:_JUDGED]
    scores = {}
    for separator in (ONE_COLUMN, "\t", ";", "|", ","):
        rows = [cells for _, _, cells in split(lines, separator) if not is_blank(cells)]
        splits = sum(len(row) > 1 for row in rows)
        if separator == ONE_COLUMN or 2 * splits >= max(len(rows), 1):
            typed = _typed_columns(rows).items()
            fitting = sum(
                type_of(row[at]) == kind
                for row in rows[-_TYPICAL:]
                for at, kind in typed
                if at < len(row)
            )
            scores[separator] = (any(kind == TIME for _, kind in typed), fitting, splits)
    if scores[ONE_COLUMN][1] and _heads_one_column(lines):
        return ONE_COLUMN
    best = max(scores, key=scores.__getitem__)
    if best == ONE_COLUMN and not scores[best][1]:
        spaced = _typed_columns([line.split() for line in lines])
        return " " if 0 in spaced else best
    return best


def _heads_one_column(lines: Sequence[str]) -> bool:
    """Under one column name, the comma in 12,5 or in 10:00:00,250 belongs to the cell."""
    if len(lines) < 2 or not re.fullmatch(r"[^\W\d][^,;|\t]*\n", lines[0]):
        return False
    heading, below = lines[0].strip(), type_of(lines[1])
    if below == TIME:
        return naming.is_time(heading)
    return below == NUMBER and (" " not in heading or _is_known(heading))


def _is_known(name: str) -> bool:
    return naming.is_time(name) or naming.is_count(name)


def find_layout(rows: Sequence[Sequence[str]], *, spaced: bool = False) -> Layout:
    """Find the header among the first rows, below any title and above any row of units.

    Where spaces separate the cells (`spaced`), a header counts only if it fits the rows.
    """
    filled = [at for at, row in enumerate(rows[:_JUDGED]) if not is_blank(row)]
    if not filled:
        raise UnreadableError("the file is empty, or its first rows are")
    typed = _typed_columns([rows[at] for at in filled])
    # Times alone do not mark the first row, since "Exported,2024-03-14" may stand above it.
    data = [at for at in filled if any(_fits(rows[at], typed))]
    top = next((at for at in data if all(_fits(rows[at], typed))), data[0] if data else len(rows))
    if _is_pandas_header(rows[filled[0]]):
        header: int | None = filled[0]
    elif (wide := _wide_header(rows, filled)) is not None:
        header = wide
    else:
        above = [at for at in filled if at < top]
        header = _best_header(rows, [at for at in above if at not in data], above, typed)
    width = max(len(rows[at]) for at in data or filled)
    hashed = spaced and header is not None and rows[header][0] == "#"  # "# time count"
    if spaced and header is not None and data and len(rows[header]) - hashed != len(rows[top]):
        header = None
    if header is None:
        first = data[0] if data else filled[0]
        if not spaced and data:
            width = sorted(len(rows[at]) for at in data)[(len(data) - 1) // 2]
        titles = [""] * width
    else:
        first, titles = header + 1, _titles(rows[header])[hashed:]
        below = [at for at in filled if at > header]
        if below and below[0] < top and all(map(_is_unit, rows[below[0]])):
            first = below[0] + 1
            titles = _with_units(titles, rows[below[0]])
        elif _has_row_names([rows[at] for at in below], len(titles)):
            titles = ["", *titles]
    if len(titles) > MAX_COLUMNS:
        raise UnreadableError(f"the table has more than {MAX_COLUMNS:,} columns")
    skipped = sum(at < first and at != header for at in filled)
    remarks = [f"{counted(skipped, 'row')} above the data skipped"] if skipped else []
    names = [title or f"column{at + 1}" for at, title in enumerate(titles)]
    return Layout(names, header, first, remarks)


def _fits(row: Sequence[str], typed: dict[int, str]) -> list[bool]:
    """Tell for each column of times or numbers whether the row has one there."""
    if all(NO_NUMBER.fullmatch(cell.strip()) for cell in row if cell.strip()):
        return [True]  # a row of data that has gone missing, and no header
    return [column < len(row) and type_of(row[column]) == typed[column] for column in typed]


def _best_header(
    rows: Sequence[Sequence[str]], wordy: list[int], above: list[int], typed: dict[int, str]
) -> int | None:
    def score(at: int) -> tuple[int, int, int]:
        titles = _titles(rows[at])
        known = sum(_is_known(titles[column]) for column in typed if column < len(titles))
        after_gap = max((row for row in range(at) if is_blank(rows[row])), default=-1)
        return known, sum(map(bool, titles)), after_gap

    def could_be(at: int) -> bool:
        titles = _titles(rows[at])
        if len(titles) <= max(typed, default=0) - 1 or titles[0].startswith(("```", "sep=")):
            return False
        if at not in wordy:  # "time,2023,2024"
            return any(naming.is_time(title) for title in titles)
        lone_title = titles[0] and not any(titles[1:]) and max(typed, default=0) > 0
        return not lone_title or (len(titles) > 1 and naming.is_time(titles[0]))

    return max(filter(could_be, above), key=score, default=None)


def _titles(row: Sequence[str]) -> list[str]:
    titles = [cell.strip() for cell in row]
    if titles[0] != "#":
        titles[0] = titles[0].lstrip("# ")
    return titles


def _is_pandas_header(row: Sequence[str]) -> bool:
    return len(row) > 1 and list(row) == ["", *map(str, range(len(row) - 1))]


def _wide_header(rows: Sequence[Sequence[str]], filled: list[int]) -> int | None:
    """Find a header of moments above a row of numbers, in the first row that has several cells."""
    for at, below in itertools.pairwise(filled):
        if len(rows[at]) > 2 and rows[at][2].strip():
            run = moments(rows[at])
            cells = rows[below][run.start : run.stop] if run else []
            return at if cells and column_type(cells) == NUMBER else None
    return None


def _is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell.strip()) or unit_named(cell))


def _with_units(titles: list[str], row: Sequence[str]) -> list[str]:
    units = [unit_named(column[0].strip("([ ])")) for column in transpose([row], len(titles))]
    return [f"{name} ({unit})" if unit else name for name, unit in zip(titles, units, strict=True)]


def _has_row_names(rows: Sequence[Sequence[str]], width: int) -> bool:
    """Recognise R's habit of numbering the rows in a column that has no heading."""
    return len(rows) > 1 and all(
        len(row) == width + 1 and row[0].strip() == str(at) for at, row in enumerate(rows, 1)
    )
