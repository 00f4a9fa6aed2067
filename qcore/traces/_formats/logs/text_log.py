"""Any text whose lines carry a time. Its other columns are its words, and any key=value pairs."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

from qcore.traces._cells import naming
from qcore.traces._cells.numbers import is_number
from qcore.traces._formats.lines import (
    Format,
    first_lines,
    is_remark,
    numbered_lines,
    pass_over,
    record_table,
)
from qcore.traces._formats.table import Declared, Table
from qcore.traces._options import Options
from qcore.traces._sources.text import Text

_FORM = "text log"
# These are chosen, to bound the work.
_VOTERS = 20  # lines with a time that settle its form
_REACH = 200  # characters of a line in which its time stands
_MOST_COLUMNS = 40  # of words, and of keys

_MONTH = "(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)[a-z]{0,6}"
_CLOCK = r"\d\d?:\d\d:\d\d(?:\.\d{1,9}|,(?:\d{3}){1,3})?(?!\d)(?: ?[AP]M\b)?"
_ZONE = (
    r"(?: ?(?:UTC|GMT)?[+-]\d\d:?\d\d(?![\d.:])|[+-]\d\d(?![\w.:])|Z\b"
    r"| (?:Z|UTC|GMT|MSK|[CEW]ES?T|(?:[ECMP]|AK|A[EC]|NZ)[SD]T|[BIJK]ST)\b)?"
)
_TIMES = [
    re.compile(rf"(?<![\w.])(?P<time>{pattern})")
    for pattern in (
        rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?(?:T|_|:| - | +){_CLOCK}{_ZONE}",
        rf"\d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d)(?::|,? +){_CLOCK}{_ZONE}",
        rf"\d\d?[-/ ]{_MONTH}[-/ ]\d{{4}}[: ]{_CLOCK}{_ZONE}",
        rf"{_MONTH} +\d\d?,? \d{{4}},? {_CLOCK}{_ZONE}",
        rf"{_MONTH} +\d\d? {_CLOCK}(?: UTC| GMT)? \d{{4}}\b",
        rf"{_MONTH} +\d\d? {_CLOCK}",
        rf"(?:19|20)\d{{6}}(?:[T -]{_CLOCK}|T\d{{6}}(?![\d.,])){_ZONE}",
        rf"^(?:[IWEF]\d{{4}}|\d\d-\d\d) {_CLOCK}",
        r"(?<=^\[)\d{10}(?:\.\d{1,9})?(?=\])",
        rf"(?:^|(?<=^\[)){_CLOCK}",
    )
]
_SEPARATORS = ",;|\t"
_CELL_START = re.compile(rf"(?:^|[{_SEPARATORS}]) *[\"'\[]*(?:[A-Z][a-z]+,? )?$")
_CELL_END = re.compile(rf"(?: [A-Z]{{3,5}}| \([^)]*\))?[\"'\]]* *(?:[{_SEPARATORS}]|$)")
_LOGGED = re.compile(  # words that no table has for a label
    r"(?i)\W*(?:trace|debug|info|notice|warn|warning|error|fatal|critical|get|post|put|head)\W*|/.*"
)
_PAIR = r'(?<![^\s,;\[({{])({})=(?:"([^"]*)"|([^\s,;\])}}]*))'


def time_pattern(lines: list[str]) -> re.Pattern[str] | None:
    """The form of time that stands first on the most lines."""

    def leading(line: str) -> re.Pattern[str] | None:
        found = filter(None, (pattern.search(line, 0, _REACH) for pattern in _TIMES))
        first = min(found, key=lambda match: match.start(), default=None)
        return first.re if first else None

    votes = Counter(itertools.islice(filter(None, map(leading, lines)), _VOTERS))
    return max(votes, key=votes.__getitem__, default=None)


def _fit(lines: list[str]) -> float:
    """The share of the records that carry a time."""
    lines = [line for line in lines if not is_remark(line)]
    if (pattern := time_pattern(lines)) is None:
        return 0.0
    timed = [pattern.search(line, 0, _REACH) is not None for line in lines]
    strays = sum(not fit and not _continues(lines, at) for at, fit in enumerate(timed))
    return sum(timed) / (sum(timed) + strays)


def _continues(lines: list[str], at: int) -> bool:
    """Tell whether a line without a time is part of a stack trace, or another long message."""
    return any(line[:1].isspace() for line in lines[max(at - 1, 0) : at + 2])


def is_table(lines: list[str]) -> bool:
    """Tell whether lines that carry a time are rather the rows of a table."""
    lines = [line for line in lines if not is_remark(line)]
    pattern = time_pattern(lines)
    found = [pattern.search(line, 0, _REACH) if pattern else None for line in lines]
    matches = [match for match in found if match]
    if not matches or 2 * sum(map(_is_cell, matches)) > len(matches):
        return True
    rows = [match.string for match in matches]
    above = lines[: found.index(matches[0])]
    has_comma = "," in matches[0][0]
    for separator in _SEPARATORS:
        cells = [next(csv.reader([line], delimiter=separator)) for line in above + rows]
        headers, below = cells[: len(above)], cells[len(above) :]
        width, alike = Counter(map(len, below)).most_common(1)[0]
        if has_comma:
            headers = [titles for titles in headers if any(map(naming.is_time, titles))]
        headed = width in map(len, headers) or all(is_number(row[0]) for row in below)
        if width > 1 and 2 * alike > len(rows) and headed:
            return True
    # With spaces between the cells, there must be a header, or else little but numbers.
    others = [_other_words(match) for match in matches]
    plain = all(m.start() == 0 and re.fullmatch(r"\d[^\s,]* ?[\d:.]*", m[0]) for m in matches)
    if len(set(map(len, others))) > 1 or has_comma:
        return False
    if any(len(line.split()) == len(rows[0].split()) for line in above[-1:]):
        return any(map(_names_a_time, above[-1].split()))
    labels = [word for word in others[0] if not is_number(word)]
    return (
        plain and len(labels) < min(2, len(others[0])) and not any(map(_LOGGED.fullmatch, labels))
    )


def _names_a_time(title: str) -> bool:
    return bool(naming.time_claim(title))


def _is_cell(match: re.Match[str]) -> bool:
    line = match.string
    return bool(_CELL_START.search(line[: match.start()]) and _CELL_END.match(line, match.end()))


def _other_words(match: re.Match[str]) -> list[str]:
    return f"{match.string[: match.start()]} {match.string[match.end() :]}".split()


def _records(
    pattern: re.Pattern[str], text: Text
) -> Iterator[tuple[list[int], list[re.Match[str]]]]:
    for numbers, lines in numbered_lines(text):
        found = [pattern.search(line, 0, _REACH) for line in lines]
        for at in (at for at, match in enumerate(found) if match is None):
            pass_over(text, numbers[at], lines[at], _FORM, expected=_continues(lines, at))
        yield list(itertools.compress(numbers, found)), list(filter(None, found))


def _word(at: int, match: re.Match[str]) -> str:
    return "".join(match.string.split(None, at + 1)[at : at + 1])


def _value(pair: re.Pattern[str], match: re.Match[str]) -> str:
    found = pair.search(match.string)
    return found[2] or found[3] or "" if found else ""


def _table(text: Text, _: Options) -> Table:
    lines = first_lines(text)
    pattern = time_pattern(lines) or _TIMES[0]
    matches = list(filter(None, (pattern.search(line, 0, _REACH) for line in lines)))
    columns: dict[str, Callable[[re.Match[str]], str]] = {"time": lambda match: match[0]}
    any_pair = re.compile(_PAIR.format(r"[A-Za-z_][\w.-]*"))
    keys = Counter(pair[1] for line in lines for pair in any_pair.finditer(line))
    for key, _count in keys.most_common(_MOST_COLUMNS):
        columns.setdefault(key, partial(_value, re.compile(_PAIR.format(re.escape(key)))))
    width = max((len(match.string.split()) for match in matches), default=0)
    words = {f"column{at + 1}": partial(_word, at) for at in range(min(width, _MOST_COLUMNS))}
    # Only a line that is a time and then numbers may be the count of an interval.
    numeric = all(is_number(word) for match in matches for word in _other_words(match))
    after = len(matches[0].string[: matches[0].end()].split()) if numeric and matches else width
    declared = Declared(("time",), kind=None, amounts=tuple(words)[after:])
    return record_table(text, _FORM, partial(_records, pattern), columns | words, declared)


FORMAT = Format(("text",), _fit, _table)
