"""From whatever the caller passed to a table."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import pandas as pd

from qcore.traces._delimited import delimited_table
from qcore.traces._faults import UnreadableError
from qcore.traces._frames import frame_table
from qcore.traces._logs import log_table
from qcore.traces._streams import Stream, decode, unpack
from qcore.traces._table import Table
from qcore.traces._workbooks import workbook_table


def is_frame(source: object) -> bool:
    """Tell whether the source is a pandas object."""
    return isinstance(source, pd.Series | pd.DataFrame)


def name_of(source: Any) -> str:
    """Return what messages call the source."""
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fsdecode(source)
    if is_frame(source):
        return type(source).__name__
    if not callable(getattr(source, "read", None)):
        raise TypeError(
            "source must be a path, a file object, a Series or a DataFrame, not "
            f"{type(source).__name__}; for numbers use Trace(values) or Trace.from_times"
        )
    name = getattr(source, "name", None)
    return name if isinstance(name, str) and name else "file object"


def open_table(source: Any, stack: ExitStack, *, progress: bool) -> Table:
    """Recognise the source by its content. `stack` closes whatever is opened here."""
    if is_frame(source):
        return frame_table(source)
    file, size = source, None
    if isinstance(source, str) and source == "-":
        if sys.stdin is None:
            raise UnreadableError("it is closed")
        file = getattr(sys.stdin, "buffer", sys.stdin)
    elif isinstance(source, str | os.PathLike):
        file = stack.enter_context(_open(os.fsdecode(source)))
        size = os.fstat(file.fileno()).st_size
    stream, wrapping = unpack(Stream(file, _bar(size, stack) if progress else None))
    if stream.head.startswith(b"PK\x03\x04"):
        return workbook_table(stream, stack)
    blocks, encoding = decode(stream)
    head = ""
    for block in blocks:
        head += block
        if not block.isspace():
            break
    if not head.strip():
        raise UnreadableError("the file is empty")
    table = log_table(head, blocks) or delimited_table(head, blocks)
    table.form = ", ".join([table.form, *encoding, *wrapping])
    return table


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
