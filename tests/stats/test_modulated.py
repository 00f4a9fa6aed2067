import pickle

import numpy as np
import pytest

from qcore import Modulated, Poisson


def test_a_cycle_weighs_each_law_by_its_duration():
    traffic = Modulated([Poisson(1), 10], ["9min", 60])
    assert traffic.durations.tolist() == [540, 60]
    assert traffic.mean == pytest.approx(1.9)
    assert pickle.loads(pickle.dumps(traffic)) == traffic


def test_the_shares_balance_the_generator():
    jumps = np.random.default_rng(1).dirichlet(np.ones(5), 5)
    traffic = Modulated([1, 2, 3, 4, 5], [3, 1, 4, 1, 5], jumps)
    generator = (jumps - np.eye(5)) / traffic.durations[:, None]
    assert traffic._shares @ generator == pytest.approx(np.zeros(5), abs=1e-15)
    assert traffic._shares.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, 1), "laws must be a list"),
        (([1, -1], 1), r"laws\[1\]"),
        (([1, 2], [1, 0]), r"durations\[1\] is 0"),
        (([1, 2], [1, 2, 3]), "durations must have 2"),
        (([1, 2], ["soon", 1]), "durations must be a positive length"),
        (([1, 2], 1, [[0, 1], [0.5, 0.6]]), r"transitions\[1\] must sum to 1"),
        (([1, 2], 1, [[0, 1], [0, 1]]), "from every state to every other"),
        (([1, 2], 1, [[1]]), "shape"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Modulated(*arguments)
