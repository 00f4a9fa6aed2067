"""Events against counts: the right trace, or a word on what is in doubt."""

import numpy as np
import pandas as pd
import pytest

import qcore
from qcore import InputError
from tests.traces.forms import minutes, read, values


def test_sparse_whole_seconds_beside_sizes_are_events():
    assert sum(values("time,bytes\n0,500\n1,20\n7,900\n19,10\n23,70\n")) == 5


def test_a_sparse_grid_is_counts_only_if_the_name_says_so():
    marks, amounts = [0, 1, 7, 19, 23], [5, 2, 9, 1, 7]
    assert values(minutes(marks, amounts), gaps="skip") == amounts
    with pytest.raises(InputError, match="may be counts or single requests; pass kind="):
        read(minutes(marks, amounts, "bytes"))


def test_a_count_file_with_a_repeated_row_is_not_taken_for_events():
    rows = minutes([0, 1, 2, 2, 3, 4], [4, 1, 7, 2, 3, 1])
    with pytest.raises(InputError, match="some times repeat; pass kind="):
        read(rows)
    assert values(rows, kind="counts") == [4, 1, 9, 3, 1]


def test_a_count_file_with_jitter():
    content = "time,count\n0,4\n15.02,1\n29.97,7\n45.01,2\n60,3\n"
    with pytest.raises(InputError, match="about every 15 s, like counts, but not exactly"):
        read(content)
    trace = read(content, kind="counts")
    assert (trace.values.tolist(), trace.slot) == ([4, 1, 7, 2, 3], 15)


def test_counts_for_several_hosts():
    rows = minutes([0, 0, 1, 1, 2, 2], [4, 1, 7, 2, 3, 1])
    with pytest.warns(UserWarning, match="to add up column 'requests'"):
        assert values(rows, slot=60) == [2, 2, 2]
    assert values(rows, slot=60, value="requests") == values(rows, kind="counts") == [5, 9, 4]


def test_a_long_shuffled_count_file_is_still_counts(monkeypatch):
    monkeypatch.setattr("qcore.traces._meaning.kind.GLANCE", 1000)
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"time": np.arange(200_000), "x": rng.integers(9, size=200_000)})
    assert np.array_equal(qcore.read_trace(frame.sample(frac=1, random_state=1)).values, frame.x)


@pytest.mark.parametrize(
    "times",
    [
        [*range(59), 30],
        [round(at + 0.02 * (at % 3), 2) for at in range(60)],
        [60 * (at // 2) for at in range(60)],
        [at // 3 for at in range(60)],
        [60 * (at // 2) + 7 * (at % 2) for at in range(60)],
    ],
    ids=["repeat", "jitter", "two hosts", "three hosts", "staggered hosts"],
)
def test_untidy_counts_under_any_name(times):
    rows = [["time", "host", "orders"], *([time, "a", 50] for time in times)]
    with pytest.warns(UserWarning, match='like counts.* pass kind="counts"'):
        read(rows)
    assert sum(values(rows, kind="events")) == 60
    assert sum(values(rows, value="orders", slot=60)) == 3000


@pytest.mark.parametrize("rate", [0.3, 1, 2, 8, 100])
@pytest.mark.parametrize("decimals", [0, 3])
def test_event_logs_get_no_warning(rate, decimals):
    rng = np.random.default_rng(1)
    for size in (60, 300, 2000):
        times = np.cumsum(rng.exponential(1 / rate, size)).round(decimals)
        rows = zip(times, rng.integers(1, 5000, size), strict=True)
        assert sum(values([["time", "ContextTokens"], *rows])) == size


@pytest.mark.parametrize("cells", [["9 MB"] * 4, ["4%", "1%", "7%", "2%"], [""] * 4, ["a"] * 4])
@pytest.mark.parametrize("step", [5, 15, 60, 3600])
@pytest.mark.parametrize("hosts", [1, 3])
def test_a_coarse_grid_is_never_taken_for_events_without_a_word(cells, step, hosts):
    rows = [[1736154000 + step * at, cell] for at, cell in enumerate(cells)] * hosts
    with pytest.warns(UserWarning, match="grid of .* like counts"):
        read([["time", "web"], *rows])


def test_numbers_as_a_dashboard_prints_them():
    with pytest.warns(UserWarning, match="'web' holds rounded numbers such as '1.20 K'"):
        assert values(minutes(range(3), ["950", "1.20 K", "2 Mil"], "web")) == [950, 1200, 2e6]


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        ("requests_per_second", 300),
        ("Req/Sec", 300),
        ("RequestsPerSecond", 300),
        ("QPS", 300),
        ("Mbps", 300),
        ("Calls per minute", 5),
        ("GET /api/s", 1),
        ("super_s", 1),
    ],
)
def test_a_rate_is_not_added_up_as_counts(name, factor):
    rows = minutes([0, 5, 10], [4, 1, 7], name)
    assert values(rows) == [4 * factor, factor, 7 * factor]
    assert values(rows, rate=False) == [4, 1, 7]
    assert values([*rows, *rows[1:]], value=name, slot="15min") == [24 * factor]


def test_a_rate_whose_name_has_lost_its_slash():
    with pytest.warns(UserWarning, match="taken as a rate"):
        assert values(minutes([0, 5, 10], [4, 1, 7], "reqs_sec")) == [1200, 300, 2100]
