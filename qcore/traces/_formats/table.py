"""The one shape that every kind of input is brought into."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from qcore.traces._cells.arrays import Cells

# Both are chosen values, which trade memory and a slow start against evidence and fixed costs.
SAMPLE = 1000  # rows that the layout and the columns are judged by
BATCH = 1 << 16  # rows handed on at a time, where they do not come in blocks of text

Wanted: TypeAlias = Mapping[int, str]
"""The columns to read, each with the dtype kinds (of "ifM") that it may be parsed into."""


@dataclass(frozen=True)
class Rows:
    """Some consecutive rows of the wanted columns."""

    cells: dict[int, Cells]
    overfull: int | None = None  # the first line with more cells than there are columns


@dataclass
class Table:
    """Named columns, a sample of each, and the means to read them once from the top."""

    form: str
    names: list[str]
    sample: list[list[str]]  # a list of cells for each column
    read: Callable[[Wanted], Iterator[Rows]]
    named: bool = True  # whether the names come from the input
    from_file: bool = True  # and so may end in a totals row
    separator: str | None = None
    events: bool = False  # whether the format itself says that a row is a request
    in_seconds: set[int] = field(default_factory=set)  # columns whose unit is known
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
