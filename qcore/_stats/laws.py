"""Laws of random numbers."""

import math
import numbers
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._display import brief
from qcore._errors import muted
from qcore._model import Model
from qcore._types import Floats

LawLike: TypeAlias = Any  # a number, one of the laws here or a frozen scipy.stats law

MAX_POISSON = 1e15  # counts above this are no longer whole numbers in a float
MAX_ATOMS = 2**16  # a law with more values is not listed
_NEGLIGIBLE = 2.0**-70  # beyond what a 64-bit word can resolve
# A Poisson law's mass beyond 10 standard deviations plus 25 is negligible: Bernstein's bound,
# exp(-t**2 / (2 mean + 2 t / 3)), falls to exp(-50) < 2**-70 there as the mean grows.
_POISSON_DEVIATIONS, _POISSON_MARGIN = 10, 25
# Where the listing of another discrete law first looks. Chosen; it widens until nothing is cut.
_FIRST_DEVIATIONS, _FIRST_MARGIN, _WIDEN = 12, 32, 4
_TAIL_OCTAVES, _POINTS_PER_OCTAVE = 40, 4  # chosen: up to 1e12 means, in steps of 19%


class Law(Model):
    """What every law offers to the families. `as_law` makes one from what users pass."""

    mean: float
    _variance: float
    _bounds: tuple[float, float]

    def _sample(self, rng: np.random.Generator, size: int) -> Floats:
        raise NotImplementedError

    @cached_property
    def _atoms(self) -> tuple[Floats, Floats] | None:
        """Rising values and their probabilities, or None for a law that has no short list."""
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
        kept = mass > _NEGLIGIBLE * min(self.mean, 1)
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


class SciPyLaw(Law):
    _fields = ("frozen",)
    frozen: Any

    def __init__(self, frozen: Any, name: str = "the law") -> None:
        with np.errstate(all="ignore"):
            low, high = frozen.support()
            if np.ndim(low) or np.ndim(high):
                raise ValueError(f"{name} must be one law, but its parameters are arrays")
            if np.isnan(low) or np.isnan(high):
                raise ValueError(f"{name} has parameters that its law does not allow")
            mean, variance = map(float, frozen.stats("mv"))
        if not low <= mean <= high:  # some formulas go astray where the mean does not exist
            mean = math.nan
        variance = variance if variance >= 0 else math.inf
        self._set(frozen=frozen, mean=mean, _variance=variance, _bounds=(float(low), float(high)))

    def _sample(self, rng: np.random.Generator, size: int) -> Floats:
        return np.asarray(self.frozen.rvs(size=size, random_state=rng), dtype=np.float64)

    @cached_property
    def _atoms(self) -> tuple[Floats, Floats] | None:
        """Only where the list leaves out no tail that a run could meet."""
        law, (low, high) = self.frozen, self._bounds
        if hasattr(law.dist, "xk"):
            return law.dist.xk + (low - law.dist.xk[0]), np.asarray(law.dist.pk, np.float64)
        if not hasattr(law.dist, "pmf") or not math.isfinite(low + self._variance):
            return None
        reach = _FIRST_DEVIATIONS * math.sqrt(self._variance) + _FIRST_MARGIN
        while reach <= MAX_ATOMS:
            first = low + max(math.floor(self.mean - reach - low), 0)
            values = first + np.arange(min(high, self.mean + reach) - first + 0.5)
            with np.errstate(all="ignore"):
                mass = law.pmf(values)
            cut = (mass[0] if first > low else 0) + (mass[-1] if values[-1] < high else 0)
            if cut * reach < _NEGLIGIBLE and abs(mass.sum() - 1) < 1e-9:
                return values[mass > 0], mass[mass > 0] / mass.sum()
            reach *= _WIDEN
        return None

    @cached_property
    def _sketch(self) -> tuple[Floats, Floats] | None:
        """The density on a geometric grid above the mean, and the rest of the mass at the mean."""
        if self._atoms is not None or not self.mean > 0:
            return self._atoms
        octaves = np.arange(_TAIL_OCTAVES * _POINTS_PER_OCTAVE + 1) / _POINTS_PER_OCTAVE
        law, edges = self.frozen, self.mean * 2**octaves
        values = np.sqrt(edges[1:] / edges[:-1]) * edges[:-1]
        with np.errstate(all="ignore"), muted():
            try:
                density = law.pmf(np.ceil(values)) if hasattr(law.dist, "pmf") else law.pdf(values)
            except (ArithmeticError, RuntimeError, ValueError):  # a law that can only be drawn
                return None
        mass = np.nan_to_num(density, posinf=0) * np.diff(edges)
        kept = mass > 0
        return np.append(self.mean, values[kept]), np.append(max(1 - mass.sum(), 0), mass[kept])

    def _stored(self) -> Any:
        return self.frozen

    def _identity(self) -> object:
        """A law of the user's own class may keep its parameters anywhere, so its shape counts."""
        if type(self.frozen.dist).__module__.startswith("scipy."):
            return [self.frozen]
        with np.errstate(all="ignore"):
            shape = [self.mean, self._variance, *self.frozen.ppf([0.1, 0.5, 0.9])]
        return self.frozen, [f"{value:.7g}" for value in shape]

    def __repr__(self) -> str:
        law = self.frozen
        parts = [*map(brief, law.args), *(f"{k}={brief(v)}" for k, v in law.kwds.items())]
        return f"{law.dist.name}({', '.join(parts)})"


def is_law(value: object) -> bool:
    """Whether `value` is meant as one law, rather than as a list of them."""
    if isinstance(value, np.ndarray):
        return value.ndim == 0
    return isinstance(value, Law | numbers.Real) or hasattr(value, "rvs")


def as_law(value: LawLike, name: str, *, nonnegative: bool = False, mean: bool = True) -> Law:
    """Checks that the law has a finite mean, unless `mean` is false."""
    law: Law
    if isinstance(value, Law):
        law = value
    elif hasattr(value, "rvs"):
        law = _from_scipy(value, name)
    elif is_law(value):
        return Constant(check.number(value, name, low=0 if nonnegative else -math.inf))
    else:
        raise TypeError(
            f"{name} must be a number, qcore.Poisson, qcore.Exponential, qcore.Empirical or a "
            f"frozen scipy.stats law, not {check.show(value)}"
        )
    if nonnegative and law._bounds[0] < 0:
        raise ValueError(f"{name} must never be negative, but {law!r} can be")
    if mean and not math.isfinite(law.mean):
        raise ValueError(f"{name} must have a finite mean, but {law!r} has none")
    return law


def as_laws(
    values: object, name: str, *, nonnegative: bool = False, mean: bool = True
) -> tuple[Law, ...]:
    """One law an entry of a list."""
    try:
        if is_law(values) or isinstance(values, str | bytes | dict | set):
            raise TypeError
        items = list(values)  # type: ignore[call-overload]
    except TypeError:
        raise TypeError(
            f"{name} must be a list of numbers or laws, not {check.show(values)}"
        ) from None
    if not items:
        raise ValueError(f"{name} is empty")
    seen: dict[int, Law] = {}  # SciPy is slow to give moments, and lists often repeat one object
    for index, item in enumerate(items):
        if id(item) not in seen:
            seen[id(item)] = as_law(item, f"{name}[{index}]", nonnegative=nonnegative, mean=mean)
    return tuple(seen[id(item)] for item in items)


def _from_scipy(value: Any, name: str) -> Law:
    if not hasattr(value, "dist"):
        if getattr(value, "numargs", None) != 0:
            raise TypeError(
                f"{name} must be a frozen scipy.stats law of one variable, such as "
                f"stats.gamma(2), not {type(value).__name__}"
            )
        value = value()
    law = SciPyLaw(value, name)
    own = {"poisson_gen": Poisson, "expon_gen": Exponential}.get(type(value.dist).__name__)
    return own(law.mean) if own and law._bounds[0] == 0 and law.mean <= MAX_POISSON else law
