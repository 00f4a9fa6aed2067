"""Parsed rows, set aside until the last one is known.

Slots start at the earliest time, which may stand on the last line, and a pipe cannot be read
twice. So rows wait here as binary numbers, in a temporary file once they outgrow 16 MB.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcore._types import Floats, Ints

IN_MEMORY = 1 << 24  # bytes; chosen so that a file of a million rows never touches the disk


class Chunk(NamedTuple):
    """Rows as numbers. `values` is empty where they were not read."""

    lines: Ints
    times: Ints
    values: Floats


class Spool:
    """Chunks of rows, written once and then read as often as needed."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._sizes: list[list[int]] = []
        self.rows = 0
        self.reading = 0  # which of two readings of the times to hand back

    def add(self, lines: Ints, readings: list[Ints], values: Floats) -> None:
        """Append rows, with one or two readings of their times."""
        consecutive = lines[-1] - lines[0] == len(lines) - 1
        arrays: list[NDArray[Any]] = [lines[:1] if consecutive else lines, values, *readings]
        for array in arrays:
            self._file.write(array.tobytes())
        self._sizes.append([array.nbytes for array in arrays])
        self.rows += len(lines)

    def __iter__(self) -> Iterator[Chunk]:
        self._file.seek(0)
        for sizes in self._sizes:
            lines, values, *readings = [np.frombuffer(self._file.read(n), np.int64) for n in sizes]
            times = readings[self.reading] if len(readings) == 2 else readings[0]
            if len(lines) == 1:
                lines = np.arange(lines[0], lines[0] + len(times))
            yield Chunk(lines, times, values.view(np.float64))

    def in_order(self, most: int | None = None) -> Chunk:
        """Return all the rows, or about the first `most`, sorted by time."""
        chunks, rows = [], 0
        for chunk in self:
            chunks.append(chunk)
            rows += len(chunk.times)
            if most is not None and rows >= most:
                break
        lines, times, values = map(np.concatenate, zip(*chunks, strict=True))
        del chunks
        if (times[1:] >= times[:-1]).all():
            return Chunk(lines, times, values)
        order = np.argsort(times, kind="stable")
        return Chunk(
            lines[order], times[order], values[order] if len(values) == len(times) else values
        )
