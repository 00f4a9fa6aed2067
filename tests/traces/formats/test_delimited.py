"""However a table was saved, it gives the same trace."""

import pandas as pd
import pytest

import qcore
from qcore import InputError
from tests.traces import forms
from tests.traces.forms import COUNT_ROWS, changed, check_both, read, values


@pytest.mark.parametrize("name", forms.ROWS)
def test_layouts(name):
    check_both(forms.ROWS[name])


@pytest.mark.parametrize("name", forms.TEXTS)
def test_dialects(name):
    check_both(forms.TEXTS[name])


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


def test_lines_are_those_of_the_file():
    with pytest.raises(InputError, match="line 14: '-3'"):
        read([[], ["Title"], [], *COUNT_ROWS[:4], [], ["", ""], *changed(9, 1, "-3")[4:]])
    with pytest.raises(InputError, match="line 9: '-3'"):
        read(forms.workbook(changed(9, 1, "-3")))
    with pytest.raises(InputError, match="position 1: the cell .* empty"):
        qcore.read_trace(pd.Series([3, None, 5], dtype="Int64"))


def test_an_unquoted_thousands_separator():
    with pytest.raises(InputError, match="line 3: the row has more cells"):
        read("time,requests\n0,987\n60,1,204\n\n120,55\n")


@pytest.mark.parametrize("closed", ['c"', "c"])
def test_a_stray_quotation_mark_swallows_nothing(closed):
    content = f'time,path\n0,a\n1,"b\n2,b\n3,{closed}\n4,d\n'
    with pytest.raises(InputError, match="line 3: a quotation mark"):
        read(content)


def test_a_line_end_too_few_or_too_many():
    with pytest.raises(InputError, match="line 2: two rows"):
        read("time,path\n2024-01-20 10:00:00,/a2024-01-20 10:00:01,/b\n2024-01-20 10:00:05,/c,d\n")
    with pytest.raises(InputError, match="line 4: '23' stands alone"):
        read("time,n\n0,5\n60,1\n23\n120,4\n")
    with pytest.warns(UserWarning, match="run into the header"):
        read("time,path2024-01-20 10:00:00,/a\n2024-01-20 10:00:01,/b\n")


@pytest.mark.parametrize("cell", ["NaN", "NA", "null", "#N/A", "#DIV/0!", "-inf"])
def test_a_missing_number_is_no_header(cell):
    with pytest.raises(InputError, match=f"line 1: '{cell}'"):
        read(f"{cell}\n3\n4\n5\n")
