"""Fixtures that collect the suite's figures. bench/report.py turns them into tables."""

import importlib.util
import json
import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import pytest

RESULTS = Path(__file__).parents[1] / "build" / "bench.json"
NOTES = (Path(__file__).parent / "notes.md").read_text()
_figures = []


def _note(request, **figure):
    if "table" in figure:
        assert f"## {figure['table'].split(': ')[0]}\n" in NOTES, "notes.md lacks this section"
    _figures.append({"file": request.node.nodeid.split("::")[0], **figure})


@pytest.fixture
def timed(benchmark, request):
    """`timed(table, case, contender, function, count=, unit=)` returns the function's answer.

    Use it once a test, and check the answer. The table gets a row for each contender of each case,
    with the best time for one `unit` and its ratio to the contender called "qcore". `count` is the
    number of units in a call, or a function of the answer. `warm` runs once first, untimed, so that
    compiling is left out.
    """

    def run(table, case, contender, function, *, count=1, unit="call", rounds=3, warm=None):
        if warm is not None:
            warm()
        times = []

        def once():
            start = time.perf_counter()
            answer = function()
            times.append(time.perf_counter() - start)
            return answer

        benchmark.group = f"{table}: {case}"
        answer = benchmark.pedantic(once, rounds=rounds)
        seconds = min(times) / (count(answer) if callable(count) else count)
        _note(request, table=table, case=case, contender=contender, seconds=seconds, unit=unit)
        return answer

    return run


@pytest.fixture
def raced(benchmark, request):
    """As `timed`, for a dict of contenders, each a function and its count. Returns their answers.

    They take turns, so that a machine whose speed drifts treats them all alike. Only the best round
    counts, so compiling in the first does no harm.
    """

    def run(table, case, contenders, *, unit, rounds):
        times, answers = {name: [] for name in contenders}, {}

        def one_round():
            for name, (function, count) in contenders.items():
                start = time.perf_counter()
                answers[name] = function()
                seconds = time.perf_counter() - start
                times[name].append(seconds / (count(answers[name]) if callable(count) else count))

        benchmark.pedantic(one_round, rounds=rounds)
        for name, seconds in times.items():
            _note(request, table=table, case=case, contender=name, seconds=min(seconds), unit=unit)
        return answers

    return run


@pytest.fixture
def installed(request):
    """`installed(peer)` says whether a peer is there. The report names one that is not."""

    def find(peer):
        if not (found := importlib.util.find_spec(peer) is not None):
            _note(request, missing=request.node.nodeid, reason=f"{peer} is not installed")
        return found

    return find


@pytest.fixture
def elsewhere():
    """`elsewhere(function, *arguments, **environment)`: a call that runs in its own process."""
    with ExitStack() as pools:

        def bind(function, *arguments, **environment):
            pool = pools.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
            with mock.patch.dict(os.environ, environment):
                pool.submit(int).result()
            return lambda: pool.submit(function, *arguments).result()

        yield bind


@pytest.fixture
def record(request):
    """`record(table, {"column": value, ...})` adds a row to a table of any other figures."""
    return lambda table, row: _note(request, table=table, row=row)


@pytest.fixture(scope="session")
def peak_memory():
    """`peak_memory(code)`: the most megabytes that a fresh interpreter holds while it runs code."""
    # On Linux, getrusage would count the parent's memory from before the child started.
    probe = """
import resource, sys
if sys.platform == "linux":
    print(1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""

    def run(code):
        command = [sys.executable, "-c", code + probe]
        done = subprocess.run(command, capture_output=True, text=True, cwd=RESULTS.parents[1])
        assert done.returncode == 0, done.stderr
        return int(done.stdout.split()[-1]) / 1e6

    return run


def pytest_runtest_logreport(report):
    if report.skipped or report.failed:
        reason = report.longrepr[2].removeprefix("Skipped: ") if report.skipped else "failed"
        file = report.nodeid.split("::")[0]
        _figures.append({"file": file, "missing": report.nodeid, "reason": reason})


def pytest_terminal_summary(terminalreporter):
    RESULTS.parent.mkdir(exist_ok=True)
    # A file that is run again replaces all its figures, so every ratio comes from one run.
    earlier = json.loads(RESULTS.read_text()) if RESULTS.exists() else []
    files = {figure["file"] for figure in _figures}
    kept = [figure for figure in earlier if figure["file"] not in files]
    RESULTS.write_text(json.dumps(kept + _figures, indent=1, default=float))
    for figure in _figures:
        if "row" in figure:
            terminalreporter.write_line(f"{figure['table']}: {figure['row']}")
        elif "missing" in figure:
            terminalreporter.write_line("not measured: {missing}: {reason}".format(**figure))
        elif "seconds" in figure:
            terminalreporter.write_line(
                "{table}: {case}: {contender}: {seconds:.3g} s per {unit}".format(**figure)
            )
