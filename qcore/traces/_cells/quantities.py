"""Numbers as dashboards print them, such as "1.20 K" or "950 req/s", and the lack of one."""

from __future__ import annotations

import re
from typing import NamedTuple

from qcore._durations import SECOND, UNITS, unit_named
from qcore.traces._cells.numbers import is_number

COUNT, RATE, LENGTH = "count", "rate", "length of time"

NO_NUMBER = re.compile(
    r"(?i)[+-]?(nan|inf|infinity)|<?na>?|#?n/a|null|none|undefined|#(div/0|[a-z]+)[!?]"
)
_MULTIPLES = {"Mil": 1e6, "Bil": 1e9, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_THINGS = r"(?:req|reqs|requests?|ops?|calls?|hits?|events?|quer(?:y|ies)|msgs?|[cr])"
_QUANTITY = re.compile(
    r"\s*(?P<number>[-+]?\d[\d.,' ]{0,30}?)\s?"
    rf"(?P<multiple>{'|'.join(_MULTIPLES)})?\s?"
    rf"(?i:{_THINGS}?\s?(?:/|per\s)(?P<per>[a-z]+)|(?:req|[rqtoc])p(?P<p>[sm])|{_THINGS}"
    r"|(?P<unit>[^\W\d_]+))?\s*"
)


class Quantity(NamedTuple):
    """A cell, taken apart. Rates come to so many per second, and lengths of time to seconds."""

    number: str
    factor: float
    measure: str
    rounded: bool  # to thousands or more


def quantity(cell: str) -> Quantity | None:
    """Take apart a number with a multiple or a unit that is known."""
    match = _QUANTITY.fullmatch(cell)
    if match is None or not is_number(match["number"]):
        return None
    factor = _MULTIPLES.get(match["multiple"], 1.0)
    per = match["per"] or match["p"]
    if not (spelt := per or match["unit"]):
        return Quantity(match["number"], factor, COUNT, factor > 1)
    if (unit := unit_named(spelt)) is None:
        return None
    scale = SECOND / UNITS[unit] if per else UNITS[unit] / SECOND
    return Quantity(match["number"], factor * scale, RATE if per else LENGTH, factor > 1)


def is_null(cell: str) -> bool:
    """Tell whether a cell says that it has no number."""
    cell = cell.strip()
    return cell in ("", "-") or (
        NO_NUMBER.fullmatch(cell) is not None and "inf" not in cell.lower()
    )
