import numpy as np
import pytest

from qcore._stats.cross_fitting import cross_fit


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize("count", [2, 5, 23])
def test_each_row_is_judged_once_by_a_fit_to_all_the_others(count, interleaved):
    rows = np.arange(count, dtype=float)[:, None]
    pairs = cross_fit(rows, set_of, lambda fold, fit: (set_of(fold), fit), interleaved=interleaved)
    assert sorted(row for fold, _ in pairs for row in fold) == list(range(count))
    assert all(fit == set(range(count)) - fold for fold, fit in pairs)


def set_of(rows):
    return set(rows.ravel())
