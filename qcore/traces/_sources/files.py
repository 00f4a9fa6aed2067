"""From whatever the caller named to an open file."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from qcore.traces._faults import UnreadableError
from qcore.traces._sources.archives import unpack
from qcore.traces._sources.stream import Stream


@dataclass(frozen=True)
class Source:
    """One file, unpacked."""

    stream: Stream
    packing: list[str]  # what was undone, such as "gzip"


def name_of(source: Any) -> str:
    """Return what messages call the source."""
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fsdecode(source)
    if not callable(getattr(source, "read", None)):
        raise TypeError(
            "source must be a path, a file object, a Series or a DataFrame, not "
            f"{type(source).__name__}; for numbers use Trace(values) or Trace.from_times"
        )
    name = getattr(source, "name", None)
    return name if isinstance(name, str) and name else "file object"


def open_source(source: Any, stack: ExitStack, *, progress: bool) -> Source:
    """Open a path, standard input or a file object. `stack` closes whatever is opened here."""
    file, size = source, None
    if isinstance(source, str) and source == "-":
        if sys.stdin is None:
            raise UnreadableError("it is closed")
        file = getattr(sys.stdin, "buffer", sys.stdin)
    elif isinstance(source, str | os.PathLike):
        file = stack.enter_context(_open(os.fsdecode(source)))
        size = os.fstat(file.fileno()).st_size
    return Source(*unpack(Stream(file, _bar(size, stack) if progress else None)))


def _open(name: str) -> IO[bytes]:
    try:
        path = Path(os.path.expanduser(name))
        if name and path.is_dir():
            raise UnreadableError("this is a folder, not a file")
        if not name or not path.exists():
            address = "; qcore reads local files only, so download it first" * ("://" in name)
            raise UnreadableError(f"there is no such file{address}")
        return path.open("rb")
    except OSError as error:
        raise UnreadableError(f"cannot open the file ({error.strerror})") from error


def _bar(size: int | None, stack: ExitStack) -> Callable[[int], object]:
    from tqdm import tqdm

    bar = tqdm(
        total=size or None, desc="reading", unit="B", unit_scale=True, leave=False, delay=0.5
    )
    return stack.enter_context(bar).update
