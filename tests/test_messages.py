"""Warnings that threads can't switch off, and refusals that name their limit."""

import threading
import warnings

import pytest

from qcore import _checks as check
from qcore._errors import collected, muted, warn


def test_muting_holds_in_one_thread_and_leaves_the_filters_as_they_were():
    before, entered, leave = list(warnings.filters), threading.Event(), threading.Event()

    def other():
        with muted():
            entered.set()
            leave.wait()

    thread = threading.Thread(target=other)
    thread.start()
    try:
        entered.wait()
        with pytest.raises(UserWarning):  # the suite turns warnings into errors
            warn("heard")
        with muted():  # the other thread leaves first, which is what breaks catch_warnings
            leave.set()
            thread.join()
            warn("unheard")
    finally:
        leave.set()
    assert warnings.filters == before


def test_collected_messages_are_not_issued():
    with collected() as messages:
        warn("kept")
    assert messages == ["kept"]
    with pytest.warns(UserWarning, match="issued"):
        warn("issued")


def test_a_number_just_past_a_limit_is_not_rounded_to_it():
    with pytest.raises(ValueError, match=r"at most 1e\+11, but it is 100000000001$"):
        check.array(1e11 + 1, "work", ndim=0, high=1e11)
    with pytest.raises(ValueError, match=r"at most 1, not 1\.0000000001$"):
        check.number(1 + 1e-10, "share", low=0, high=1)
    with pytest.raises(ValueError, match=r"holds 3\.0000001$"):
        check.integers([3.0000001], "servers")
