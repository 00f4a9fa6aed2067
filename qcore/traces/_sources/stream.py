"""Bytes that can be recognised by their beginning before they are read."""

from __future__ import annotations

import io
import lzma
import zlib
from collections.abc import Callable
from typing import IO, Any

from qcore.traces._faults import UnreadableError

HEAD = 1 << 17  # bytes that settle packing and encoding; chosen to span about a thousand lines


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
