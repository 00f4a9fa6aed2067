"""The options of `read_trace`, checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._durations import UNITS, nanoseconds, unit_named


@dataclass(frozen=True)
class Options:
    """What the caller settled. ``None`` leaves a matter to the file."""

    slot: int | None = None  # nanoseconds
    kind: str | None = None
    time: tuple[str, ...] | None = None
    value: str | None = None
    unit: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    cumulative: bool | None = None
    gaps: str = "zero"

    @property
    def says_counts(self) -> bool:
        """Whether the caller said that a row stands for an interval."""
        return bool(self.cumulative) or self.kind == "counts"


def check_options(**given: Any) -> Options:
    """Check the keywords of `read_trace` and bring each into one form."""
    check.choice(given["kind"], "kind", ("events", "counts", None))
    check.choice(given["decimal"], "decimal", (".", ",", None))
    check.choice(given["gaps"], "gaps", ("zero", "skip"))
    for name in ("dayfirst", "cumulative"):
        if given[name] is not None:
            given[name] = check.flag(given[name], name)
    if given["cumulative"] and given["kind"] == "events":
        raise ValueError("cumulative=True means counts, so it cannot go with kind='events'")
    if given["slot"] is not None:
        given["slot"] = nanoseconds(given["slot"], "slot")
    if (unit := given["unit"]) is not None:
        given["unit"] = unit_named(unit) if isinstance(unit, str) else None
        if given["unit"] is None:
            raise ValueError(f"unit must be one of {', '.join(UNITS)}, not {unit!r}")
    if given["value"] is not None:
        given["value"] = _column(given["value"], "value")
    if (time := given["time"]) is not None:
        names = time if isinstance(time, list | tuple) else [time]
        if len(names) not in (1, 2):
            raise ValueError("time must name one column, or a date and a time of day")
        given["time"] = tuple(_column(name, "time") for name in names)
    return Options(**given)


def _column(label: object, name: str) -> str:
    if isinstance(label, bool) or not isinstance(label, str | int | np.integer):
        raise TypeError(f"{name} must be the name of a column, not {label!r}")
    return str(label)
