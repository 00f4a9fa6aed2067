"""What the formats with one record a line share."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence

from qcore.traces._formats.table import SAMPLE
from qcore.traces._sources.text import Text

_TRIED = 20  # lines that a format is recognised by; chosen, so that a few stray ones don't decide
_MAYBE_REMARK = re.compile(r"\n[\s#/`]")


def numbered_lines(blocks: Iterable[str]) -> Iterator[tuple[Sequence[int], list[str]]]:
    """Yield the lines of each block with their numbers, but for blank lines and comments."""
    top = 1
    for block in blocks:
        lines = block.split("\n")[:-1]
        if _is_remark(lines[0]) or _MAYBE_REMARK.search(block):
            kept = [at for at, line in enumerate(lines) if not _is_remark(line)]
            yield [top + at for at in kept], [lines[at] for at in kept]
        else:
            yield range(top, top + len(lines)), lines
        top += len(lines)


def _is_remark(line: str) -> bool:
    return not line or line.isspace() or line.startswith(("#", "//", "```"))


def first_lines(text: Text) -> list[str]:
    """Return the lines that a file is judged by, but for blank lines and comments."""
    return [line for line in text.head.split("\n", SAMPLE)[:-1] if not _is_remark(line)]


def mostly(lines: list[str], fits: Callable[[str], object]) -> bool:
    """Tell whether at least half of the first lines fit."""
    few = lines[:_TRIED]
    return bool(few) and 2 * sum(bool(fits(line)) for line in few) >= len(few)
