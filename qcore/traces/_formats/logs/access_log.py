"""The access logs of nginx, Apache and Traefik: the Common Log Format, and any fields added to it.

Such a log does not name its fields, so they are told by their shapes in the first lines:

    nginx    $request_time is seconds with three decimals, and the time is the end of the request
    Apache   %D is whole microseconds, and the time is when the request was received
    Traefik  ends each line with a duration such as 12ms, and the time is the start
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from qcore.traces._cells.spans import Spans, cut_words
from qcore.traces._faults import option
from qcore.traces._formats.lines import Format, beginning, share
from qcore.traces._formats.logs.words import LEAD, TIME, Field, WordLog, request_fields
from qcore.traces._formats.table import Table
from qcore.traces._options import Options
from qcore.traces._sources.text import Text

_MOST_WORDS = 40  # after the time; chosen, at over twice the number in ingress-nginx's log
_MOST_LEADS = 8  # words before the time; chosen, for a syslog header and the Common Log Format
_LINE = re.compile(
    r'(?:^|\s)\[(?:\d\d?/\w{3}/\d{4}[: ][^\]]*\]\s(?!"")'
    r'|\d{4}-\d\d-\d\dT[^\]]*\](?: \S+){0,4}? "[A-Z]+ [^"]*" (?:\d{3}|-) )'
)
_UNBRACKETED_LINE = re.compile(  # with nginx's $time_iso8601
    r'(?:^| )\d{4}-\d\d-\d\dT[\d:]{8}[+-]\d\d:\d\d(?: \S+){0,4}? "[A-Z]+ [^"]*" \d{3} '
)
_NOTICES = re.compile(
    r"^\d{4}/\d\d/\d\d [\d:]+ \[\w+\]|^\[\w{3} \w{3} [^\]]*\] \[|^AH\d{5}: |^time=\""
    r"|^(?:/docker-entrypoint|\d\d-[\w-]+)\.sh: "
)
_REQUEST, _STATUS, _WHOLE = r"[A-Z]+ \S+.*", r"\d{3}|-", r"\d+|-"
_SECONDS = r"\d{1,6}\.\d{3,6}"
_ADDRESS = r"\d+(?:\.\d+){3}(?::\d+)?|(?=.*(?:::|[a-f]))[\da-f]*:[\da-f:.]+"
_REQUEST_TIME = ("request_time", "rt", "reqtime", "req_time", "duration")


class _Words:
    """The words of the first requests, and the columns that have been made of them."""

    def __init__(self, text: Text, *, bracketed: bool) -> None:
        found = cut_words(
            beginning(text).head, [*range(LEAD, _MOST_WORDS + 1)], bracketed=bracketed
        )
        timed = found[TIME].filled()
        self.spans: dict[int, Spans] = {word: spans[timed] for word, spans in found.items()}
        self._texts = {word: spans.texts() for word, spans in self.spans.items()}
        self.free = [word for word in range(1, _MOST_WORDS + 1) if self.fits(word, ".+")]
        self.leads = [self.spans[LEAD].piece(" ", at).texts() for at in range(_MOST_LEADS)]
        self.fields: dict[str, Field] = {}

    def fits(self, word: int, pattern: str) -> bool:
        """Tell whether the word has this shape on most lines."""
        return _mostly(self._texts.get(word, []), pattern)

    def matching(self, pattern: str) -> list[int]:
        """The free words with this shape, where they are not a dash."""
        filled = {at: [text for text in self._texts[at] if text != "-"] for at in self.free}
        return [at for at in self.free if _mostly(filled[at], pattern)]

    def name(self, name: str, field: Field) -> None:
        self.fields[name] = field
        self.free = [word for word in self.free if word != field.word]

    def leading(self, pattern: str) -> list[int]:
        """The places before the time that have this shape."""
        return [at for at, texts in enumerate(self.leads) if _mostly(texts, pattern)]

    def labels(self) -> Iterator[tuple[int, str, str]]:
        """The free words of the form key=value or key:value, with their keys and that sign."""
        for word in list(self.free):
            key = re.match(r"([a-z_]+)(=|:(?=[\d-]))", self._texts[word][0])
            if key and self.fits(word, f"{key[0]}.*"):
                yield word, key[1], key[2]


def _mostly(texts: list[str], pattern: str) -> bool:
    return 2 * sum(map(bool, map(re.compile(pattern).fullmatch, texts))) > len(texts)


def _table(text: Text, options: Options, *, bracketed: bool) -> Table:
    words = _Words(text, bracketed=bracketed)
    _name_common_fields(words)
    _name_labelled_fields(words)
    log = WordLog(
        "access log",
        {},
        check=words.fields.get("status", Field(TIME)).word,
        forgiving=True,  # some servers do not escape a quotation mark in a request
        bracketed=bracketed,
        duration=None,
        notices=_NOTICES,
        family="access log",
    )
    log = _with_duration(log, words, options.format)
    for word in words.free:
        words.name(f"field{word}", Field(word))
    return replace(log, fields=words.fields).table(text)


def _name_common_fields(words: _Words) -> None:
    request = next(iter(words.matching(_REQUEST)), None)
    if request is None and words.fits(2, _STATUS) and words.fits(3, _WHOLE):
        request = 1 if not words.fits(1, _WHOLE) else None  # most requests may be malformed
    if request is not None:
        status = next((at for at in (request + 1, request - 1) if words.fits(at, _STATUS)), None)
        if status is not None:
            words.name("status", Field(status))
        size = max(request, status or 0) + 1
        if status is not None and words.fits(size, _WHOLE):
            words.name("bytes", Field(size, dash_is_zero=True))
            if all(
                at in words.free and not words.fits(at, r"[\d.]+") for at in (size + 1, size + 2)
            ):
                words.name("referer", Field(size + 1))
                words.name("agent", Field(size + 2))
        for name, field in request_fields(request).items():
            words.name(name, field)
    client = max(words.leading(_ADDRESS), default=0)
    words.name("client", Field(LEAD, (" ", client)))
    if client == 1 and not words.leading(_SECONDS):
        words.name("host", Field(LEAD, (" ", 0)))


def _name_labelled_fields(words: _Words) -> None:
    for word, key, sign in words.labels():
        if key not in ("time", *words.fields):
            piece = ('"', 1) if words.fits(word, r'\w+=".*"') else (sign, 1)
            timer = words.fits(word, rf'\w+."?(?:{_SECONDS}|-)(?:, [-\d.]+)*"?')
            words.name(key, Field(word, piece, "s" if timer else None))


def _with_duration(log: WordLog, words: _Words, said: str | None) -> WordLog:
    """Find the field that says how long a request took, which also shows whose log this is."""
    if (last := words.free[-1:]) and words.fits(last[0], r"\d+ms"):
        words.name("duration", Field(last[0], ("m", 0), "ms"))
        return replace(log, form="Traefik access log", duration="duration")
    timers = [name for name, field in words.fields.items() if field.unit]
    duration = next((name for name in _REQUEST_TIME if name in timers), None)
    if duration is None and (bare := words.matching(_SECONDS)):
        # The time that the upstream server took is a part of the request's.
        bare.sort(key=lambda word: -np.nansum(words.spans[word].numbers()))
        duration = "request_time"
        for name, word in zip((duration, "upstream_response_time"), bare, strict=False):
            words.name(name, Field(word, unit="s"))
    if duration is None and (leading := words.leading(_SECONDS)):
        duration = "request_time"
        words.name(duration, Field(LEAD, (" ", leading[0]), "s"))
    if said != "apache" and (exact := words.matching(r"\d{10}\.\d{3}")):
        words.name("time", Field(exact[0]))  # $msec: the same moment, in milliseconds
    if duration:
        form = "Apache access log" if said == "apache" else "nginx access log"
        return replace(log, form=form, duration=duration, ends=said != "apache")
    wholes = words.matching(r"\d+")
    if "bytes" in words.fields and (
        len(wholes) == 1 if said is None else said == "apache" and wholes
    ):
        words.name("duration", Field(wholes[-1], unit="us"))
        doubt = (
            "the extra number on each line was taken as Apache's %D, in microseconds; if so, "
            f"pass {option('format', 'apache')}"
        )
        form = "Apache access log" if said else log.form
        return replace(log, form=form, duration="duration", doubt="" if said else doubt)
    return log


def _format(line: re.Pattern[str], *, bracketed: bool) -> Format:
    return Format(
        ("nginx", "apache", "traefik"),
        lambda lines: share(lines, line.search, _NOTICES),
        partial(_table, bracketed=bracketed),
    )


FORMATS = [_format(_LINE, bracketed=True), _format(_UNBRACKETED_LINE, bracketed=False)]
