"""The class `Requests`."""

import json
import pickle
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcore import Requests


def test_requests_are_sorted_from_the_first_and_ties_keep_their_order():
    log = Requests([12, 10, 12, 11], work=[1, 2, 3, 4])
    for copy in (log, pickle.loads(pickle.dumps(log))):
        assert (copy.times.tolist(), copy.work.tolist()) == ([0, 1, 2, 2], [2, 4, 1, 3])
        assert (copy.start, len(copy)) == (10, 4)
        assert not copy.times.flags.writeable and not copy.work.flags.writeable
    assert log == Requests([0, 1, 2, 2], [2, 4, 1, 3]) != Requests([0, 1, 2, 2])
    assert log.to_frame().to_dict("list") == {"time": [0, 1, 2, 2], "work": [2, 4, 1, 3]}
    assert json.loads(json.dumps(log.to_dict()))["mean_work"] == 2.5


MOMENTS = pd.to_datetime([600, 0, 300], unit="ms")


@pytest.mark.parametrize(
    "times",
    [MOMENTS, pd.Series(MOMENTS.tz_localize("UTC")), list(MOMENTS), MOMENTS - MOMENTS[1]],
)
def test_times_of_any_type(times):
    log = Requests(times, work=[timedelta(seconds=n) for n in (1, 2, 3)])
    assert (log.times.tolist(), log.work.tolist()) == ([0, 0.3, 0.6], [2, 3, 1])


def test_slices_are_in_seconds():
    log = Requests([0, 30, 60, 90, 120], work=[1, 2, 3, 4, 5])
    assert log[20:90] == Requests([0, 30], [2, 3])
    assert log["1min":].start == 60
    assert log[-31:].work.tolist() == [4, 5]
    assert log.scaled(1.5) == Requests([0, 20, 40, 60, 80], log.work)
    with pytest.raises(ValueError, match="no requests"):
        log[1:2]
    with pytest.raises(TypeError, match="sliced by time"):
        log[1]
    for factor in (0, 1e-300, np.inf):
        with pytest.raises(ValueError, match="factor"):
            log.scaled(factor)


@given(
    st.lists(st.integers(-5000, 5000), min_size=1, max_size=15),
    st.integers(1, 700),
    st.sampled_from([0, 1_700_000_000_000]),
)
def test_a_trace_agrees_with_integer_division(milliseconds, slot, origin):
    places = [(time - min(milliseconds)) // slot for time in milliseconds]
    log = Requests([(origin + time) / 1000 for time in milliseconds], work=np.abs(milliseconds))
    assert np.array_equal(log.trace(slot / 1000, work=False).values, np.bincount(places))
    assert np.array_equal(log.trace(slot / 1000).values, np.bincount(places, np.abs(milliseconds)))


@pytest.mark.parametrize(
    ("times", "work", "name"),
    [
        ([], None, "times"),
        ([0, np.nan], None, "times"),
        ([[1], [2, 3]], None, "times"),
        (["soon"], None, "times"),
        (pd.to_datetime([0, None]), None, "times"),
        ([0, 1], [1], "work"),
        ([0, 1], [1, -1], "work"),
        ([0, 1], [1e308, 1e308], "work"),
    ],
)
def test_bad_arguments(times, work, name):
    with pytest.raises((ValueError, TypeError), match=name):
        Requests(times, work)


def test_too_many_slots():
    with pytest.raises(ValueError, match="100,000,000 slots"):
        Requests([0, 1]).trace("1ns")
