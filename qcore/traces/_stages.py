"""The three stages, joined. Their faults become errors and warnings that name the source."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd

from qcore import _checks as check
from qcore._errors import InputError, warn
from qcore.traces._faults import UnreadableError, plain
from qcore.traces._formats.detection import file_table
from qcore.traces._formats.frames import frame_table
from qcore.traces._meaning.interpret import interpret
from qcore.traces._options import Options
from qcore.traces._reading import Slotted
from qcore.traces._sources.files import name_of, open_source


def read(source: Any, options: Options, *, progress: bool) -> Slotted:
    """Read a path, a file object, a Series or a DataFrame."""
    is_frame = isinstance(source, pd.Series | pd.DataFrame)
    name = type(source).__name__ if is_frame else name_of(source)
    try:
        with ExitStack() as stack:
            if is_frame:
                table = frame_table(source)
            else:
                table = file_table(open_source(source, stack, progress=progress), stack)
            slotted, warnings = interpret(name, table, options)
    except UnreadableError as error:
        place = "position" if is_frame else "line"
        where = "" if error.line is None else f", {place} {error.line}"
        raise InputError(f"{plain(name)}{where}: {error.cause}") from error.__cause__
    for message in warnings:
        warn(f"{plain(name)}: {message}")
    return slotted


def count_times(times: Any, slot: int) -> Slotted:
    """The work of `Trace.from_times`, with the slot in nanoseconds."""
    try:
        flat = np.ndim(times) == 1
    except ValueError:  # rows of unequal length
        flat = False
    if not flat:
        raise TypeError(f"times must be a list of times, not {check.show(times)}")
    if len(times) == 0:
        raise ValueError("times is empty")
    column = pd.Series(times).reset_index(drop=True).rename("times")
    options = Options(slot=slot, kind="events", time=("times",), unit="s")
    try:
        slotted, warnings = interpret("times", frame_table(column), options)
    except UnreadableError as error:
        where = "" if error.line is None else f"[{error.line}]"
        raise ValueError(f"times{where}: {error.cause}") from None
    for message in warnings:
        warn(f"times: {message}")
    return slotted
