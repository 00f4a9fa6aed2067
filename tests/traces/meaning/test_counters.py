"""Running counters."""

import pytest

from qcore import InputError
from tests.traces.forms import minutes, read, values


def test_a_running_counter():
    rows = minutes(range(9), [100, 110, 125, 125, 140, 160, 7, 10, 30])
    with pytest.warns(UserWarning, match="running counter; pass cumulative=True"):
        read(rows)
    assert values(rows, cumulative=False)[0] == 100
    assert values(rows, cumulative=True) == [10, 15, 0, 15, 20, 7, 3, 20]
    assert values(rows, cumulative=True, slot="3min") == [25, 42, 23]
    assert values("100\n110\n4\n", cumulative=True) == [10, 4]


def test_a_counter_polled_unevenly_is_spread_over_time():
    content = "time,n\n0,0\n4,40\n9,90\n13,130\n18,180\n22,220\n"
    assert values(content, cumulative=True, slot=10) == [100, 100, 20]
    with pytest.raises(InputError, match="shorter"):
        read(content, cumulative=True, slot=1)
    with pytest.warns(UserWarning, match="2 readings of the counter missing"):
        assert values("time,n\n0,0\n1,5\n2,6\n5,15\n", cumulative=True) == [5, 1, 3, 3, 3]
    with pytest.raises(InputError, match="line 4: .* same time on line 3"):
        read("time,n\n0,0\n1,5\n1,900\n", cumulative=True)


@pytest.mark.parametrize(
    ("readings", "expected", "cause"),
    [
        ([1000000, 1000050, 1000040, 1000150], [50, 0, 100], "too little for a reset"),
        ([1000000, 1000050, 700000, 700060], [50, 0, 60], "too little for a reset"),
        ([1000000, 1000050, 0, 1000150], [50, 0, 1000150], "far above the others"),
    ],
)
def test_a_fall_that_may_be_no_reset(readings, expected, cause):
    with pytest.warns(UserWarning, match=f"from 1000050 to .* on line 4, .*{cause}"):
        assert values([["time", "n"], *enumerate(readings)], cumulative=True) == expected
    with pytest.warns(UserWarning, match=cause):
        assert values([[reading] for reading in readings], cumulative=True) == expected


def test_true_resets():
    assert values("1000000\n1000050\n40\n150\n", cumulative=True) == [50, 40, 110]
    assert values("0\n100\n200\n120\n220\n", cumulative=True) == [100, 100, 120, 100]


def test_a_counter_with_a_dip_still_looks_like_one():
    readings = [1000000 + 50 * at - 60 * (at == 5) for at in range(12)]
    with pytest.warns(UserWarning, match="running counter"):
        read([["time", "n"], *enumerate(readings)])
