"""Compression, told by content."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Callable
from typing import Any

from qcore.traces._sources.stream import Stream

_PACKINGS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}


def unpack(stream: Stream) -> tuple[Stream, list[str]]:
    """Undo compression, which is told by content. Also return its name, if there was any."""
    for name, (magic, opener) in _PACKINGS.items():
        if re.match(magic, stream.head):
            return Stream(opener(io.BufferedReader(stream))), [name]
    return stream, []
