import numpy as np
import pytest
from scipy import stats

from qcore import Estimate
from qcore._stats import moments


@pytest.mark.parametrize(
    ("mean", "stderr", "text"),
    [
        (0.543334, 0.00021, "0.5433 ± 0.0002"),
        (0.543334, 0.00013, "0.54333 ± 0.00013"),
        (-0.00001, 0.0099, "0.000 ± 0.010"),
        (1234567, 312, "1234600 ± 300"),
        (1.234e-9, 3e-11, "1.23e-09 ± 3e-11"),
        (0.25, 0, "0.25 ± 0"),
        (np.inf, 0, "inf ± 0"),
        ([1, 2], [0.5, 0.5], "[1.0 ± 0.5, 2.0 ± 0.5]"),
    ],
)
def test_it_prints_to_the_digits_that_it_knows(mean, stderr, text):
    assert str(Estimate(mean, stderr)) == text


def test_intervals_allow_for_the_degrees_of_freedom():
    assert Estimate(1, 2).interval() == pytest.approx(stats.norm(1, 2).interval(0.95))
    assert Estimate([0, 1], 2, dof=5)[1].interval(0.9) == pytest.approx(
        stats.t(5, 1, 2).interval(0.9)
    )
    with pytest.raises(ValueError, match="level"):
        Estimate(1, 2).interval(95)


def test_merged_moments_equal_those_of_all_rows():
    rows = 1e6 + np.random.default_rng(1).normal(size=(30, 2))
    weights = np.repeat([1.0, 5, 2], 10)
    total = None
    for first in (0, 10, 20):
        total = moments.merge(total, moments.of(rows[first : first + 10], weights[first]))
    mean = np.average(rows, axis=0, weights=weights)
    lanes = weights.sum() ** 2 / (weights**2).sum()
    stderr = np.sqrt(weights**2 @ (rows - mean) ** 2 * lanes / (lanes - 1)) / weights.sum()
    np.testing.assert_allclose(moments.estimate(total).mean, mean, rtol=1e-15)
    np.testing.assert_allclose(moments.estimate(total).stderr, stderr, rtol=1e-8)
    np.testing.assert_allclose(moments.estimate(moments.of(rows)).stderr, stats.sem(rows))
