"""Logs with records of their own design, read line by line."""

from __future__ import annotations

import html
import re
from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from typing import Any

from qcore.traces._faults import EmptyError, UnreadableError
from qcore.traces._formats.lines import (
    Format,
    first_lines,
    numbered_lines,
    pass_over,
    record_table,
    share,
)
from qcore.traces._formats.table import Declared, Table
from qcore.traces._options import Options
from qcore.traces._sources.text import Text

Records = Iterator[tuple[list[int], list[Any]]]


def _matches(pattern: re.Pattern[str], others: re.Pattern[str], form: str, text: Text) -> Records:
    """Yield the matches on each block's lines. `others` are the format's other kinds of line."""
    for numbers, lines in numbered_lines(text):
        kept, found = [], []
        for number, line in zip(numbers, lines, strict=True):
            if match := pattern.search(line):
                kept.append(number)
                found.append(match)
            elif not others.match(line):
                pass_over(text, number, line, form)
        yield kept, found


# The W3C's Extended Log File Format. "#Fields:" names the columns of the lines below it, and times
# are UTC and mark the end of a request. IIS gives time-taken in milliseconds, and CloudFront, like
# the standard, in seconds with a fraction.
_FIELDS = "#Fields:"
_W3C = "W3C log"
_CLOCK = re.compile(r"\d\d?:\d\d")


def _w3c_records(text: Text) -> Records:
    fields: list[str] = []
    day = ""  # of the last "#Date:", for a log whose lines have only a time of day
    for numbers, lines in numbered_lines(text, remarks=True):
        kept, found = [], []
        for number, line in zip(numbers, lines, strict=True):
            cells = line.split("\t") if "\t" in line else _w3c_words(line)
            record = {"date": day, **dict(zip(fields, cells, strict=False))}
            if line.startswith(_FIELDS):
                fields = line.split()[1:]
            elif line.startswith("#Date:"):
                day = "".join(line.split()[1:2])
            elif len(cells) >= len(fields) and _CLOCK.match(record.get("time", "")):
                kept.append(number)
                found.append(record)
            elif line.strip() and not line.startswith("#"):
                pass_over(text, number, line, _W3C)
        yield kept, found


def _w3c_words(line: str) -> list[str]:
    return re.findall(r'"[^"]*"(?!\S)|\S+', line) if '"' in line else line.split()


def _w3c_table(text: Text, _: Options) -> Table:
    lines = first_lines(text)
    fields = dict.fromkeys(
        name for line in lines if line.startswith(_FIELDS) for name in line.split()[1:]
    )
    if "time" not in fields:
        raise UnreadableError(f"the {_FIELDS} line of this {_W3C} names no time")

    def getter(name: str) -> Callable[[dict[str, str]], str]:
        return lambda record: record.get(name, "")

    columns = {name: getter(name) for name in fields if name != "date"}
    columns["time"] = lambda record: f"{record['date']} {record['time']}Z"
    for plain, name in {
        "status": "sc-status",
        "method": "cs-method",
        "path": "cs-uri-stem",
    }.items():
        columns |= {plain: getter(name)} if name in fields else {}
    table = record_table(text, _W3C, _w3c_records, columns, Declared(time=("time",)))
    if not table.sample[0] and all(line.startswith("#") for line in lines):
        raise EmptyError(f"this {_W3C} has a header but no rows")
    cloudfront = "x-edge-location" in fields
    if "time-taken" in fields:
        taken = table.sample[table.names.index("time-taken")]
        unit = "s" if cloudfront or any("." in cell for cell in taken) else "ms"
        table.declared = Declared(
            time=("time",), lengths={"time-taken": unit}, duration="time-taken", ends=True
        )
    if cloudfront or any("Internet Information Services" in line for line in lines):
        table.form = f"{_W3C} of {'CloudFront' if cloudfront else 'IIS'}"
    return table


def _w3c_fit(lines: list[str]) -> float:
    return float(any(re.match(rf"{_FIELDS}.*\s(?:cs?|sc?|x)-", line) for line in lines))


# Gatling's simulation.log, which is text up to version 3.11. A REQUEST record ends in its name, its
# start, its end (in milliseconds since 1970) and its status. Other records are users and groups.
_GATLING = "Gatling log"
_GATLING_REQUEST = re.compile(
    r"(?:^|\t)REQUEST\t(?:[^\t]*\t){0,3}?(?P<name>[^\t]*)\t(?P<start>\d{13})(?:\t\d{13})*"
    r"\t(?P<end>\d{13})\t(?P<status>OK|KO)"
)
_GATLING_OTHERS = re.compile(r"(?:[^\t]*\t){0,3}(?:RUN|USER|GROUP|ERROR|ASSERTION)\t")


def _gatling_table(text: Text, _: Options) -> Table:
    columns: dict[str, Callable[[Any], str]] = {
        **{name: itemgetter(name) for name in ("start", "end", "name", "status")},
        "duration": lambda match: str(int(match["end"]) - int(match["start"])),
    }
    declared = Declared(("start",), "ms", lengths={"duration": "ms"}, duration="duration")
    records = partial(_matches, _GATLING_REQUEST, _GATLING_OTHERS, _GATLING)
    return record_table(text, _GATLING, records, columns, declared)


def _gatling_fit(lines: list[str]) -> float:
    if any(re.match(r"RUN\t.*\t\d{13}\t", line) for line in lines):
        return 1.0
    return share(lines, _GATLING_REQUEST.search, _GATLING_OTHERS)


# JMeter's results in XML: each sample opens on a line of its own, with its start (ts) and its
# duration (t) in milliseconds. The sample of a transaction only sums up those inside it.
_JMETER = "JMeter XML"
_JMETER_SAMPLE = re.compile(
    r'^\s*<(?:httpS|s)ample (?=(?:.* )?ts="\d)(?!.* rm="Number of samples in transaction).*>'
)
_JMETER_NAMES = {"ts": "timeStamp", "t": "elapsed", "lb": "label", "rc": "responseCode"}
_JMETER_NAMES |= {"s": "success", "by": "bytes"}
# A sample may hold a whole response, so the only stray line is a sample that is cut off.
_JMETER_OTHERS = re.compile(r"(?!\s*<(?:httpS|s)ample[^>]*$)")


def _jmeter_table(text: Text, _: Options) -> Table:
    def getter(key: str) -> Callable[[re.Match[str]], str]:
        attribute = re.compile(rf' {key}="([^"]*)"')
        return lambda sample: html.unescape("".join(attribute.findall(sample[0])[:1]))

    columns = {name: getter(key) for key, name in _JMETER_NAMES.items()}
    declared = Declared(("timeStamp",), "ms", lengths={"elapsed": "ms"}, duration="elapsed")
    records = partial(_matches, _JMETER_SAMPLE, _JMETER_OTHERS, _JMETER)
    return record_table(text, _JMETER, records, columns, declared)


def _jmeter_fit(lines: list[str]) -> float:
    return float(any(line.startswith("<testResults") for line in lines[:3]))


# The Standard Workload Format of Feitelson's Parallel Workloads Archive: 18 numbers for each job,
# with -1 for what is unknown, below comments that start with a semicolon. Times are seconds.
_SWF = "Standard Workload Format"
_SWF_FIELDS = (
    *("job", "submit_time", "wait_time", "run_time", "processors", "cpu_time", "memory"),
    *("requested_processors", "requested_time", "requested_memory", "status", "user", "group"),
    *("executable", "queue", "partition", "preceding_job", "think_time"),
)
_SWF_JOB = re.compile(
    r"^\s*" + r"\s+".join(rf"(?P<{name}>-?\d+(?:\.\d*)?)" for name in _SWF_FIELDS) + r"\s*$"
)
_SWF_COMMENT = re.compile(r"\s*;")


def _swf_table(text: Text, _: Options) -> Table:
    stated = re.search(rb"(?m)^\s*;\s*UnixStartTime:\s*(\d{1,10})\b", text.head)
    origin = int(stated[1]) if stated else 0
    columns: dict[str, Callable[[Any], str]] = {name: itemgetter(name) for name in _SWF_FIELDS}
    columns["submit_time"] = lambda job: str(origin + float(job["submit_time"]))
    lengths = {name: "s" for name in _SWF_FIELDS[2:] if name.endswith("_time")}
    declared = Declared(("submit_time",), "s", lengths=lengths, duration="run_time")
    records = partial(_matches, _SWF_JOB, _SWF_COMMENT, "workload")
    return record_table(text, _SWF, records, columns, declared)


def _swf_fit(lines: list[str]) -> float:
    marked = any(_SWF_COMMENT.match(line) or " -1 -1" in " ".join(line.split()) for line in lines)
    return marked * share(lines, _SWF_JOB.match, _SWF_COMMENT)


FORMATS = [
    Format(("w3c", "iis", "cloudfront"), _w3c_fit, _w3c_table),
    Format(("gatling",), _gatling_fit, _gatling_table),
    Format(("jmeter",), _jmeter_fit, _jmeter_table),
    Format(("swf",), _swf_fit, _swf_table),
]
