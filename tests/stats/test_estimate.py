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


def test_a_format_applies_to_both_numbers_and_a_width_to_the_whole():
    share = Estimate(0.1234, 0.0021)
    assert f"{share:.2%}" == "12.34% ± 0.21%"
    assert f"{share:*<+16.2f}" == "+0.12 ± 0.00****"
    assert f"{share}" == repr(share) == f"{share:30}".lstrip()
    assert f"{Estimate([1000, 2], [10, 1]):,.0f}" == "[1,000 ± 10, 2 ± 1]"


def test_scaling_scales_the_error_and_keeps_the_degrees_of_freedom():
    rate = Estimate([2, 4], [0.5, 1], dof=7)
    assert np.float64(-2) * rate == rate * -2 == -rate / 0.5 == Estimate([-4, -8], [1, 2], dof=7)
    assert rate / [2, 4] == Estimate([1, 1], [0.25, 0.25], dof=7)
    with pytest.raises(TypeError, match="correlation"):
        rate / rate
    with pytest.raises(ValueError, match="factor must be finite"):
        rate * np.nan
    with pytest.raises(ZeroDivisionError):
        rate / 0
