"""Whether a cell, or a column of them, looks like times, numbers or text."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

from qcore.traces._cells.dates import style_of
from qcore.traces._cells.numbers import is_number

TIME, NUMBER, TEXT, EMPTY = "time", "number", "text", "empty"


@lru_cache(maxsize=1024)
def type_of(cell: str) -> str:
    """Say what a cell looks like."""
    if not cell.strip():
        return EMPTY
    if is_number(cell):
        return NUMBER
    return TIME if style_of(cell) else TEXT


def column_type(cells: Sequence[str]) -> str:
    """Say what at least half the filled cells of a column look like."""
    types = [kind for kind in map(type_of, cells) if kind != EMPTY]
    if not types:
        return EMPTY
    return next((kind for kind in (TIME, NUMBER) if 2 * types.count(kind) >= len(types)), TEXT)
