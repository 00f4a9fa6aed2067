"""Traced positions: argmin, argsort and their kin, against NumPy on numbers that often tie."""

import numpy as np
import pytest

from qcore._tape import record


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.stack([x.argmin(), np.argmax(x), np.argmax(x > 1)]),
        lambda x: np.argsort(x, kind="stable"),
        lambda x: x.reshape(2, 3).argsort(axis=0, kind="stable"),
        lambda x: np.argmin(x.reshape(2, 3), axis=1),
        lambda x: (x * np.arange(6))[np.argsort(-x, kind="stable")[:2]],
        lambda x: np.stack([np.partition(x, 2)[2], x[np.argpartition(x, 4)[4]]]),
    ],
)
def test_positions_match_numpy(function):
    points = np.random.default_rng(1).integers(4, size=(200, 6)).astype(float)
    found = record(function, "function", [points[0]]).at(points)
    np.testing.assert_array_equal(found, [np.ravel(function(point)) for point in points])
