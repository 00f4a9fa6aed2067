"""pandas Series and DataFrames. Their "lines" are positions, counted from 0."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from qcore.traces._cells.arrays import Cells, as_texts, object_cells
from qcore.traces._cells.dates import epoch_unit
from qcore.traces._cells.kinds import TIME, column_type
from qcore.traces._faults import UnreadableError
from qcore.traces._formats.table import BATCH, SAMPLE, Rows, Table, Wanted

_BATCH = 4 * BATCH  # chosen: these rows are mostly arrays already
_INDEX_SAMPLE = 50  # labels that show whether an index holds dates; chosen


def frame_table(data: pd.DataFrame | pd.Series[Any]) -> Table:
    """Present the columns as a table, with the index in front if it may hold the times."""
    form = "Series" if isinstance(data, pd.Series) else "DataFrame"
    if data.empty:
        raise UnreadableError(f"the {form} is empty")
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    names = [str(label) for label in frame.columns]
    columns = [frame.iloc[:, at] for at in range(len(names))]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        column = pd.Series(index)
        dated = column_type(as_texts(_cells(column, 0, _INDEX_SAMPLE)).tolist()) == TIME
        epoch = isinstance(index[0], np.integer) and epoch_unit(int(index[0]))
        if index.name is not None or dated or epoch or index.dtype.kind in "mf":
            names.insert(0, "time" if index.name is None else str(index.name))
            columns.insert(0, column)

    def read(wanted: Wanted) -> Iterator[Rows]:
        for start in range(0, len(frame), _BATCH):
            yield Rows({at: _cells(columns[at], start, _BATCH) for at in wanted})

    sample = [as_texts(_cells(column, 0, SAMPLE)).tolist() for column in columns]
    lengths = {at for at, column in enumerate(columns) if column.dtype.kind == "m"}
    return Table(form, names, sample, read, from_file=False, in_seconds=lengths)


def _cells(column: pd.Series[Any], start: int, count: int) -> Cells:
    return series_cells(column.iloc[start : start + count], start)


def series_cells(part: pd.Series[Any], first: int) -> Cells:
    """A Series of any dtype as cells, whose lines count up from `first`."""
    part = part.set_axis(pd.RangeIndex(first, first + len(part)))
    if isinstance(part.dtype, pd.PeriodDtype):
        return pd.Series(pd.PeriodIndex(part).start_time, index=part.index)
    if isinstance(part.dtype, pd.DatetimeTZDtype):
        return part
    if isinstance(part.dtype, np.dtype):
        if part.dtype.kind == "m":
            return pd.Series(part.to_numpy() / np.timedelta64(1, "s"), index=part.index)
        if part.dtype.kind == "f" and part.dtype.itemsize < 8:
            # By way of text, the float32 nearest to 0.7 becomes 0.7 and not 0.69999999.
            return pd.Series(part.to_numpy().astype(str).astype(np.float64), index=part.index)
        if part.dtype.kind in "iufM":
            return part
    return object_cells(part.astype(object).where(part.notna(), None).tolist(), part.index)
