"""The options of `read_trace` and `read_requests`, checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._durations import UNITS, nanoseconds, unit_named

PACKED_UNITS = ("hhmmss", "hhmm")  # times of day whose digits make one number


class _Unsaid(str):
    """A default, as opposed to the same word from the caller."""


DEFAULT_GAPS: Any = _Unsaid("zero")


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
    gaps: str | None = None  # if given, it also stands for cells without a number or a time
    where: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    sheet: str | None = None
    rate: bool | None = None
    format: str | None = None
    progress: bool = False

    @property
    def says_counts(self) -> bool:
        """Whether the caller said that a row stands for an interval."""
        return bool(self.cumulative or self.rate) or self.kind == "counts"


def check_options(**given: Any) -> Options:
    """Check the keywords of `read_trace` and bring each into one form."""
    check.choice(given["kind"], "kind", ("events", "counts", None))
    check.choice(given["decimal"], "decimal", (".", ",", None))
    check.choice(given["gaps"], "gaps", ("zero", "skip"))
    given["gaps"] = None if given["gaps"] is DEFAULT_GAPS else given["gaps"]
    given["progress"] = check.flag(given["progress"], "progress")
    for name in ("dayfirst", "cumulative", "rate"):
        if given[name] is not None:
            given[name] = check.flag(given[name], name)
    for name in ("cumulative", "rate"):
        if given[name] and given["kind"] == "events":
            raise ValueError(f"{name}=True means counts, so it cannot go with kind='events'")
    if given["cumulative"] and given["rate"]:
        raise ValueError("a column cannot be both cumulative and a rate")
    if given.get("slot") is not None:
        given["slot"] = nanoseconds(given["slot"], "slot")
    if given["unit"] is not None:
        given["unit"] = _unit(given["unit"])
    if given["format"] is not None:
        name = check.instance(given["format"], "format", str, "a name such as 'nginx'")
        given["format"] = name.strip().lower()
    if given["sheet"] is not None:
        given["sheet"] = _column(given["sheet"], "sheet", "a sheet")
    given["where"] = _selection({} if given["where"] is None else given["where"])
    if given["value"] is not None:
        given["value"] = _column(given["value"], "value")
    if (time := given["time"]) is not None:
        names = time if isinstance(time, list | tuple) else [time]
        if len(names) not in (1, 2):
            raise ValueError("time must name one column, or a date and a time of day")
        given["time"] = tuple(_column(name, "time") for name in names)
    return Options(**given)


def _unit(unit: object) -> str:
    word = unit.strip().lower() if isinstance(unit, str) else ""
    if named := word if word in PACKED_UNITS else unit_named(word):
        return named
    raise ValueError(f"unit must be one of {', '.join([*UNITS, *PACKED_UNITS])}, not {unit!r}")


def _column(label: object, name: str, thing: str = "a column") -> str:
    if isinstance(label, bool) or not isinstance(label, str | int | np.integer):
        raise TypeError(f"{name} must be the name of {thing}, not {label!r}")
    return str(label)


def _selection(where: object) -> dict[str, tuple[str, ...]]:
    if not isinstance(where, Mapping):
        raise TypeError(f"where must be a dict such as {{'status': 200}}, not {check.show(where)}")
    selection = {}
    for column, wanted in where.items():
        several = isinstance(wanted, list | tuple | set | frozenset | range | np.ndarray)
        values = list(wanted) if several else [wanted]
        if not values or not all(isinstance(one, str | int | float | np.generic) for one in values):
            raise TypeError(
                f"where[{column!r}] must be text, a number or a list of those, "
                f"not {check.show(wanted)}"
            )
        selection[_column(column, "a key of where")] = tuple(map(str, values))
    return selection
