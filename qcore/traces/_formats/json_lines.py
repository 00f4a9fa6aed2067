"""JSON Lines: an object on each line. Nested keys are joined by dots."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from qcore.traces._cells.arrays import as_text, object_cells
from qcore.traces._faults import UnreadableError, quote
from qcore.traces._formats.lines import mostly, numbered_lines
from qcore.traces._formats.table import SAMPLE, Rows, Table, Wanted
from qcore.traces._sources.text import Text

# Both are chosen, to bound the work on records whose keys are data.
_MAX_KEYS = 1000
_MAX_DEPTH = 8


def recognises(lines: list[str]) -> bool:
    """Tell whether a file's first lines are JSON objects. Refuse a whole JSON document."""
    opening = "".join(lines[:3]).lstrip()
    if re.match(r"\[\s*[{\"]|\[[-+\d\s.,e]*\]?$|\[\s*\d+(\.\d+)?\s*,", opening[:200]) or (
        lines and lines[0].strip() == "{"
    ):
        raise UnreadableError(
            "this is one JSON document, not JSON Lines with an object on each line; "
            "convert it, for example with jq -c '.[]'"
        )
    return mostly(lines, lambda line: line.lstrip().startswith(('{"', "{ ", "{}")))


def table(text: Text) -> Table:
    """Take the columns from the keys of the first records."""
    numbers, lines = next(numbered_lines([text.head]))
    sample = list(map(_load, lines[:SAMPLE], numbers))
    found = dict.fromkeys(path for record in sample for path in _paths(record, ()))
    paths = list(found)[:_MAX_KEYS]

    def read(wanted: Wanted) -> Iterator[Rows]:
        for numbers, lines in numbered_lines(text):
            records = _load_all(lines, numbers)
            yield Rows({at: object_cells(_pick(records, paths[at]), numbers) for at in wanted})

    names = [".".join(path) for path in paths]
    columns = [list(map(as_text, _pick(sample, path))) for path in paths]
    return Table("JSON Lines", names, columns, read)


def _load_all(lines: list[str], numbers: Sequence[int]) -> list[dict[str, Any]]:
    """One call for the block is much faster than one a line, but can't name a bad line."""
    with contextlib.suppress(ValueError, RecursionError):
        records: list[Any] = json.loads("[" + ",\n".join(lines) + "]")
        if len(records) == len(lines) and set(map(type, records)) <= {dict}:
            return records
    return list(map(_load, lines, numbers))


def _load(line: str, number: int) -> dict[str, Any]:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError) as error:
        raise UnreadableError(f"{quote(line)} is not valid JSON", number) from error
    if not isinstance(record, dict):
        raise UnreadableError(f"{quote(line)} is not a JSON object", number)
    return record


def _paths(record: dict[str, Any], above: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    for key, item in record.items():
        if isinstance(item, dict) and len(above) < _MAX_DEPTH:
            yield from _paths(item, (*above, key))
        elif not isinstance(item, list | dict):
            yield (*above, key)


def _pick(items: list[Any], path: tuple[str, ...]) -> list[Any]:
    for key in path:
        items = [item.get(key) if isinstance(item, dict) else None for item in items]
    return items
