"""Following a message's own advice gives the right trace."""

import ast
import io
import json
import re
import shlex
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import pytest

import qcore
from qcore.cli._parser import build_parser
from qcore.cli._trace import _options
from qcore.traces import _faults
from tests.traces import forms
from tests.traces.formats.test_documents import metric, prometheus
from tests.traces.forms import minutes
from tests.traces.logs import LOGS


class Case(NamedTuple):
    content: object
    advice: str  # flags, as the message must give them; what it leaves to the reader is in <>
    right: list
    given: str = ""
    by_request: bool = False


STEADY = [["time", "orders"], *([60 * at + at % 2, 5] for at in range(12))]
HOSTS = [["time", "orders"], *([60 * (at // 2), 5] for at in range(24))]
# Only after the first thousand rows do the times fill a grid.
LATE = [
    ["time", "n"],
    *([at / 1000, 1] for at in sorted(range(2500), key=lambda at: at % 5 not in (0, 2))),
]
CASES = [
    Case("date\n03/04/2024\n04/04/2024\n", "--dayfirst", [1, 1], "--slot 1d"),
    Case("date\n04/03/2024\n04/04/2024\n", "--no-dayfirst", [1, 1], "--slot 1d"),
    Case("t;n\n0;1.234\n1;2.500\n", "--decimal ,", [1234, 2500]),
    Case("t;n\n0;1.234\n1;2.500\n", "--decimal .", [1.234, 2.5]),
    Case("t;n\n0;1,5\n1;2,5\n", "--decimal ,", [1.5, 2.5], "--decimal ."),
    Case("time_ms\n1700000000\n1700000002\n", "--unit s", [1, 0, 1]),
    Case("date,n\n45365.25,3\n45365.5,0\n45365.75,5\n", "--unit d", [3, 0, 5]),
    Case("time\n9000000000\n9000002000\n", "--unit <ms>", [1, 0, 1]),
    Case("time\n95959\n100000\n100002\n", "--unit hhmmss", [1, 1, 0, 1]),
    Case("time,calls\n0830,4\n0900,9\n0930,2\n", "--unit hhmm", [4, 9, 2]),
    Case("time\n10059\n10100\n", "--unit s", [1, *[0] * 40, 1]),
    Case(
        "date,time\n2025-01-06,95959\n2025-01-06,100001\n",
        "--time date,time --unit hhmmss",
        [1, 0, 1],
    ),
    Case(
        "date,period,n\n2025-01-06,1,4\n2025-01-06,2,9\n", "--time date,period --unit <h>", [4, 9]
    ),
    Case("a,b\n2025-01-06 10:00,2025-01-06 11:00\n", "--time <a>", [1]),
    Case("a,b\n5,1\n3,2\n", "--time <a>", [2, 1]),
    Case("a,b\n5,1\n3,2\n", "--value <b>", [1, 2]),
    Case("time,a,b\n0,5,1\n60,3,2\n120,1,1\n", "--value <b>", [1, 2, 1]),
    Case("time,a,b\n0,5,1\n1,3,2\n2,1,1\n", "--kind events", [1, 1, 1]),
    Case("time,id\n0,5\n60,3\n", "--value <id>", [5, 3], "--kind counts"),
    Case("time,n\n0,5\n1,3\n", "--value <n>", [5, 3], "--value m"),
    Case(minutes([0, 1, 7, 19], [5, 2, 9, 1], "x"), "--kind counts", [5, 2, 9, 1], "--gaps skip"),
    Case(LATE, "--kind counts", [2500], "--slot 1min"),
    Case(minutes([0, 1, 1, 2, 3], [4, 1, 7, 2, 3]), "--kind counts", [4, 8, 2, 3]),
    Case(minutes([0, 0, 1, 1, 2, 2], [4, 1, 7, 2, 3, 1]), "--value requests", [5, 9, 4]),
    Case(minutes([0, 0, 1, 1, 2, 2], [4, 1, 7, 2, 3, 1], "web"), "--kind counts", [5, 9, 4]),
    Case(STEADY, "--kind counts", [5] * 12),
    Case(HOSTS, "--kind counts", [10] * 12),
    Case(minutes([0, 1, 2], ["4%", "1%", "7%"], "cpu"), "--kind events", [1, 1, 1], "--slot 1min"),
    Case(minutes([0, 1, 2], [4, 1, 7], "latency"), "--kind counts", [4, 1, 7]),
    Case(minutes([0, 1, 2], [4, 1, 7], "id"), "--value <id>", [4, 1, 7]),
    Case(minutes([0, 1, 3], [4, 1, 7]), "--gaps skip", [4, 1, 7]),
    Case(minutes([0, 1, 2], [4, "null", 7]), "--gaps zero", [4, 0, 7]),
    Case("name,time\na,\nb,0\nc,0\nd,3\n", "--gaps skip", [2, 0, 0, 1]),
    Case("time,calls\n0,4\n60,1\n,5\n120,7\n", "--gaps zero", [4, 1, 7]),
    Case(minutes([0, 1, 2], [4, 1, 7]), "--slot <1min>", [4, 1, 7], "--slot 30s"),
    Case(minutes([0, 1, 2], [4, 1, 7]), "--kind events", [1, 0, 1, 0, 1], "--slot 30s"),
    Case("time,calls\n0,4\n", "--slot <1min>", [4]),
    Case("time,n\n0,4\n7,1\n10,7\n22,1\n", "--slot <1min>", [13], "--kind counts"),
    Case("time\n0\n1\n", "--slot <1s>", [1, 1], "--slot 1ns"),
    Case(minutes(range(6), [10, 20, 30, 45, 50, 70]), "--cumulative", [10, 10, 15, 5, 20]),
    Case("0\n1\n1\n2\n3\n5\n", "--kind events", [1, 2, 1, 1, 0, 1]),
    Case("t,n\n0,100\n1,150\n2,140\n", "--no-cumulative", [100, 150, 140], "--cumulative"),
    Case("t,h,n\n0,a,1\n0,b,5\n1,a,3\n1,b,9\n", "--where <h=b>", [4], "--cumulative"),
    Case("count\n3\n4\n5\n12", "--kind counts", [3, 4, 5, 12]),
    Case(minutes([0, 1, 2], ["4 req/s", "1.5 req/s", "6/min"], "web"), "--rate", [240, 90, 6]),
    Case(minutes([0, 1, 2], [4, 1, 7], "sum(rate(x[1m]))"), "--rate", [240, 60, 420]),
    Case(minutes([0, 1, 2], [4, 1, 7], "throughput"), "--no-rate", [4, 1, 7]),
    Case("time,rps\n0,4\n1,1\n2.01,7\n", "--rate", [4, 1, 7], "--value rps --slot 1"),
    Case(
        "time,metric,value\n0,cpu,9\n0,requests,4\n60,cpu,9\n60,requests,1\n",
        "--where metric=requests",
        [4, 1],
        "--value value",
    ),
    Case(prometheus(({}, [0.5, 1.5])), "--rate", [30, 90]),
    Case(prometheus(({"le": "1"}, [4, 1]), ({"le": "2"}, [5, 5])), "--where le=1", [4, 1]),
    Case(
        json.dumps({"MetricDataResults": [metric("A b", [4, 1, 7]), metric("C", [1, 1, 1])]}),
        "--where 'Label=A b'",
        [4, 1, 7],
    ),
    Case([["f", *range(24)], ["a", *[2] * 24]], "--unit h", [2] * 24, "--slot 1h"),
    Case(
        forms.workbook(minutes([0, 1], [1, 1]), minutes([0, 1], [4, 7])), "--sheet <Sheet2>", [4, 7]
    ),
    Case(forms.workbook(minutes([0, 1], [4, 7])), "--sheet <Sheet1>", [4, 7], "--sheet x"),
    Case(LOGS["Apache"].text(), "--format apache", [5.537], "--value duration --slot 1h"),
    Case(minutes([0, 1, 2], [4, 1, 7]), "--kind events", [0, 60, 120], by_request=True),
    Case("time\n0\n60\n120\n", "--kind events", [0, 60, 120], by_request=True),
    Case("time,calls\n0,1\n0.5,2\n1.7,2\n", "--kind events", [0, 0.5, 1.7], by_request=True),
]


def attempt(case, flags):
    """Return the numbers that come of some flags, or None, and all that was said."""
    content = forms.text(case.content) if isinstance(case.content, list) else case.content
    file = io.BytesIO(content.encode() if isinstance(content, str) else content)
    arguments = build_parser().parse_args(["trace", "-", *shlex.split(flags)])
    options = _options(arguments)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if case.by_request:
                found = qcore.read_requests(file, **options).times
            else:
                found = qcore.read_trace(file, slot=arguments.slot, **options).values
        except qcore.InputError as error:
            return None, str(error)
    return found.tolist(), " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.advice)
def test_following_the_advice(case):
    _, said = attempt(case, case.given)
    for flag in re.split(r" (?=--)", case.advice):
        assert f"({re.sub(' <.*>', '', flag)})" in said
    found, said = attempt(case, f"{case.given} {re.sub('[<>]', '', case.advice)}")
    assert found == pytest.approx(case.right)
    assert not said or re.search("passed over|unevenly spaced; each", said)


def test_every_message_that_gives_advice_has_a_case():
    """Each statement that names an option, through `option` or `where_option`, has been run."""
    namers, reached = (_faults.option.__code__, _faults.where_option.__code__), set()

    def note(frame, event, _):
        if frame.f_code in namers:
            reached.add((frame.f_back.f_code.co_filename, frame.f_back.f_lineno))

    before = sys.gettrace()
    sys.settrace(note)
    try:
        for case in CASES:
            attempt(case, case.given)
    finally:
        sys.settrace(before)
    missed = []
    for path in Path(_faults.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            simple = isinstance(
                node, ast.Raise | ast.Return | ast.Expr | ast.Assign | ast.AugAssign
            )
            if simple and re.search(r"option\(", ast.unparse(node)):
                lines = range(node.lineno, node.end_lineno + 1)
                if not any((str(path), line) in reached for line in lines):
                    missed.append(f"{path.name}:{node.lineno}")
    assert missed == []
