"""The tables and JSON that known tools write, told by their columns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from qcore.traces._formats.table import UNKNOWN, Declared, Table


class Dialect(NamedTuple):
    """A tool's name, the columns that only it writes, and what it says about them."""

    name: str  # that `format=` may give
    title: str
    columns: tuple[str, ...]
    declared: Declared | Callable[[Table], Declared]


def _k6(metric: str, time: str, value: str) -> Callable[[Table], Declared]:
    """k6 writes a row for each metric of a request, when the request ends. Times are in ms."""

    def declare(table: Table) -> Declared:
        seen = set(table.sample[table.names.index(metric)])
        kinds = ("http_req_duration", "grpc_req_duration", "http_reqs")
        chosen = next((name for name in kinds if name in seen), None)
        if chosen is None and len(seen) == 1:
            return UNKNOWN  # one other metric, which somebody has picked out
        keep = {metric: (chosen or kinds[0]).__eq__}
        keep |= {"type": "Point".__eq__} if "type" in table.names and "." in time else {}
        if chosen == "http_reqs":
            return Declared((time,), keep=keep)
        return Declared((time,), lengths={value: "ms"}, duration=value, ends=True, keep=keep)

    return declare


def _timed(time: str, duration: str, unit: str, *, ends: bool = False) -> Declared:
    """Rows that each have a time and a duration."""
    return Declared((time,), lengths={duration: unit}, duration=duration, ends=ends)


# JMeter stamps a sample with its start, as its jmeter.properties comes. A transaction controller
# adds a row that sums up the requests inside it.
_JMETER = Declared(
    ("timeStamp",),
    lengths=dict.fromkeys(("elapsed", "Latency", "Connect", "IdleTime"), "ms"),
    duration="elapsed",
    keep={"responseMessage": lambda cell: not cell.startswith("Number of samples in transaction")},
)
# Locust's Requests/s is an average over the last seconds, but its total is exact.
_LOCUST = Declared(
    ("Timestamp",),
    kind="counts",
    value="Total Request Count",
    cumulative=True,
    keep={"Name": "Aggregated".__eq__},
)
_CADDY = replace(
    _timed("ts", "duration", "s", ends=True),
    keep={"request.method": bool, "logger": lambda cell: not cell.startswith("http.log.error")}
    | {"msg": lambda cell: cell in ("handled request", "NOP")},
)

DIALECTS = [
    Dialect(
        "k6",
        "k6",
        ("metric_name", "timestamp", "metric_value"),
        _k6("metric_name", "timestamp", "metric_value"),
    ),
    Dialect(
        "k6", "k6", ("metric", "data.time", "data.value"), _k6("metric", "data.time", "data.value")
    ),
    Dialect("jmeter", "JMeter", ("timeStamp", "elapsed"), _JMETER),
    Dialect("locust", "Locust", ("Timestamp", "User Count", "Total Request Count"), _LOCUST),
    Dialect("caddy", "Caddy", ("ts", "duration", "request.method"), _CADDY),
    Dialect("caddy", "Caddy", ("ts", "duration", "logger", "status"), _CADDY),
    *(
        Dialect(
            "traefik",
            "Traefik",
            (start, "Duration"),
            replace(
                _timed(start, "Duration", "ns"),
                lengths=dict.fromkeys(("Duration", "OriginDuration", "Overhead"), "ns"),
                keep={start: bool},
            ),
        )
        for start in ("StartUTC", "StartLocal")
    ),
    *(
        Dialect(
            "envoy",
            "Envoy",
            ("start_time", "duration", own),
            _timed("start_time", "duration", "ms"),
        )
        for own in ("response_flags", "upstream_host", "upstream_cluster", "upstream_service_time")
    ),
    *(
        Dialect(
            "nginx",
            "nginx",
            (end, "request_time"),
            replace(_timed(end, "request_time", "s", ends=True), unit="s"),
        )
        for end in ("msec", "time_iso8601", "time_local")
    ),
]


def recognise(table: Table, name: str | None) -> Table | None:
    """The table with what its tool declares, if it has the columns of one, or of the named one."""
    for dialect in DIALECTS:
        if name in (None, dialect.name) and set(dialect.columns) <= set(table.names):
            declared = dialect.declared(table) if callable(dialect.declared) else dialect.declared
            if declared is not UNKNOWN:
                keep = {key: test for key, test in declared.keep.items() if key in table.names}
                form = f"{dialect.title} {table.form}"
                return replace(table, form=form, declared=replace(declared, keep=keep))
    return None
