"""Formats with one record a line: JSON Lines, and Apache and nginx access logs."""

from __future__ import annotations

import contextlib
import itertools
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from qcore.traces._faults import UnreadableError, quote
from qcore.traces._table import SAMPLE, Rows, Table, Wanted, as_text, object_cells, text_cells

_MAX_KEYS = 1000
_MAX_DEPTH = 8
_MAYBE_REMARK = re.compile(r"\n[\s#/`]")
_REQUEST = re.compile(
    r'\S+ \S+ (?:[^"\[]*\[)+?(\d\d?/\w{3}/\d{4}:[^\]]*|\d{4}-\d\d-\d\dT[^\]]*)\] '
)
_RESPONSE = re.compile(r'[^"]*"[^"\\]*(?:\\.[^"\\]*)*" (\d{3}|-) (\d+|-)')


def _records(head: str, blocks: Iterator[str]) -> Iterator[tuple[Sequence[int], list[str]]]:
    """Yield the lines of each block with their numbers, but for blank lines and comments."""
    top = 1
    for block in itertools.chain([head], blocks):
        lines = block.split("\n")[:-1]
        if _is_remark(lines[0]) or _MAYBE_REMARK.search(block):
            kept = [at for at, line in enumerate(lines) if not _is_remark(line)]
            yield [top + at for at in kept], [lines[at] for at in kept]
        else:
            yield range(top, top + len(lines)), lines
        top += len(lines)


def _is_remark(line: str) -> bool:
    return not line or line.isspace() or line.startswith(("#", "//", "```"))


def _first_lines(head: str) -> list[str]:
    return [line for line in head.split("\n", SAMPLE)[:-1] if not _is_remark(line)]


def log_table(head: str, blocks: Iterator[str]) -> Table | None:
    """Return the table if the text is in one of these formats."""
    lines = _first_lines(head)
    opening = "".join(lines[:3]).lstrip()
    if re.match(r"\[\s*[{\"]|\[[-+\d\s.,e]*\]?$|\[\s*\d+(\.\d+)?\s*,", opening[:200]) or (
        lines and lines[0].strip() == "{"
    ):
        raise UnreadableError(
            "this is one JSON document, not JSON Lines with an object on each line; "
            "convert it, for example with jq -c '.[]'"
        )
    few = lines[:20]
    if few and 2 * sum(line.lstrip().startswith(('{"', "{ ", "{}")) for line in few) >= len(few):
        return _json_table(head, blocks)
    if few and 2 * sum(bool(_REQUEST.match(line)) for line in few) >= len(few):
        return _access_table(head, blocks)
    return None


def _json_table(head: str, blocks: Iterator[str]) -> Table:
    numbers, lines = next(_records(head, iter(())))
    sample = list(map(_load, lines[:SAMPLE], numbers))
    found = dict.fromkeys(path for record in sample for path in _paths(record, ()))
    paths = list(found)[:_MAX_KEYS]

    def read(wanted: Wanted) -> Iterator[Rows]:
        for numbers, lines in _records(head, blocks):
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


def _access_table(head: str, blocks: Iterator[str]) -> Table:
    def read(wanted: Wanted) -> Iterator[Rows]:
        for numbers, lines in _records(head, blocks):
            columns = {at: _fields(lines, at) for at in {0, *wanted}}
            if "" in columns[0]:
                at = columns[0].index("")
                raise UnreadableError(
                    f"{quote(lines[at])} is not an access log line with a time", numbers[at]
                )
            yield Rows({at: text_cells(columns[at], numbers) for at in wanted})

    sample = [_fields(list(filter(_REQUEST.match, _first_lines(head))), at) for at in range(3)]
    return Table("access log", ["time", "status", "bytes"], sample, read, events=True)


def _fields(lines: list[str], column: int) -> list[str]:
    """Return the time, status or size on each line, or "" where it is absent."""
    matches = map(_RESPONSE.match if column else _REQUEST.match, lines)
    cells = [match[column or 1] if match else "" for match in matches]
    return ["0" if cell == "-" else cell for cell in cells] if column else cells
