"""A few stray lines are passed over with one warning. Many are an error."""

import pytest

from qcore import InputError
from tests.traces import forms
from tests.traces.forms import COUNT_ROWS, COUNTS, EVENT_ROWS, PER_SLOT, changed, read, values
from tests.traces.logs import LOGS, PER_SECOND

NOTICE = "Jan  6 09:00:01 host newsyslog[12]: logfile turned over"


@pytest.mark.parametrize("name", [name for name in LOGS if "XML" not in name])  # it holds any text
def test_strays_in_a_log(name):
    *lines, last = LOGS[name].text().splitlines()
    content = "\0" * 200_000 + "\n".join([*lines, NOTICE, last, last[:9]])
    with pytest.warns(
        UserWarning, match="passed over 3 stray lines, .* line 1: 200,000 NUL"
    ) as seen:
        assert values(content) == PER_SECOND
    assert len(seen) == 1
    with pytest.raises(InputError, match="logfile turned over.*300 stray lines"):
        read(LOGS[name].text() * 100 + f"{NOTICE}\n" * 300)


@pytest.mark.parametrize("stray", [NOTICE, "--- rotated ---", "time,requests"])
def test_strays_in_a_table(stray):
    lines = forms.text(COUNT_ROWS).splitlines()
    with pytest.warns(UserWarning, match=f"1 stray line, at line 6: .*{stray[:9]}"):
        assert values("\n".join([*lines[:5], stray, *lines[5:]])) == COUNTS


@pytest.mark.parametrize("style", ["iso", "epoch milliseconds"])
@pytest.mark.parametrize("kept", [3, 12, 24])
def test_a_cut_last_row(style, kept):
    content = forms.text(forms.event_rows(forms.EVENTS, style))
    with pytest.warns(UserWarning, match="line 42: .* is cut off"):
        assert values(content + content.splitlines()[-1][:kept], slot=10) == PER_SLOT


def test_a_header_may_come_again_any_number_of_times():
    rows = [row for data in EVENT_ROWS[1:] for row in (EVENT_ROWS[0], data)]
    with pytest.warns(UserWarning, match="39 stray lines, the first at line 3"):
        assert values(rows, slot=10) == PER_SLOT


def test_a_servers_own_messages_may_come_in_any_number():
    errors = "2025/01/06 09:00:00 [error] 1#1: *7 open() failed\n" * 50
    with pytest.warns(UserWarning, match="50 stray lines"):
        assert values(errors + LOGS["nginx"].text()) == PER_SECOND


@pytest.mark.parametrize("line", [2, 9, 31])
@pytest.mark.parametrize("cell", ["null", "", "NaN", "-"])
def test_a_null_count_under_gaps(line, cell):
    before, after = COUNTS[: line - 2], COUNTS[line - 1 :]
    for gaps, expected in [("zero", [*before, 0, *after]), ("skip", before + after)]:
        with pytest.warns(UserWarning, match=f"1 stray line, at line {line}") as seen:
            assert values(changed(line, 1, cell), gaps=gaps) == expected
        assert len(seen) == 1


def test_gaps_does_not_excuse_other_cells():
    with pytest.raises(InputError, match="line 9: '-3' .* negative"):
        read(changed(9, 1, "-3"), gaps="zero")
    with pytest.raises(InputError, match="no row has a number"):
        read("time,n\n0,null\n60,null\n", value="n", gaps="zero")
    with pytest.raises(InputError, match="no row has a number"):
        read("time,requests\n0,null\n60,null\n120,null\n", cumulative=True, gaps="zero")


@pytest.mark.parametrize("name", ["Apache", "HAProxy", "Envoy", "ALB"])
@pytest.mark.parametrize("lost", [8, 30, 60])
def test_a_last_line_cut_after_its_time(name, lost):
    content = LOGS[name].text()
    assert values(content.rstrip()) == PER_SECOND
    with pytest.warns(UserWarning, match="1 stray line, at line 5"):
        assert values(content + content.splitlines()[-1][:-lost]) == PER_SECOND


def test_an_unescaped_quotation_mark_loses_no_request():
    assert values(LOGS["Apache"].text().replace("b=c", 'b" c', 1)) == PER_SECOND


def test_a_cut_line_is_no_error_in_the_shortest_log():
    line = LOGS["Apache"].text().splitlines()[0]
    assert values(line[:-20]) == [1]
    with pytest.warns(UserWarning, match="line 2: .* is cut off"):
        assert values(f"{line}\n{line[:-20]}") == [1]


@pytest.mark.parametrize("lead", ["", "a,"])
@pytest.mark.parametrize(
    ("time", "kept"),
    [("173615400{}", 5), ("173615400{}500", 9), *(("2025-01-06 09:10:0{}", n) for n in (10, 16))],
)
def test_a_cut_time_is_not_read_as_an_earlier_one(lead, time, kept):
    header = "path,time" if lead else "time"
    content = "\n".join([header, *(lead + time.format(second) for second in (0, 0, 3))])
    assert values(content) == [2, 0, 0, 1]
    with pytest.warns(UserWarning, match="line 5: .* is cut off"):
        assert values(f"{content}\n{lead}{time[:kept]}") == [2, 0, 0, 1]


def test_a_cut_sample_in_xml():
    with pytest.warns(UserWarning, match="1 stray line"):
        assert values(LOGS["JMeter in XML"].text() + '<httpSample t="4" ts="17') == PER_SECOND
