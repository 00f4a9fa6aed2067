"""Excel workbooks."""

import sys

import pytest

import qcore
from qcore import InputError
from tests.traces import forms
from tests.traces.forms import (
    COUNT_ROWS,
    COUNTS,
    EVENT_ROWS,
    EVENTS,
    MINUTES,
    PER_SLOT,
    check_both,
    dotted,
    read,
    values,
)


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


def test_a_workbook_without_openpyxl(monkeypatch):
    content = forms.workbook(COUNT_ROWS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"qcore-queueing\[excel\]"):
        read(content)
