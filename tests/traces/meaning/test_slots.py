"""Slots and gaps."""

import pytest

from qcore import InputError
from tests.traces import forms
from tests.traces.forms import COUNT_ROWS, minutes, read, values


def test_too_many_slots():
    with pytest.raises(InputError, match="1,740,000,001 slots .* limit is 100,000,000"):
        read(COUNT_ROWS, kind="events", slot="1us")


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
