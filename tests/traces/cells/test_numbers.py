"""Decimal marks and thousands separators."""

import pytest

from qcore import InputError
from tests.traces import forms
from tests.traces.forms import COUNTS, MINUTES, dotted, read, values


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


def test_marks_that_nothing_settles():
    content = "time;load\n0;1,250\n60;2,500\n120;1,125\n"
    with pytest.raises(InputError, match="line 2: '1,250' may have .* decimal="):
        read(content)
    assert values(content, decimal=",") == [1.25, 2.5, 1.125]
    assert values(content, decimal=".") == [1250, 2500, 1125]
    assert values("time,load\n0,1.250\n60,2.500\n120,1.125\n") == [1.25, 2.5, 1.125]
