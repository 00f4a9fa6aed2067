"""What a container runtime puts around each line that a program writes."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from qcore.traces._formats.lines import numbered_lines, share
from qcore.traces._sources.text import Text

_DOCKER_PART = 4096  # characters: the fewest in the 16 KB at which Docker splits a line
_STAMP = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d%s(?:Z|[+-]\d\d:\d\d)"
_NAME = r"(?:[A-Za-z][\w.-]*[-_]\d+ +\| |\[pod/\S+\] )"  # docker compose; kubectl --prefix


class Message(NamedTuple):
    """What the program wrote, or a part of it, and when the runtime saw it."""

    text: str
    time: str | None
    unfinished: bool


Opener = Callable[[str], "Message | None"]


def _after_prefix(prefix: re.Pattern[str], line: str) -> Message | None:
    if (match := prefix.match(line)) is None:
        return None
    found = match.groupdict()
    return Message(line[match.end() :], found.get("time"), bool(found.get("part")))


def _from_docker_json(line: str) -> Message | None:
    if not line.startswith('{"log":"'):
        return None
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return None
    text = str(record["log"])
    if "stream" not in record:
        return None
    unfinished = len(text) >= _DOCKER_PART and not text.endswith("\n")
    return Message(text.rstrip("\r\n").replace("\n", " "), record.get("time"), unfinished)


_ANY_FRACTION, _NANOSECONDS = _STAMP % r"(?:\.\d+)?", _STAMP % r"\.\d{9}"
_OPENERS: list[Opener] = [
    _from_docker_json,
    *(
        partial(_after_prefix, re.compile(prefix))
        for prefix in (
            # The Container Runtime Interface: a time, a stream, and F for a line or P for a part.
            rf"(?P<time>{_ANY_FRACTION}) std(?:out|err) (?:F|(?P<part>P))(?: |$)",
            rf"{_NAME}?(?P<time>{_NANOSECONDS}) ",  # docker logs and kubectl logs --timestamps
            _NAME,
        )
    ),
]


def find_opener(lines: list[str]) -> Opener | None:
    """Return the way to a line's message, if most lines are a runtime's."""
    return next((opener for opener in _OPENERS if share(lines, opener) > 0.5), None)


def unwrap(text: Text, opener: Opener, *, timed: bool = False) -> Text:
    """The messages alone or, if `timed`, after the runtime's times. Lines keep their numbers."""

    def blocks() -> Iterator[bytes]:
        begun = ""
        for _, lines in numbered_lines(text, remarks=True):
            messages = []
            for line in lines:
                body, time, unfinished = opener(line) or (line, None, False)
                whole = (begun or (f"{time} " if timed and time else "")) + body
                begun = whole if unfinished else ""
                messages.append("" if unfinished else whole)
            yield "\n".join([*messages, ""]).encode(errors="replace")
        if begun:
            yield begun.encode(errors="replace")

    unwrapped = blocks()
    return replace(text, head=next(unwrapped), rest=unwrapped)
