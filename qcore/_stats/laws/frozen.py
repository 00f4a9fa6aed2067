"""SciPy's frozen laws, such as `stats.gamma(2, scale=3)`."""

import functools
import math
from functools import cached_property
from typing import Any

import numpy as np

from qcore._display import brief
from qcore._errors import muted
from qcore._stats.laws.base import MAX_POISSON, Exponential, Law, Poisson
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

# Left to SciPy. It finds these densities one value at a time, so a table would take seconds,
_SLOW = {"irwinhall", "ksone", "kstwo", "levy_stable", "studentized_range"}
# and it wraps these draws around a circle, which their densities do not show.
_CIRCULAR = {"vonmises", "vonmises_line", "wrapcauchy"}
_CACHED = 256  # families at given shapes; a table takes about 25 kB


class SciPyLaw(ForeignLaw):
    _fields = ("frozen",)
    frozen: Any
    _placed: "tuple[Standard, float, float] | None"  # with `loc` and `scale`

    def __init__(self, frozen: Any, name: str = "the law") -> None:
        self._set(frozen=frozen, _discrete=hasattr(frozen.dist, "pmf"), _placed=None)
        with np.errstate(all="ignore"):
            bounds, family = support_of(frozen, name), family_name(frozen.dist)
            if not (self._discrete or family or _defines(frozen, "_stats", "_munp")):
                self._integrate(outline_by_quantiles(bounds, frozen.ppf), frozen.stats)
                return
            if self._discrete or not family or family in _CIRCULAR:
                self._set_moments(bounds, *frozen.stats("mv"))
                return
        shapes, *place = parameters(frozen.dist, frozen.args, frozen.kwds)
        unit, (shift, scale) = standard(family, tuple(map(float, shapes))), map(float, place)
        self._set(_placed=(unit, shift, scale))
        _, mean, variance, _ = unit.outline
        self._set_moments(bounds, mean * scale + shift, variance * scale * scale)

    def _sample(self, rng: np.random.Generator, size: int) -> Floats:
        return np.asarray(self.frozen.rvs(size=size, random_state=rng), dtype=np.float64)

    def _density(self, x: Floats) -> Floats:
        return np.asarray(self.frozen.pmf(x) if self._discrete else self.frozen.pdf(x))

    @cached_property
    def _atoms(self) -> tuple[Floats, Floats] | None:
        family = self.frozen.dist
        if hasattr(family, "xk"):  # rv_discrete(values=(xk, pk))
            return family.xk + (self._bounds[0] - family.xk[0]), np.asarray(family.pk, np.float64)
        return super()._atoms

    @cached_property
    def _inverse(self) -> Inverse | None:
        if self._placed is not None:
            unit, shift, scale = self._placed
            return unit.inverse(shift, scale)
        law, (low, high) = self.frozen, self._bounds
        if self._discrete or family_name(law.dist) in _CIRCULAR:
            return None
        # A histogram's edges have no public name. Without them its table is as right, but larger.
        knots = np.asarray(getattr(law.dist, "_hbins", ()), np.float64)
        if len(knots):
            _, shift, scale = parameters(law.dist, law.args, law.kwds)
            knots = knots * scale + shift
        pieces = self._pieces(Outline((low, high), self.mean, self._variance, knots))
        return None if pieces is None else Inverse(pieces)

    def _pieces(self, outline: Outline) -> Pieces | None:
        return _pieces(self.frozen, (), outline)

    def _stored(self) -> Any:
        return self.frozen

    def _identity(self) -> object:
        """A law of the user's own class may keep its parameters anywhere, so its shape counts."""
        if type(self.frozen.dist).__module__.startswith("scipy."):
            return [self.frozen]
        return self.frozen, self._shape

    @cached_property
    def _shape(self) -> list[str]:
        """With SciPy's own moments, right or wrong, since stored checkpoints hold those."""
        with np.errstate(all="ignore"), muted():
            _, mean, variance, _ = outline_of(self._bounds, *self.frozen.stats("mv"))
            return [f"{value:.7g}" for value in (mean, variance, *self.frozen.ppf([0.1, 0.5, 0.9]))]

    def __repr__(self) -> str:
        law = self.frozen
        parts = [*map(brief, law.args), *(f"{k}={brief(v)}" for k, v in law.kwds.items())]
        return f"{law.dist.name}({', '.join(parts)})"


def from_frozen(value: Any, name: str) -> Law:
    """A family without shape parameters, such as a histogram, need not be frozen."""
    if not hasattr(value, "dist"):
        if getattr(value, "numargs", None) != 0:
            raise TypeError(
                f"{name} must be a frozen scipy.stats law of one variable, such as "
                f"stats.gamma(2), not {type(value).__name__}"
            )
        value = value()
    law = SciPyLaw(value, name)
    own = {"poisson": Poisson, "expon": Exponential}.get(family_name(value.dist))
    return own(law.mean) if own and law._bounds[0] == 0 and law.mean <= MAX_POISSON else law


def family_name(family: Any) -> str:
    """Its name in scipy.stats, or "" for any other family, which may hold data of its own."""
    name = str(getattr(family, "name", ""))
    named = _family(name)
    same = type(named) is type(family) and (named.a, named.b) == (family.a, family.b)
    return name if same else ""


def parameters(family: Any, args: Any, kwds: dict[str, Any]) -> tuple[list[Any], Any, Any]:
    """The shapes, `loc` and `scale`, however they were passed."""
    names = (family.shapes or "").replace(",", " ").split()
    given = {"loc": 0, "scale": 1} | dict(zip([*names, "loc", "scale"], args, strict=False)) | kwds
    return [given[name] for name in names], given["loc"], given["scale"]


class Standard:
    """A continuous family of scipy.stats at `loc` 0 and `scale` 1. Its table serves for all."""

    def __init__(self, name: str, shapes: tuple[float, ...]) -> None:
        self.name, self.shapes, family = name, shapes, _family(name)
        with np.errstate(all="ignore"):
            self.outline = outline_of(family.support(*shapes), *family.stats(*shapes, moments="mv"))

    @cached_property
    def pieces(self) -> Pieces | None:
        if self.name in _SLOW | _CIRCULAR:
            return None
        return _pieces(_family(self.name), self.shapes, self.outline)

    def inverse(self, shift: float, scale: float) -> Inverse | None:
        """None also where a draw might overflow."""
        if self.pieces is None:
            return None
        largest = abs(shift) + scale * float(abs(self.pieces.coefficients).max())
        return Inverse(self.pieces, shift, scale) if math.isfinite(2 * largest) else None


standard = functools.lru_cache(_CACHED)(Standard)


def _family(name: str) -> Any:
    from scipy import stats

    return getattr(stats, name, None)


def _defines(law: Any, *methods: str) -> bool:
    """Whether its class has any of these, which SciPy's manual tells a subclass to define."""
    own, base = type(getattr(law, "dist", law)), _family("rv_continuous")
    return any(getattr(own, method, ...) is not getattr(base, method, None) for method in methods)


def _pieces(law: Any, shapes: tuple[float, ...], outline: Outline) -> Pieces | None:
    """Of a family at these shapes, or of a frozen law."""
    measures = [by_density(lambda x: law.pdf(x, *shapes))]
    if _defines(law, "_cdf"):  # the default is far too slow
        below, above = (lambda x: law.cdf(x, *shapes)), (lambda x: law.sf(x, *shapes))
        measures.append(by_distribution(below, above, outline.middle))
    return invert(measures, outline)
