"""Formats with one record per line."""

import json
import re
from datetime import timedelta

import numpy as np
import pytest

from qcore import InputError
from tests.traces import forms
from tests.traces.forms import EVENTS, PER_SLOT, read, requests, values
from tests.traces.logs import ARRIVED, LOGS, ORIGIN, PER_SECOND, REQUESTS, WRAPPERS, combined


def test_json_lines_with_nested_keys():
    records = [{"meta": {"ts": forms.epoch(t)}, "req": {"size": 2, "ids": [1]}} for t in EVENTS]
    content = "\n".join(map(json.dumps, records))
    assert values(content, slot=10) == PER_SLOT
    assert values(content, slot=10, value="req.size") == [2 * n for n in PER_SLOT]


@pytest.mark.parametrize("tail", ["", ' "-" "Mozilla/5.0 (X11; Linux) [en]" 0.004'])
def test_access_logs(tail):
    request = r'"GET /a,b?q=\"x\" HTTP/1.1"'
    lines = [f"::1 - bo [{forms.TIMES['apache'](t)}] {request} 200 3{tail}\n" for t in EVENTS]
    lines[0] = lines[0].replace("200 3", "304 -")
    assert values("".join(lines), slot=10) == PER_SLOT
    assert sum(values("".join(lines), value="bytes")) == 3 * (len(EVENTS) - 1)


@pytest.mark.parametrize("name", LOGS)
def test_each_format_gives_arrivals_and_durations(name):
    log = LOGS[name]
    assert values(log.text()) == values(log.text(), format=log.name) == PER_SECOND
    found = requests(log.text(), value="duration", format="apache" if name == "Apache" else None)
    assert name.split()[0].strip(",").removeprefix("ingress-") in found.to_dict()["format"]
    if log.exact:
        expected = [request.arrival - ARRIVED[0].arrival for request in ARRIVED]
        assert found.times == pytest.approx(expected, abs=1e-6)
        assert found.work == pytest.approx([request.duration for request in ARRIVED])
        assert found.start.replace(tzinfo=ORIGIN.tzinfo) == ARRIVED[0].start
    else:
        by_duration = {
            round(work, 6): time for time, work in zip(found.times, found.work, strict=True)
        }
        for request in REQUESTS:
            arrival = found.start + timedelta(seconds=by_duration[request.duration])
            assert abs((arrival - request.start).total_seconds()) < 1
    if log.status:
        assert sum(values(log.text(), where={log.status: 200})) == 3


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("name", ["nginx", "Envoy", "Caddy", "HAProxy"])
def test_a_log_from_a_container(name, wrapper):
    lines = LOGS[name].text().splitlines()
    assert values("\n".join(map(WRAPPERS[wrapper], lines))) == PER_SECOND


def test_messages_without_a_time_take_the_runtimes():
    lines = [f"2025-01-06T09:00:0{second}.5Z stdout F served, 12" for second in (0, 0, 3)]
    assert values("\n".join(lines)) == [2, 0, 0, 1]


TEXT_LINES = [
    "{:%Y-%m-%d %H:%M:%S},{ms} INFO served /a",
    "{:%Y-%m-%d %H:%M:%S},{ms} - app - INFO - served 1, 2, 3",
    "{:%Y-%m-%d %H:%M:%S},{ms} | INFO | served",
    "[{:%Y-%m-%d %H:%M:%S}.{ms} +0000] [17] [INFO] served",
    "INFO [main] {:%Y/%m/%d %H:%M:%S}.{ms} UTC served; 200",
    'level=info ts={:%Y-%m-%dT%H:%M:%S}.{ms}Z msg="served it"',
    "{:%d-%b-%Y %H:%M:%S}.{ms} INFO [http-1] served",
    "[{:%a %b %d %H:%M:%S}.{ms} 2025] [core:info] served",
    "1:M {:%d %b %Y %H:%M:%S}.{ms} * served",
    "Jan  6 {:%H:%M:%S}.{ms} host app[12]: served",
    "I0106 {:%H:%M:%S}.{ms}000   12 main.go:3] served",
    "{:%m-%d %H:%M:%S}.{ms}  1702  2395 D Window: served",
    "{:%Y%m%d-%H:%M:%S}.{ms} : 8=FIX.4.2 9=65",
    "{:%H:%M:%S},{ms} [main] INFO served",
]


@pytest.mark.parametrize("line", TEXT_LINES)
def test_any_text_whose_lines_carry_a_time(line):
    lines = [line.format(r.start, ms=f"{r.start.microsecond // 1000:03}") for r in ARRIVED]
    for content in (lines, map(WRAPPERS["CRI"], lines)):
        assert requests("\n".join(content)).times.tolist() == [0, 0.375, 3.125, 6.25]


@pytest.mark.parametrize(
    "time", ["2025-10-26 {} {}", "[2025-10-26 {},000{}]", "[26/Oct/2025:{} {}]"]
)
def test_a_text_log_across_a_clock_change(time):
    times = [("02:59:58", "+0200"), ("02:59:58", "+0200"), ("02:00:01", "+0100")]
    assert values("".join(f"{time.format(*pair)} GET /a\n" for pair in times)) == [2, 0, 0, 1]


def test_keys_and_stack_traces_in_a_text_log():
    trace = ["java.lang.Error: no", *["\tat a.b(C.java:1)"] * 50]
    lines = [
        f"{r.start:%Y-%m-%d %H:%M:%S.%f} at=info took={r.ms}ms code={r.status}" for r in ARRIVED
    ]
    with pytest.warns(UserWarning, match="51 stray lines"):
        log = requests("\n".join([lines[0], *trace, *lines[1:]]), value="took", where={"code": 200})
    assert log.work == pytest.approx([5.2, 0.012, 0.075])


@pytest.mark.parametrize(
    ("days", "expected"),
    [
        (["Dec 31", "Jan  1"], [1, 1]),
        (["Feb 28", "Mar  1"], [1, 1]),
        (["Feb 29", "Mar  1"], [1, 1]),
    ],
)
def test_syslog_has_no_year(days, expected):
    assert values("".join(f"{day} 09:00:00 host app: up\n" for day in days), slot="1d") == expected


def test_w3c_fields_may_change_midway():
    content = LOGS["IIS"].text(REQUESTS[:2]) + "#Fields: time-taken date time sc-status\n"
    content += "".join(f"{r.ms} {r.end:%Y-%m-%d %H:%M:%S} {r.status}\n" for r in REQUESTS[2:])
    assert values(content) == PER_SECOND


def test_the_columns_of_an_access_log():
    content = LOGS["Apache"].text()
    where = {"host": "a.example.org:80", "client": "::1", "method": "GET", "path": "/a?b=c,d"}
    assert sum(values(content, where=where | {"status": [200, 404]}, value="bytes")) == 200
    with pytest.raises(InputError, match="no row fits .* 'status' starts with '200', '404'"):
        read(content, where={"status": 500})


def test_requests_without_a_duration_are_left_out_with_a_word():
    content = re.sub(r"0.001 0.247 0.002", "-1 -1 -1", LOGS["ALB"].text())
    assert len(requests(content)) == 4
    with pytest.warns(UserWarning, match="line 2: no time is logged in column 'duration'"):
        assert len(requests(content, value="duration")) == 3


def test_a_trace_keeps_the_numbers_of_a_tables_own_column():
    total = sum(request.ms for request in REQUESTS)
    assert sum(values(LOGS["JMeter"].text(), value="elapsed")) == total
    assert sum(values(LOGS["JMeter"].text(), value="duration")) == pytest.approx(total / 1000)


def test_locust_counts_by_its_total():
    rows = [["Timestamp", "User Count", "Name", "Requests/s", "Total Request Count"]]
    for second, total in enumerate([0, 4, 4, 13]):
        rows += [[1736154000 + second, 5, name, 2.5, total] for name in ("/a", "Aggregated")]
    assert values(rows) == [4, 0, 9]


def test_a_named_format_overrides_the_content():
    assert sum(values(LOGS["k6"].text(), format="csv", kind="events")) == 12
    assert values(LOGS["nginx"].text(), format="apache") == [1, 0, 0, 1, 0, 1, 1]
    assert read(LOGS["Envoy"].text(), format="text").to_dict()["format"] == "text log"
    for name in ("haproxy", "k6", "parquet"):
        with pytest.raises(InputError, match=f"not in the format '{name}'"):
            read(forms.COUNT_ROWS, format=name)


def test_a_long_log_agrees_with_the_standard_library(monkeypatch):
    monkeypatch.setattr("qcore.traces._sources.text.BLOCK", 5000)
    seconds = np.random.default_rng(1).integers(4 * 366 * 86400, size=2000).tolist()
    lines = [combined(ORIGIN + timedelta(seconds=second), REQUESTS[0]) for second in seconds]
    assert requests("\n".join(lines), kind="events").times.tolist() == sorted(
        second - min(seconds) for second in seconds
    )
