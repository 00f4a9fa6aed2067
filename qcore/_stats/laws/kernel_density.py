"""`scipy.stats.gaussian_kde`: one of the data, plus normal noise of one bandwidth."""

import copy
import math
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from qcore._errors import warn
from qcore._stats.laws.foreign import ForeignLaw
from qcore._stats.laws.inversion import Inverse, Outline, by_density, invert
from qcore._types import Floats

_REACH = 10  # bandwidths, beyond which a normal law has a mass of 1e-23
# The series' term k is at most exp(-z^2 / 2) (z / 2)^k / k!, which for k = 20 stays under 2e-16.
_TERMS = 20
_MOST_KNOTS = 2**14  # chosen: a table with so many takes seconds, and no longer fits the cache
_NOTABLE = 0.01  # chosen: the rise of the mean, by reflection, that is worth a warning


class KernelDensity(ForeignLaw):
    _fields = ("kde",)
    kde: Any
    _data: Floats
    _weights: Floats
    _bandwidth: float
    _reflected = False

    def __init__(self, kde: Any, name: str = "the law") -> None:
        if getattr(kde, "d", None) != 1:
            raise TypeError(f"{name} must be a gaussian_kde that was fitted to one variable")
        data, weights = np.array(kde.dataset[0], np.float64), np.array(kde.weights, np.float64)
        bandwidth = math.sqrt(kde.covariance[0, 0])
        mean = float(np.sum(weights * data))
        variance = float(np.sum(weights * (data - mean) ** 2)) + bandwidth**2
        if not (bandwidth > 0 and math.isfinite(variance) and weights.min() >= 0):
            raise ValueError(
                f"{name} needs finite data, a bandwidth above 0 and no negative weight"
            )
        self._set(kde=_fixed(kde), _data=data, _weights=weights, _bandwidth=bandwidth)
        self._set_moments((-math.inf, math.inf), mean, variance)

    def _never_negative(self, name: str) -> Self:
        """The law of |X|: reflection is the usual way to mend such an estimate at a boundary."""
        from scipy.special import ndtr

        if self._data.min() < 0:
            raise ValueError(f"{name} must never be negative, but some of its data are")
        z = self._data / self._bandwidth
        below = np.exp(-z * z / 2) / math.sqrt(2 * math.pi) - z * ndtr(-z)  # E max(-z - Z, 0)
        rise = 2 * self._bandwidth * float(np.sum(self._weights * below))
        if rise > _NOTABLE * self.mean:
            warn(
                f"{name}: the part of this gaussian_kde below 0 is reflected, which raises its "
                f"mean from {self.mean:.4g} to {self.mean + rise:.4g}; a smaller bw_method, or "
                "qcore.Empirical, stays closer to the data"
            )
        law = type(self)(self.kde)
        law._set(_reflected=True)
        variance = self._variance - rise * (2 * self.mean + rise)
        law._set_moments((0, math.inf), self.mean + rise, variance)
        return law

    def _sample(self, rng: np.random.Generator, size: int) -> Floats:
        drawn = rng.normal(rng.choice(self._data, size, p=self._weights), self._bandwidth)
        return abs(drawn) if self._reflected else drawn

    def _density(self, x: Floats) -> Floats:
        return self._smoothed(x) + (self._smoothed(-x) if self._reflected else 0)

    @cached_property
    def _series(self) -> tuple[Floats, Floats]:
        """Cells one bandwidth wide, and a power series (power, cell) for the data in each.

        For a datum d bandwidths from its cell's centre, and a point z bandwidths from it,
        exp(-(z - d)^2 / 2) = exp(-z^2 / 2) sum z^k exp(-d^2 / 2) d^k / k!. So the density costs the
        same for any number of data, as in the fast Gauss transform.
        """
        scaled = self._data / self._bandwidth
        cells, index = np.unique(np.round(scaled), return_inverse=True)
        d = scaled - cells[index]
        term, sums = self._weights * np.exp(-d * d / 2), []
        for k in range(1, _TERMS + 1):
            sums.append(np.bincount(index, term))
            term *= d / k
        return cells, np.array(sums) / (self._bandwidth * math.sqrt(2 * math.pi))

    def _smoothed(self, x: Floats) -> Floats:
        (cells, series), scaled = self._series, x / self._bandwidth
        first, end = (np.searchsorted(cells, scaled + side * (_REACH + 1)) for side in (-1, 1))
        density = np.zeros(len(x))
        for offset in range(int(np.max(end - first))):
            near = np.flatnonzero(first + offset < end)
            cell = first[near] + offset
            z, total = scaled[near] - cells[cell], np.zeros(len(near))
            for coefficients in series[::-1]:
                total *= z
                total += coefficients[cell]
            density[near] += total * np.exp(-z * z / 2)
        return density

    @cached_property
    def _inverse(self) -> Inverse | None:
        pairs = np.unique(np.round(self._series[0] / 2))  # a knot every other cell, near the data
        around = np.arange(-_REACH // 2, _REACH // 2 + 1)
        knots = np.unique(pairs[:, None] + around) * 2 * self._bandwidth
        if len(knots) > _MOST_KNOTS:
            return None
        outline = Outline(self._bounds, self.mean, self._variance, knots)
        pieces = invert([by_density(self._density)], outline)
        return None if pieces is None else Inverse(pieces)

    def _stored(self) -> Any:
        return self.kde

    def _identity(self) -> object:
        return self._data, self._weights, f"{self._bandwidth:.9g}", self._reflected

    def __repr__(self) -> str:
        return f"gaussian_kde(<{len(self._data)} values>, bandwidth {self._bandwidth:.6g})"


def _fixed(kde: Any) -> Any:
    """A copy that the user's `set_bandwidth` can't change, without the lambda that stops pickle."""
    fixed = copy.copy(kde)
    fixed.set_bandwidth(float(kde.factor))
    fixed.covariance_factor, fixed.covariance = partial(float, kde.factor), kde.covariance.copy()
    return fixed
