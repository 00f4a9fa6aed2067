"""Laws in the form that kernels draw from: see csrc/samplers.h."""

import math
from collections.abc import Sequence

import numpy as np

from qcore._kernels import draws
from qcore._laws import Exponential, Law, Poisson, SciPyLaw
from qcore._types import Floats, Words

CONSTANT, EXPONENTIAL, POISSON, TABLE, UNIFORM, SUPPLIED = range(6)
_DIRECT = 1024
_LARGEST_TABLED_POISSON = 1e5  # above this, a table no longer fits the cache


class Samplers:
    """`laws` has one `Law` struct a row, and `tables` holds the tables that they point to.

    A SciPy law without a short list of values is SUPPLIED: Python draws it with `supply`, by
    SciPy's own method, so its tail stays whole.
    """

    def __init__(self, laws: Sequence[Law]) -> None:
        self.supplied: list[Law] = []
        self._parts = [np.zeros(1)]
        self._used = 1
        known: dict[object, tuple[int, ...]] = {}
        rows = []
        for law in laws:
            key = law.mean if isinstance(law, Poisson) else (id(law),)
            if key not in known or known[key][0] == SUPPLIED:
                known[key] = self._describe(law)
            rows.append(known[key])
        self.laws = np.array(rows, np.int64)
        self.laws.view(np.float64)[:, 1] = [law.mean for law in laws]
        self.tables = np.concatenate(self._parts)
        del self._parts

    def _describe(self, law: Law) -> tuple[int, ...]:
        if law._bounds[0] == law._bounds[1]:
            kind = CONSTANT
        elif isinstance(law, Exponential):
            kind = EXPONENTIAL
        elif isinstance(law, Poisson) and law.mean > _LARGEST_TABLED_POISSON:
            kind = POISSON
        elif law._atoms is not None:
            return self._table(*law._atoms)
        else:
            assert isinstance(law, SciPyLaw)
            self.supplied.append(law)
            return SUPPLIED, 0, 0, 0, len(self.supplied) - 1, 0
        return kind, 0, 0, 0, 0, 0

    def _table(self, values: Floats, mass: Floats) -> tuple[int, ...]:
        values = np.ascontiguousarray(values, np.float64) + 0.0  # a sign bit may serve as a flag
        whole = np.floor(mass * _DIRECT)
        filled, direct = int(whole.sum()), 0
        rest = mass * _DIRECT - whole
        if filled == _DIRECT and rest.any():  # rounding hid a tiny tail: give it a cell
            heaviest = np.argmax(whole)
            whole[heaviest] -= 1
            rest[heaviest] += 1
            filled -= 1
        if filled < _DIRECT * 7 // 8:  # too many misses to pay
            filled, rest = 0, mass
        else:
            cells = np.zeros(_DIRECT)
            cells[:filled] = np.repeat(values, whole.astype(np.int64))
            direct = self._add(cells)
        alias = draws.alias_table(values, np.ascontiguousarray(rest if rest.any() else mass))
        return TABLE, 0, direct, filled, self._add(alias.ravel()), int(math.log2(len(alias)))

    def _add(self, table: Floats) -> int:
        self._parts.append(table)
        self._used += len(table)
        return self._used - len(table)

    def supply(self, generator: Words, size: int) -> Floats:
        """`size` draws of each supplied law, one law a row, seeded from a kernel's generator."""
        out = np.empty((len(self.supplied), size))
        if self.supplied:
            seed = np.empty(8, np.uint64)
            draws.words(generator, seed)
            rng = np.random.default_rng(seed)
            for row, law in zip(out, self.supplied, strict=True):
                row[:] = law._sample(rng, size) + 0.0
                if not np.isfinite(row).all():
                    raise ValueError(f"the law {law!r} gave a draw that is not finite")
        return out

    def draw(self, generator: Words, index: int, size: int) -> Floats:
        """`size` draws of one law."""
        kind, *_, row, _ = self.laws[index]
        if kind == SUPPLIED:
            return self.supply(generator, size)[row]  # type: ignore[no-any-return]
        out = np.empty(size)
        draws.fill(generator, self.laws[index], self.tables, out)
        return out
