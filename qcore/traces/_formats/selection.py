"""Keeps the rows that a format says are requests, and those that `where` asks for."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from qcore._types import Bools
from qcore.traces._cells import naming
from qcore.traces._cells.arrays import Cells, as_text
from qcore.traces._cells.numbers import number
from qcore.traces._faults import listing, quote, where_option
from qcore.traces._formats.table import UNKNOWN, Rows, Table, Test, Wanted
from qcore.traces._ledger import Ledger
from qcore.traces._options import Options


def one_of(values: Sequence[str]) -> Test:
    """A test for cells that equal one of the values, as text or as a number or a truth value."""

    def meaning(cell: str) -> object:
        cell = cell.strip()
        if cell.lower() in ("true", "false"):
            return cell.lower()
        value = number(cell, ".") if cell.isascii() and " " not in cell else np.nan
        return value if abs(value) < 2**53 else cell  # a longer one is an identifier

    meanings = set(map(meaning, values))
    return lambda cell: meaning(cell) in meanings


def select(table: Table, options: Options, ledger: Ledger) -> Table:
    """The table without the other rows. For one column, `where` replaces the format's test."""
    if not table.sample or not table.sample[0]:
        return table
    tests = {table.names.index(name): test for name, test in table.declared.keep.items()}
    asked = {table.find(name, "where"): values for name, values in options.where.items()}
    tests |= {at: one_of(values) for at, values in asked.items()}
    if table.declared is UNKNOWN and options.kind != "events":
        table.warnings += _mixed_metrics(table, asked)
    if not tests:
        return table

    def read(wanted: Wanted) -> Iterator[Rows]:
        for rows in table.read({**dict.fromkeys([*wanted, *tests], ""), **wanted}):
            kept = np.all([_passing(rows.cells[at], test) for at, test in tests.items()], axis=0)
            ledger.rows += len(kept) - int(kept.sum())
            yield Rows({at: rows.cells[at][kept] for at in wanted}, rows.overfull)

    passing = [[test(cell) for cell in table.sample[at]] for at, test in tests.items()]
    kept = list(map(all, zip(*passing, strict=True)))
    sample = [list(itertools.compress(cells, kept)) for cells in table.sample]
    remarks = [
        f"only rows where {quote(table.names[at])} is {' or '.join(map(quote, values))}"
        for at, values in asked.items()
    ]
    seen = "; ".join(
        f"{quote(table.names[at])} starts with {listing(dict.fromkeys(table.sample[at]))}"
        for at in asked or tests
    )
    ledger.no_rows = f"no row {'fits where= (--where)' if asked else 'is a request'}: {seen}"
    return replace(
        table,
        read=read,
        sample=sample if any(kept) else table.sample,
        remarks=table.remarks + remarks,
    )


def _mixed_metrics(table: Table, asked: Collection[int]) -> Iterator[str]:
    """Object to a table that has a row for each metric, when none is chosen."""
    for at, name in enumerate(table.names):
        metrics = list(dict.fromkeys(filter(None, table.sample[at])))
        if at not in asked and naming.names_metrics(name) and len(metrics) > 1:
            likely = next(filter(naming.counts_requests, metrics), metrics[0])
            yield (
                f"the rows of several metrics ({listing(metrics)}) were read together; choose one, "
                f"as with {where_option(name, likely)}"
            )


def _passing(cells: Cells, test: Test) -> Bools:
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    verdicts = np.array([bool(test(as_text(cell))) for cell in distinct], bool)
    return verdicts.take(codes)
