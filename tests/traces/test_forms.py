"""However a file was saved, it gives the same trace."""

import bz2
import io
import json
import lzma
import sys
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

import qcore
from qcore.traces import _streams
from tests.traces import forms
from tests.traces.forms import read, values

EVENTS, PER_SLOT = forms.events()
MINUTES, COUNTS = forms.counts()
EVENT_ROWS, COUNT_ROWS = forms.event_rows(EVENTS), forms.count_rows(MINUTES, COUNTS)


def dotted(number):
    return f"{number:,}".replace(",", ".")


def check_both(save):
    assert values(save(EVENT_ROWS), slot="10s") == PER_SLOT
    trace = read(save(COUNT_ROWS))
    assert (trace.values.tolist(), trace.slot) == (COUNTS, 60)


@pytest.mark.parametrize("name", forms.ROWS)
def test_layouts(name):
    check_both(forms.ROWS[name])


@pytest.mark.parametrize("name", forms.TEXTS)
def test_dialects(name):
    check_both(forms.TEXTS[name])


@pytest.mark.parametrize("name", forms.BYTES)
def test_encodings(name):
    check_both(lambda rows: forms.BYTES[name](forms.text(rows)))


@pytest.mark.parametrize("pack", [bz2.compress, lzma.compress])
def test_other_compression(pack):
    check_both(lambda rows: pack(forms.text(rows).encode()))


@pytest.mark.parametrize("style", forms.TIMES)
def test_times(style):
    assert values(forms.event_rows(EVENTS, style), slot="10s") == PER_SLOT
    assert values(forms.count_rows(MINUTES, COUNTS, style)) == COUNTS


@pytest.mark.parametrize("style", ["offset", "short offset", "apache", "epoch milliseconds"])
def test_zoned_times_start_in_utc(style):
    assert read(forms.event_rows(EVENTS, style)).start == forms.START.replace(tzinfo=UTC)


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


def test_minutes_and_noon():
    rows = "When\n5/17/2015 11:59 AM\n5/17/2015 12:01 PM\n5/17/2015 12:01 pm\n"
    assert values(rows, slot="1min") == [1, 0, 2]


@pytest.mark.parametrize(
    ("separator", "number"),
    [
        (",", "{:,}".format),
        ("\t", "{:,}".format),
        (",", "{:,.2f}".format),
        (",", "{:e}".format),
        (";", dotted),
        (";", lambda n: f"{n:,}".replace(",", ".") + ",0"),
        (";", lambda n: f"{n:,}".replace(",", "\N{NARROW NO-BREAK SPACE}")),
        (";", lambda n: f"{n:,}".replace(",", "'")),
    ],
)
def test_numbers(separator, number):
    rows = forms.count_rows(MINUTES, COUNTS, number=number)
    assert values(forms.text(rows, separator)) == COUNTS


def test_decimal_commas():
    assert values("t;load\n0;1,5\n0,5;2,25\n1;3\n") == [1.5, 2.25, 3]
    assert values("load\n1,5\n2,25\n0,5\n") == [1.5, 2.25, 0.5]


@pytest.mark.parametrize(
    "content",
    [
        "3\n0\n5\n",
        "requests\n3\n\n0\n5",
        "3, 0, 5",
        "3 0 5\n",
        ",0\n0,3\n1,0\n2,5\n",
        "3e0\n0.\n5\n",
    ],
)
def test_bare_numbers(content):
    trace = read(content, slot="2min")
    assert (trace.values.tolist(), trace.slot, trace.start) == ([3, 0, 5], 120, None)


def test_spaces_between_cells():
    assert values("# time count\n0  3\n60 0\n120   5\n") == [3, 0, 5]
    assert values("2024-01-20 10:00:00 INFO up\n2024-01-20 10:00:02 WARN a b c\n") == [1, 0, 1]


def test_workbook_with_real_dates():
    rows = [["Traffic"], [], ["time", "requests"], *zip(MINUTES, COUNTS, strict=True)]
    assert values(forms.workbook(rows)) == COUNTS
    rows = [["date", "time"], *((time.date(), time.time()) for time in EVENTS)]
    assert values(forms.workbook(rows), slot=10) == PER_SLOT


def test_workbook_with_text_and_a_second_sheet():
    check_both(forms.workbook)
    with pytest.warns(UserWarning, match="one of 3"):
        assert values(forms.workbook([["notes"]], COUNT_ROWS, EVENT_ROWS)) == COUNTS
    with pytest.raises(qcore.InputError, match="'4.321' may have"):
        read(forms.workbook(forms.count_rows(MINUTES, COUNTS, number=dotted)))


def test_json_lines_with_nested_keys():
    records = [{"meta": {"ts": forms.epoch(t)}, "req": {"size": 2, "ids": [1]}} for t in EVENTS]
    content = "\n".join(map(json.dumps, records))
    assert values(content, slot=10) == PER_SLOT
    assert values(content, slot=10, value="req.size") == [2 * n for n in PER_SLOT]


@pytest.mark.parametrize("tail", ["", ' "-" "Mozilla/5.0 (X11; Linux) [en]" 0.004'])
def test_access_logs(tail):
    request = r'"GET /a,b?q=\"x\" HTTP/1.1"'
    lines = [f"::1 - bo [{forms.TIMES['apache'](t)}] {request} 200 3{tail}\n" for t in EVENTS]
    lines[0] = lines[0].replace("200 3", "304 -")
    assert values("".join(lines), slot=10) == PER_SLOT
    assert sum(values("".join(lines), value="bytes")) == 3 * (len(EVENTS) - 1)


def test_paths_files_and_standard_input(tmp_path, monkeypatch):
    path = tmp_path / "no extension"
    path.write_text(forms.text(COUNT_ROWS), encoding="utf-8-sig")
    with path.open(encoding="utf-8") as text, path.open("rb") as binary, path.open() as piped:
        monkeypatch.setattr(sys, "stdin", piped)
        for source in (path, str(path), text, binary, "-", io.StringIO(forms.text(COUNT_ROWS))):
            assert qcore.read_trace(source).values.tolist() == COUNTS
        assert not any(file.closed for file in (text, binary, piped))


def test_a_pipe_that_gives_a_few_bytes_at_a_time():
    data = io.BytesIO(forms.BYTES["gzipped utf-16"](forms.text(COUNT_ROWS)))

    class Pipe:
        def read(self, size):
            return data.read(min(size, 3))

    assert qcore.read_trace(Pipe()).values.tolist() == COUNTS


@pytest.mark.parametrize(
    "frame",
    [
        pd.Series(COUNTS, pd.DatetimeIndex(MINUTES)),
        pd.Series(COUNTS, pd.DatetimeIndex(MINUTES).as_unit("s").tz_localize("Europe/Oslo")),
        pd.Series(COUNTS, pd.period_range("2024-01-01", periods=len(COUNTS), freq="min")),
        pd.Series(COUNTS, pd.DatetimeIndex(MINUTES) - MINUTES[0]),
        pd.Series(COUNTS, dtype="Int32"),
        pd.Series(COUNTS, list(map(forms.epoch, MINUTES))),
        pd.DataFrame({"when": MINUTES, "n": np.float32(COUNTS), "host": "a"}).iloc[::-1],
        pd.DataFrame(COUNT_ROWS[1:], dtype="category"),
    ],
)
def test_frames(frame):
    before = frame.copy()
    assert qcore.read_trace(frame, slot=60).values.tolist() == COUNTS
    assert frame.equals(before)


def test_a_series_of_times():
    assert qcore.read_trace(pd.Series(EVENTS), slot=10).values.tolist() == PER_SLOT
    assert qcore.read_trace(pd.Series(EVENTS) - EVENTS[0], slot=10).values.tolist() == PER_SLOT


@pytest.mark.parametrize("zone", ["", "Z", "+02:00"])
@pytest.mark.parametrize("row", ["{},x", "x,{}", '"a,b","{}"', "x, {} ,y"])
def test_iso_times_of_uneven_length(row, zone):
    """A blank line sends the same rows down the general path."""
    fractions = [".25", ".123456789", "", ".5", ".25", ""]
    lines = [row.format(f"2024-02-29T23:59:5{s}{f}{zone}") for s, f in enumerate(fractions)]
    for content in ("\n".join(lines), "\n\n".join(lines)):
        trace = read(content, slot="250ms")
        assert np.flatnonzero(trace.values).tolist() == [0, 3, 7, 13, 16, 19]
        assert trace.start == pd.Timestamp(f"2024-02-29T23:59:50.25{zone}")


def test_iso_times_in_any_zone_agree_with_the_standard_library():
    rng = np.random.default_rng(1)
    times = [
        (datetime(2023, 12, 1, tzinfo=UTC) + timedelta(microseconds=int(elapsed))).astimezone(
            timezone(timedelta(minutes=15 * int(rng.integers(-48, 56))))
        )
        for elapsed in rng.integers(10**13, size=3000)
    ]
    first = min(times)
    trace = read("\n".join(time.isoformat() for time in times), slot=77.7)
    expected = np.bincount([(time - first) // timedelta(seconds=77.7) for time in times])
    assert np.array_equal(trace.values, expected)
    assert trace.start == first


def test_blocks_may_end_anywhere(monkeypatch):
    """The earliest time comes last, a quoted cell spans lines, and the 13th settles the order."""
    times = [datetime(2024, 3, 13) - timedelta(hours=hour) for hour in range(1, 200)]
    times.insert(150, datetime(2024, 3, 13))
    rows = [[f"{time:%d/%m/%Y %H:%M}", "two\nlines", time.hour] for time in times]
    for size in (400, 1111):
        monkeypatch.setattr(_streams, "BLOCK", size)
        assert values([["time", "note", "n"], *rows]) == [time.hour for time in sorted(times)]
        with pytest.raises(qcore.InputError, match="line 402: '-1'"):
            read([["time", "note", "n"], *rows, ["13/03/2024 01:00", "", -1]])


@pytest.mark.filterwarnings("ignore:.*8 missing intervals")
@pytest.mark.parametrize(
    ("name", "options", "slots", "total", "largest"),
    [
        ("AzureLLMInferenceTrace_code.csv", {"slot": "1s"}, 3436, 8819, 67),
        ("mooncake_conversation_first30min.jsonl", {"slot": "10s", "unit": "ms"}, 180, 5719, 53),
        ("apache_access_scrubbed.log", {"slot": "1h"}, 84, 10_000, 136),
        ("elb_request_count_8c0756.csv", {}, 4040, 249_327, 656),
        (
            "nginxplus_status_counters.jsonl",
            {"slot": "1min", "value": "requests.total", "cumulative": True},
            43,
            28_384,
            None,
        ),
    ],
)
def test_real_traces(shared_data, name, options, slots, total, largest):
    trace = qcore.read_trace(shared_data / "traces" / name, **options)
    assert (len(trace), trace.values.sum()) == (slots, total)
    assert largest in (None, trace.values.max())
