"""Delays, exact and measured, and the ratios behind their error bars."""

import json
import math
import pickle

import numpy as np
import pytest

from qcore import Delay
from qcore._stats import ratios


class SingleServer:
    """The wait in M/M/1 at load 0.8."""

    def _mean_delay(self):
        return 4.0

    def _share_within(self, time):
        return 1 - 0.8 * math.exp(-0.2 * time)


def measured(rows):
    """Cells of width 0.01, an atom at 0, and coarse cells of width 0.5."""
    fine, edges = np.arange(10001) / 100, np.arange(201) / 2
    count = np.diff(np.searchsorted(np.sort(rows.ravel()), fine, side="right"), prepend=0)
    low, kept = np.append(0, fine[:-1]), count > 0
    within = np.array([np.searchsorted(np.sort(row), edges, side="right") for row in rows])
    return Delay._of(
        {
            "low": low[kept],
            "high": fine[kept],
            "count": 1.0 * count[kept],
            "edges": edges,
            "within": [1.0 * within],
            "sums": [rows.sum(axis=1)],
            "size": rows.size,
        }
    )


def waits(seed):
    rng = np.random.default_rng(seed)
    return rng.exponential(5, (32, 300)) * (rng.random((32, 300)) < 0.8)


def test_an_exact_law():
    delay = Delay._exact(SingleServer())
    assert delay.quantile(0.99).mean == pytest.approx(5 * math.log(80), rel=1e-13)
    assert (delay.quantile(0.1).mean, delay.mean.mean, delay.mean.stderr) == (0, 4, 0)
    assert delay.within("5s").mean == 1 - 0.8 / math.e
    assert delay.within("0s").mean == pytest.approx(0.2)
    assert delay.within(math.inf).mean == 1


def test_measured_intervals_cover():
    truth, covered = (4, 5 * math.log(80), 1 - 0.8 / math.e), np.zeros(3)
    for seed in range(200):
        delay = measured(waits(seed))
        found = [delay.mean, delay.quantile(0.99), delay.within(5)]
        covered += [
            e.interval()[0] <= x <= e.interval()[1] for e, x in zip(found, truth, strict=True)
        ]
    assert (abs(covered / 200 - 0.95) < 3 * math.sqrt(0.05 * 0.95 / 200)).all()


def test_an_atom_is_exact_and_a_delay_pickles():
    rows = waits(1)
    delay = pickle.loads(pickle.dumps(measured(rows)))
    assert (delay.quantile(0.1).mean, delay.quantile(0.1).stderr) == (0, 0)
    assert delay.within(0).mean == (rows == 0).mean()
    assert delay.within(99).stderr == 1.5 / rows.size
    assert list(json.loads(json.dumps(delay.to_dict()))) == ["mean", "p50", "p90", "p99"]
    with pytest.warns(UserWarning, match="9,600 requests are too few"):
        delay.quantile(0.9999)


def test_without_a_histogram_all_is_infinite():
    delay = Delay._of(None)
    assert (delay.mean.mean, delay.quantile(0.5).mean) == (math.inf, math.inf)
    assert delay.within(1e9).mean == 0


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda d: d.quantile(99), "q must"),
        (lambda d: d.within(-1), "t must"),
        (lambda d: d.within("soon"), "t must"),
        (lambda d: Delay(), "comes from a report"),
    ],
)
def test_bad_arguments_are_named(call, name):
    with pytest.raises((ValueError, TypeError), match=name):
        call(Delay._exact(SingleServer()))


def test_a_ratio_of_equal_rows_is_a_mean_and_one_outlier_leaves_two_degrees():
    values, ones = np.tile([1.0, 2.0], 16), np.ones(32)
    found = ratios.ratio([values], [ones])
    assert (found.mean, found.dof) == (1.5, pytest.approx(31))
    assert found.stderr == pytest.approx(values.std(ddof=1) / math.sqrt(32))
    assert 2 <= ratios.ratio([np.eye(32)[0]], [ones]).dof < 2.5


def test_the_interval_of_skewed_rows_covers():
    rng, ones = np.random.default_rng(1), np.ones(32)
    ends = np.array([ratios.ratio([x], [ones]).interval() for x in rng.gamma(0.3, size=(999, 32))])
    assert 0.93 < np.mean((ends[:, 0] < 0.3) & (ends[:, 1] > 0.3)) < 0.98
