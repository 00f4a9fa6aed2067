"""A column of work: counts, rates, sizes or lengths of time."""

from __future__ import annotations

import numpy as np
import pandas as pd

from qcore._durations import SECOND, UNIT_NAMES, UNITS, spell_ns
from qcore._types import Bools, Floats
from qcore.traces._cells import naming
from qcore.traces._cells.arrays import Cells, as_texts, text_cells
from qcore.traces._cells.numbers import Numbers
from qcore.traces._cells.quantities import LENGTH, RATE, Quantity, is_null, quantity
from qcore.traces._faults import UnreadableError, option, quote
from qcore.traces._formats.table import Table
from qcore.traces._ledger import Ledger
from qcore.traces._options import Options


def numbers_of(table: Table, at: int, options: Options) -> Numbers:
    """The reader for a column of numbers. Programs that write logs use a decimal point."""
    known = "." if table.declared.time and not table.separator else None
    return Numbers(table.sample[at], table.separator, options.decimal or known)


class Amounts:
    """Reads one column, with NaN for each cell that has no number and may be passed over.

    Lengths of time become seconds if `in_seconds` is set, or if their cells name a unit. What there
    is to say waits for `report`, since it does not matter if the column is not used after all.
    """

    def __init__(self, table: Table, at: int, options: Options, *, in_seconds: bool) -> None:
        self.name = table.names[at]
        self._options = options
        self._numbers = numbers_of(table, at, options)
        self._doubt = table.declared.doubts.get(self.name)
        # A format that declares a length of time has its own way to say that there is none.
        self._optional = self.name in table.declared.lengths
        self._unit = "s" if at in table.in_seconds else table.declared.lengths.get(self.name)
        self._named_period = naming.rate_period(self.name)
        if self._unit is None and in_seconds and self._named_period is None:
            self._unit = naming.unit_of_length(self.name)
        self._divisor = SECOND / UNITS[self._unit] if self._unit and in_seconds else 1.0
        self._shown: dict[str, str] = {}  # a cell with each kind of unit, or one that is rounded
        self._nulls = 0
        self._first_null = 0, ""

    @property
    def kinds(self) -> str:
        """The dtype kinds that a parser gets right for this column."""
        return self._numbers.kinds

    @property
    def period(self) -> int | None:
        """For a rate, the nanoseconds that its numbers are per."""
        if self._options.rate is False or self._options.cumulative:
            return None
        if self._options.rate or RATE in self._shown:
            return SECOND
        return self._named_period

    def read(self, cells: Cells) -> Floats:
        """Return the amounts, or raise at the first cell that is none."""
        values = self._numbers.read(cells) / self._divisor
        if np.isnan(values).any() and cells.dtype == object:
            self._read_quantities(cells, values)
        bad = ~(np.isfinite(values) & (values >= 0))
        if bad.any():
            values[bad] = np.nan
            self._pass_over(as_texts(cells[bad]))
        return values

    def _read_quantities(self, cells: Cells, values: Floats) -> None:
        at = np.flatnonzero(np.isnan(values))
        codes, distinct = pd.factorize(cells.to_numpy()[at])
        parts = [quantity(cell) for cell in distinct]
        for cell, part in zip(distinct, parts, strict=True):
            for trait in [part.measure, *["rounded"] * part.rounded] if part else []:
                self._shown.setdefault(trait, cell)
        bare = np.array([part.number if part else "" for part in parts], object)[codes]
        factors = np.array([self._factor(part) if part else np.nan for part in parts])[codes]
        values[at] = self._numbers.read(text_cells(bare, cells.index[at])) * factors

    def _factor(self, part: Quantity) -> float:
        return part.factor if part.measure in (RATE, LENGTH) else part.factor / self._divisor

    def _pass_over(self, cells: Cells) -> None:
        null: Bools = cells.map(is_null).to_numpy(bool)
        if self._optional:
            null = null | (self._numbers.read(cells) < 0)
        if not null.all():
            raise self._numbers.fault(cells[~null], self.name)
        if not self._optional and self._options.gaps is None:
            fault = self._numbers.fault(cells, self.name)
            advice = f"to take such cells as zero pass {option('gaps', 'zero')}"
            raise UnreadableError(f"{fault.cause}; {advice}", fault.line)
        if not self._nulls:
            self._first_null = cells.index[0], cells.iloc[0]
        self._nulls += len(cells)

    def report(self, ledger: Ledger, *, as_rate: bool) -> list[str]:
        """Note the warnings on a column that was used, and return the remarks."""
        column, remarks = f"column {quote(self.name)}", []
        if self._nulls:
            line, cell = self._first_null
            fate = "taken as zero" if self._options.gaps == "zero" else "left out"
            lack = "no time is logged" if self._optional else f"{quote(cell)} is no number"
            ledger.pass_over(line, f"{lack} in {column} ({fate})", count=self._nulls, expected=True)
        if self._doubt:
            ledger.warnings.append(self._doubt)
        if cell := self._shown.get("rounded", ""):
            ledger.warnings.append(
                f"{column} holds rounded numbers such as {quote(cell)}; export it unformatted"
            )
        if self.period and as_rate:
            remarks.append(f"{column} is a rate per {spell_ns(self.period)}, turned into counts")
            taken, confirm = (
                "was taken as a rate, and multiplied by the interval",
                option("rate", True),
            )
            if self._options.rate is None and RATE in self._shown:
                cell = quote(self._shown[RATE])
                ledger.warnings.append(f"{column} ({cell}) {taken}; to confirm it pass {confirm}")
            elif self._options.rate is None and not naming.states_a_period(self.name):
                ledger.warnings.append(
                    f"{column} {taken}; pass {confirm} if it is per second, or "
                    f"{option('rate', False)} if it holds counts"
                )
        elif self.period:
            ledger.warnings.append(
                f"{column} looks like a rate, but was taken as the work of single requests; if a "
                f"row is an interval pass {option('rate', True)}, or else {option('rate', False)}"
            )
        if self._unit or LENGTH in self._shown:
            unit = self._unit if self._divisor == 1 and LENGTH not in self._shown else "s"
            remarks.append(f"the work is in {UNIT_NAMES[unit or 's']}")
        elif naming.is_duration(self.name) and naming.unit_of_length(self.name) is None:
            remarks.append(f"{column} names no unit, so its numbers were taken as they stand")
        return remarks
