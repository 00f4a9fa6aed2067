"""Histograms and sums. csrc/serving/tally.pxi fills them and describes the cells."""

from typing import NamedTuple, TypedDict, TypeVar, cast

import numpy as np

from qcore._kernels.serving import events
from qcore._stats.delay import Histogram
from qcore._types import Floats, Ints
from qcore.serving._system import System

# Replicas are added up into so many rows, whose scatter gives the error bars. Chosen: Student's
# interval is then 4% wider than the normal one, and more rows would need more warm-ups.
ROWS = 32
LATENCY, WAIT, ATOMS = range(3)  # the layers of `Totals.cells`; the last if the grid has marks
_SHIFT = 52 - int(events.CELL_BITS)
_FINE = 1 << int(events.COARSE_BITS)  # cells in a coarse one
_COARSE = int(events.CELLS) // _FINE
_BELOW = 2.0**-24  # chosen: the cells' 64 octaves begin at this share of the mean service time
_MOST_ATOMS = 2**18  # chosen: the likeliest service times that are looked at
_Counts = TypeVar("_Counts", Floats, Ints)


class Grid(NamedTuple):
    base: int  # the leading bits of cell 0
    marks: Floats  # for each cell its likeliest service time, or NaN; empty if work has no atoms


class Tally(TypedDict):
    """Of one replica. Requests are counted by part, and part 0 is not measured."""

    cells: Ints  # (latency or wait, cell)
    atoms: Ints
    blocks: Ints  # (part, latency or wait, coarse cell); empty unless the parts are a log's blocks
    sums: Floats  # (part, column of the kernel)
    busy: Floats  # (part, server)
    seconds: Floats  # that each part spanned


class Table(TypedDict):
    """Sums for each row: a group of replicas, or a block of the log."""

    coarse: Floats  # (row, latency or wait, kept cell)
    sums: Floats
    busy: Floats
    seconds: Floats


class Totals(TypedDict):
    kept: Ints  # the coarse cells that are not empty
    cells: Ints  # (layer, kept cell, fine cell within it)
    tables: list[Table]  # by replicas, then perhaps by blocks
    halves: Floats  # (row, first or second half of a long run, column)
    crashes: int
    cold: int  # the requests that were measured after too short a warm-up
    collapse: str  # why a replica was given up, if it was


def grid_of(system: System) -> Grid:
    lowest = (system._work.mean / float(system._speed.max()) or 1.0) * _BELOW
    base = (int(np.float64(lowest).view(np.int64)) >> _SHIFT) // _FINE * _FINE
    if system._work._atoms is None:
        return Grid(base, np.empty(0))
    (values, mass), speeds = system._work._atoms, np.unique(system._speed)
    likeliest = np.argsort(mass, kind="stable")[-(_MOST_ATOMS // len(speeds)) :]
    times = (values[likeliest, None] / speeds).ravel()[::-1]
    cells, first = np.unique(((times.view(np.int64) - 1) >> _SHIFT) - base, return_index=True)
    inside = (cells > 0) & (cells < events.CELLS)
    marks = np.full(events.CELLS, np.nan)
    marks[cells[inside]] = times[first[inside]]
    return Grid(base, marks)


def empty(grid: Grid, parts: int, servers: int, *, blocks: bool = False) -> Tally:
    return {
        "cells": np.zeros((2, events.CELLS), np.int64),
        "atoms": np.zeros(len(grid.marks), np.int64),
        "blocks": np.zeros((blocks * (parts + 1), 2, _COARSE), np.int64),
        "sums": np.zeros((parts + 1, events.COLUMNS)),
        "busy": np.zeros((parts + 1, servers)),
        "seconds": np.zeros(parts + 1),
    }


def totals_of(tally: Tally, replica: int, *, crashes: int = 0, cold: bool = False) -> Totals:
    fine = tally["cells"].reshape(2, _COARSE, _FINE)
    coarse = np.einsum("ijk->ij", fine)
    kept = np.flatnonzero(coarse.any(axis=0))
    cells = fine.take(kept, axis=1)
    if len(tally["atoms"]):
        cells = np.concatenate([cells, tally["atoms"].reshape(1, _COARSE, _FINE)[:, kept]])

    def in_row(values: Floats | Ints) -> Floats:
        rows = np.zeros((ROWS, *values.shape))
        rows[replica % ROWS] = values
        return rows

    sums, busy, seconds = tally["sums"][1:], tally["busy"][1:], tally["seconds"][1:]
    tables = [
        Table(
            coarse=in_row(coarse[:, kept]),
            sums=in_row(sums.sum(axis=0)),
            busy=in_row(busy.sum(axis=0)),
            seconds=in_row(seconds.sum()),
        )
    ]
    if len(tally["blocks"]):
        blocks = tally["blocks"][1:, :, kept].astype(np.float64)
        tables.append(Table(coarse=blocks, sums=sums, busy=busy, seconds=seconds))
    return {
        "kept": kept,
        "cells": cells,
        "tables": tables,
        "halves": in_row(sums[[0, -1]]),
        "crashes": crashes,
        "cold": cold * int(requests_in(sums).sum()),
        "collapse": "",
    }


def requests_in(sums: Floats) -> Floats:
    """The sum of the outcomes."""
    total: Floats = sums[..., : events.RETRIES].sum(axis=-1)
    return total


def merge(first: Totals | None, second: Totals) -> Totals:
    if first is None:
        return second
    kept = np.flatnonzero(np.bincount(np.append(first["kept"], second["kept"])))
    here, there = np.searchsorted(kept, first["kept"]), np.searchsorted(kept, second["kept"])

    def widened(counts: _Counts, axis: int) -> _Counts:
        """A copy of the first's counts, with room for all the kept cells."""
        if len(here) == len(kept):
            return counts.copy()
        wide = np.zeros((*counts.shape[:axis], len(kept), *counts.shape[axis + 1 :]), counts.dtype)
        wide[(slice(None),) * axis + (here,)] = counts
        return cast(_Counts, wide)

    cells = widened(first["cells"], 1)
    for layer, counts in zip(cells, second["cells"], strict=True):
        layer[there] += counts

    def added(one: Table, other: Table) -> Table:
        coarse = widened(one["coarse"], 2)
        for row in np.flatnonzero(other["sums"][:, events.SERVED]):  # mostly one replica's
            coarse[row][:, there] += other["coarse"][row]
        return {
            "coarse": coarse,
            "sums": one["sums"] + other["sums"],
            "busy": one["busy"] + other["busy"],
            "seconds": one["seconds"] + other["seconds"],
        }

    return {
        "kept": kept,
        "cells": cells,
        "tables": list(map(added, first["tables"], second["tables"])),
        "halves": first["halves"] + second["halves"],
        "crashes": first["crashes"] + second["crashes"],
        "cold": first["cold"] + second["cold"],
        "collapse": "",
    }


def histogram(total: Totals, tables: list[Table], grid: Grid, layer: int, size: float) -> Histogram:
    """Of the latency or the wait. An atom splits its cell, and becomes one of its own."""
    sums = [table["sums"][:, (events.LATENCY, events.WAIT)[layer]] for table in tables]

    def upper_edge(cells: Ints) -> Floats:
        edges = ((cells + grid.base + 1) << _SHIFT).view(np.float64)
        beyond = np.maximum(edges, sums[0].sum())  # no delay is longer than all together
        return np.where(cells <= 0, 0.0, np.where(cells == events.CELLS - 1, beyond, edges))

    count = total["cells"][layer].ravel()
    filled = np.flatnonzero(count)
    cells = total["kept"][filled // _FINE] * _FINE + filled % _FINE
    low, high, mass = upper_edge(cells - 1), upper_edge(cells), count[filled].astype(np.float64)
    if layer == LATENCY and len(grid.marks):
        atoms = total["cells"][ATOMS].ravel()[filled]
        mark = np.where(atoms > 0, grid.marks[cells], low)
        # No latency is shorter than the shortest service.
        splits = (atoms > 0) & (mark > np.min(mark[atoms > 0], initial=np.inf))
        under = (mass - atoms) * splits * (mark - low) / np.where(splits, high - low, 1)
        mass = np.column_stack([under, atoms, mass - atoms - under]).ravel()
        low, high = np.column_stack([low, mark, mark]), np.column_stack([mark, mark, high])
        low, high, mass = low.ravel()[mass > 0], high.ravel()[mass > 0], mass[mass > 0]
    return {
        "low": low,
        "high": high,
        "count": mass,
        "edges": np.append(-1.0, upper_edge((total["kept"] + 1) * _FINE - 1)),
        "within": [np.pad(t["coarse"][:, layer].cumsum(axis=1), ((0, 0), (1, 0))) for t in tables],
        "sums": sums,
        "size": size,
    }
