"""SciPy's newer classes: `Normal`, `Mixture`, those of `make_distribution`, and transforms."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from qcore._errors import muted
from qcore._stats.laws.base import Law
from qcore._stats.laws.foreign import ForeignLaw, outline_of, support_of
from qcore._stats.laws.inversion import Inverse, Outline, by_density, by_distribution, invert
from qcore._types import Floats

# In spreads from the middle. Chosen: they cover a normal peak, out to a mass of 1e-57.
_LANDMARKS = np.array([-16.0, -8, -4, -2, -1, -0.5, 0, 0.5, 1, 2, 4, 8, 16])
_FAR = np.ldexp(1.0, np.arange(-30, 31, 6))  # for a law without moments, whose scale is unknown


class RandomVariable(ForeignLaw):
    _fields = ("variable",)
    variable: Any

    def __init__(self, variable: Any, name: str = "the law") -> None:
        if isinstance(variable, type):
            raise TypeError(
                f"{name} must be a law with its parameters, such as stats.Normal(mu=5, sigma=1), "
                "not a class of laws"
            )
        self._set(variable=variable)
        with np.errstate(all="ignore"), muted():
            self._set_moments(support_of(variable, name), variable.mean(), variable.variance())
            # A discrete law's density is infinite at its values, and 0 right beside them.
            whole = np.round([*self._bounds, self.mean - 1, self.mean, self.mean + 1])
            whole = whole[np.isfinite(whole)]
            beside = variable.pdf(np.nextafter(whole, [[-math.inf], [math.inf]]))
            self._set(_discrete=bool(np.isinf(variable.pdf(whole)).any() and not beside.any()))

    def _sample(self, rng: np.random.Generator, size: int) -> Floats:
        return np.asarray(self.variable.sample(size, rng=rng), dtype=np.float64)

    def _density(self, x: Floats) -> Floats:
        return np.asarray(self.variable.pmf(x) if self._discrete else self.variable.pdf(x))

    def _never_negative(self, name: str) -> Law:
        raise ValueError(
            f"{name} must never be negative, but {self!r} can be: "
            "stats.truncate(law, lb=0) cuts that part off"
        )

    @cached_property
    def _inverse(self) -> Inverse | None:
        if self._discrete:
            return None
        law, knots = self.variable, [np.empty(0)]
        with np.errstate(all="ignore"), muted():
            for part in getattr(law, "components", ()):  # of a mixture
                own = outline_of(part.support(), part.mean(), part.variance())
                knots += [np.array(own.bounds), own.middle + own.spread * _LANDMARKS]
        outline = Outline(self._bounds, self.mean, self._variance, np.concatenate(knots))
        measures = by_density(law.pdf), by_distribution(law.cdf, law.ccdf, outline.middle)
        pieces = invert(measures, outline)
        return None if pieces is None else Inverse(pieces)

    def _stored(self) -> Any:
        return self.variable

    def _identity(self) -> object:
        """These classes have no public list of their parameters, so the law's shape counts."""
        outline = Outline(self._bounds, self.mean, self._variance)
        offsets = _LANDMARKS if math.isfinite(self._variance) else np.append(-_FAR, _FAR)
        with np.errstate(all="ignore"), muted():
            levels = self.variable.cdf(outline.middle + outline.spread * offsets)
        shape = *self._bounds, self.mean, self._variance, *np.round(levels, 9)
        return [f"{value + 0.0:.9g}" for value in shape]

    def __repr__(self) -> str:
        return " ".join(str(self.variable).split())
