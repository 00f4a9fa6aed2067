"""Argument checks. Each takes the value and its name, and returns the value in a normal form."""

import math
import numbers
import reprlib
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from qcore._types import Floats, Ints

T = TypeVar("T")

MAX_BUDGET = 10**18  # counters have 64 bits

show = reprlib.repr


def exact(value: float) -> str:
    """A number for a message, with as many digits as tell it from its neighbours."""
    short = f"{value:g}"
    return short if float(short) == value else repr(float(value)).removesuffix(".0")


def _within(values: Any, low: float, high: float, positive: bool, infinite: bool) -> Any:
    inside = (values >= low) & (values <= high)
    if positive:
        inside = inside & (values > 0)
    return inside if infinite else inside & (abs(values) < math.inf)


def _rule(low: float, high: float, positive: bool, infinite: bool) -> str:
    parts = [] if infinite or (high < math.inf and (positive or low > -math.inf)) else ["finite"]
    if positive:
        parts.append("positive")
    if low > (0 if positive else -math.inf):
        parts.append(f"at least {exact(low)}")
    if high < math.inf:
        parts.append(f"at most {exact(high)}")
    return " and ".join(parts) or "a number"


def number(
    value: object,
    name: str,
    *,
    low: float = -math.inf,
    high: float = math.inf,
    positive: bool = False,
    infinite: bool = False,
) -> float:
    """A real number from `low` to `high`. Never NaN, and infinite only where allowed."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {show(value)}")
    try:
        result = float(value)
    except OverflowError:
        raise ValueError(f"{name} is too large") from None
    if not _within(result, low, high, positive, infinite):
        rule = _rule(low, high, positive, infinite)
        raise ValueError(f"{name} must be {rule}, not {exact(result)}")
    return result


def count(value: object, name: str, *, low: int = 1, high: int = MAX_BUDGET) -> int:
    """A whole number from `low` to `high`; 1e8 counts as one."""
    real = number(value, name)
    if not real.is_integer():
        raise ValueError(f"{name} must be a whole number, not {real!r}")
    result = int(value) if isinstance(value, numbers.Integral) else int(real)
    if result < low:
        raise ValueError(f"{name} must be at least {low:,}, not {show(result)}")
    if result > high:
        raise ValueError(f"{name} must be at most {high:,}, not {show(result)}")
    return result


def array(
    values: object,
    name: str,
    *,
    ndim: int | tuple[int, ...] | None = 1,
    size: int | None = None,
    low: float = -math.inf,
    high: float = math.inf,
    positive: bool = False,
    infinite: bool = False,
    empty: bool = False,
) -> Floats:
    """A read-only, contiguous float64 copy, whose entries pass as in `number`.

    `ndim=None` allows any shape. With `size`, the result is a vector of that length, and a single
    number stands for every entry.
    """
    try:
        if np.ma.is_masked(values):
            raise ValueError
        raw = np.asarray(values)
        if raw.dtype.kind not in "biufO" or (
            raw.dtype.kind == "O" and not all(isinstance(v, numbers.Real) for v in raw.flat)
        ):
            raise TypeError
        result = np.array(raw, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise TypeError(
            f"{name} must be real numbers in rows of equal length, not {show(values)}"
        ) from None
    if size is not None and result.ndim == 0:
        result = np.full(size, result)
    allowed = (ndim,) if isinstance(ndim, int) else ndim
    if allowed is not None and result.ndim not in allowed:
        kinds = " or ".join(f"{n}-D" if n else "a number" for n in allowed)
        raise ValueError(f"{name} must be {kinds}, but its shape is {result.shape}")
    if size is not None and result.shape != (size,):
        raise ValueError(f"{name} must have {size} entries, not {result.size}")
    if result.size == 0 and not empty and size != 0:
        raise ValueError(f"{name} is empty")
    inside = _within(result, low, high, positive, infinite)
    if not inside.all():
        where = np.unravel_index(np.argmin(inside), result.shape)
        entry = f"{name}[{', '.join(map(str, where))}]" if where else "it"
        rule = _rule(low, high, positive, infinite)
        raise ValueError(f"{name} must be {rule}, but {entry} is {exact(result[where])}")
    return frozen(result)


def integers(
    values: object,
    name: str,
    *,
    ndim: int | tuple[int, ...] | None = 1,
    size: int | None = None,
    low: float = 0,
    high: float = 2**53,
    empty: bool = False,
) -> Ints:
    """As `array`, for whole numbers."""
    reals = array(values, name, ndim=ndim, size=size, low=low, high=high, empty=empty)
    broken = reals != np.floor(reals)
    if broken.any():
        raise ValueError(f"{name} must be whole numbers, but holds {exact(reals[broken].flat[0])}")
    return frozen(reals.astype(np.int64))


def shares(values: object, name: str, *, size: int | None = None) -> Floats:
    """Nonnegative numbers that sum to 1, up to the rounding of single precision."""
    result = array(values, name, size=size, low=0, high=1 + 1e-6)
    total = math.fsum(result)
    if abs(total - 1) > 1e-6:
        raise ValueError(f"{name} must sum to 1, not {total:.10g}")
    return result if abs(total - 1) < 1e-14 else frozen(result / total)


def choice(value: object, name: str, options: Iterable[T]) -> T:
    """One of the options."""
    options = list(options)
    for option in options:
        if value is option or (isinstance(value, str) and value == option):
            return option
    raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {show(value)}")


def flag(value: object, name: str) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {show(value)}")
    return bool(value)


def function(value: object, name: str) -> Callable[..., Any]:
    """Something to call."""
    if not callable(value):
        raise TypeError(f"{name} must be a function, not {show(value)}")
    return value


def instance(value: object, name: str, kind: type[T], described: str) -> T:
    """An object of the given class."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {described}, not {show(value)}")
    return value


_Array = TypeVar("_Array", bound="np.ndarray[Any, Any]")


def frozen(values: _Array) -> _Array:
    """The same array, now read-only."""
    values.flags.writeable = False
    return values
