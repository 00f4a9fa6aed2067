"""Lengths of time, kept as whole nanoseconds so that slots are cut without rounding."""

from __future__ import annotations

import math
import numbers
import re
from datetime import timedelta
from fractions import Fraction
from typing import TypeAlias

import numpy as np

from qcore import _checks as check

Duration: TypeAlias = "str | float | timedelta | np.timedelta64"

SECOND = 10**9
DAY = 86_400 * SECOND
UNITS = {
    "d": DAY,
    "h": 3600 * SECOND,
    "min": 60 * SECOND,
    "s": SECOND,
    "ms": 10**6,
    "us": 10**3,
    "ns": 1,
}
UNIT_NAMES = {
    "d": "days",
    "h": "hours",
    "min": "minutes",
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
    "ns": "nanoseconds",
}
_SPELLINGS = {
    **{unit: unit for unit in UNITS},
    **{name: unit for unit, name in UNIT_NAMES.items()},
    **{name[:-1]: unit for unit, name in UNIT_NAMES.items()},
    **{"m": "min", "mins": "min", "sec": "s", "secs": "s", "hr": "h", "hrs": "h"},
    **{"msec": "ms", "millis": "ms", "usec": "us", "micros": "us", "nanos": "ns"},
    **{"\N{MICRO SIGN}s": "us", "\N{GREEK SMALL LETTER MU}s": "us"},
}
_NUMBER = r"(?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:e[+-]?\d{1,2})?"
_TERM = re.compile(rf"({_NUMBER})\s*([^\W\d]+)\s*")
_LONGEST = 2**62  # nanoseconds, or 146 years: half of what an int64 holds


def unit_named(word: str) -> str | None:
    """Return the key of `UNITS` that `word` spells, if any."""
    return _SPELLINGS.get(word.strip().lower())


def seconds(duration: Duration, name: str) -> float:
    """Return a positive duration, however long, in seconds."""
    return float(_exact(duration, name) / SECOND)


def time_span(duration: Duration, name: str, *, infinite: bool = False) -> float:
    """As `seconds`, but it may be 0, and where allowed infinite: the number, "inf" or "never"."""
    if isinstance(duration, str):
        text = duration.strip().lower()
        if infinite and text in ("inf", "never"):
            return math.inf
        return 0.0 if text and _parse(text) == 0 else seconds(duration, name)
    if isinstance(duration, timedelta | np.timedelta64):
        return seconds(duration, name) if duration else 0.0
    return check.number(duration, name, low=0, infinite=infinite)


def nanoseconds(duration: Duration, name: str) -> int:
    """Return a positive duration in whole nanoseconds. A bare number means seconds."""
    whole = round(_exact(duration, name))
    if not 1 <= whole <= _LONGEST:
        raise ValueError(f"{name} must be between 1 ns and 146 years, not {duration!r}")
    return whole


def _exact(duration: Duration, name: str) -> Fraction:
    length: Fraction | None
    if isinstance(duration, str):
        length = _parse(duration.strip().lower())
    elif isinstance(duration, np.timedelta64):
        vague = np.isnat(duration) or np.datetime_data(duration.dtype)[0] in ("Y", "M", "generic")
        length = None if vague else Fraction(float(duration / np.timedelta64(1, "ns")))
    elif isinstance(duration, timedelta):
        extra = getattr(duration, "nanoseconds", 0)  # pandas.Timedelta
        length = Fraction(duration // timedelta(microseconds=1) * 1000 + extra)
    elif isinstance(duration, numbers.Real) and not isinstance(duration, bool):
        length = Fraction(repr(float(duration))) * SECOND if math.isfinite(duration) else None
    else:
        raise TypeError(
            f"{name} must be seconds, a timedelta or text such as '100ms', "
            f"not {type(duration).__name__}"
        )
    if length is None or length <= 0:
        raise ValueError(
            f"{name} must be a positive length of time such as 100ms, 1s, 5min or 1h, "
            f"not {duration!r}"
        )
    return length


def _parse(text: str) -> Fraction | None:
    if re.fullmatch(_NUMBER, text):
        return Fraction(text) * SECOND
    total, position = Fraction(0), 0
    while position < len(text):
        term = _TERM.match(text, position)
        unit = unit_named(term[2]) if term else None
        if term is None or unit is None:
            return None
        total += Fraction(term[1]) * UNITS[unit]
        position = term.end()
    return total


def spell_ns(length: int) -> str:
    """`spell`, for a length in nanoseconds."""
    return spell(length / SECOND)


def spell(length: float) -> str:
    """Write a length in seconds for people: ``5 min``, ``100 ms``, ``57.3 min``."""
    count = round(length * SECOND)
    for unit, size in UNITS.items():
        if count >= size and count % size == 0 and count < 1000 * size:
            return f"{count // size} {unit}"
    unit = next((unit for unit, size in UNITS.items() if count >= 2 * size), "ns")
    return f"{float(f'{count / UNITS[unit]:.3g}'):,g} {unit}"
