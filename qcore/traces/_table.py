"""The one shape that every kind of input is brought into."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

SAMPLE = 1000  # rows that the layout and the columns are judged by
BATCH = 1 << 16  # rows handed on at a time, where they do not come in blocks of text

Cells: TypeAlias = "pd.Series[Any]"
"""Part of a column, indexed by line: strings, or numbers or times that need no parsing."""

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
    separator: str | None = None
    events: bool = False  # whether the format itself says that a row is a request
    in_seconds: set[int] = field(default_factory=set)  # columns whose unit is known
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def text_cells(texts: Sequence[str] | NDArray[Any], lines: Any) -> Cells:
    """Return strings as cells, in the same dtype under every version of pandas."""
    return pd.Series(texts, index=lines, dtype=object)


def object_cells(objects: Sequence[Any], lines: Any) -> Cells:
    """Return Python objects as numbers if all of them are, and otherwise as strings."""
    types = set(map(type, objects))
    if types == {str}:
        return text_cells(objects, lines)
    if types <= {int, float}:
        numbers = np.array(objects)
        if numbers.dtype.kind in "if":
            return pd.Series(numbers, index=lines)
    return text_cells([as_text(item) for item in objects], lines)


def as_text(item: object) -> str:
    """Write an object as a file would hold it."""
    if item is None or item is pd.NaT or item is pd.NA:
        return ""
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item)


def as_texts(cells: Cells) -> Cells:
    """Return cells of any dtype as strings."""
    if cells.dtype == object:
        return cells
    return text_cells([as_text(item) for item in cells], cells.index)
