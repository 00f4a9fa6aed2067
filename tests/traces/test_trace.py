import json
import pickle
import subprocess
import sys
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcore import Trace
from tests.traces.forms import read


def test_a_trace_is_an_immutable_copy():
    source = np.array([3, 9, 0, 9, 5], dtype=np.int32)
    trace = Trace(source[::2], slot="100ms")
    source[0] = 7
    for copy in (trace, pickle.loads(pickle.dumps(trace))):
        assert (copy.values.tolist(), copy.slot, copy.start, len(copy)) == ([3, 0, 5], 0.1, None, 3)
        assert copy.values.dtype == np.float64
        with pytest.raises(ValueError, match="read-only"):
            copy.values[0] = 1
        with pytest.raises(AttributeError):
            copy.slot = 2


def test_how_a_trace_was_read_shows_but_does_not_count():
    trace = pickle.loads(pickle.dumps(read("time,hits\n0,3\n60,0\n120,5\n")))
    assert "3 slots of 1 min" in repr(trace)
    assert "3 rows of counts in column 'hits'" in repr(trace)
    assert trace == Trace([3, 0, 5], slot=60) != Trace([3, 0, 5])


@pytest.mark.parametrize(
    "slot",
    [90, "90", "90s", "1.5m", "1min 30s", "90000 ms", timedelta(0, 90), np.timedelta64(90, "s")],
)
def test_spellings_of_a_slot(slot):
    assert Trace([1], slot=slot).slot == 90


@pytest.mark.parametrize(
    "values", [[], [-1], [np.nan], [np.inf], [[1, 2]], 3, "12", None, [1e308] * 2, range(10**9)]
)
def test_bad_values(values):
    with pytest.raises((ValueError, TypeError), match="values"):
        Trace(values)


def test_summary():
    summary = Trace([0, 4, 0, 0, 8, 0], slot=2, start=datetime(2024, 1, 20)).to_dict()
    assert json.loads(json.dumps(summary)) == {
        "slots": 6,
        "slot": 2,
        "start": "2024-01-20T00:00:00",
        "span": 12,
        "total": 12,
        "mean": 2,
        "peak": 8,
        "burstiness": pytest.approx((80 / 6 - 4) / 2),
        "empty": 4,
        "longest_gap": 2,
    }


@given(st.lists(st.integers(-5000, 5000), min_size=1, max_size=15), st.integers(1, 700))
def test_from_times_agrees_with_integer_division(milliseconds, slot):
    expected = np.bincount([(time - min(milliseconds)) // slot for time in milliseconds])
    trace = Trace.from_times([time / 1000 for time in milliseconds], slot / 1000)
    assert np.array_equal(trace.values, expected)
    assert trace.start == min(milliseconds) / 1000


MOMENTS = pd.to_datetime([600, 0, 300], unit="ms")


@pytest.mark.parametrize(
    "times",
    [
        MOMENTS,
        MOMENTS.to_numpy(),
        list(MOMENTS.to_pydatetime()),
        MOMENTS - MOMENTS[1],
        [moment.isoformat() for moment in MOMENTS],
        np.float32([0.7, 0.1, 0.4]),
    ],
)
def test_from_times_of_any_type(times):
    assert Trace.from_times(times, "100ms").values.tolist() == [1, 0, 0, 1, 0, 0, 1]


@pytest.mark.parametrize("times", [[], 3, [[1], [2]], [0, np.nan], [0, 1e30], ["soon"], [0, 1e9]])
def test_bad_times(times):
    with pytest.raises((ValueError, TypeError), match="times"):
        Trace.from_times(times, 1)


def test_importing_loads_neither_pandas_nor_matplotlib():
    code = (
        "import sys, qcore, qcore.plot, qcore.cli; qcore.Trace([1]), qcore.read_trace; "
        "print({'pandas', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_slices_and_scaling():
    trace = Trace([1, 2, 3, 4], slot="1min", start=datetime(2024, 1, 20))
    assert trace[1:3] == Trace([2, 3], slot=60)
    assert trace[-1:].start == datetime(2024, 1, 20, 0, 3)
    assert trace[2] == 3
    assert trace.scaled(1.5) == Trace([1.5, 3, 4.5, 6], slot=60)
    for part, cause in [(slice(9, None), "none"), (slice(0, 4, 2), "step"), (slice(0.5), "whole")]:
        with pytest.raises((ValueError, TypeError), match=cause):
            trace[part]
    for factor in (-1, np.nan, 1e308, "2"):
        with pytest.raises((ValueError, TypeError), match="factor"):
            trace.scaled(factor)


def test_a_trace_as_a_frame():
    trace = read("time,<hits>\n2024-01-20T00:00Z,3\n2024-01-20T00:01Z,0\n2024-01-20T00:02Z,5\n")
    frame = trace.to_frame()
    assert frame["<hits>"].tolist() == [3, 0, 5]
    assert frame.index[2] == pd.Timestamp("2024-01-20T00:02Z")
    assert "<table" in trace._repr_html_() and "<hits>" not in trace._repr_html_()
    assert Trace([1, 2], slot=0.1, start=5).to_frame()["work"].to_dict() == {5: 1, 5.1: 2}
