"""Parquet and Arrow, wide tables, and columns of intervals."""

import io
import sys
from datetime import datetime

import pandas as pd
import pyarrow
import pyarrow.feather
import pyarrow.parquet
import pytest

from qcore import InputError
from tests.traces import forms
from tests.traces.forms import COUNTS, MINUTES, read, requests, values


def arrow_stream(table, file):
    with pyarrow.ipc.new_stream(file, table.schema) as writer:
        writer.write_table(table, max_chunksize=7)


@pytest.mark.parametrize(
    "write", [pyarrow.parquet.write_table, pyarrow.feather.write_feather, arrow_stream]
)
def test_parquet_and_arrow(write):
    columns = {
        "time": pyarrow.array(MINUTES, pyarrow.timestamp("ms", "Europe/Oslo")),
        "host": pyarrow.array(["a", "b"] * 15).dictionary_encode(),
        "n": [{"calls": count, "ids": [1]} for count in COUNTS],
        "wait": pyarrow.array(COUNTS, pyarrow.duration("ms")),
    }
    write(pyarrow.table(columns), file := io.BytesIO())
    data = file.getvalue()
    assert values(data, value="n.calls") == COUNTS
    assert values(forms.gzip.compress(data), value="n.calls", where={"host": "b"}) == COUNTS[1::2]
    assert requests(data, value="wait", kind="events").work.tolist() == [n / 1000 for n in COUNTS]
    with pytest.raises(InputError, match="no readable"):
        read(data[:200])


def test_parquet_is_held_to_the_limit_on_unpacking(monkeypatch):
    monkeypatch.setattr("qcore.traces._sources.archives.MAX_UNPACKED", 10**5)
    with pytest.raises(InputError, match="which is the limit"):
        read(pd.DataFrame({"time": [0] * 10**5}).to_parquet())


def test_parquet_from_pandas_and_without_pyarrow(monkeypatch):
    data = pd.DataFrame({"calls": COUNTS}, pd.DatetimeIndex(MINUTES)).to_parquet()
    assert values(data) == COUNTS
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"qcore-queueing\[parquet\]"):
        read(data)


@pytest.mark.parametrize(
    "titles",
    [
        [1, 2, 3],
        ["min_0", "min_1", "min_2"],
        ["09:00", "09:01", "09:02"],
        [f"2025-01-06 09:0{m}" for m in range(3)],
    ],
)
def test_a_column_for_each_minute(titles):
    rows = [["app", "trigger", *titles], ["f", "http", 5, "", 2], ["g", "queue", 1, 1, 0]]
    totals = [[*row, "Total" if row is rows[0] else 9] for row in [*rows, ["Total", "", 6, 1, 2]]]
    for content in (rows, totals, [["Report"], [], *rows], forms.workbook(rows)):
        trace = read(content)
        assert (trace.values.tolist(), trace.slot) == ([6, 1, 2], 60)
    assert values(rows, where={"trigger": "http"}) == [5, 0, 2]


def test_a_row_for_each_day_and_a_column_for_each_hour():
    rows = [["date", *range(24)], ["2025-01-06", *[3, 1] * 12], ["2025-01-07", *[0, 5] * 12]]
    trace = read(rows)
    assert (trace.values.tolist(), trace.slot) == ([3, 1] * 12 + [0, 5] * 12, 3600)
    assert trace.start == datetime(2025, 1, 6)


def test_numbered_series_beside_a_time_are_not_minutes():
    rows = [["time", 0, 1, 2], *([time, 1, n, 3] for time, n in zip(MINUTES, COUNTS, strict=True))]
    assert values(rows, value="1") == COUNTS
    with pytest.raises(InputError, match="several columns could be the count"):
        read(rows)


@pytest.mark.parametrize(
    "form",
    [
        "2025-01-06,{}-{}",
        "2025-01-06,{}:00 \N{EN DASH} {}:00",
        "x,{} to {}",
        "x,2025-01-06 {}-{}",
        "x,2025-01-06T{}/2025-01-06T{}",
    ],
)
def test_an_interval_is_no_offset(form):
    marks = ["11:00", "11:30", "12:00", "12:30"]
    lines = [f"{form.format(*marks[at : at + 2])},{n}" for at, n in enumerate([40, 55, 61])]
    trace = read(
        "\n".join(["Date,Interval,Calls", *lines]).replace(
            "Date", "Queue" if "x" in form else "Date"
        )
    )
    assert (trace.values.tolist(), trace.slot) == ([40, 55, 61], 1800)


@pytest.mark.parametrize("end", ["2025-01-06T{}:00Z", "PT1H"])
def test_iso_intervals(end):
    rows = [f"2025-01-06T{hour}:00Z/{end.format(hour + 1)},{hour}" for hour in (10, 11, 12)]
    assert values("\n".join(["interval,calls", *rows])) == [10, 11, 12]


def test_intervals_around_noon_and_true_offsets():
    assert values("when,n\n11:00-11:30 AM,4\n11:30-12:00 PM,9\n12:00-12:30 PM,2\n") == [4, 9, 2]
    assert values("when,n\n11am-12pm,4\n12-1pm,9\n1pm-2pm,2\n") == [4, 9, 2]
    assert values("when,n\n0900-0930,4\n0930-1000,9\n1000-1030,2\n") == [4, 9, 2]
    assert values("date,start,end,n\n2025-01-06,9:00,9:30,4\n2025-01-06,9:30,10:00,9\n") == [4, 9]
    trace = read(
        "time,n\n2024-11-03 01:00-07:00,4\n2024-11-03 01:00-08:00,9\n2024-11-03 02:00-08:00,2"
    )
    assert (trace.values.tolist(), trace.slot) == ([4, 9, 2], 3600)
