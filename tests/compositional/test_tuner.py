"""The tuner: what it finds, and what it stores."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from qcore.compositional import Tuner, examples

PROBLEM = examples.parallel_mg1(max_delay=np.inf)
ROWS = np.random.default_rng(1).uniform(10, [20, 30, 60], (3000, 3))


@pytest.mark.parametrize(
    "options", [{}, {"method": "scgd", "batch": 7, "step": 3}, {"method": "nasa", "samples": 3000}]
)
def test_a_tuner_pickles_and_copies(options):
    tuner = Tuner(PROBLEM, **options)
    tuner.update(ROWS[:1001])
    twins = pickle.loads(pickle.dumps(tuner)), copy.deepcopy(tuner), copy.copy(tuner)
    x = tuner.update(ROWS[1001:])
    for twin in twins:
        assert twin.samples == 1001
        assert_array_equal(twin.update(ROWS[1001:]), x)
