"""Parts of a column, as text or already as numbers or times."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Cells: TypeAlias = "pd.Series[Any]"
"""Part of a column, indexed by line: strings, or numbers or times that need no parsing."""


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
