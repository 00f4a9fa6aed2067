"""SciPy's newer classes: `Normal`, `Mixture`, those of `make_distribution`, and transforms."""

import copyreg
import math
from contextlib import suppress
from functools import cached_property, partial
from operator import methodcaller
from typing import Any

import numpy as np

from qcore._errors import muted
from qcore._stats.laws.base import Law
from qcore._stats.laws.foreign import ForeignLaw, outline_by_quantiles, outline_of, support_of
from qcore._stats.laws.inversion import (
    Inverse,
    Outline,
    Pieces,
    by_density,
    by_distribution,
    invert,
)
from qcore._types import Floats

# In spreads from the middle. Chosen: they cover a normal peak, out to a mass of 1e-57.
_LANDMARKS = np.array([-16.0, -8, -4, -2, -1, -0.5, 0, 0.5, 1, 2, 4, 8, 16])
_FAR = np.ldexp(1.0, np.arange(-30, 31, 6))  # for a law without moments, whose scale is unknown


class RandomVariable(ForeignLaw):
    _fields = ("variable",)
    variable: Any
    _parts: "list[RandomVariable]"  # of a mixture

    def __init__(self, variable: Any, name: str = "the law") -> None:
        if isinstance(variable, type):
            raise TypeError(
                f"{name} must be a law with its parameters, such as stats.Normal(mu=5, sigma=1), "
                "not a class of laws"
            )
        _mend_pickling()
        parts = [RandomVariable(part, name) for part in getattr(variable, "components", ())]
        self._set(variable=variable, _parts=parts)
        with np.errstate(all="ignore"), muted():
            bounds, moments = support_of(variable, name), self._known_moments()
            outline = (
                outline_of(bounds, *moments)
                if moments
                else outline_by_quantiles(bounds, variable.icdf)
            )
            # A discrete law's density is infinite at its values, and 0 right beside them.
            whole = np.round([*bounds, *(outline.middle + np.array([-1, 0, 1]))])
            whole = whole[np.isfinite(whole)]
            beside = variable.pdf(np.nextafter(whole, [[-math.inf], [math.inf]]))
            self._set(_discrete=bool(np.isinf(variable.pdf(whole)).any() and not beside.any()))
            if moments:
                self._set_moments(bounds, *moments)
            else:
                self._integrate(outline, lambda: (variable.mean(), variable.variance()))

    def _known_moments(self) -> tuple[float, float] | None:
        """The mean and the variance, unless SciPy would find them by quadrature."""
        law = self.variable
        if self._parts:
            means, variances = np.array([(part.mean, part._variance) for part in self._parts]).T
            mean = np.sum(law.weights * means)
            return mean, np.sum(law.weights * (variances + (means - mean) ** 2))
        for kind in "central", "raw":
            with suppress(NotImplementedError):
                law.moment(2, kind, method="formula")
                return law.mean(method="formula"), law.variance()
        return None

    def _by_formula(self, function: str, x: Floats) -> Floats:
        """Raises NotImplementedError where SciPy would take minutes over a table's points."""
        if not self._parts:
            return np.asarray(getattr(self.variable, function)(x, method="formula"))
        values = [part._by_formula(function, x) for part in self._parts]
        return np.asarray(np.sum(self.variable.weights[:, None] * values, axis=0))

    def _sample(self, rng: np.random.Generator, size: int) -> Floats:
        return np.asarray(self.variable.sample(size, rng=rng), dtype=np.float64)

    def _density(self, x: Floats) -> Floats:
        return np.asarray(self.variable.pmf(x) if self._discrete else self.variable.pdf(x))

    def _never_negative(self, name: str) -> Law:
        law = "component" if self._parts else "law"  # SciPy can't truncate a mixture
        raise ValueError(
            f"{name} must never be negative, but {self!r} can be: "
            f"stats.truncate({law}, lb=0) cuts that part off"
        )

    @cached_property
    def _inverse(self) -> Inverse | None:
        knots = [np.empty(0)]
        for part in self._parts:
            own = Outline(part._bounds, part.mean, part._variance)
            knots += [np.array(own.bounds), own.middle + own.spread * _LANDMARKS]
        outline = Outline(self._bounds, self.mean, self._variance, np.concatenate(knots))
        pieces = self._pieces(outline)
        return None if pieces is None else Inverse(pieces)

    def _pieces(self, outline: Outline) -> Pieces | None:
        if self._discrete:
            return None
        below, above = (partial(self._by_formula, function) for function in ("cdf", "ccdf"))
        measures = by_density(self.variable.pdf), by_distribution(below, above, outline.middle)
        return invert(measures, outline)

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


def _mend_pickling() -> None:
    """In SciPy 1.17, every pickled `Normal` loads as a standard one, and Dask would draw from that.

    The cause is that `Normal.__new__` makes a standard law when given no arguments. Protocol 1
    rebuilds an object without it. A registration also reaches a `Normal` inside another law.
    """
    from scipy import stats

    copyreg.pickle(stats.Normal, methodcaller("__reduce_ex__", 1))
