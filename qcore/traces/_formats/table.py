"""The one shape that every kind of input is brought into."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from qcore.traces._cells import naming
from qcore.traces._cells.arrays import Cells
from qcore.traces._faults import UnreadableError, listing, option, quote

# Both are chosen values, which trade memory and a slow start against evidence and fixed costs.
SAMPLE = 1000  # rows that the layout and the columns are judged by
BATCH = 1 << 16  # rows handed on at a time, where they do not come in blocks of text

Wanted: TypeAlias = Mapping[int, str]
"""The columns to read, each with the dtype kinds (of "ifM") that it may be parsed into."""
Test: TypeAlias = Callable[[str], object]
"""Whether a cell belongs to a row that is kept."""


@dataclass(frozen=True)
class Rows:
    """Some consecutive rows of the wanted columns."""

    cells: dict[int, Cells]
    overfull: int | None = None  # the first line with more cells than there are columns


@dataclass(frozen=True)
class Declared:
    """What a known format says about its columns. The caller's options come before it."""

    time: tuple[str, ...] = ()
    unit: str | None = None  # of the times, if they are numbers
    kind: str | None = "events"
    value: str | None = None  # the column of counts
    cumulative: bool = False
    lengths: Mapping[str, str] = field(default_factory=dict)  # columns of time, with their units
    duration: str | None = None  # the one of them that says how long a request took
    ends: bool = False  # whether the time marks the end of a request
    keep: Mapping[str, Test] = field(default_factory=dict)  # which rows are requests
    amounts: tuple[str, ...] | None = None  # the only columns that could be a count
    doubts: Mapping[str, str] = field(default_factory=dict)  # a warning for using a column


UNKNOWN = Declared(kind=None)


@dataclass
class Table:
    """Named columns, a sample of each, and the means to read them once from the top."""

    form: str
    names: list[str]
    sample: list[list[str]]  # a list of cells for each column
    read: Callable[[Wanted], Iterator[Rows]]
    declared: Declared = UNKNOWN
    family: str = "table"  # files are read together only if they share it
    named: bool = True  # whether the names come from the input
    from_file: bool = True  # and so may end in a totals row
    differenced: bool = False  # whether counters have been turned into their rises already
    separator: str | None = None
    packing: tuple[str, ...] = ()  # the encoding, the compression and the like
    in_seconds: set[int] = field(default_factory=set)  # columns of timedeltas
    unseen: str = ""  # the limit that kept some columns out of `names`
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def matching(self, name: str) -> list[int]:
        """The columns with this name or, failing that, with its words in any case."""
        return [at for at, own in enumerate(self.names) if own == name] or [
            at for at, own in enumerate(self.names) if naming.words(own) == naming.words(name)
        ]

    def find(self, name: str, argument: str) -> int:
        """The one column that an option names."""
        found = self.matching(name)
        if len(found) != 1:
            raise UnreadableError(
                f"{option(argument)} names {quote(name)}, but {'several' if found else 'none'} of "
                f"the columns have that name: {listing(self.names)}{self.unseen}"
            )
        return found[0]
