"""Error bars for rows in time order, on synthetic processes whose mean is 0."""

import numpy as np
import pytest
from scipy import stats

from qcore._stats.dependence import is_dependent, replicates
from qcore._stats.noise import Observed
from tests.processes import PROCESSES, autoregression


@pytest.mark.parametrize("name", PROCESSES)
def test_intervals_cover_and_are_not_much_wider_than_needed(name):
    runs = 200
    series = np.column_stack([PROCESSES[name](np.random.default_rng(s), 3000) for s in range(runs)])
    found = [replicates(column[:, None]).shifts for column in series.T]
    reach = np.array([stats.t.ppf(0.975, len(f)) * np.sqrt(np.mean(f**2)) for f in found])
    means = series.mean(axis=0)
    assert np.mean(abs(means) < reach) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / runs)
    assert np.median(reach) < 1.4 * 1.96 * means.std()
    assert is_dependent(series[:, :1])


def test_independent_rows_rarely_raise_an_alarm_and_then_lose_little():
    tables = np.random.default_rng(1).lognormal(size=(200, 500, 3))
    assert np.mean([is_dependent(rows) for rows in tables]) < 0.05 + 3 * np.sqrt(0.05 / 200)
    ratios = [np.mean(replicates(rows).shifts ** 2, 0) / stats.sem(rows) ** 2 for rows in tables]
    assert np.median(ratios) == pytest.approx(1, abs=0.1)


def test_bursts_of_scatter_count_as_dependence():
    rng = np.random.default_rng(1)
    assert is_dependent((rng.normal(size=2000) * np.exp(autoregression(rng, 2000, 0.9)))[:, None])


def test_sorted_rows_drift_and_constant_ones_have_no_error():
    rows = np.column_stack([np.sort(np.random.default_rng(1).normal(size=500)), np.ones(500)])
    found = replicates(rows)
    assert found.drifts
    assert not found.shifts[:, 1].any()
    assert not is_dependent(rows[:, 1:])


def test_dependent_rows_are_held_out_in_runs_and_keep_their_order():
    search, held = Observed(np.arange(1000.0)[:, None], "noise").split(200, 1)
    times = held.in_order(200)[:, 0]
    assert sorted([*search.rows[:, 0], *times]) == list(range(1000))
    assert np.sum(np.diff(times) != 1) == 7
    assert np.all(np.diff(search.in_order(100)[:, 0]) > 0)
