"""Files, read request by request."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qcore
from qcore import InputError
from tests.traces.forms import COUNT_ROWS, read, requests
from tests.traces.logs import LOGS, Request


@pytest.mark.parametrize("shuffled", [False, True])
def test_whole_seconds_are_spread_in_the_files_order(shuffled):
    rng = np.random.default_rng(1)
    seconds = np.cumsum(rng.exponential(0.1, 5000)).astype(int)
    seconds = rng.permutation(seconds) if shuffled else seconds
    rows = [["time", "size"], *zip(seconds + 1736154000, range(5000), strict=True)]
    log = requests(rows, value="size")
    assert log == requests(rows, value="size") == pickle.loads(pickle.dumps(log))
    assert np.array_equal(log.work, np.argsort(seconds, kind="stable"))
    assert np.array_equal(np.floor(log.times), np.sort(seconds))
    assert log.trace(work=False) == read(rows)
    assert stats.kstest(np.diff(log.times), "expon", (0, 0.1)).pvalue > 0.01
    assert "spread within their second" in repr(log)


def test_other_times_stay_as_they_are():
    assert requests("time\n0\n1\n5\n").times.tolist() == [0, 1, 5]
    assert requests("time\n0.5\n0.5\n2\n").times.tolist() == [0, 0, 1.5]


def test_ends_are_spread_before_durations_are_subtracted():
    sent = [
        Request(10.2 + at / 10 - duration, duration, 200) for at, duration in enumerate([1, 9, 3])
    ]
    log = requests(LOGS["nginx"].text(sent), value="request_time")
    assert log.work.tolist() == [9, 3, 1]
    ends = (log.times + log.work)[[2, 0, 1]]
    assert ends[0] < ends[1] < ends[2] < ends[0] + 1


@pytest.mark.parametrize(
    ("name", "cells", "work"),
    [
        ("latency_ms", ["250", "1500"], [0.25, 1.5]),
        ("Duration (µs)", ["250000", "1500000"], [0.25, 1.5]),
        ("took", ["250ms", "1.5 s"], [0.25, 1.5]),
        ("work", ["250", "1500"], [250, 1500]),
        ("min_size", ["250", "1500"], [250, 1500]),
    ],
)
def test_lengths_of_time_become_seconds(name, cells, work):
    assert requests([["time", name], *enumerate(cells)], value=name).work.tolist() == work


def test_a_trace_keeps_the_unit_of_its_column():
    for options in ({}, {"value": "busy_ms"}):
        assert read("time,busy_ms\n0,250\n1,500\n", **options).values.tolist() == [250, 500]


def test_a_frame_with_timedeltas():
    frame = pd.DataFrame({"time": [0.5, 0.2], "took": pd.to_timedelta([250, 1500], unit="ms")})
    assert qcore.read_requests(frame, value="took").work.tolist() == [1.5, 0.25]


@pytest.mark.parametrize("content", [COUNT_ROWS, "3\n0\n5\n", "time,value\n0,4\n60,1\n120,7\n"])
def test_counts_are_no_requests(content):
    with pytest.raises(InputError, match="read_trace reads"):
        requests(content)


def test_the_azure_trace(shared_data):
    path = shared_data / "traces" / "AzureLLMInferenceTrace_code.csv"
    log, frame = qcore.read_requests(path, value="GeneratedTokens"), pd.read_csv(path)
    times = pd.to_datetime(frame.TIMESTAMP)
    assert log.times == pytest.approx((times - times.min()).dt.total_seconds(), abs=1e-9)
    assert np.array_equal(log.work, frame.GeneratedTokens)
    assert log.trace("100ms") == qcore.read_trace(path, slot="100ms", value="GeneratedTokens")


def test_a_duration_without_a_unit_is_said_to_have_none():
    content = "time,{}\n0.1,12\n0.35,7\n1.9,40\n"
    assert "names no unit" in str(requests(content.format("latency"), value="latency"))
    assert "in seconds" in str(requests(content.format("latency_ms"), value="latency_ms"))
