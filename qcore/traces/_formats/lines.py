"""What the formats with one record per line share."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from qcore.traces._cells.spans import typed_cells
from qcore.traces._faults import quote
from qcore.traces._formats.table import SAMPLE, Declared, Rows, Table, Wanted
from qcore.traces._ledger import Ledger
from qcore.traces._options import Options
from qcore.traces._sources.text import Text

# Both are chosen, to bound the work of trying every format.
_TRIED = 200  # lines that a format is recognised by
_LOOKED_AT = 4000  # characters of each
_MAYBE_REMARK = re.compile(r"\n[\s#/`]")

Record = TypeVar("Record")
Numbered = tuple[Sequence[int], list[str]]


class Format(NamedTuple):
    """A format of text files."""

    names: tuple[str, ...]  # that `format=` may give
    fit: Callable[[list[str]], float]  # the share of a file's first lines that are in it
    table: Callable[[Text, Options], Table]


def numbered_lines(text: Text, *, remarks: bool = False) -> Iterator[Numbered]:
    """Yield the lines of each block with their numbers, but for blank lines and comments."""
    top = text.top
    for data in text:
        block = data.decode(errors="replace")
        lines = block.removesuffix("\n").split("\n")
        if not remarks and (is_remark(lines[0]) or _MAYBE_REMARK.search(block)):
            kept = [at for at, line in enumerate(lines) if not is_remark(line)]
            yield [top + at for at in kept], [lines[at] for at in kept]
        else:
            yield range(top, top + len(lines)), lines
        top += len(lines)


def is_remark(line: str) -> bool:
    """Tell whether a line is blank or a comment."""
    return not line or line.isspace() or line.startswith(("#", "//", "```"))


def beginning(text: Text, lines: int = SAMPLE) -> Text:
    """The first lines of a text, to be read on trial: strays among them are noted elsewhere."""
    *whole, last = text.head.split(b"\n", lines)
    size = len(text.head) - len(last) if len(whole) == lines else len(text.head)
    return replace(text, head=text.head[:size], rest=iter(()), ledger=Ledger(""))


def first_lines(text: Text) -> list[str]:
    """Return the lines that a file is recognised by, but for blank ones."""
    lines = text.head.lstrip(b"\n").split(b"\n", _TRIED)[:_TRIED]
    return [line[:_LOOKED_AT].decode(errors="replace") for line in lines if line.strip()]


def share(
    lines: list[str], fits: Callable[[str], object], notices: re.Pattern[str] | None = None
) -> float:
    """The share of lines that fit, leaving aside comments and the format's own `notices`."""
    verdicts = [(bool(fits(line)), line) for line in lines if not is_remark(line)]
    judged = [fit for fit, line in verdicts if fit or not (notices and notices.search(line))]
    return sum(judged) / max(len(judged), 1)


def pass_over(text: Text, number: int, line: str, form: str, *, expected: bool = False) -> None:
    """Note a line that is not in the file's format."""
    text.ledger.pass_over(number, f"{quote(line)} is no record of this {form}", expected=expected)


def record_table(
    text: Text,
    form: str,
    records: Callable[[Text], Iterator[tuple[list[int], list[Record]]]],
    columns: Mapping[str, Callable[[Record], Any]],
    declared: Declared,
) -> Table:
    """A table from the records of each block, with their lines, and a getter for each column."""
    getters = list(columns.values())

    def read(wanted: Wanted) -> Iterator[Rows]:
        for numbers, found in records(text):
            texts = {at: list(map(getters[at], found)) for at in wanted}
            yield Rows({at: typed_cells(texts[at], wanted[at], numbers) for at in wanted})

    _, first = next(records(beginning(text)))
    sample = [list(map(getter, first)) for getter in getters]
    return Table(form, list(columns), sample, read, declared, family=form, named=False)
