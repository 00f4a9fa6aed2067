"""The units of numeric times, and times far from the rest."""

import tracemalloc
from datetime import datetime

import numpy as np
import pytest

from qcore import InputError
from tests.traces.forms import COUNT_ROWS, changed, read, values


@pytest.mark.parametrize("slot", ["1min", "1d"])
@pytest.mark.parametrize("stray", ["1970-01-01 00:00:00", "2018-05-17 12:05:03"])
def test_a_stray_time_is_refused_before_any_allocation(stray, slot):
    read(COUNT_ROWS)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"line 9: the time {stray} lies .* years"):
            read(changed(9, 0, stray), slot=slot)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


def test_a_time_in_another_unit_is_a_stray():
    with pytest.raises(InputError, match="line 4"):
        read("ts\n1700000000000\n1700000000500\n1700000001\n1700000002000\n")


def test_a_time_weeks_away_gets_a_warning():
    with pytest.warns(UserWarning, match="on line 9, .* from the rest"):
        read(changed(9, 0, "2015-06-17 12:05:03"), kind="events", slot="1h")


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


def test_numbered_slots():
    trace = read("slot,arrivals\n0,3\n1,0\n2,5\n", slot="100ms")
    assert (trace.values.tolist(), trace.slot) == ([3, 0, 5], 0.1)


def test_a_unit_in_the_header_beats_the_size():
    rows = [[time, 9] for time in (1000000000, 1000400000, 1000900011, 1002000500)]
    assert values([["time_us", "size"], *rows]) == [3, 0, 1]
    assert len(read([["time_us", "size"], *rows], unit="ms")) == 2001


def test_a_header_that_may_be_wrong_about_its_unit():
    content = "time_ms\n1700000000\n1700000002\n"
    with pytest.warns(UserWarning, match='seconds since 1970; pass unit="ms"'):
        assert values(content) == [2]
    assert values(content, unit="s") == [1, 0, 1]
    assert read("hour,n\n1699999200,3\n1700002800,4\n").slot == 3600


@pytest.mark.parametrize("cells", [["1.73615E+12", "1.73616E+12"], [1736150000, 1736160000]])
def test_times_that_a_spreadsheet_rounded(cells):
    with pytest.warns(UserWarning, match="rounded to 10,000 s"):
        read([["ts"], *([cell] for cell in cells * 2)])


@pytest.mark.parametrize("year", [1699, 2260])
def test_the_limits_on_years_are_named(year):
    with pytest.raises(InputError, match="line 9: .* the years 1700 and 2259"):
        read(changed(9, 0, f"{year}-12-31 00:00:00"))


def test_the_grouping_in_a_name_is_not_its_unit():
    content = "timestamp per hour,calls\n45663.25,4\n45663.5,9\n45663.75,2\n"
    with pytest.raises(InputError, match="may be spreadsheet dates"):
        read(content)
    assert read(content, unit="d").slot == 6 * 3600
