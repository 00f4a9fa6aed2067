"""Numbers and tables as text."""

import json
import math
import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from qcore.traces._faults import plain

WIDTH = 96


def complain(level: str, message: str) -> None:
    """Write one line to standard error."""
    print(f"qcore: {level}: {plain(message)}", file=sys.stderr)


def on_terminal() -> bool:
    """Whether progress may be shown."""
    return sys.stderr is not None and sys.stderr.isatty()


def figure(value: float, digits: int = 4) -> str:
    """A number to about `digits` digits, with all its whole digits and thousands separators."""
    if not math.isfinite(value):
        return "unbounded"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:.{digits}g}"


def percent(share: float, digits: int = 3) -> str:
    """A share as a percentage."""
    return f"{figure(100 * share, digits)}%"


def listed(parts: list[str], conjunction: str) -> str:
    """As in "a, b and c"."""
    return f" {conjunction} ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def figures(values: Iterable[float], digits: int = 4) -> str:
    """A list of numbers, one per server, cut short after ten."""
    texts = [f"{value:.{digits}g}" for value in values]
    return ", ".join(texts if len(texts) <= 10 else [*texts[:8], "... (all are in --json)"])


def columns(rows: Sequence[Sequence[str]]) -> str:
    """Rows of cells, lined up on the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def paragraph(text: str, width: int = WIDTH) -> str:
    """Text wrapped at spaces."""
    return textwrap.fill(text, width, break_on_hyphens=False, break_long_words=False)


def spellable(text: str) -> str:
    """The text with +/- for ± if standard output has no such character."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text if "±".encode(encoding, "ignore") else text.replace("±", "+/-")


def as_json(value: Any) -> str:
    """Strict JSON, in which an infinite number is null."""
    return json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None), indent=2)
