"""From bytes to text: encodings, and blocks of whole lines."""

from __future__ import annotations

import codecs
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

from qcore.traces._faults import UnreadableError
from qcore.traces._sources.stream import Stream

BLOCK = 1 << 21  # characters parsed at a time; chosen to spread pandas' fixed cost for each call
MAX_LINE = 1 << 24  # characters; chosen to bound the memory for a file without line ends
_BINARY = 0.05  # the share of control characters that no text has; random bytes have 0.1

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or protected Excel workbook; save it as xlsx or CSV",
    b"PAR1": "a Parquet file; load it with pandas and pass the DataFrame",
    b"\x28\xb5\x2f\xfd": "packed with zstd; unpack it first",
    b"%PDF": "a PDF document",
}
_MARKS = {  # the UTF-32 mark starts like the UTF-16 one, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")


@dataclass(frozen=True)
class Text:
    """A file's text in blocks of whole lines. It can be gone through once."""

    head: str  # up to the end of the first block that is not blank
    rest: Iterator[str]
    encoding: str | None  # None for UTF-8

    def __iter__(self) -> Iterator[str]:
        return itertools.chain([self.head], self.rest)


def decode(stream: Stream) -> Text:
    """Return the text, or raise if the file is binary or empty."""
    for magic, what in _FOREIGN.items():
        if stream.head.startswith(magic):
            raise UnreadableError(f"this binary file is {what}")
    encoding = _encoding(stream.head)
    start = stream.head.decode(encoding, errors="replace")
    if len(_CONTROL.findall(start)) > _BINARY * len(start):
        raise UnreadableError("this is a binary file, not a table or a log")
    # Times and numbers are ASCII, so a stray byte is harmless or makes its own cell an error.
    blocks = _blocks(io.TextIOWrapper(io.BufferedReader(stream), encoding, errors="replace"))
    head = ""
    for block in blocks:
        head += block
        if not block.isspace():
            break
    if not head.strip():
        raise UnreadableError("the file is empty")
    return Text(head, blocks, None if encoding.startswith("utf-8") else encoding)


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    return _unmarked_utf16(head) or ("utf-8" if _is_utf8(head) else _code_page(head))


def _unmarked_utf16(head: bytes) -> str | None:
    """In UTF-16 every other byte of ASCII text is zero, and hardly any of the rest."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 3 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_utf8(head: bytes) -> bool:
    """Tell whether at least half the characters outside ASCII decode."""
    lenient = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    foreign = len(lenient) - len(lenient.encode("ascii", errors="ignore"))
    return 2 * lenient.count("\ufffd") <= foreign


def _code_page(head: bytes) -> str:
    from charset_normalizer import from_bytes

    # A few accents fit many code pages. Unless it is ruled out, take the commonest.
    guess = None if from_bytes(head, cp_isolation=["cp1252"]) else from_bytes(head).best()
    digits = "0123456789,;\n"
    if guess is None or digits.encode(guess.encoding) != digits.encode():
        return "cp1252"
    return guess.encoding


def _blocks(text: IO[str]) -> Iterator[str]:
    while block := text.read(BLOCK):
        if not block.endswith("\n"):
            rest = text.readline(MAX_LINE)
            if len(rest) == MAX_LINE:
                raise UnreadableError(f"a line is longer than {MAX_LINE:,} characters")
            block += rest if rest.endswith("\n") else rest + "\n"
        for noise in "\0\ufeff":
            block = block.replace(noise, "") if noise in block else block
        yield block
