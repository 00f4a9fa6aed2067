import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import qcore
from qcore._stats.noise import as_noise


def test_laws_give_independent_columns_of_the_right_law():
    normal = stats.norm(1, 2)
    laws = [stats.uniform(10, 20), stats.uniform(-1, 3), normal, normal, stats.expon(scale=3)]
    rows = as_noise([*laws, qcore.Poisson(4), 7], "noise").draw(20_000, 1, 0)
    for law, column in zip(laws, rows.T, strict=False):
        assert stats.kstest(column, law.cdf).pvalue > 1e-3
    assert abs(rows[:, 5].mean() - 4) < 4 * 2 / 20_000**0.5
    assert_array_equal(rows[:, 6], 7)
    assert abs(np.corrcoef(rows[:, :6].T) - np.eye(6)).max() < 4 / 20_000**0.5


@pytest.mark.parametrize(
    "value",
    [
        stats.norm(),
        stats.multivariate_normal([0, 1]),
        lambda rng, n: rng.random(n),
        np.arange(50),
        pd.DataFrame({"a": range(50), "b": 0.5}),
    ],
)
def test_draws_follow_their_address(value):
    noise = as_noise(value, "noise")
    assert noise.draw(1, 5).shape == (1, noise.width)
    assert_array_equal(noise.draw(9, 5, 1), noise.draw(9, 5, 1))
    assert not np.array_equal(noise.draw(9, 5, 1), noise.draw(9, 5, 2))


def test_a_split_shares_out_the_rows():
    search, aside = as_noise(np.arange(50), "noise").split(10, 1)
    assert len(aside.rows) == 10
    assert sorted([*search.rows[:, 0], *aside.rows[:, 0]]) == list(range(50))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (None, "must be a list of laws"),
        ("normal", "must be a list of laws"),
        ([], "is empty"),
        (np.zeros((0, 2)), "at least 2 observed rows"),
        (np.zeros((3, 2, 2)), "its shape"),
        (np.array([[1, 2], [3, np.nan]]), r"noise\[1, 1\] is nan"),
        (pd.DataFrame({"a": [1, 2], "host": ["x", "y"]}), "column 'host'"),
        (pd.DataFrame({"a": pd.array([1, None], dtype="Int64")}), r"noise\[1, 0\] is nan"),
        (lambda rng, n: rng.random((3, n)), "must return n rows"),
        ([stats.norm(), "x"], r"noise\[1\]"),
    ],
)
def test_bad_noise_is_refused_by_name(value, message):
    with pytest.raises((TypeError, ValueError), match=message):
        as_noise(value, "noise")


def test_a_long_list_of_numbers_is_probably_data():
    with pytest.warns(UserWarning, match="pass np.array"):
        assert as_noise([0.5] * 100, "noise").width == 100
