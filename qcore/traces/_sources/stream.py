"""Bytes that can be recognised by their beginning before they are read."""

from __future__ import annotations

import io
import lzma
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO, Any

from qcore.traces._faults import UnreadableError

HEAD = 1 << 17  # bytes that settle packing and encoding; chosen to span about a thousand lines
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile)


def damaged(error: Exception) -> UnreadableError:
    """The fault for an error from the system or from a decompressor."""
    return UnreadableError(f"the file is damaged or cannot be read ({error})")


class Stream(io.RawIOBase):
    """The bytes of a binary or text file, with the first of them known in advance.

    Closing it leaves the file open.
    """

    def __init__(self, file: Any, advance: Callable[[int], object] | None = None) -> None:
        self._file = file
        self._advance = advance
        self._pending = memoryview(b"")
        self._look_ahead(b"")

    def _look_ahead(self, known: bytes) -> None:
        self.head = known + self.take(HEAD - len(known))
        self._pending = memoryview(self.head + self._pending)

    def _fetch(self, size: int) -> bytes:
        try:
            data = self._file.read(size)
        except UnicodeError as error:
            raise UnreadableError(
                "the file was opened in the wrong encoding; pass its path, or open it with 'rb'"
            ) from error
        except DAMAGE as error:
            raise damaged(error) from error
        if self._advance:
            self._advance(len(data))
        return data.encode(errors="replace") if isinstance(data, str) else bytes(data)

    def take(self, size: int) -> bytes:
        """Return the next `size` bytes, or fewer at the end."""
        parts: list[bytes | memoryview] = []
        while size and (data := self._pending or self._fetch(size)):
            parts.append(data if len(data) <= size else data[:size])
            self._pending = memoryview(data)[size:]
            size -= len(parts[-1])
        return b"".join(parts)

    def skip_zeros(self) -> int:
        """Move the beginning past any zero bytes, and return their number."""
        skipped = 0
        while self.head.startswith(b"\0"):
            rest = self.take(len(self.head)).lstrip(b"\0")
            skipped += len(self.head) - len(rest)
            self._look_ahead(rest)
        return skipped

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.take(len(buffer))
        buffer[: len(data)] = data
        return len(data)


@dataclass
class Source:
    """One file, unpacked."""

    name: str
    stream: Stream
    stack: ExitStack  # closes whatever is opened for it
    packing: tuple[str, ...] = ()  # what was undone, such as "gzip"
    file: IO[bytes] | None = None  # the same bytes, if they are in a file that can seek

    def seekable(self) -> IO[bytes]:
        """The bytes as a file that can seek, which is a temporary copy if need be."""
        if self.file is None:
            self.file = self.stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            shutil.copyfileobj(self.stream, self.file)
        self.file.seek(0)
        return self.file
