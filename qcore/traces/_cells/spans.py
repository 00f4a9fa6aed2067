"""Cells that still lie in a block of bytes, where the kernel reads times and numbers fast."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qcore._kernels.traces import spans as kernel
from qcore._types import Bools, Floats, Ints
from qcore.traces._cells.arrays import Cells, text_cells

_ZONED = _WHOLE = 2  # what the kernel returns for times with a zone, and for integers


@dataclass(frozen=True)
class Spans:
    """Part of a column: where each cell starts and ends in `data`."""

    data: bytes
    bounds: Ints  # a pair for each cell

    def __getitem__(self, kept: Bools) -> Spans:
        return Spans(self.data, self.bounds[kept])

    def piece(self, separator: str, index: int) -> Spans:
        """One piece of each cell, such as the path in "GET /path HTTP/1.1"."""
        bounds = self.bounds.copy()
        kernel.narrow(self.data, bounds, ord(separator), index)
        return Spans(self.data, bounds)

    def filled(self) -> Bools:
        """Tell which cells hold anything."""
        return self.bounds[:, 1] > self.bounds[:, 0]

    def start_with(self, characters: bytes) -> Bools:
        """Tell which cells start with one of the characters."""
        fitting = np.zeros(256, bool)
        fitting[list(characters)] = True
        first = np.frombuffer(self.data, np.uint8).take(self.bounds[:, 0], mode="clip")
        return self.filled() & fitting.take(first)

    def texts(self) -> list[str]:
        """The cells as strings."""
        return kernel.read_texts(self.data, self.bounds)

    def numbers(self) -> Floats:
        """The cells as numbers, with NaN for any that is not a plain decimal."""
        reals = np.empty(len(self.bounds))
        kernel.read_numbers(self.data, self.bounds, reals, np.empty(len(reals), np.int64))
        return reals

    def cells(self, kinds: str, lines: Any) -> Cells:
        """The cells in one of the dtype `kinds` if all of them fit it, and otherwise as strings."""
        typed = self.typed(kinds, lines)
        return text_cells(self.texts(), lines) if typed is None else typed

    def typed(self, kinds: str, lines: Any) -> Cells | None:
        """The cells in one of the dtype `kinds`, if all of them fit it."""
        wholes = np.empty(len(self.bounds), np.int64)
        if "M" in kinds and (form := kernel.read_times(self.data, self.bounds, wholes)):
            times = pd.DatetimeIndex(wholes.view("datetime64[ns]"), copy=False)
            return pd.Series(times.tz_localize("UTC") if form == _ZONED else times, index=lines)
        if "i" in kinds:
            reals = np.empty(len(wholes))
            form = kernel.read_numbers(self.data, self.bounds, reals, wholes)
            if form == _WHOLE or (form and "f" in kinds):
                return pd.Series(wholes if form == _WHOLE else reals, index=lines, copy=False)
        return None


def typed_cells(texts: Sequence[str], kinds: str, lines: Any) -> Cells:
    """As `Spans.cells`, for cells that are strings already."""
    if kinds and texts and (joined := "\n".join(texts)).isascii():
        ends = np.cumsum(np.fromiter(map(len, texts), np.int64, len(texts)) + 1) - 1
        bounds = np.column_stack([np.append(0, ends[:-1] + 1), ends])
        if (typed := Spans(joined.encode(), bounds).typed(kinds, lines)) is not None:
            return typed
    return text_cells(texts, lines)


def cut_cells(data: bytes, separator: str, width: int, columns: list[int]) -> list[Spans] | None:
    """Find some columns of a table, unless a line is no full row or is empty in the first."""
    places, bounds = _room(data, width, columns)
    regular = kernel.cut_cells(data, ord(separator), places, bounds)
    return [Spans(data, column) for column in bounds] if regular else None


def cut_words(data: bytes, words: list[int], *, bracketed: bool) -> dict[int, Spans]:
    """Find some words of each line of a log. The time is word 0, and all before it word -1."""
    places, bounds = _room(data, max(words) + 2, [word + 1 for word in words])
    kernel.cut_words(data, bracketed, places, bounds)
    return {word: Spans(data, column) for word, column in zip(words, bounds, strict=True)}


def _room(data: bytes, width: int, wanted: list[int]) -> tuple[Ints, Ints]:
    places = np.full(width, -1, np.int64)
    places[wanted] = range(len(wanted))
    return places, np.empty((len(wanted), kernel.count_lines(data), 2), np.int64)
