"""What the name of a column says about it."""

from __future__ import annotations

import itertools
import re
from enum import IntEnum

from qcore._durations import SECOND, UNITS, unit_named

_TIME = frozenset({"time", "timestamp", "datetime", "date", "ts", "t", "epoch", "unixtime"})
_TIME_FILLER = frozenset({"stamp", "utc", "gmt", "local", "unix", "iso", "iso8601", "in", "and"})
_MOMENT = frozenset(
    {"timestamp", "epoch", "ts", "arrival", "arrived", "start", "at", "when", "received", "created"}
    | {"creation", "submit", "submitted", "submission", "started", "hhmmss", "hhmm"}
)
_LENGTH = frozenset(
    {"response", "upstream", "service", "processing", "wait", "taken", "duration", "latency"}
    | {"inter", "rate", "total", "count", "cpu", "connect", "run", "queue"}
)
_STEP = frozenset({"slot", "step", "interval", "period", "tick", "bin"})
_COUNT = frozenset(
    {"count", "counts", "cnt", "requests", "reqs", "hits", "arrivals", "calls", "queries"}
    | {"events", "jobs", "visits", "views", "rps", "qps"}
)
_SIZE = frozenset({"bytes", "byte", "size", "length", "len", "tokens", "token"})
_DAY_PARTS = {"hour": "h", "hr": "h", "hh": "h", "minute": "min", "min": "min", "second": "s"}
_DAY_FILLER = frozenset({"of", "day", "start", "beginning", "ending", "utc", "gmt", "local"})
_LABEL = frozenset(
    {"id", "index", "idx", "row", "status", "code", "port", "pid", "seq"}
    | {"rownames", "rowname", "rowid", "rownum"}
)
_NOT_ALL = {"duration", "latency", "time", "seconds", "size", "bytes", "errors", "failed", "per"}
_START = frozenset({"start", "started", "begin", "arrival", "arrived"})
_PERIOD = re.compile(
    r"(?i)(?:^[^/]*[\w(](?:/| / )|(?<![a-z])per[ _-]?|(?-i:(?<=[a-z])Per))([a-z]+)(?![a-z/])"
)
_RATES = {
    **dict.fromkeys(("rps", "qps", "tps", "reqps", "iops", "pps"), "s"),
    **dict.fromkeys(("bps", "kbps", "mbps", "gbps"), "s"),
    **dict.fromkeys(("rpm", "qpm"), "min"),
}


class Claim(IntEnum):
    """How plainly a name says that its column holds the time."""

    NONE = 0
    POSSIBLE = 1
    PLAIN = 2


def words(name: str) -> list[str]:
    """Split a name at punctuation and at the humps of camel case."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def time_claim(name: str) -> Claim:
    """Grade a name: ``timestamp`` is plain, ``arrival`` possible, ``wait_time`` neither."""
    parts = words(name)
    core = {word for word in parts if word not in _TIME_FILLER and not unit_named(word)}
    if core and core <= _TIME:
        return Claim.PLAIN
    if core & _LENGTH:
        return Claim.NONE
    bare_unit = not core and any(len(word) > 1 and unit_named(word) for word in parts)
    elapsed = core in ({"elapsed"}, {"offset"}) or core == {"elapsed", "time"}
    return Claim(bool(core & _MOMENT) or bare_unit or elapsed or is_step(name))


def is_time(name: str) -> bool:
    """Tell whether a name says "the time"."""
    return time_claim(name) == Claim.PLAIN


def unit_in(name: str) -> str | None:
    """Return the unit that a name such as ``time_ms`` or ``Time (s)`` states.

    In ``timestamp per hour`` the unit only says how the rows are grouped.
    """
    own = itertools.takewhile(lambda word: word not in ("per", "by", "every"), words(name))
    units = [unit_named(word) for word in own if word not in ("m", "d")]
    return next(filter(None, units), None)


def unit_of_length(name: str) -> str | None:
    """As `unit_in`, for a column of work, where ``min_latency`` is not in minutes."""
    parts = words(name)
    return unit_named(parts[-1]) if parts and parts[-1] not in ("m", "d", "h", "min") else None


def is_start(name: str) -> bool:
    """Tell whether a name says "when it began", and no more than that."""
    core = {word for word in words(name) if word not in _TIME_FILLER and not unit_named(word)}
    return bool(core & _START) and core <= _START | _TIME | {"at", "request", "req"}


def _stated_period(name: str) -> str | None:
    units = [*map(unit_named, _PERIOD.findall(name)), *map(_RATES.get, words(name))]
    return next(filter(None, units), None)


def states_a_period(name: str) -> bool:
    """Tell whether a name such as ``req/s`` or ``calls_per_hour`` says what its numbers are per."""
    return _stated_period(name) is not None


def rate_period(name: str) -> int | None:
    """Return the nanoseconds that a rate is per, if the name stands for one."""
    if unit := _stated_period(name):
        return UNITS[unit]
    parts = words(name)
    # Exports put an underscore or a dot in place of the slash of "requests/sec".
    slashed = len(parts) > 1 and parts[-2] in _COUNT and unit_named(parts[-1]) == "s"
    return SECOND if slashed or {"rate", "irate", "throughput"} & set(parts) else None


def part_of_day(name: str) -> str | None:
    """Return the unit of a column such as ``hour`` or ``minute_of_day`` that goes with a date."""
    return _DAY_PARTS.get(" ".join(word for word in words(name) if word not in _DAY_FILLER))


def is_step(name: str) -> bool:
    """Tell whether a name stands for the number of a slot."""
    return " ".join(words(name)) in _STEP


def is_count(name: str) -> bool:
    """Tell whether a name stands for a number of requests."""
    parts = words(name)
    if parts in (["value"], ["n"], ["total"], ["load"], ["work"]):
        return True
    if "count" in parts and {"token", "retry", "byte", "word", "item"} & set(parts):
        return False  # the size of one request
    return bool(_COUNT.intersection(parts)) and not is_label(name)


def is_tally(name: str) -> bool:
    """As `is_count`, without the names such as ``work`` that would suit one request too."""
    return is_count(name) and bool(_COUNT.intersection(words(name)))


def names_metrics(name: str) -> bool:
    """Tell whether a column says which metric its row is of."""
    return name == "__name__" or "".join(words(name)) in ("metric", "metricname", "measurement")


def counts_requests(metric: str) -> bool:
    """Tell whether the name of a metric stands for all the requests, and not for some or a time."""
    parts = set(words(metric))
    return bool(parts & {"request", "requests", "reqs", "invocations"}) and not parts & _NOT_ALL


def is_size(name: str) -> bool:
    """Tell whether a name stands for how large a request was."""
    return bool(_SIZE.intersection(words(name)))


def is_duration(name: str) -> bool:
    """Tell whether a name stands for how long a request took."""
    parts = set(words(name))
    return bool(parts & {"latency", "duration", "rtt"}) or {"response", "time"} <= parts


def is_label(name: str) -> bool:
    """Tell whether a name stands for numbers that it makes no sense to add up."""
    parts = words(name)
    return (
        name == "#"
        or parts in (["no"], ["nr"], ["row", "names"], ["row", "number"])
        or bool(parts and parts[-1] in _LABEL)
    )


def holds_a_time(name: str) -> bool:
    """Tell whether a name has a time of day, or seconds since 1970, in it."""
    return re.search(r"\d:\d\d:\d\d|\d{10}", name) is not None


def is_unnamed(name: str) -> bool:
    """Tell whether a name is a mere placeholder."""
    return re.fullmatch(r"column\d+|Unnamed: \d+|\d+", name) is not None
