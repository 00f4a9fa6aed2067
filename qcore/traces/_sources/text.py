"""From bytes in any encoding to blocks of whole lines in UTF-8."""

from __future__ import annotations

import codecs
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

from qcore.traces._faults import EmptyError, UnreadableError, counted
from qcore.traces._ledger import Ledger
from qcore.traces._sources.stream import Stream

BLOCK = 1 << 21  # bytes parsed at a time; chosen to spread the fixed cost of each block
# Both are bytes, chosen to bound the memory for a file without line ends.
MAX_LINE, MAX_DOCUMENT = 1 << 24, 1 << 28
_BINARY = 0.05  # the share of control characters that no text has; random bytes have 0.1
_HOLE = "\0" * 8  # zeros in a row that no encoding writes, but a crash or a rotation leaves

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or protected Excel workbook; save it as xlsx or CSV",
    b"%PDF": "a PDF document",
}
_MARKS = {  # the UTF-32 mark starts like the UTF-16 one, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_COLOUR = re.compile(rb"\x1b\[[\d;]*m")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")


@dataclass(frozen=True)
class Text:
    """A file's text in blocks of whole lines. It can be gone through once.

    Lines end in a line feed, but for the last if the file has none there. A byte that is no UTF-8
    may remain: times and numbers are ASCII, so it is harmless or makes its own cell an error.
    """

    head: bytes  # the first block that is not blank
    rest: Iterator[bytes]
    top: int  # the number of the first line of `head`
    encoding: str | None  # of the file; None for UTF-8
    ledger: Ledger

    def __iter__(self) -> Iterator[bytes]:
        return itertools.chain([self.head], self.rest)


def decode(stream: Stream, top: int, ledger: Ledger) -> Text:
    """Return the text, or raise if the file is binary or empty."""
    for magic, what in _FOREIGN.items():
        if stream.head.startswith(magic):
            raise UnreadableError(f"this binary file is {what}")
    zeros = stream.skip_zeros() if stream.head.startswith(_HOLE.encode()) else 0
    encoding = _encoding(stream.head.replace(_HOLE.encode(), b""))
    start = stream.head.decode(encoding, errors="replace").replace(_HOLE, "")
    if len(_CONTROL.findall(start)) > _BINARY * len(start) or (zeros and not start):
        raise UnreadableError("this is a binary file, not a table or a log")
    if zeros:
        ledger.pass_over(top, f"{counted(zeros, 'NUL byte')} before the text", expected=True)
    foreign = None if encoding.startswith("utf-8") else encoding
    chunks = iter(lambda: stream.take(BLOCK), b"")
    if foreign:
        texts = codecs.iterdecode(chunks, foreign, errors="replace")
        chunks = (text.encode(errors="replace") for text in texts)
    blocks = _blocks(chunks, MAX_DOCUMENT if start.lstrip()[:1] in ("[", "{") else MAX_LINE)
    for block in blocks:
        if block.decode(errors="replace").strip():
            return Text(block, blocks, top, foreign, ledger)
        top += block.count(b"\n")
    raise EmptyError("the file is empty")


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


def _blocks(chunks: Iterator[bytes], longest: int) -> Iterator[bytes]:
    """Cut chunks anew at line ends. The last line goes with the block before it."""
    parts: list[bytes | memoryview] = []
    open_line = 0  # bytes since the last line end
    for chunk, following in itertools.pairwise(itertools.chain(chunks, [b""])):
        # A carriage return at the very end may have its line feed in the next chunk.
        cut = chunk.rfind(b"\n") + 1 or chunk.rfind(b"\r", 0, -1) + 1
        first_end = chunk.find(chunk[cut - 1 : cut]) if cut else len(chunk)
        if open_line + first_end > longest:
            raise UnreadableError(f"a line is longer than {longest:,} bytes, which is the limit")
        open_line = len(chunk) - cut if cut else open_line + len(chunk)
        if not following:
            yield _tidy(b"".join([*parts, chunk]))
        elif cut:
            yield _tidy(b"".join([*parts, memoryview(chunk)[:cut]]))
            parts = [chunk[cut:]]
        else:
            parts.append(chunk)


def _tidy(block: bytes) -> bytes:
    if b"\r" in block:
        block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    for noise in (b"\0", codecs.BOM_UTF8):
        block = block.replace(noise, b"") if noise[:1] in block else block
    return _COLOUR.sub(b"", block) if b"\x1b" in block else block
