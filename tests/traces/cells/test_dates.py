"""Dates and times of day, however they are written."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

from qcore import InputError
from tests.traces import forms
from tests.traces.forms import COUNTS, EVENTS, MINUTES, PER_SLOT, changed, read, values


@pytest.mark.parametrize("style", forms.TIMES)
def test_times(style):
    assert values(forms.event_rows(EVENTS, style), slot="10s") == PER_SLOT
    assert values(forms.count_rows(MINUTES, COUNTS, style)) == COUNTS


@pytest.mark.parametrize("style", ["offset", "short offset", "apache", "epoch milliseconds"])
def test_zoned_times_start_in_utc(style):
    assert read(forms.event_rows(EVENTS, style)).start == forms.START.replace(tzinfo=UTC)


def test_minutes_and_noon():
    rows = "When\n5/17/2015 11:59 AM\n5/17/2015 12:01 PM\n5/17/2015 12:01 pm\n"
    assert values(rows, slot="1min") == [1, 0, 2]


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


@pytest.mark.parametrize("line", [2, 9, 31])
@pytest.mark.parametrize(
    "cell", ["oops", "now", "2015-05", "2015-02-30 10:00:00", "2015-05-17 25:00", "9999-12-31"]
)
def test_an_unreadable_time(line, cell):
    with pytest.raises(InputError, match=f"line {line}: cannot read '{cell}' in column 'time'"):
        read(changed(line, 0, cell))


@pytest.mark.parametrize(
    "cell", ["2015-02-30 10:00:00", "2015-05-17 24:00:00", "2015-05-17 10:60:00"]
)
def test_an_impossible_time_in_a_long_file(cell):
    with pytest.raises(InputError, match=f"line 5002: cannot read '{cell}'"):
        read("time\n" + "2015-05-17 10:00:00\n" * 5000 + cell)


def test_times_with_and_without_a_zone():
    with pytest.raises(InputError, match="line 3: .* has no zone"):
        read("time\n2024-01-20T10:00:00+02:00\n2024-01-20T10:00:01\n")
    with pytest.raises(InputError, match="line 3: .* has PST but earlier ones have PDT"):
        read("time\n2024-11-03 01:59:00 PDT\n2024-11-03 01:00:00 PST\n")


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


def test_times_of_day():
    assert values("time\n09:59:59\n10:00:01\n") == [1, 0, 1]
    with pytest.raises(InputError, match="line 3: .*midnight"):
        read("time\n23:59:59\n00:00:01\n")
