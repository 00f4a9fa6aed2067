"""Heavy tails are told from those that are only skewed."""

import numpy as np
import pytest
from scipy import stats

from qcore._stats.tails import _pareto_shape, heavy_tail


@pytest.mark.parametrize("shape", [-0.3, 0.2, 1.2])
def test_the_fitted_shape(shape):
    excesses = np.sort(stats.genpareto(shape, scale=1e-7).rvs(2000, random_state=1))
    assert _pareto_shape(excesses) == pytest.approx(shape, abs=4 * (1 + shape) / 2000**0.5)


@pytest.mark.parametrize(
    ("law", "heavy"),
    [
        (stats.lognorm(3), True),
        (stats.pareto(1.25), True),
        (stats.cauchy(), True),
        (stats.weibull_min(0.5), False),
        (stats.lognorm(1), False),
        (stats.bernoulli(0.001), False),
        (stats.randint(3, 4), False),
    ],
)
def test_which_laws_get_a_warning(law, heavy):
    draws = -1.0 * law.rvs((40, 5000, 1), random_state=1)
    assert np.mean([bool(heavy_tail(values)) == heavy for values in draws]) >= 0.9
