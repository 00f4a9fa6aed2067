"""What SciPy's kinds of law share: all that qcore derives from a density or a mass function."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from qcore._errors import muted
from qcore._stats.laws.base import MAX_ATOMS, NEGLIGIBLE, Law
from qcore._stats.laws.inversion import CANNOT_EVALUATE, Function, Inverse, Outline, Pieces
from qcore._types import Floats

# Where the listing of a discrete law first looks. Chosen; it widens until nothing is cut.
_FIRST_DEVIATIONS, _FIRST_MARGIN, _WIDEN = 12, 32, 4
_TAIL_OCTAVES, _POINTS_PER_OCTAVE = 40, 4  # chosen: up to 1e12 means, in steps of 19%
_LEVELS = np.array([0.001, 0.1, 0.5, 0.9, 0.999])  # chosen: few, since a quantile may need a search


class ForeignLaw(Law):
    _discrete = False

    def _density(self, x: Floats) -> Floats:
        """Or the mass function, if the law is discrete."""
        raise NotImplementedError

    def _pieces(self, outline: Outline) -> Pieces | None:
        raise NotImplementedError

    def _integrate(self, outline: Outline, otherwise: Callable[[], tuple[float, float]]) -> None:
        """Takes the moments from the table, for a law that has no formula for them.

        SciPy's quadrature can miss a narrow peak without a word: it gives 2012 for the mean of a
        normal law of mean 1000 that is cut at 0. A table is known to hold the whole mass.
        """
        pieces = self._pieces(outline)
        self._set(_inverse=None if pieces is None else Inverse(pieces))
        self._set_moments(outline.bounds, *(otherwise() if pieces is None else pieces.moments()))

    def _set_moments(self, bounds: tuple[float, float], mean: float, variance: float) -> None:
        outline = outline_of(bounds, mean, variance)
        self._set(_bounds=outline.bounds, mean=outline.mean, _variance=outline.variance)

    @cached_property
    def _atoms(self) -> tuple[Floats, Floats] | None:
        """Only where the list leaves out no tail that a run could meet."""
        low, high = self._bounds
        if not self._discrete or not math.isfinite(low + self._variance):
            return None
        reach = _FIRST_DEVIATIONS * math.sqrt(self._variance) + _FIRST_MARGIN
        while reach <= MAX_ATOMS:
            first = low + max(math.floor(self.mean - reach - low), 0)
            values = first + np.arange(min(high, self.mean + reach) - first + 0.5)
            with np.errstate(all="ignore"):
                mass = self._density(values)
            cut = (mass[0] if first > low else 0) + (mass[-1] if values[-1] < high else 0)
            if cut * reach < NEGLIGIBLE and abs(mass.sum() - 1) < 1e-9:
                return values[mass > 0], mass[mass > 0] / mass.sum()
            reach *= _WIDEN
        return None

    @cached_property
    def _sketch(self) -> tuple[Floats, Floats] | None:
        """The density on a geometric grid above the mean, and the rest of the mass at the mean."""
        if self._atoms is not None or not self.mean > 0:
            return self._atoms
        octaves = np.arange(_TAIL_OCTAVES * _POINTS_PER_OCTAVE + 1) / _POINTS_PER_OCTAVE
        edges = self.mean * 2**octaves
        values = np.sqrt(edges[1:] / edges[:-1]) * edges[:-1]
        with np.errstate(all="ignore"), muted():
            try:
                density = self._density(np.ceil(values) if self._discrete else values)
            except CANNOT_EVALUATE:
                return None
        mass = np.nan_to_num(density, posinf=0) * np.diff(edges)
        kept = mass > 0
        return np.append(self.mean, values[kept]), np.append(max(1 - mass.sum(), 0), mass[kept])


def support_of(law: Any, name: str) -> tuple[float, float]:
    low, high = law.support()
    if np.ndim(low) or np.ndim(high):
        raise ValueError(f"{name} must be one law, but its parameters are arrays")
    if np.isnan(low) or np.isnan(high):
        raise ValueError(f"{name} has parameters that its law does not allow")
    return float(low), float(high)


def outline_of(bounds: tuple[float, float], mean: float, variance: float) -> Outline:
    """Some of SciPy's formulas go astray where a moment does not exist."""
    low, high = map(float, bounds)
    mean = float(mean) if low <= mean <= high else math.nan
    return Outline((low, high), mean, float(variance) if variance >= 0 else math.inf)


def outline_by_quantiles(bounds: tuple[float, float], quantile: Function) -> Outline:
    try:
        with muted():
            return Outline(bounds, math.nan, math.inf, np.asarray(quantile(_LEVELS), np.float64))
    except CANNOT_EVALUATE:
        return Outline(bounds, math.nan, math.inf)
