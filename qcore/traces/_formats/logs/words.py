"""Logs whose fields are words, counted from the time on each line.

A word is bare, "in quotes" or [in brackets]. Counting from the time makes a format indifferent to
whatever stands before it: a syslog header, a virtual host, or a user name with spaces in it.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qcore._durations import SECOND, UNITS
from qcore._types import Floats
from qcore.traces._cells.arrays import Cells, as_texts
from qcore.traces._cells.spans import Spans, cut_words
from qcore.traces._faults import quote
from qcore.traces._formats.lines import Format, beginning, is_remark, pass_over, share
from qcore.traces._formats.table import Declared, Rows, Table, Wanted
from qcore.traces._sources.text import Text

LEAD, TIME = -1, 0  # the word that is all before the time, and the time
_COMPARED = 20  # lines that a last one without a line end is compared with; chosen
_WORD = re.compile(rb'"(?:[^"\\]|\\.)*"(?!\S)|\S+')


class Field(NamedTuple):
    """Where a column is on a line."""

    word: int
    piece: tuple[str, int] | None = None  # a separator, and which piece of the word it is
    unit: str | None = None  # of a length of time, which is then offered in seconds
    added: int = 0  # how many of the following words are added to that length
    dash_is_zero: bool = False

    @property
    def words(self) -> range:
        return range(self.word, self.word + self.added + 1)


def request_fields(word: int) -> dict[str, Field]:
    """The columns of a request line, "GET /path HTTP/1.1"."""
    return {"method": Field(word, (" ", 0)), "path": Field(word, (" ", 1))}


@dataclass(frozen=True)
class WordLog:
    """The declaration of such a format."""

    form: str
    fields: Mapping[str, Field]  # "time" is word 0 unless it is among them
    check: int = TIME  # a word that is a number or a dash on the line of every request
    forgiving: bool = False  # whether a time will do without that, if no other word is wanted
    bracketed: bool = True  # whether the time is
    duration: str | None = "duration"
    ends: bool = False
    notices: re.Pattern[str] | None = None  # the program's other messages, in the same file
    family: str | None = None
    doubt: str = ""  # a warning for using the duration

    def format(self, names: tuple[str, ...], pattern: str) -> Format:
        """The format, recognised by lines in which the pattern is found."""
        return Format(
            names,
            lambda lines: share(lines, re.compile(pattern).search, self.notices),
            lambda text, _: self.table(text),
        )

    def table(self, text: Text) -> Table:
        """Offer each field as a column."""
        fields = {"time": Field(TIME), **self.fields}
        columns = list(fields.values())

        def read(wanted: Wanted, text: Text = text) -> Iterator[Rows]:
            needed = [word for at in wanted for word in columns[at].words]
            for lines, words in self._requests(text, needed):
                yield Rows({at: _cells(columns[at], words, wanted[at], lines) for at in wanted})

        first = next(read(dict.fromkeys(range(len(columns)), ""), beginning(text)))
        declared = Declared(
            time=("time",),
            lengths={name: "s" for name, field in fields.items() if field.unit},
            duration=self.duration,
            ends=self.ends,
            doubts={self.duration: self.doubt} if self.duration and self.doubt else {},
        )
        sample = [as_texts(cells).tolist() for cells in first.cells.values()]
        family = self.family or self.form
        return Table(self.form, list(fields), sample, read, declared, family, named=False)

    def _requests(self, text: Text, needed: list[int]) -> Iterator[tuple[Any, dict[int, Spans]]]:
        """Yield the words of each block's requests, with their lines."""
        top = text.top
        for block in text:
            words = cut_words(block, sorted({self.check, *needed}), bracketed=self.bracketed)
            fits = words[self.check].start_with(b"0123456789+-")
            if self.forgiving and needed == [TIME]:
                fits |= words[TIME].filled()
            cut = len(fits) > 1 and not block.endswith(b"\n") and _is_cut(block)
            fits[len(fits) - cut :] = False
            lines: Any = pd.RangeIndex(top, top + len(fits))
            if not fits.all():
                texts = block.split(b"\n")
                for at in np.flatnonzero(~fits).tolist():
                    line = texts[at].decode(errors="replace")
                    if cut and at == len(fits) - 1:
                        text.ledger.pass_over(top + at, f"{quote(line)} is cut off", expected=True)
                    elif not is_remark(line):
                        expected = bool(self.notices and self.notices.search(line))
                        pass_over(text, top + at, line, self.form, expected=expected)
                lines, words = lines[fits], {word: spans[fits] for word, spans in words.items()}
            top += len(fits)
            yield lines, words


def _is_cut(block: bytes) -> bool:
    """Tell whether the last line stops inside quotes, or has fewer words than those before it."""
    lines = [line.split(b"] ", 1)[-1] for line in block.rsplit(b"\n", _COMPARED)[-_COMPARED:]]
    *before, last = (_WORD.findall(line) for line in lines)
    unclosed = any(word.startswith(b'"') and not word[1:].endswith(b'"') for word in last)
    return unclosed or len(last) < min(map(len, before), default=0)


def _cells(field: Field, words: dict[int, Spans], kinds: str, lines: Any) -> Cells:
    parts = [
        words[word].piece(*field.piece) if field.piece else words[word] for word in field.words
    ]
    if field.unit:
        lengths = np.sum([_length(part) for part in parts], axis=0)
        return pd.Series(lengths / (SECOND / UNITS[field.unit]), index=lines, copy=False)
    cells = parts[0].cells(kinds, lines)
    return cells.where(cells != "-", "0") if field.dash_is_zero and cells.dtype == object else cells


def _length(spans: Spans) -> Floats:
    """Logs write a dash or -1 for a time that they did not measure."""
    numbers = spans.numbers()
    return np.where(numbers < 0, np.nan, numbers)
