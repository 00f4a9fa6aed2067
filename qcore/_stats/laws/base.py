"""What a law offers, and qcore's own laws."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._display import brief
from qcore._model import Model
from qcore._stats.laws.inversion import Inverse
from qcore._types import Floats

MAX_POISSON = 1e15  # counts above this are no longer whole numbers in a float
MAX_ATOMS = 2**16  # a law with more values is not listed
NEGLIGIBLE = 2.0**-70  # beyond what a 64-bit word can resolve
# A Poisson law's mass beyond 10 standard deviations plus 25 is negligible: Bernstein's bound,
# exp(-t**2 / (2 mean + 2 t / 3)), falls to exp(-50) < 2**-70 there as the mean grows.
_POISSON_DEVIATIONS, _POISSON_MARGIN = 10, 25


class Law(Model):
    """What every law offers to the families. `as_law` makes one from what users pass."""

    mean: float
    _variance: float
    _bounds: tuple[float, float]

    def _sample(self, rng: np.random.Generator, size: int) -> Floats:
        raise NotImplementedError

    def _never_negative(self, name: str) -> "Law":
        """What stands for a law that can be negative, where the argument `name` must not be."""
        raise ValueError(f"{name} must never be negative, but {self!r} can be")

    @cached_property
    def _atoms(self) -> tuple[Floats, Floats] | None:
        """Rising values and their probabilities, or None for a law that has no short list."""
        return None

    @cached_property
    def _inverse(self) -> Inverse | None:
        """A continuous law's inverse distribution function, if a table of it can be made."""
        return None

    @cached_property
    def _sketch(self) -> tuple[Floats, Floats] | None:
        """The atoms, or some that are roughly right about the upper tail."""
        return self._atoms

    def _rarity(self, reach: float = math.inf) -> float:
        """E[Y**2] / E[Y]**2 for Y = X min(X, reach), or 0 if unknown.

        One draw in about so many carries the mean of Y.
        """
        if self._sketch is None or not 0 < self._variance < math.inf:
            return 0.0
        values, mass = self._sketch
        squares = values / values.max() * np.minimum(values / min(reach, values.max()), 1)
        return float(np.sum(mass * squares * squares) / np.sum(mass * squares) ** 2)


class Constant(Law):
    _fields = ("mean",)

    def __init__(self, mean: float) -> None:
        self._set(mean=mean, _variance=0.0, _bounds=(mean, mean))

    def _sample(self, rng: np.random.Generator, size: int) -> Floats:
        return np.full(size, self.mean)

    @cached_property
    def _atoms(self) -> tuple[Floats, Floats]:
        return np.array([self.mean]), np.ones(1)

    def _stored(self) -> float:
        return self.mean

    def __repr__(self) -> str:
        return brief(self.mean)


class Poisson(Law):
    """The Poisson law with the given `mean`."""

    __module__ = "qcore"
    _fields = ("mean",)

    def __init__(self, mean: float) -> None:
        mean = check.number(mean, "mean", low=0, high=MAX_POISSON)
        self._set(mean=mean, _variance=mean, _bounds=(0.0, math.inf if mean else 0.0))

    def _sample(self, rng: np.random.Generator, size: int) -> Floats:
        return rng.poisson(self.mean, size).astype(np.float64)

    @cached_property
    def _atoms(self) -> tuple[Floats, Floats] | None:
        """By ratios outwards from the mode, which round alike on every machine."""
        mode, reach = (
            int(self.mean),
            int(_POISSON_DEVIATIONS * math.sqrt(self.mean)) + _POISSON_MARGIN,
        )
        if 2 * reach > MAX_ATOMS:
            return None
        values = np.arange(max(mode - reach, 0), mode + reach + 1, dtype=np.float64)
        above = np.cumprod(self.mean / values[values > mode])
        below = np.cumprod((values[values < mode] + 1)[::-1] / self.mean)[::-1]
        mass = np.concatenate([below, [1.0], above])
        kept = mass > NEGLIGIBLE * min(self.mean, 1)
        return values[kept], mass[kept] / math.fsum(mass)


class Exponential(Law):
    """The exponential law with the given `mean`."""

    __module__ = "qcore"
    _fields = ("mean",)

    def __init__(self, mean: float) -> None:
        mean = check.number(mean, "mean", low=0)
        self._set(mean=mean, _variance=mean * mean, _bounds=(0.0, math.inf if mean else 0.0))

    def _sample(self, rng: np.random.Generator, size: int) -> Floats:
        return rng.exponential(self.mean, size)


class Empirical(Law):
    """Independent draws from `values`, each equally likely. To keep their order, use a Trace."""

    __module__ = "qcore"
    _fields = ("values",)
    values: Floats

    def __init__(self, values: ArrayLike) -> None:
        values = check.array(values, "values", low=-1e150, high=1e150)
        low, high = float(values.min()), float(values.max())
        mean = min(max(float(values.mean()), low), high)
        variance = float(values.var()) if low < high else 0.0
        self._set(values=values, mean=mean, _variance=variance, _bounds=(low, high))

    def _sample(self, rng: np.random.Generator, size: int) -> Floats:
        return self.values[rng.integers(len(self.values), size=size)]

    @cached_property
    def _atoms(self) -> tuple[Floats, Floats]:
        values, counts = np.unique(self.values, return_counts=True)
        return values, counts / len(self.values)
