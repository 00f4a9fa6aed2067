"""Slots, units, events against counts, gaps and counters."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import qcore
from qcore import InputError
from qcore.traces import _interpret
from tests.traces import forms
from tests.traces.forms import read, values


def minutes(marks, amounts, name="requests"):
    times = [forms.START + timedelta(minutes=mark) for mark in marks]
    return [["time", name], *forms.count_rows(times, amounts)[1:]]


@pytest.mark.parametrize("origin", [0, 1_700_000_000])
def test_slots_are_cut_in_whole_nanoseconds(origin):
    trace = read(f"time\n{origin}\n{origin}.3\n{origin}.6\n", slot=0.1)
    assert np.flatnonzero(trace.values).tolist() == [0, 3, 6]


def test_every_digit_of_a_nanosecond_time_counts():
    times = [1_700_000_000_000_000_001, 1_700_000_000_000_000_003]
    assert values(f"ts\n{times[0]}\n{times[1]}\n", slot="1ns") == [1, 0, 1]
    assert values(f"ts\n{times[0]}\n\n{times[1]}\n", slot="1ns") == [1, 0, 1]
    iso = "ts\n2024-01-20T00:00:00.000000001\n2024-01-20T00:00:00.000000003\n"
    assert values(iso, slot="1ns") == [1, 0, 1]


def test_small_times_are_seconds_unless_told():
    trace = read("time\n0\n3000\n5999\n", slot="1s")
    assert len(trace) == 6000
    assert "seconds, assumed" in repr(trace)
    assert values("time\n0\n3000\n5999\n", slot="1s", unit="ms") == [1, 0, 0, 1, 0, 1]
    assert values("Time (ms)\n0\n3000\n5999\n", slot="1s") == [1, 0, 0, 1, 0, 1]
    assert values("0\n3000\n5999\n", slot="1s", unit="ms") == [1, 0, 0, 1, 0, 1]


def test_spreadsheet_serials_need_their_unit():
    content = "date,n\n45365.3819444444,3\n45365.3854166667,0\n45365.3888888889,5\n"
    with pytest.raises(InputError, match='unit="d"'):
        read(content)
    trace = read(content, unit="d")
    assert (trace.values.tolist(), trace.slot) == ([3, 0, 5], 300)
    assert trace.start == datetime(2024, 3, 14, 9, 10)


def test_a_clock_change_gives_true_elapsed_time():
    content = "time\n2024-10-27T02:59:00+02:00\n2024-10-27T02:01:00+01:00\n"
    assert values(content, slot="1min") == [1, 0, 1]


def test_day_against_month():
    content = "date\n03/04/2024\n04/04/2024\n"
    with pytest.raises(InputError, match="line 2: .*'03/04/2024'.*dayfirst=True"):
        read(content, slot="1d")
    assert len(read(content, slot="1d", dayfirst=True)) == 2
    assert len(read(content, slot="1d", dayfirst=False)) == 32
    assert len(read(content + "13/04/2024\n", slot="1d")) == 11
    with pytest.raises(InputError, match="line 5: cannot read '04/14/2024'"):
        read(content + "13/04/2024\n04/14/2024\n", slot="1d")


def test_missing_intervals():
    rows = minutes([0, 1, 2, 5, 6], [4, 1, 7, 2, 3])
    with pytest.warns(UserWarning, match="2 missing intervals of 1 min .* line 5") as caught:
        assert values(rows) == [4, 1, 7, 0, 0, 2, 3]
    assert caught[0].filename == forms.__file__
    assert values(rows, gaps="skip") == [4, 1, 7, 2, 3]
    assert values(rows, gaps="skip", slot="2min") == [5, 9, 3]


def test_a_count_file_with_another_slot():
    rows = minutes(range(5), [4, 1, 7, 2, 3])
    assert values(rows, slot="2min") == [5, 9, 3]
    with pytest.raises(InputError, match="30 s is shorter than the file's interval of 1 min"):
        read(rows, slot="30s")
    with pytest.raises(InputError, match="not a whole multiple"):
        read(rows, slot="90s")
    assert values(rows, slot="30s", kind="events") == [1, 0] * 4 + [1]


def test_several_columns_could_be_the_count():
    content = "id,time,requests,errors\n7,0,5,1\n8,60,3,0\n9,120,4,2\n"
    with pytest.raises(InputError, match="count: 'requests', 'errors'; choose one with value="):
        read(content)
    assert values(content, value="Errors") == [1, 0, 2]


def test_several_columns_could_be_the_time():
    content = "sent,got\n2024-01-20 10:00:00,2024-01-20 10:00:05\n"
    with pytest.raises(InputError, match="time: 'sent', 'got'; choose one with time="):
        read(content)
    assert read(content, time="got").start.second == 5


def test_a_duration_is_not_taken_for_the_time():
    assert values("response_time,arrival\n9,0\n4,0\n1,2\n") == [2, 0, 1]


def test_sparse_whole_seconds_beside_sizes_are_events():
    assert sum(values("time,bytes\n0,500\n1,20\n7,900\n19,10\n23,70\n")) == 5


def test_what_cannot_be_a_count_or_a_time():
    assert values("time,status,latency_ms\n0,200,31\n1,404,8\n2,200,17\n") == [1, 1, 1]
    assert values("time,bytes\n0.123,500\n1.871,20\n") == [1, 1]
    assert values("bytes\n1000000000\n1010000000\n") == [1e9, 1.01e9]
    assert values("1000000000\n1000000007\n", cumulative=True) == [7]


def test_a_sparse_grid_is_counts_only_if_the_name_says_so():
    marks, amounts = [0, 1, 7, 19, 23], [5, 2, 9, 1, 7]
    assert values(minutes(marks, amounts), gaps="skip") == amounts
    with pytest.raises(InputError, match="may be counts or single requests; pass kind="):
        read(minutes(marks, amounts, "bytes"))


def test_a_count_file_with_a_repeated_row_is_not_taken_for_events():
    rows = minutes([0, 1, 2, 2, 3, 4], [4, 1, 7, 2, 3, 1])
    with pytest.raises(InputError, match="some times repeat; pass kind="):
        read(rows)
    assert values(rows, kind="counts") == [4, 1, 9, 3, 1]


def test_a_count_file_with_jitter():
    content = "time,count\n0,4\n15.02,1\n29.97,7\n45.01,2\n60,3\n"
    with pytest.raises(InputError, match="about every 15 s, like counts, but not exactly"):
        read(content)
    trace = read(content, kind="counts")
    assert (trace.values.tolist(), trace.slot) == ([4, 1, 7, 2, 3], 15)


def test_counts_for_several_hosts():
    rows = minutes([0, 0, 1, 1, 2, 2], [4, 1, 7, 2, 3, 1])
    with pytest.warns(UserWarning, match="to add up column 'requests'"):
        assert values(rows, slot=60) == [2, 2, 2]
    assert values(rows, slot=60, value="requests") == values(rows, kind="counts") == [5, 9, 4]


def test_a_long_shuffled_count_file_is_still_counts(monkeypatch):
    monkeypatch.setattr(_interpret, "_GLANCE", 1000)
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"time": np.arange(600_000), "x": rng.integers(9, size=600_000)})
    assert np.array_equal(qcore.read_trace(frame.sample(frac=1, random_state=1)).values, frame.x)


def test_a_running_counter():
    rows = minutes(range(9), [100, 110, 125, 125, 140, 160, 7, 10, 30])
    with pytest.warns(UserWarning, match="running counter; pass cumulative=True"):
        read(rows)
    assert values(rows, cumulative=False)[0] == 100
    assert values(rows, cumulative=True) == [10, 15, 0, 15, 20, 7, 3, 20]
    assert values(rows, cumulative=True, slot="3min") == [25, 42, 23]
    assert values("100\n110\n4\n", cumulative=True) == [10, 4]


def test_a_counter_polled_unevenly_is_spread_over_time():
    content = "time,n\n0,0\n4,40\n9,90\n13,130\n18,180\n22,220\n"
    assert values(content, cumulative=True, slot=10) == [100, 100, 20]
    with pytest.raises(InputError, match="shorter"):
        read(content, cumulative=True, slot=1)
    with pytest.warns(UserWarning, match="2 readings of the counter missing"):
        assert values("time,n\n0,0\n1,5\n2,6\n5,15\n", cumulative=True) == [5, 1, 3, 3, 3]
    with pytest.raises(InputError, match="line 4: .* same time on line 3"):
        read("time,n\n0,0\n1,5\n1,900\n", cumulative=True)


def test_marks_that_nothing_settles():
    content = "time;load\n0;1,250\n60;2,500\n120;1,125\n"
    with pytest.raises(InputError, match="line 2: '1,250' may have .* decimal="):
        read(content)
    assert values(content, decimal=",") == [1.25, 2.5, 1.125]
    assert values(content, decimal=".") == [1250, 2500, 1125]
    assert values("time,load\n0,1.250\n60,2.500\n120,1.125\n") == [1.25, 2.5, 1.125]


def test_times_of_day():
    assert values("time\n09:59:59\n10:00:01\n") == [1, 0, 1]
    with pytest.raises(InputError, match="line 3: .*midnight"):
        read("time\n23:59:59\n00:00:01\n")


def test_numbered_slots():
    trace = read("slot,arrivals\n0,3\n1,0\n2,5\n", slot="100ms")
    assert (trace.values.tolist(), trace.slot) == ([3, 0, 5], 0.1)
