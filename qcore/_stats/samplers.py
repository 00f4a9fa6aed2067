"""Laws in the form that kernels draw from: see csrc/common/include/samplers.h."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qcore._kernels.common import draws
from qcore._stats.laws import Exponential, Law, Poisson, SciPyLaw
from qcore._stats.laws.frozen import parameters
from qcore._stats.laws.inversion import Inverse, Pieces
from qcore._stats.seeds import generator_state
from qcore._types import Bools, Floats, Ints, Words

CONSTANT, EXPONENTIAL, POISSON, ALIAS, DIRECT_TABLE, BYTE_TABLE = range(6)
UNIFORM, SUPPLIED, INVERSE = range(6, 9)
_DIRECT = 1024  # cells of a direct table: DIRECT in samplers.h
_GUIDE = 4096  # cells of a guide table: GUIDE in samplers.h
_COLUMNS, _ROWS = 16, 256  # of a byte table: what one byte shuffle can look up, and a byte's values
_MISS = 255  # the byte that sends a draw on to the alias table
# The least share of the mass that each kind of table must hold. Chosen: a miss leaves the vector
# path, so with more of them the next kind is the faster.
_BYTE_TABLE_HOLDS, _DIRECT_TABLE_HOLDS = 0.98, 0.96
_LARGEST_TABLED_POISSON = 1e5  # above this, a table no longer fits the cache
# Chosen: so many tables of continuous laws take about a second to make. SciPy draws further laws.
_MOST_INVERSES = 256
_MOST_SHAPES = 32  # chosen: with more in one family, a call for each costs more than it saves


class Samplers:
    """`laws` has one `Law` struct a row, and `tables` holds the tables that they point to.

    A SciPy law that has neither a short list of values nor a sound table of its inverse is
    SUPPLIED: Python draws it with `supply`, by SciPy's own method.
    """

    def __init__(self, laws: Sequence[Law]) -> None:
        self.supplied: list[Law] = []
        self._parts = [
            np.zeros(2)
        ]  # every part has an even length, so pairs of numbers are aligned
        self._used = 2
        self._inverses: dict[int, tuple[int, ...]] = {}
        known: dict[object, tuple[int, ...]] = {}
        rows = []
        for law in laws:
            key: object = law.mean if isinstance(law, Poisson) else (id(law),)
            if isinstance(law, Exponential) and law.mean:
                key = Exponential
            if key not in known or known[key][0] == SUPPLIED:
                known[key] = self._describe(law)
            rows.append(known[key])
        self.laws = np.array(rows, np.int64)
        self.laws.view(np.float64)[:, 1] = [law.mean for law in laws]
        self.tables = np.concatenate(self._parts)
        del self._parts, self._inverses

    def _describe(self, law: Law) -> tuple[int, ...]:
        """Its kind, a place for its mean, where its two tables start, and the alias bits."""
        if law._bounds[0] == law._bounds[1]:
            return CONSTANT, 0, 0, 0, 0
        if isinstance(law, Exponential):
            return self._tabled(EXPONENTIAL, *_ziggurat())
        if isinstance(law, Poisson) and law.mean > _LARGEST_TABLED_POISSON:
            return POISSON, 0, 0, 0, 0
        if law._atoms is not None:
            return self._tabled(*_tables(*law._atoms))
        if len(self._inverses) < _MOST_INVERSES and law._inverse is not None:
            return self._inverted(law._inverse)
        self.supplied.append(law)
        return SUPPLIED, 0, 0, len(self.supplied) - 1, 0

    def _tabled(self, kind: int, table: Floats, alias: Floats) -> tuple[int, ...]:
        return kind, 0, self._add(table), self._add(alias.ravel()), len(alias).bit_length() - 1

    def _inverted(self, inverse: Inverse) -> tuple[int, ...]:
        """Laws that differ only by shift and scale share all but a `Placement`."""
        key = id(inverse.pieces)
        if key not in self._inverses:
            self._inverses[key] = self._tabled(INVERSE, *_guided(inverse.pieces))
        _, _, table, alias, bits = self._inverses[key]
        placement = np.array([inverse.shift, inverse.scale, table, 0], np.float64)
        return INVERSE, 0, self._add(placement), alias, bits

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

    def sample(self, index: int, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        """As `draw`, for a caller that has a NumPy generator."""
        generator = generator_state(*map(int, rng.bit_generator.random_raw(2)))
        return self.draw(generator, index, math.prod(shape)).reshape(shape)


class FamilySampler:
    """Draws from a SciPy family whose parameters may be arrays, with an entry for each column."""

    def __init__(self, family: Any, args: Sequence[Any], kwds: dict[str, Any]) -> None:
        self._by_scipy = functools.partial(family.rvs, *args, **kwds)
        shapes, shift, scale = parameters(family, args, kwds)
        self._shift, self._scale = np.asarray(shift, np.float64), np.asarray(scale, np.float64)
        columns = np.column_stack(np.broadcast_arrays(0, *shapes))
        distinct, which = np.unique(columns, axis=0, return_inverse=True)
        self._samplers = None
        if len(distinct) <= _MOST_SHAPES and not hasattr(family, "pmf"):
            self._columns = [np.flatnonzero(which.ravel() == i) for i in range(len(distinct))]
            samplers = Samplers([SciPyLaw(family(*row[1:])) for row in distinct])
            self._samplers = None if samplers.supplied else samplers

    def sample(self, rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
        if self._samplers is None:
            return np.asarray(self._by_scipy(size=shape, random_state=rng), np.float64)
        if len(self._columns) == 1:
            out = self._samplers.sample(0, rng, shape)
        else:
            out = np.empty(shape)
            for index, columns in enumerate(self._columns):
                out[:, columns] = self._samplers.sample(index, rng, (len(out), len(columns)))
        out *= self._scale
        out += self._shift
        return out


@functools.cache
def _ziggurat() -> tuple[Floats, Floats]:
    widths, masses = draws.ziggurat()
    spans = -np.diff(np.maximum(widths, 0), prepend=widths[0])
    table = np.append(widths, [draws.exp(-span) for span in spans])
    return table, draws.alias_table(np.arange(len(masses), dtype=np.float64), masses)


def _tables(values: Floats, mass: Floats) -> tuple[int, Floats, Floats]:
    """The fastest kind of table that misses seldom enough, and the alias table for its misses."""
    values = np.ascontiguousarray(values, np.float64) + 0.0  # a sign bit may serve as a flag
    small = (values == np.floor(values)) & (values >= 0) & (values < _MISS)
    likeliest = np.argsort(-mass * small, kind="stable")[: _COLUMNS - 1]
    chosen = np.zeros(len(values), bool)
    chosen[likeliest] = small[likeliest]
    cells, rest = _share_out(mass, chosen, _COLUMNS * _ROWS)
    if cells.sum() >= _BYTE_TABLE_HOLDS * _COLUMNS * _ROWS:
        return BYTE_TABLE, _byte_table(values, cells), draws.alias_table(values, rest)
    cells, rest = _share_out(mass, values >= 0, _DIRECT)
    if cells.sum() >= _DIRECT_TABLE_HOLDS * _DIRECT:
        table = np.append(np.repeat(values, cells), np.full(_DIRECT - cells.sum(), -1.0))
        return DIRECT_TABLE, table, draws.alias_table(values, rest)
    return ALIAS, np.empty(0), draws.alias_table(values, np.ascontiguousarray(mass))


def _guided(pieces: Pieces) -> tuple[Floats, Floats]:
    """A guide table followed by the polynomials, and the alias table for the guide's misses.

    The likeliest pieces come first, which keeps them together and their places within 16 bits.
    """
    order = np.argsort(-pieces.mass, kind="stable")
    cells, rest = _share_out(pieces.mass[order], np.ones(len(order), bool), _GUIDE)
    guide = np.zeros(_GUIDE, np.uint16)
    places = guide.nbytes // 8 + pieces.coefficients.shape[1] * np.arange(len(order))
    guide[: cells.sum()] = np.repeat(places, cells)
    table = np.append(guide.view(np.float64), pieces.coefficients[order])
    return table, draws.alias_table(places.astype(np.float64), rest)


def _share_out(mass: Floats, chosen: Bools, size: int) -> tuple[Ints, Floats]:
    """Whole cells for the chosen values, and what remains of every value's mass."""
    cells = np.floor(mass * size * chosen).astype(np.int64)
    if cells.sum() == size:  # always leave a miss, since rounding may hide a tiny tail
        cells[cells.argmax()] -= 1
    return cells, mass * size - cells


def _byte_table(values: Floats, cells: Ints) -> Floats:
    """Walker's pairing, in whole cells: a column takes the rarest value and tops up from the most
    common."""
    stock = [[int(n), int(value)] for n, value in zip(cells, values, strict=True) if n]
    stock.append([_COLUMNS * _ROWS - int(cells.sum()), _MISS])
    stock += [[0, _MISS] for _ in range(_COLUMNS - len(stock))]
    table = np.empty((3, _COLUMNS), np.uint8)
    for column in range(_COLUMNS):
        stock.sort()
        count, value = stock.pop(0)
        donor = stock[-1] if stock else [0, value]
        donor[0] -= _ROWS - count
        table[:, column] = (count - 1, value, donor[1]) if count else (0, donor[1], donor[1])
    return table.ravel().view(np.float64)
