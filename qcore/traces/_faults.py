"""What goes wrong in a file, and how it is put into words."""

from __future__ import annotations

import shlex
from collections.abc import Iterable

# Both are chosen to keep a message to a few lines.
_LONGEST_QUOTE = 60
_MOST_LISTED = 12


class UnreadableError(Exception):
    """A fault in the input. `read_trace` adds the file's name and raises `InputError`."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.cause = cause
        self.line = None if line is None else int(line)


class EmptyError(UnreadableError):
    """A file without rows, which is no fault if another file has some."""


def plain(text: str) -> str:
    """Spell out control characters, so that a file's text cannot drive a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def quote(cell: object) -> str:
    """Quote a cell or a column name on one short line."""
    text = str(cell).strip()
    return repr(text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "...")


def listing(names: Iterable[str]) -> str:
    """Quote the first dozen names."""
    quoted = [quote(name) for name in names]
    more = len(quoted) - _MOST_LISTED
    return ", ".join(quoted[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")


def option(name: str, value: str | bool | None = None) -> str:
    """Name a reading option as both Python and the command line spell it."""
    if value is None:
        return f"{name}= (--{name})"
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{name})"
    return plain(f'{name}="{value}" (--{name} {shlex.quote(value)})')


def where_option(column: str, value: str) -> str:
    """Name a choice of rows as both Python and the command line spell it."""
    return plain(f"where={ {column: value}!r} (--where {shlex.quote(f'{column}={value}')})")


def counted(number: int, noun: str) -> str:
    """Write ``1 row`` or ``1,200 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
