"""JSON Lines: an object on each line. Nested keys are joined by dots."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from qcore.traces._cells.arrays import Cells, as_text, object_cells
from qcore.traces._cells.spans import typed_cells
from qcore.traces._faults import quote
from qcore.traces._formats.lines import Format, beginning, numbered_lines, share
from qcore.traces._formats.table import Rows, Table, Wanted
from qcore.traces._options import Options
from qcore.traces._sources.text import Text

# Both are chosen, to bound the work on records whose keys are data.
_MAX_KEYS = 1000
_MAX_DEPTH = 8

Records = tuple[Sequence[int], list[dict[str, Any]]]


def records_table(form: str, sample: list[dict[str, Any]], batches: Iterable[Records]) -> Table:
    """A table of records, which come with their lines. The sample's keys are its columns."""
    found = list(dict.fromkeys(path for record in sample for path in _paths(record, ())))
    paths = [path for path in found if path][:_MAX_KEYS]

    def read(wanted: Wanted) -> Iterator[Rows]:
        for lines, records in batches:
            yield Rows({at: _cells(_pick(records, paths[at]), wanted[at], lines) for at in wanted})

    columns = [list(map(as_text, _pick(sample, path))) for path in paths]
    table = Table(form, [".".join(path) for path in paths], columns, read)
    if () in found:
        table.unseen = f"; objects nested more than {_MAX_DEPTH} deep are past the limit"
    elif len(found) > _MAX_KEYS:
        table.unseen = f"; keys after the first {_MAX_KEYS:,} are past the limit"
    return table


def _cells(items: list[Any], kinds: str, lines: Sequence[int]) -> Cells:
    cells = object_cells(items, lines)
    return typed_cells(cells.tolist(), kinds, lines) if cells.dtype == object else cells


def _paths(record: dict[str, Any], above: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """Yield the keys that lead to each plain value, and no keys for an object that is too deep."""
    for key, item in record.items():
        if isinstance(item, dict):
            yield from _paths(item, (*above, key)) if len(above) < _MAX_DEPTH else [()]
        elif not isinstance(item, list):
            yield (*above, key)


def _pick(items: list[Any], path: tuple[str, ...]) -> list[Any]:
    for key in path:
        items = [item.get(key) if isinstance(item, dict) else None for item in items]
    return items


def _batches(text: Text) -> Iterator[Records]:
    for numbers, lines in numbered_lines(text):
        yield _load_all(lines, numbers) or _load_each(lines, numbers, text)


def _load_all(lines: list[str], numbers: Sequence[int]) -> Records | None:
    """One call for the block is much faster than one a line, but can't name a bad line."""
    with contextlib.suppress(ValueError, RecursionError):
        records: list[Any] = json.loads("[" + ",\n".join(lines) + "]")
        if len(records) == len(lines) and set(map(type, records)) <= {dict}:
            return numbers, records
    return None


def _load_each(lines: list[str], numbers: Sequence[int], text: Text) -> Records:
    kept = {}
    for number, line in zip(numbers, lines, strict=True):
        try:
            record = json.loads(line)
        except (ValueError, RecursionError):
            text.ledger.pass_over(number, f"{quote(line)} is not valid JSON")
            continue
        if isinstance(record, dict):
            kept[number] = record
        else:
            text.ledger.pass_over(number, f"{quote(line)} is not a JSON object")
    return list(kept), list(kept.values())


def _table(text: Text, _: Options) -> Table:
    return records_table("JSON Lines", next(_batches(beginning(text)))[1], _batches(text))


def _fit(lines: list[str]) -> float:
    return share(lines, lambda line: line.lstrip().startswith(('{"', "{ ", "{}")))


FORMAT = Format(("json", "jsonl"), _fit, _table)
