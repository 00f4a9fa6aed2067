"""Parquet and Arrow files, read through pyarrow. Their "lines" are rows, counted from 1."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from qcore.traces._cells.arrays import Cells, as_texts
from qcore.traces._faults import UnreadableError, quote
from qcore.traces._formats.table import BATCH, SAMPLE, Rows, Table, Wanted
from qcore.traces._formats.tables.frames import series_cells
from qcore.traces._ledger import Ledger
from qcore.traces._sources.archives import Allowance
from qcore.traces._sources.stream import Source

_PARQUET, _ARROW_FILE, _ARROW_STREAM = b"PAR1", b"ARROW1\0\0", b"\xff\xff\xff\xff"
_A_ROW = 8  # bytes that a row unpacks to at least: its time


def recognises(head: bytes) -> bool:
    """Tell whether a file starts as one of these does."""
    return head.startswith((_PARQUET, _ARROW_FILE, _ARROW_STREAM))


@contextmanager
def _guarded(form: str) -> Iterator[None]:
    import pyarrow

    try:
        yield
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise UnreadableError(f"this binary file is no readable {form} ({quote(error)})") from error


def columnar_table(source: Source, top: int, ledger: Ledger) -> Table:
    """Offer the plain columns, and the fields of structs with their names joined by dots."""
    head = source.stream.head
    form = "Parquet" if head.startswith(_PARQUET) else "Arrow"
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError as error:
        raise UnreadableError(
            f"reading {form} needs pyarrow: pip install 'qcore-queueing[parquet]'"
        ) from error
    file = source.seekable()
    ledger.noun = "row"

    def batches(names: list[str] | None) -> Iterator[Any]:
        file.seek(0)
        with _guarded(form):
            if form == "Parquet":
                parquet = pyarrow.parquet.ParquetFile(file)
                Allowance(file.seek(0, io.SEEK_END)).check(_A_ROW * parquet.metadata.num_rows)
                found = parquet.iter_batches(BATCH, columns=names, use_threads=False)
            elif head.startswith(_ARROW_FILE):
                reader = pyarrow.ipc.open_file(file)
                found = map(reader.get_batch, range(reader.num_record_batches))
            else:
                found = pyarrow.ipc.open_stream(file)
            for batch in found:
                flat = pyarrow.Table.from_batches([batch])
                while any(map(pyarrow.types.is_struct, flat.schema.types)):
                    flat = flat.flatten()
                if len(flat):
                    yield flat

    def cells(column: Any, first: int) -> Cells:
        with _guarded(form):
            return series_cells(pd.Series(column.to_pandas()), first)

    def read(wanted: Wanted) -> Iterator[Rows]:
        first = top
        for batch in batches([names[at] for at in wanted]):
            yield Rows({at: cells(batch.column(names[at]), first) for at in wanted})
            first += len(batch)

    sample = next(batches(None), pyarrow.table({})).slice(0, SAMPLE)
    if len(set(sample.column_names)) < sample.num_columns:
        raise UnreadableError("two columns have the same name")
    names = [field.name for field in sample.schema if not pyarrow.types.is_nested(field.type)]
    columns = [as_texts(cells(sample.column(name), top)).tolist() for name in names]
    types = (sample.column(name).type for name in names)
    lengths = {at for at, kind in enumerate(types) if pyarrow.types.is_duration(kind)}
    return Table(form, names, columns, read, from_file=False, in_seconds=lengths)
