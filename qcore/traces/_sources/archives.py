"""Compression and archives, told by content."""

from __future__ import annotations

import bz2
import gzip
import importlib
import io
import lzma
import re
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

from qcore.traces._faults import UnreadableError, quote
from qcore.traces._sources.stream import DAMAGE, HEAD, Source, Stream, damaged

ZIP_MAGIC = b"PK\x03\x04"
# A file may unpack to the larger of these two. They are chosen: real logs shrink 10 to 50 times,
# and a file that is made to fill a disk shrinks 1,000 times or more.
MAX_UNPACKED, MAX_RATIO = 1 << 28, 200
MAX_LAYERS = 4  # chosen: one more than rotated logs in a .tar.gz have
_BUFFERED = 4 * HEAD  # packed bytes that may have been read and not yet unpacked
_IN_MEMORY = 1 << 24  # of the bytes that are unpacked ahead; chosen
_NO_DATA = re.compile(r"(?i)(^|/)(__MACOSX/|\.[^/]*$|(readme|licen[cs]e|notice)(\.\w+)?$)")


class Allowance:
    """How far one file has been read, and what all its layers have unpacked to."""

    def __init__(self, packed: int = 0) -> None:
        self.packed = packed
        self.unpacked = 0

    def check(self, more: int = 0) -> None:
        """Raise if what has been unpacked, and `more`, is past the limit."""
        if self.unpacked + more > max(MAX_UNPACKED, MAX_RATIO * self.packed):
            raise UnreadableError(
                f"the file unpacks to more than {MAX_UNPACKED:,} bytes and more than {MAX_RATIO} "
                "times its size, which is the limit; if you trust it, unpack it first"
            )

    @property
    def in_doubt(self) -> bool:
        return self.unpacked > MAX_RATIO * (self.packed - _BUFFERED)


class _Metered:
    """Unpacked bytes, held to an allowance.

    Unpacking is far quicker than parsing. So while the ratio is in doubt this runs ahead, and a
    file that is past the limit is refused before any of it is parsed.
    """

    def __init__(self, file: Any, allowance: Allowance, stack: ExitStack) -> None:
        self._file = file
        self._allowance = allowance
        self._ahead = stack.enter_context(tempfile.SpooledTemporaryFile(_IN_MEMORY))  # noqa: SIM115

    def read(self, size: int) -> bytes:
        if data := self._ahead.read(size):
            return data
        data = self._unpack(size)
        self._ahead.seek(0)
        self._ahead.truncate()
        while self._allowance.in_doubt and (more := self._unpack(HEAD)):
            self._ahead.write(more)
        self._ahead.seek(0)
        return data

    def _unpack(self, size: int) -> bytes:
        try:
            data: bytes = self._file.read(size)
        except (UnreadableError, MemoryError):
            raise
        except Exception as error:  # each decompressor has an error of its own
            raise damaged(error) from error
        self._allowance.unpacked += len(data)
        self._allowance.check()
        return data


def _open_zstd(file: Any) -> Any:
    try:
        return importlib.import_module("compression.zstd").open(file)
    except ImportError:
        pass
    try:
        import pyarrow
    except ImportError as error:
        raise UnreadableError(
            "before Python 3.14, reading zstd needs pyarrow: pip install 'qcore-queueing[parquet]'"
        ) from error
    return pyarrow.CompressedInputStream(file, "zstd")


_COMPRESSIONS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY|\x17rE)", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _open_zstd),
}


def unpack(source: Source, allowance: Allowance) -> Iterator[Source]:
    """Yield the files that a source holds. Each must be read before the next is asked for."""
    if len(source.packing) > MAX_LAYERS:
        raise UnreadableError(
            f"the file is packed more than {MAX_LAYERS} times, which is the limit"
        )

    def inner(name: str, packing: str, file: Any, *, swells: bool = True) -> Iterator[Source]:
        with file, ExitStack() as stack:
            stream = Stream(_Metered(file, allowance, stack) if swells else file)
            yield from unpack(Source(name, stream, stack, (packing, *source.packing)), allowance)

    head = source.stream.head
    packing = next(
        (name for name, (magic, _) in _COMPRESSIONS.items() if re.match(magic, head)), ""
    )
    try:
        if packing:
            opener = _COMPRESSIONS[packing][1]
            yield from inner(source.name, packing, opener(io.BufferedReader(source.stream)))
        elif head[257:262] == b"ustar" and b"\0" in head[:257]:
            with tarfile.open(fileobj=source.stream, mode="r|") as tar:
                for entry in tar:
                    if entry.isfile() and not _NO_DATA.search(entry.name):
                        name, file = f"{source.name}/{entry.name}", tar.extractfile(entry)
                        yield from inner(name, "tar", file, swells=entry.issparse())
            while source.stream.take(HEAD):  # a checksum of the compression comes last
                pass
        elif head.startswith(ZIP_MAGIC) and (archive := _open_zip(source, allowance)):
            for member in archive.infolist():
                if not member.is_dir() and not _NO_DATA.search(member.filename):
                    name = f"{source.name}/{member.filename}"
                    yield from inner(name, "zip", _open_member(archive, member))
        else:
            yield source
    except DAMAGE as error:
        raise damaged(error) from error


def _open_zip(source: Source, allowance: Allowance) -> zipfile.ZipFile | None:
    """Open a zip archive, or return None if it is a workbook."""
    file = source.seekable()
    allowance.packed = max(allowance.packed, 0 if source.packing else file.seek(0, io.SEEK_END))
    try:
        archive = source.stack.enter_context(zipfile.ZipFile(file))
    except (*DAMAGE, ValueError, NotImplementedError) as error:
        raise UnreadableError(
            f"this is a damaged zip archive, and not a readable xlsx workbook ({quote(error)})"
        ) from error
    allowance.check(sum(member.file_size for member in archive.infolist()))
    names = archive.namelist()
    if "mimetype" in names:
        raise UnreadableError("this is an OpenDocument file; save it as xlsx or CSV")
    return None if "[Content_Types].xml" in names else archive


def _open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    try:
        return archive.open(member)
    except (RuntimeError, ValueError) as error:
        raise UnreadableError(
            f"{quote(member.filename)} needs a password, or is packed in an unknown way; "
            "unpack it first"
        ) from error
