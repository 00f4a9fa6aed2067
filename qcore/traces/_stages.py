"""The three stages, joined. Their faults become errors and warnings that name the source."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from contextlib import closing
from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from qcore import _checks as check
from qcore._errors import InputError, warn
from qcore.traces._faults import EmptyError, UnreadableError, listing
from qcore.traces._formats.detection import NAMES, file_table, prepared
from qcore.traces._formats.table import Table
from qcore.traces._formats.tables.frames import frame_table
from qcore.traces._ledger import Ledger
from qcore.traces._meaning.interpret import Goal, interpret
from qcore.traces._options import Options
from qcore.traces._reading import Logged, Slotted
from qcore.traces._sources.files import name_of, open_sources


@overload
def read(source: Any, options: Options, goal: Literal["trace"]) -> Slotted: ...
@overload
def read(source: Any, options: Options, goal: Literal["requests"]) -> Logged: ...
@overload
def read(source: Any, options: Options, goal: Literal["either"]) -> Slotted | Logged: ...
def read(source: Any, options: Options, goal: Goal) -> Slotted | Logged:
    """Read paths, file objects, a Series or a DataFrame."""
    if options.format is not None and options.format not in NAMES:
        raise ValueError(f"format must be one of {', '.join(NAMES)}, not {options.format!r}")
    if isinstance(source, pd.Series | pd.DataFrame):
        ledger = Ledger(type(source).__name__, "position")
        tables = _frame_tables(source, options, ledger)
    else:
        ledger = Ledger(name_of(source))
        tables = _file_tables(source, options, ledger)
    try:
        with closing(tables):
            result = interpret(tables, options, ledger, goal)
    except UnreadableError as error:
        raise InputError(ledger.blame(error)) from error.__cause__
    for message in ledger.messages():
        warn(message)
    return result


def _frame_tables(frame: Any, options: Options, ledger: Ledger) -> Generator[Table]:
    yield prepared(frame_table(frame), options, ledger)


def _file_tables(source: Any, options: Options, ledger: Ledger) -> Generator[Table]:
    """Yield a table for each file that has rows. Rotation leaves empty ones."""
    empty, found = EmptyError("the archive holds no files"), False
    with closing(open_sources(source, ledger, progress=options.progress)) as files:
        for file in files:
            try:
                table = _with_rows(file_table(file, options, ledger))
            except EmptyError as error:
                empty = error
                continue
            found = True
            yield table
    if not found:
        raise empty


def _with_rows(table: Table) -> Table:
    if table.sample and table.sample[0]:
        return table
    # Whatever lines there are must be strays, or else the first thousand lines hid the rows.
    rows: Iterator[Any] = table.read({0: ""}) if table.names else iter(())
    if any(len(part.cells[0]) for part in rows):
        raise UnreadableError(
            f"the first lines of this {table.form} hold no rows, but later ones do"
        )
    if not table.names:
        raise EmptyError(f"the records are empty{table.unseen}")
    if not table.named:
        raise EmptyError(f"this {table.form} has no rows")
    raise EmptyError(f"the file has a header ({listing(table.names)}) but no rows")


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
    options, ledger = Options(slot=slot, kind="events", time=("times",), unit="s"), Ledger("times")
    try:
        slotted = interpret(iter([frame_table(column)]), options, ledger, "trace")
    except UnreadableError as error:
        where = "" if error.line is None else f"[{error.line}]"
        # The advice at the end of a fault is on the options of `read_trace`.
        cause = error.cause.split("; to pass over")[0]
        raise ValueError(f"times{where}: {cause}") from None
    for message in ledger.messages():
        warn(message)
    assert isinstance(slotted, Slotted)
    return slotted
