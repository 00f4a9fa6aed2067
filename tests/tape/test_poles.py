"""Poles are found along a line, from values alone."""

import math

import numpy as np
import pytest

from qcore._tape import crosses_a_pole


def crosses(function, start, end):
    def values_at(points):
        return np.array([[function(float(x))] for (x,) in points])

    return crosses_a_pole(values_at, np.array([start], float), np.array([end], float))


POLES = {
    "simple": lambda x: x / (1 - x),
    "weak": lambda x: 100 * math.exp(x) + 1e-3 / (1 - x),
    "double": lambda x: 1 / (1 - x) ** 2,
    "two queues": lambda x: 1 / (1 - x) + 1 / (1.01 - x),
}


@pytest.mark.parametrize("name", POLES)
def test_a_pole_is_crossed_only_by_a_line_that_passes_it(name):
    rng = np.random.default_rng(1)
    near, far = 1 - 10 ** rng.uniform(-3, 0.5, 30), 1.01 + 10 ** rng.uniform(-3, 0.5, 30)
    for start, other, end in [
        (0, 0.5, 2),
        (0, 1 - 1e-12, 1 + 1e-12),
        *zip(near, near[::-1], far, strict=True),
    ]:
        assert crosses(POLES[name], start, end)
        assert not crosses(POLES[name], start, other)


@pytest.mark.parametrize(
    "function",
    [
        abs,
        math.floor,
        math.log,
        lambda x: math.tanh(1e6 * x),
        lambda x: math.exp(100 * x),
        lambda x: 1 / (1e-6 + x * x),
        lambda x: 1 / (x + 1 + 1e-12),
        lambda x: 1 / (2 + 1e-12 - x),
        lambda x: 1 / (x * x - 0.25),  # there and back
        lambda x: math.inf if x > 0 else x,
        lambda x: 7.0,
    ],
)
def test_what_is_no_crossing(function):
    assert not crosses(function, -1, 2)
