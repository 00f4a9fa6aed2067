"""Series and DataFrames."""

import numpy as np
import pandas as pd
import pytest

import qcore
from tests.traces import forms
from tests.traces.forms import COUNT_ROWS, COUNTS, EVENTS, MINUTES, PER_SLOT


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
