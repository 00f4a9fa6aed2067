"""What users pass for a law."""

import math
import numbers
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from qcore import _checks as check
from qcore._stats.laws.base import Constant, Law
from qcore._stats.laws.frozen import from_frozen
from qcore._stats.laws.kernel_density import KernelDensity
from qcore._stats.laws.random_variable import RandomVariable

LawLike: TypeAlias = Any  # a number, one of qcore's laws or one of SciPy's


def is_law(value: object) -> bool:
    """Whether `value` is meant as one law, rather than as a list of them."""
    if isinstance(value, np.ndarray):
        return value.ndim == 0
    return isinstance(value, Law | numbers.Real) or _adapter(value) is not None


def as_law(value: LawLike, name: str, *, nonnegative: bool = False, mean: bool = True) -> Law:
    """Checks that the law has a finite mean, unless `mean` is false."""
    law: Law
    if isinstance(value, Law):
        law = value
    elif adapter := _adapter(value):
        law = adapter(value, name)
    elif is_law(value):
        return Constant(check.number(value, name, low=0 if nonnegative else -math.inf))
    else:
        raise TypeError(
            f"{name} must be a number, qcore.Poisson, qcore.Exponential, qcore.Empirical or a "
            f"scipy.stats law, not {check.show(value)}"
        )
    if nonnegative and law._bounds[0] < 0:
        law = law._never_negative(name)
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


def _adapter(value: object) -> Callable[[Any, str], Law] | None:
    """SciPy's laws are known by their public methods, since importing scipy.stats is slow."""
    kind = value if isinstance(value, type) else type(value)
    if hasattr(value, "rvs"):
        return from_frozen
    if hasattr(kind, "iccdf"):
        return RandomVariable
    return KernelDensity if hasattr(kind, "integrate_kde") else None
