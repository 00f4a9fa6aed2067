"""Parsed rows, set aside until the last one is known.

Slots start at the earliest time, which may stand on the last line, and a pipe cannot be read
twice. So rows wait here as binary numbers, in a temporary file once they outgrow 16 MB.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcore._types import Floats, Ints

IN_MEMORY = 1 << 24  # bytes; chosen so that a file of a million rows never touches the disk


class Chunk(NamedTuple):
    """Rows as numbers. `values` and `lags` are empty where they were not read."""

    lines: Ints
    times: Ints
    values: Floats
    lags: Ints  # how long before its time each request arrived

    def select(self, rows: NDArray[Any]) -> Chunk:
        """Some of the rows, or all in another order."""
        parts: list[Any] = [part[rows] if len(part) == len(self.times) else part for part in self]
        return Chunk(*parts)


class Spool:
    """Chunks of rows, written once and then read as often as needed."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._files: list[list[tuple[int, list[int]]]] = []  # each chunk's place, and its sizes
        self.rows = 0
        self.reading = 0  # which of two readings of the times to hand back

    def begin_file(self) -> None:
        """Note that the next rows come from another file."""
        self._files.append([])

    def add(self, lines: Ints, readings: list[Ints], values: Floats, lags: Ints) -> None:
        """Append rows, with one or two readings of their times."""
        consecutive = lines[-1] - lines[0] == len(lines) - 1
        arrays: list[NDArray[Any]] = [lines[:1] if consecutive else lines, values, lags, *readings]
        self._files[-1].append((self._file.tell(), [array.nbytes for array in arrays]))
        for array in arrays:
            self._file.write(np.ascontiguousarray(array).data)
        self.rows += len(lines)

    def _chunk(self, place: int, sizes: list[int]) -> Chunk:
        self._file.seek(place)
        lines, values, lags, *readings = [
            np.frombuffer(self._file.read(n), np.int64) for n in sizes
        ]
        times = readings[self.reading] if len(readings) == 2 else readings[0]
        if len(lines) == 1:
            lines = np.arange(lines[0], lines[0] + len(times))
        return Chunk(lines, times, values.view(np.float64), lags)

    def __iter__(self) -> Iterator[Chunk]:
        return (self._chunk(*entry) for file in self._files for entry in file)

    def placed(self) -> Iterator[tuple[slice, Chunk]]:
        """Yield each chunk with its place among all the rows."""
        start = 0
        for chunk in self:
            yield slice(start, start := start + len(chunk.times)), chunk

    def has_values(self) -> bool:
        """Tell whether any amount is a number."""
        return any(not np.isnan(chunk.values).all() for chunk in self)

    def sort_files(self) -> None:
        """Put the files in the order in which they were written, whatever rotation called them."""
        self._files = sorted(filter(None, self._files), key=self._ends)

    def files_overlap(self) -> bool:
        """Tell whether any file begins before another has ended."""
        ends = sorted(map(self._ends, filter(None, self._files)))
        return any(before[1] >= after[0] for before, after in itertools.pairwise(ends))

    def _ends(self, file: list[tuple[int, list[int]]]) -> tuple[int, int]:
        times = np.append(self._chunk(*file[0]).times, self._chunk(*file[-1]).times)
        return int(times.min()), int(times.max())

    def in_order(self, most: int | None = None) -> Chunk:
        """Return all the rows, or about the first `most`, sorted by time."""
        chunks, rows = [], 0
        for chunk in self:
            chunks.append(chunk)
            rows += len(chunk.times)
            if most is not None and rows >= most:
                break
        lines, times, values, lags = map(np.concatenate, zip(*chunks, strict=True))
        del chunks
        whole = Chunk(lines, times, values, lags)
        if (times[1:] >= times[:-1]).all():
            return whole
        return whole.select(np.argsort(times, kind="stable"))
