"""From whatever the caller named to open files."""

from __future__ import annotations

import glob
import os
import re
import sys
from collections.abc import Callable, Generator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from qcore.traces._faults import UnreadableError
from qcore.traces._ledger import Ledger
from qcore.traces._sources.archives import Allowance, unpack
from qcore.traces._sources.stream import Source, Stream


def name_of(source: Any) -> str:
    """Return what messages call the source."""
    if isinstance(source, list | tuple):
        if not source:
            raise ValueError("source is empty: it names no files")
        first, *others = map(_name_of_one, source)
        return f"{first} and {len(others)} more" if others else first
    return _name_of_one(source)


def _name_of_one(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fsdecode(source)
    if not callable(getattr(source, "read", None)):
        raise TypeError(
            "source must be a path, a file object, a list of those, a Series or a DataFrame, not "
            f"{type(source).__name__}; for numbers use Trace, Trace.from_times or Requests"
        )
    name = getattr(source, "name", None)
    return name if isinstance(name, str) and name else "file object"


def open_sources(source: Any, ledger: Ledger, *, progress: bool) -> Generator[Source]:
    """Open each file in turn, and each member of an archive. The one before is then closed."""
    files = _listed(source, ledger)
    with ExitStack() as outer:
        advance = _bar(files, outer) if progress else None
        for file in files:
            ledger.current = name = _name_of_one(file)
            with ExitStack() as stack:
                yield from _unpacked(name, file, stack, advance)


def _unpacked(
    name: str, file: Any, stack: ExitStack, advance: Callable[[int], object] | None
) -> Generator[Source]:
    allowance, own = Allowance(), None

    def count(size: int) -> None:
        allowance.packed += size
        if advance:
            advance(size)

    if isinstance(file, str) and file == "-":
        if sys.stdin is None:
            raise UnreadableError("it is closed")
        file = getattr(sys.stdin, "buffer", sys.stdin)
    elif isinstance(file, str | os.PathLike):
        file = stack.enter_context(_open(name))
        own = file if file.seekable() else None
    yield from unpack(Source(name, Stream(file, count), stack, file=own), allowance)


def _listed(source: Any, ledger: Ledger) -> list[Any]:
    """Expand any patterns. A file that is named twice is read once."""
    files: dict[object, Any] = {}
    for item in source if isinstance(source, list | tuple) else [source]:
        if not isinstance(item, str | os.PathLike) or item == "-":
            files[id(item)] = item
            continue
        ledger.current = os.fsdecode(item)
        for path in _matches(ledger.current):
            name = os.path.expanduser(path)
            files.setdefault(
                os.path.realpath(name) if os.path.isfile(name) else name,
                Path(path) if path == "-" else path,
            )
    return list(files.values())


def _matches(name: str) -> list[str]:
    """The files that fit a pattern, with the numbers in their names in order."""
    pattern = os.path.expanduser(name)
    if not re.search(r"[*?[]", name) or "://" in name or os.path.lexists(pattern):
        return [name]
    found = [path for path in glob.glob(pattern, recursive=True) if not os.path.isdir(path)]
    if not found:
        raise UnreadableError("there is no such file, and none matches it as a pattern")
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda run: run[0].zfill(20), path))


def _open(name: str) -> IO[bytes]:
    try:
        path = Path(os.path.expanduser(name))
        if name and path.is_dir():
            raise UnreadableError(
                "this is a folder, not a file; for the files in it, end the name with /*"
            )
        if not name or not path.exists():
            address = "; qcore reads local files only, so download it first" * ("://" in name)
            raise UnreadableError(f"there is no such file{address}")
        return path.open("rb")
    except OSError as error:
        raise UnreadableError(f"cannot open the file ({error.strerror})") from error


def _bar(files: list[Any], stack: ExitStack) -> Callable[[int], object]:
    from tqdm import tqdm

    paths = [os.path.expanduser(file) for file in files if isinstance(file, str | os.PathLike)]
    size = sum(os.path.getsize(path) for path in paths if os.path.isfile(path))
    bar = tqdm(
        total=size or None, desc="reading", unit="B", unit_scale=True, leave=False, delay=0.5
    )
    return stack.enter_context(bar).update
