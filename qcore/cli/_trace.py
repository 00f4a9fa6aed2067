"""`qcore trace`, and the reading that the other commands share with it."""

from argparse import Namespace
from typing import Any
from warnings import WarningMessage

from qcore._durations import spell
from qcore.cli import _pages
from qcore.cli._output import as_json, columns, figure, on_terminal, percent
from qcore.traces import Requests, Trace, read_requests, read_trace
from qcore.traces._faults import counted, plain
from qcore.traces._read import read_either

_OPTIONS = (
    *("kind", "time", "value", "unit", "dayfirst", "decimal", "cumulative", "gaps"),
    *("sheet", "rate", "format"),
)


def read(arguments: Namespace) -> Trace:
    """Read the files as work per slot."""
    return read_trace(arguments.file, slot=arguments.slot, **_options(arguments))


def read_log(arguments: Namespace) -> Requests:
    """Read the files request by request."""
    return read_requests(arguments.file, **_options(arguments))


def read_once(arguments: Namespace) -> Requests | Trace:
    """Read events so that they can be cut into slots of any length later, and counts as a trace."""
    return read_either(arguments.file, slot=arguments.slot, **_options(arguments))


def _options(arguments: Namespace) -> dict[str, Any]:
    """The keywords for reading, after making sure that a picture could be written."""
    for file in arguments.file if arguments.plot is not None else []:
        _pages.check_target(arguments.plot, file)
    where: dict[str, list[str]] = {}
    for column, value in arguments.where:
        where.setdefault(column, []).append(value)
    options = {name: getattr(arguments, name) for name in _OPTIONS}
    return {**options, "where": where, "progress": on_terminal()}


def messages(caught: list[WarningMessage]) -> list[str]:
    """The warnings so far, each once."""
    return list(dict.fromkeys(str(warning.message) for warning in caught))


def how_read(traffic: Trace | Requests) -> list[tuple[str, str]]:
    """Labelled lines on how the file was understood."""
    reading = traffic._reading
    assert reading is not None
    start = "" if traffic.start is None else f", from {traffic.start}"
    start += " s" if isinstance(traffic.start, float) else ""
    span = spell(traffic.to_dict()["span"])
    if isinstance(traffic, Trace):
        span += f": {counted(len(traffic), 'slot')} of {spell(traffic.slot)}"
    return [
        ("file", f"{plain(reading.source)} ({reading.format})"),
        ("read as", f"{counted(reading.rows, 'row')} of {reading.meaning()}"),
        ("times", reading.clock()),
        *(("note", remark) for remark in reading.remarks),
        ("span", span + start),
    ]


def statistics(trace: Trace) -> list[tuple[str, str]]:
    """Labelled lines on the traffic itself."""
    facts = trace.to_dict()
    mean, peak, empty = facts["mean"], facts["peak"], facts["empty"]
    gaps = "no empty slots"
    if empty:
        longest = spell(facts["longest_gap"] * trace.slot)
        share = percent(empty / len(trace))
        gaps = f"{counted(empty, 'empty slot')} ({share}); the longest gap is {longest}"
    return [
        ("total", figure(facts["total"], 4)),
        ("mean", f"{figure(mean)} per slot"),
        ("peak", figure(peak) + (f", {figure(peak / mean, 3)} times the mean" if mean else "")),
        ("burstiness", f"{figure(facts['burstiness'], 3)} (variance over mean; Poisson gives 1)"),
        ("gaps", gaps),
    ]


def run(arguments: Namespace, caught: list[WarningMessage]) -> str:
    """Summarise the file."""
    trace = read(arguments)
    rows = how_read(trace) + statistics(trace)
    if arguments.plot is not None:
        _pages.trace_page(arguments.plot, trace, rows[1:], messages(caught))
    if arguments.json:
        return as_json({**trace.to_dict(), "warnings": messages(caught)})
    return columns(rows)
