"""A number with its error bar."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._display import brief
from qcore._model import Model

# A format's fill, alignment and width, which go to the whole text; the rest goes to each number.
_FORMAT = re.compile(
    r"(?P<align>.?[<>^])?(?P<sign>[-+ ]?)(?P<flags>z?#?)(?P<width>\d*)(?P<rest>.*)"
)


class Estimate(Model):
    """A mean and its standard error: two floats, or two arrays of one shape.

    `dof` is the degrees of freedom behind the standard error, which `interval` allows for.
    An array estimate can be indexed and iterated. Multiplying or dividing by a number scales the
    error too, and a format applies to both, as in `f"{estimate:.2%}"`.
    """

    __module__ = "qcore"
    _fields = ("mean", "stderr", "dof")
    mean: Any
    stderr: Any
    dof: float
    __array_priority__ = 1  # so that a NumPy number times an Estimate is one too

    def __init__(self, mean: ArrayLike, stderr: ArrayLike = 0.0, *, dof: float = math.inf) -> None:
        means, errors = _reals(mean, "mean"), _reals(stderr, "stderr")
        if errors.shape != means.shape:
            if errors.ndim:
                raise ValueError(f"stderr has shape {errors.shape}, but mean has {means.shape}")
            errors = np.full(means.shape, errors)
        if (errors < 0).any():
            raise ValueError("stderr must be at least 0")
        dof = check.number(dof, "dof", positive=True, infinite=True)
        self._set(**vars(self._of(means, errors, dof)))

    @classmethod
    def _of(cls, mean: Any, stderr: Any, dof: float) -> "Estimate":
        """Unchecked and uncopied, for arrays of one shape that nothing else will change."""
        self = cls.__new__(cls)
        if isinstance(mean, np.ndarray) and mean.ndim:
            self._set(mean=check.frozen(mean), stderr=check.frozen(stderr), dof=dof)
        else:
            self._set(mean=float(mean), stderr=float(stderr), dof=dof)
        return self

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """`(low, high)`, which holds the true value with probability `level`."""
        from scipy.special import ndtri, stdtrit

        level = check.number(level, "level")
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}")
        tail = (1 - level) / 2
        reach = -float(stdtrit(self.dof, tail) if self.dof < 1e9 else ndtri(tail)) * self.stderr
        return self.mean - reach, self.mean + reach

    def to_dict(self) -> dict[str, Any]:
        """The mean and the standard error, as `json.dumps` accepts them."""
        return {"mean": np.asarray(self.mean).tolist(), "stderr": np.asarray(self.stderr).tolist()}

    def __len__(self) -> int:
        if isinstance(self.mean, float):
            raise TypeError("this Estimate is a single number")
        return len(self.mean)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Estimate":
        len(self)
        return self._of(self.mean[index], self.stderr[index], self.dof)

    def __iter__(self) -> Iterator["Estimate"]:
        return (self[index] for index in range(len(self)))

    def __float__(self) -> float:
        return float(self.mean)

    def __mul__(self, factor: ArrayLike) -> "Estimate":
        factors = _factors(factor)
        return self._of(self.mean * factors, self.stderr * abs(factors), self.dof)

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> "Estimate":
        divisors = _factors(divisor)
        if not divisors.all():
            raise ZeroDivisionError("an Estimate can't be divided by 0")
        return self._of(self.mean / divisors, self.stderr / abs(divisors), self.dof)

    def __neg__(self) -> "Estimate":
        return self * -1

    def __format__(self, spec: str) -> str:
        parts = _FORMAT.fullmatch(spec)
        if parts is None:
            raise ValueError(f"{spec!r} is not a format for numbers")
        sign, number = parts["sign"], parts["flags"] + parts["rest"]
        if not sign + number:
            text = repr(self)
        elif isinstance(self.mean, float):
            text = f"{self.mean:{sign}{number}} ± {self.stderr:{number}}"
        else:
            text = f"[{', '.join(format(entry, sign + number) for entry in self)}]"
        return format(text, (parts["align"] or ">") + parts["width"].lstrip("0"))

    def __repr__(self) -> str:
        if isinstance(self.mean, float):
            return _pair(self.mean, self.stderr)
        size = len(self)
        shown = range(size) if size <= 10 else (0, 1, 2, None, -3, -2, -1)
        return brief([... if index is None else self[index] for index in shown])


def _factors(values: object) -> Any:
    if isinstance(values, Estimate):
        raise TypeError(
            "an Estimate can be scaled only by plain numbers, since the error of a product or "
            "ratio of two depends on their correlation"
        )
    return check.array(values, "the factor", ndim=None)


def _reals(values: ArrayLike, name: str) -> Any:
    try:
        if values is None:
            raise TypeError
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be real numbers, not {check.show(values)}") from None


def _pair(mean: float, stderr: float) -> str:
    """Both to the error's first digit, or its second where the first is a 1."""
    if stderr == 0 or not math.isfinite(mean) or not math.isfinite(stderr):
        return f"{mean:.10g} ± {stderr:g}"
    leading, exponent = f"{stderr:.1e}".split("e")
    place = int(exponent) - leading.startswith("1")
    size = math.floor(math.log10(max(abs(mean), stderr)))
    if size - place > 15:
        return f"{mean:.15g} ± {stderr:.1g}"
    if -5 < size < 9:
        digits = max(-place, 0)
        return f"{round(mean, -place):z.{digits}f} ± {round(stderr, -place):.{digits}f}"
    return f"{mean:.{max(size - place, 0)}e} ± {stderr:.{int(exponent) - place}e}"
