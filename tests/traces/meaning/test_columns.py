"""Which columns hold the times and which the work."""

from datetime import datetime, timedelta

import pandas as pd
import pytest

import qcore
from qcore import InputError
from tests.traces.forms import COUNTS, MINUTES, read, values

HOURS = [
    (day, hour, 1 + 7 * hour % 11) for day in ("2024-01-20", "2024-01-21") for hour in range(24)
]
PER_HOUR = [count for _, _, count in HOURS]


@pytest.mark.parametrize("day", ["%Y-%m-%d", "%d.%m.%Y", "%Y%m%d"])
@pytest.mark.parametrize("header", [["Date", "Time", "n"], None])
def test_date_and_time_in_two_columns(day, header):
    times = [time + timedelta(hours=12) for time in MINUTES]  # past midnight
    rows = [[f"{t:{day}}", f"{t:%H:%M:%S}", n] for t, n in zip(times, COUNTS, strict=True)]
    trace = read([header, *rows] if header else rows)
    assert (trace.values.tolist(), trace.start) == (COUNTS, times[0])


def test_two_columns_by_name():
    rows = "day,sent,got\n2024-01-20,10:00:00,10:00:05\n2024-01-20,10:00:02,10:00:06\n"
    assert values(rows, time=("day", "sent")) == [1, 0, 1]
    assert values(rows, time="day,got") == [1, 1]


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


def test_what_cannot_be_a_count_or_a_time():
    assert values("time,status,latency_ms\n0,200,31\n1,404,8\n2,200,17\n") == [1, 1, 1]
    assert values("time,bytes\n0.123,500\n1.871,20\n") == [1, 1]
    assert values("bytes\n1000000000\n1010000000\n") == [1e9, 1.01e9]
    assert values("1000000000\n1000000007\n", cumulative=True) == [7]


@pytest.mark.parametrize("options", [{}, {"value": "requests"}, {"time": ("date", "hour")}])
@pytest.mark.parametrize("first", [0, 1])
def test_a_date_and_an_hour(options, first):
    rows = [(day, hour + first, count) for day, hour, count in HOURS]
    names = ["date", "hour", "requests"]
    frame = pd.DataFrame(rows, columns=names).astype({"date": "datetime64[ns]"})
    for trace in (read([names, *rows], **options), qcore.read_trace(frame, **options)):
        assert (trace.values.tolist(), trace.slot) == (PER_HOUR, 3600)
        assert trace.start == datetime(2024, 1, 20, first)


def test_other_parts_of_a_day():
    trace = read("date,Hour,Minute,n\n2024-01-20,23,30,4\n2024-01-21,0,0,1\n2024-01-21,0,30,7\n")
    assert (trace.values.tolist(), trace.slot) == ([4, 1, 7], 1800)
    rows = [["date", "period", "n"], *HOURS]
    with pytest.raises(InputError, match="'period' may hold the time of day; pass time="):
        read(rows)
    assert values(rows, time="date,period", unit="h") == PER_HOUR
    with pytest.raises(InputError, match="line 3: cannot read '2024-01-20 25'"):
        read("date,hour,n\n2024-01-20,1,4\n2024-01-20,25,1\n")


@pytest.mark.parametrize("other", ["time", "end_time"])
def test_the_start_of_a_request_is_preferred(other):
    rows = [["2025-01-06 09:00:05", f"2025-01-06 09:00:0{second}"] for second in (0, 0, 3)]
    assert values([[other, "start_time"], *rows]) == [2, 0, 0, 1]
    assert values([["time", "session_start"], *rows]) == [3]


def test_a_constant_number_among_words_is_not_the_time():
    with pytest.raises(InputError, match="none of the columns .* seems to hold times"):
        read("".join(f"250106 09000{second} INFO served\n" for second in (0, 0, 3)))
