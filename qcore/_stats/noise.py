"""What `noise=` may be: laws, observed rows, or `function(rng, n)`.

    noise = as_noise(value, "noise")
    noise.width, noise.example           # entries in a row; one row, for tracing
    noise.rows                           # the observed rows, or None where draws are fresh
    noise.draw(count, seed, *index)      # (count, width), column-major; the same for the same index

Observed rows are drawn with replacement. They are all the evidence there is, so error bars must
follow `len(noise.rows)`: `noise.split` sets some of them aside. Where they are `noise.dependent`,
error bars must also follow their order, which `noise.in_order` restores after a shuffle.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._display import brief
from qcore._errors import warn
from qcore._kernels.common import draws
from qcore._stats.dependence import is_dependent
from qcore._stats.laws import Law, SciPyLaw, as_law, as_laws, is_law
from qcore._stats.laws.frozen import family_name
from qcore._stats.samplers import SUPPLIED, UNIFORM, Samplers
from qcore._stats.seeds import generator_state, numpy_generator
from qcore._types import Floats, Ints

_STANDARD_UNIFORM = np.array([UNIFORM, 0, 0, 0, 0, 0], np.int64)
_SUSPICIOUS = 30  # a list of this many plain numbers is more likely data than constants
# Dependent rows are held out in this many runs. Chosen: enough to span a slow cycle or a trend, and
# few enough that the search sees the neighbours of hardly any held row.
_HELD_RUNS = 8


class Noise:
    """Rows of `width` finite numbers."""

    name: str
    example: Floats
    rows: Floats | None = None

    @property
    def width(self) -> int:
        return len(self.example)

    @cached_property
    def dependent(self) -> bool:
        """Whether it has observed rows, and these resemble their neighbours."""
        return self.rows is not None and is_dependent(self.rows)

    def in_order(self, count: int) -> Floats | None:
        """If it is a shuffle of dependent rows, return its first `count` in the order of time."""
        return None

    def draw(self, count: int, seed: int, *index: int) -> Floats:
        """Return `count` rows, from the stream that `seed` and `index` address."""
        raise NotImplementedError

    def split(self, held: int, seed: int, *index: int) -> tuple["Noise", "Noise"]:
        """Return noise for a search, and noise independent of it (`held` of any observed rows)."""
        return self, self

    def shuffled(self, seed: int, *index: int) -> "Noise":
        """Return the same noise, with any observed rows in random order."""
        return self

    def accept(self, rows: object, name: str) -> Floats:
        """Check rows that stand in for draws, such as a tuner's. One row may come as a vector."""
        table = _table(rows, name)
        if table.ndim < 2:
            table = table.reshape((-1, 1) if self.width == 1 or not table.size else (1, -1))
        if table.size and table.shape[1] != self.width:
            raise ValueError(f"{name} must have {self.width} entries a row, not {table.shape[1]}")
        return table.reshape(-1, self.width)


class Laws(Noise):
    """One law a column, all independent."""

    def __init__(self, laws: Sequence[Law], name: str) -> None:
        self.name, self.laws = name, tuple(laws)
        self._samplers = Samplers(self.laws)
        # Neighbouring columns of one law, or all uniform, are drawn in one call: SciPy is slow to
        # start, and a row may have thousands of entries.
        kinds = ["uniform" if _is_uniform(law) else id(law) for law in laws]
        firsts = [i for i, kind in enumerate(kinds) if i == 0 or kind != kinds[i - 1]]
        self._runs = list(zip(firsts, [*firsts[1:], len(laws)], strict=True))
        self._bounds = np.array([law._bounds for law in laws])
        self.example = self.draw(1, 0)[0]

    def _identity(self) -> object:
        return self.laws

    def _stored(self) -> object:
        return self.laws

    def draw(self, count: int, seed: int, *index: int) -> Floats:
        columns = np.empty((len(self.laws), count))
        state, rng = generator_state(seed, *index), None
        for first, end in self._runs:
            law, out = self.laws[first], columns[first:end].reshape(-1)
            if _is_uniform(law):
                draws.fill(state, _STANDARD_UNIFORM, self._samplers.tables, out)
                low, high = self._bounds[first:end].T
                columns[first:end] *= (high - low)[:, None]
                columns[first:end] += low[:, None]
            elif self._samplers.laws[first, 0] != SUPPLIED:
                draws.fill(state, self._samplers.laws[first], self._samplers.tables, out)
            else:
                rng = rng or numpy_generator(seed, *index)
                out[:] = law._sample(rng, len(out))
                if not np.isfinite(out).all():
                    raise ValueError(f"{self.name}: {law!r} gave a draw that is not finite")
        return columns.T


class Observed(Noise):
    """Rows that were measured."""

    rows: Floats

    def __init__(self, rows: Floats, name: str, times: Ints | None = None) -> None:
        self.name, self.rows, self.example = name, check.frozen(np.asfortranarray(rows)), rows[0]
        self._times = times  # where each row stood, if they are dependent and were shuffled

    def _identity(self) -> object:
        return self.rows

    def _stored(self) -> object:
        return self.rows

    def draw(self, count: int, seed: int, *index: int) -> Floats:
        picks = numpy_generator(seed, *index).integers(len(self.rows), size=count)
        return np.take(self.rows.T, picks, axis=1).T

    def split(self, held: int, seed: int, *index: int) -> tuple[Noise, Noise]:
        """Both parts come in random order. Dependent rows are held out in runs of neighbours."""
        count = len(self.rows)
        order = numpy_generator(seed, *index).permutation(count)
        if self.dependent:
            phases = np.arange(count) * _HELD_RUNS % count  # a sawtooth, whose tops are held
            aside = np.zeros(count, bool)
            aside[np.argsort(phases, kind="stable")[-held:]] = True
            order = order[np.argsort(aside[order], kind="stable")]
        return self._picked(order[:-held]), self._picked(order[-held:])

    def shuffled(self, seed: int, *index: int) -> "Observed":
        return self._picked(numpy_generator(seed, *index).permutation(len(self.rows)))

    def in_order(self, count: int) -> Floats | None:
        if self._times is None:
            return None
        return np.take(self.rows.T, np.argsort(self._times[:count]), axis=1).T

    def _picked(self, order: Ints) -> "Observed":
        rows = np.take(self.rows.T, order, axis=1).T
        return Observed(rows, self.name, order if self.dependent else None)


class Drawn(Noise):
    """The user's `function(rng, n)`, or one of SciPy's laws of several variables."""

    def __init__(self, source: Any, name: str) -> None:
        self.name, self._source = name, source
        self._function = partial(_joint, source) if _is_joint(source) else source
        self.example = self._call(2, numpy_generator(0))[0]

    def _identity(self) -> object:
        if not _is_joint(self._source):
            return self._source
        # Single precision hides the last bits, in which machines differ.
        return type(self._source), self._function(numpy_generator(0), 4).astype(np.float32)

    def _stored(self) -> object:
        return self._source

    def draw(self, count: int, seed: int, *index: int) -> Floats:
        rows = self._call(count, numpy_generator(seed, *index))
        if rows.shape[1] != self.width:
            raise ValueError(
                f"{self.name}(rng, n) gave rows of {self.width} entries, then of {rows.shape[1]}"
            )
        return np.asfortranarray(rows)

    def _call(self, count: int, rng: np.random.Generator) -> Floats:
        rows = _table(self._function(rng, count), f"{self.name}(rng, n)")
        if rows.shape[:1] != (count,) or not rows.size:
            raise ValueError(
                f"{self.name}(rng, n) must return n rows, but for n = {count} its shape is "
                f"{rows.shape}"
            )
        return rows.reshape(count, -1)


def _is_uniform(law: Law) -> bool:
    return isinstance(law, SciPyLaw) and family_name(law.frozen.dist) == "uniform"


def _is_joint(value: object) -> bool:
    """SciPy's frozen laws of several variables have no `dist`, and unfrozen ones are callable."""
    if hasattr(type(value), "integrate_kde"):
        return bool(getattr(value, "d", 1) > 1)
    return hasattr(type(value), "rvs") and not hasattr(value, "dist") and not callable(value)


def _joint(law: Any, rng: np.random.Generator, count: int) -> Floats:
    if hasattr(law, "integrate_kde"):
        return np.transpose(law.resample(count, rng))
    return np.reshape(law.rvs(size=count, random_state=rng), (count, -1))


def _table(values: Any, name: str) -> Floats:
    if hasattr(values, "columns") and hasattr(values, "dtypes"):
        for column, kind in zip(values.columns, values.dtypes, strict=True):
            if getattr(kind, "kind", "f") not in "biuf":
                raise TypeError(f"{name} must hold numbers, but column {column!r} is {kind}")
        if hasattr(values, "iloc"):
            values = values.to_numpy(dtype=float, na_value=np.nan)
    return check.array(values, name, ndim=(0, 1, 2), empty=True)


def column_names(table: Any) -> tuple[str, ...] | None:
    """Those of a DataFrame, if they are different words."""
    names = tuple(getattr(table, "columns", ()))
    named = all(isinstance(name, str) for name in names) and 0 < len(names) == len(set(names))
    return names if named else None


def by_name(rows: Any, names: tuple[str, ...] | None, name: str, *, renamed: bool = False) -> Any:
    """The entries of a DataFrame, or of one of its rows, in the order of the observed `names`.

    With `renamed`, other names may stand in for missing ones, provided that no column has moved.
    """
    if names is None or not (hasattr(rows, "columns") or hasattr(rows, "iloc")):
        return rows
    is_frame = hasattr(rows, "columns")
    given = tuple(rows.columns if is_frame else rows.index)
    words = {label: place for place, label in enumerate(given) if isinstance(label, str)}
    if given == names or not words:
        return rows
    if not (missing := [label for label in names if label not in words]):
        return rows[list(names)] if is_frame else rows[list(names)].infer_objects()
    unmoved = all(words.get(label, place) == place for place, label in enumerate(names))
    if unmoved and (renamed or not is_frame):  # a Series may be a column, with labelled rows
        return rows
    raise ValueError(f"{name} lacks the columns {brief(missing)}, which noise had")


def as_noise(value: Any, name: str, *, least: int = 2) -> Noise:
    """Check the argument `name`. Observed rows must number at least `least`."""
    if isinstance(value, Noise):
        return value
    if _is_joint(value):
        return Drawn(value, name)
    if is_law(value):
        return Laws([as_law(value, name, mean=False)], name)
    if callable(value):
        return Drawn(value, name)
    if isinstance(value, list | tuple) and (not value or any(map(is_law, value))):
        laws = as_laws(value, name, mean=False)
        if len(value) >= _SUSPICIOUS and all(isinstance(item, int | float) for item in value):
            warn(
                f"{name} is a list of numbers, so it stands for one constant row of {len(value)} "
                "entries; if these are observations, pass np.array of them"
            )
        return Laws(laws, name)
    if not hasattr(value, "__len__") or isinstance(value, str | bytes | dict | set):
        raise TypeError(
            f"{name} must be a list of laws, an array or DataFrame of observed rows, or a "
            f"function(rng, n), not {check.show(value)}"
        )
    rows = _table(value, name)
    if len(rows) < least or not rows.size:
        raise ValueError(f"{name} must have at least {least} observed rows, not shape {rows.shape}")
    return Observed(rows.reshape(len(rows), -1), name)
