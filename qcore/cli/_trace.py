"""`qcore trace`, and the reading that `qcore route` shares with it."""

from argparse import Namespace
from warnings import WarningMessage

from qcore._durations import spell
from qcore.cli import _pages
from qcore.cli._output import as_json, columns, figure, on_terminal, percent
from qcore.traces import Trace, read_trace
from qcore.traces._faults import counted, plain

_OPTIONS = ("slot", "kind", "time", "value", "unit", "dayfirst", "decimal", "cumulative", "gaps")


def read(arguments: Namespace) -> Trace:
    """Read the file, after making sure that a picture could be written."""
    if arguments.plot is not None:
        _pages.check_target(arguments.plot, arguments.file)
    options = {name: getattr(arguments, name) for name in _OPTIONS}
    return read_trace(arguments.file, progress=on_terminal(), **options)


def messages(caught: list[WarningMessage]) -> list[str]:
    """The warnings so far, each once."""
    return list(dict.fromkeys(str(warning.message) for warning in caught))


def how_read(trace: Trace) -> list[tuple[str, str]]:
    """Labelled lines on how the file was understood."""
    reading = trace._reading
    assert reading is not None
    start = "" if trace.start is None else f", from {trace.start}"
    start += " s" if isinstance(trace.start, float) else ""
    slots = f"{counted(len(trace), 'slot')} of {spell(trace.slot)}"
    return [
        ("file", f"{plain(reading.source)} ({reading.format})"),
        ("read as", f"{counted(reading.rows, 'row')} of {reading.meaning()}"),
        ("times", reading.clock()),
        *(("note", remark) for remark in reading.remarks),
        ("span", f"{spell(len(trace) * trace.slot)}: {slots}{start}"),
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
        ("mean", f"{figure(mean)} a slot"),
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
