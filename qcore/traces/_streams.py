"""From a path or a file object to text: unpacking, encodings and blocks of whole lines.

Nothing here seeks, so a pipe reads like a file.
"""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

from qcore.traces._faults import UnreadableError

BLOCK = 1 << 21  # characters parsed at a time
HEAD = 1 << 17  # bytes that settle the encoding
MAX_LINE = 1 << 24

_PACKINGS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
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


class Stream(io.RawIOBase):
    """The bytes of a binary or text file, with the first of them known in advance.

    Closing it leaves the file open.
    """

    def __init__(self, file: IO[Any], advance: Callable[[int], object] | None = None) -> None:
        self._file = file
        self._advance = advance
        self.head = b""
        while len(self.head) < HEAD and (more := self._fetch(HEAD)):
            self.head += more
        self._pending = memoryview(self.head)

    def _fetch(self, size: int) -> bytes:
        try:
            data = self._file.read(size)
        except UnicodeError as error:
            raise UnreadableError(
                "the file was opened in the wrong encoding; pass its path, or open it with 'rb'"
            ) from error
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise UnreadableError(f"the file is damaged or cannot be read ({error})") from error
        if self._advance:
            self._advance(len(data))
        return data.encode(errors="replace") if isinstance(data, str) else bytes(data)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._pending:
            self._pending = memoryview(self._fetch(max(len(buffer), HEAD)))
        size = min(len(buffer), len(self._pending))
        buffer[:size] = self._pending[:size]
        self._pending = self._pending[size:]
        return size


def unpack(stream: Stream) -> tuple[Stream, list[str]]:
    """Undo compression, which is told by content. Also return its name, if there was any."""
    for name, (magic, opener) in _PACKINGS.items():
        if re.match(magic, stream.head):
            return Stream(opener(io.BufferedReader(stream))), [name]
    return stream, []


def decode(stream: Stream) -> tuple[Iterator[str], list[str]]:
    """Return the text in blocks of whole lines, and the encoding's name unless it is UTF-8."""
    for magic, what in _FOREIGN.items():
        if stream.head.startswith(magic):
            raise UnreadableError(f"this binary file is {what}")
    encoding = _encoding(stream.head)
    start = stream.head.decode(encoding, errors="replace")
    if len(_CONTROL.findall(start)) > 0.05 * len(start):
        raise UnreadableError("this is a binary file, not a table or a log")
    # Times and numbers are ASCII, so a stray byte is harmless or makes its own cell an error.
    text = io.TextIOWrapper(io.BufferedReader(stream), encoding, errors="replace")
    return _blocks(text), [] if encoding.startswith("utf-8") else [encoding]


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 3 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    lenient = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    foreign = len(lenient) - len(lenient.encode("ascii", errors="ignore"))
    if 2 * lenient.count("\ufffd") <= foreign:
        return "utf-8"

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
