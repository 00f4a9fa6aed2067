"""Files that could pass for something else give the right trace, or say what is in doubt."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest

import qcore
from qcore import InputError
from tests.traces.forms import read, values

HOURS = [
    (day, hour, 1 + 7 * hour % 11) for day in ("2024-01-20", "2024-01-21") for hour in range(24)
]
PER_HOUR = [count for _, _, count in HOURS]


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


@pytest.mark.parametrize(
    ("readings", "expected", "cause"),
    [
        ([1000000, 1000050, 1000040, 1000150], [50, 0, 100], "too little for a reset"),
        ([1000000, 1000050, 700000, 700060], [50, 0, 60], "too little for a reset"),
        ([1000000, 1000050, 0, 1000150], [50, 0, 1000150], "far above the others"),
    ],
)
def test_a_fall_that_may_be_no_reset(readings, expected, cause):
    with pytest.warns(UserWarning, match=f"from 1000050 to .* on line 4, .*{cause}"):
        assert values([["time", "n"], *enumerate(readings)], cumulative=True) == expected
    with pytest.warns(UserWarning, match=cause):
        assert values([[reading] for reading in readings], cumulative=True) == expected


def test_true_resets():
    assert values("1000000\n1000050\n40\n150\n", cumulative=True) == [50, 40, 110]
    assert values("0\n100\n200\n120\n220\n", cumulative=True) == [100, 100, 120, 100]


def test_a_counter_with_a_dip_still_looks_like_one():
    readings = [1000000 + 50 * at - 60 * (at == 5) for at in range(12)]
    with pytest.warns(UserWarning, match="running counter"):
        read([["time", "n"], *enumerate(readings)])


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


@pytest.mark.parametrize(
    "times",
    [
        [*range(59), 30],
        [round(at + 0.02 * (at % 3), 2) for at in range(60)],
        [60 * (at // 2) for at in range(60)],
        [at // 3 for at in range(60)],
        [60 * (at // 2) + 7 * (at % 2) for at in range(60)],
    ],
    ids=["repeat", "jitter", "two hosts", "three hosts", "staggered hosts"],
)
def test_untidy_counts_under_any_name(times):
    rows = [["time", "host", "orders"], *([time, "a", 50] for time in times)]
    with pytest.warns(UserWarning, match='like counts.* pass kind="counts"'):
        read(rows)
    assert sum(values(rows, kind="events")) == 60
    assert sum(values(rows, value="orders", slot=60)) == 3000


@pytest.mark.parametrize("rate", [0.3, 1, 2, 8, 100])
@pytest.mark.parametrize("decimals", [0, 3])
def test_event_logs_get_no_warning(rate, decimals):
    rng = np.random.default_rng(1)
    for size in (60, 300, 2000):
        times = np.cumsum(rng.exponential(1 / rate, size)).round(decimals)
        rows = zip(times, rng.integers(1, 5000, size), strict=True)
        assert sum(values([["time", "ContextTokens"], *rows])) == size


def test_a_total_under_bare_numbers():
    with pytest.warns(UserWarning, match="12 on line 6, .* left out as a totals row"):
        assert values("count\n3\n4\n5\n\n12") == [3, 4, 5]
    with pytest.warns(UserWarning, match="remove it if it is a totals row"):
        assert values("count\n3\n4\n5\n12") == [3, 4, 5, 12]
    assert values("count\n3\n4\n5\n12", kind="counts") == [3, 4, 5, 12]
    assert values("count\n3\n4\n5\n\n11") == [3, 4, 5, 11]
    assert qcore.read_trace(pd.Series([3, 4, 5, 12])).values.tolist() == [3, 4, 5, 12]


@pytest.mark.parametrize("cell", ["NaN", "NA", "null", "#N/A", "#DIV/0!", "-inf"])
def test_a_missing_number_is_no_header(cell):
    with pytest.raises(InputError, match=f"line 1: '{cell}'"):
        read(f"{cell}\n3\n4\n5\n")
