"""`success` of a streaming method, against the exact gap."""

import numpy as np
import pytest
from scipy import stats

import qcore
from qcore.compositional import Constraint, Problem, Tuner, examples, minimize
from tests.compositional import exact


@pytest.mark.parametrize(
    ("name", "options", "reaches"),
    [
        ("parallel_mg1", {"method": "scgd"}, False),
        ("parallel_mg1", {"method": "adaptive"}, True),
        ("cloud_provisioning", {"method": "nasa"}, False),
        ("low_rank", {"method": "nasa"}, False),
        ("low_rank", {"method": "nasa", "beta": 26}, True),
        ("policy_evaluation", {"method": "asa", "beta": 1000}, False),
        ("policy_evaluation", {"method": "scgd", "step": 30}, True),
    ],
)
@pytest.mark.filterwarnings("ignore:a few rare rows")  # blocking, in cloud_provisioning
def test_success_means_that_little_of_the_gap_is_left(name, options, reaches):
    best = minimize(getattr(examples, name)(), samples=10**4, rng=1, **options)
    gap = exact.gap(name, best.x)
    assert gap < 1e-3 if reaches else gap > 1e-2
    assert best.success == reaches
    assert reaches or "stopped short" in best.message


@pytest.mark.parametrize("method", ["adaptive", "scgd", "nasa"])
def test_a_start_on_a_maximum_is_no_success(method):
    hill = Problem(
        lambda x, xi: xi * np.cos(x), lambda x, y: y, [stats.norm(1, 0.1)], qcore.Box(-5, 5)
    )
    best = minimize(hill, method=method, samples=1000, rng=1)
    assert best.x == 0
    assert "stopped short" in best.message


def test_noise_in_a_constraint_alone_is_no_shortfall():
    """The objective has no error bar, so any rival that is lucky in its rows looks better."""
    limit = Constraint(np.multiply, lambda x, z: z - 3)
    problem = Problem(
        np.multiply, lambda x, y: -x, [stats.uniform(0.5)], qcore.Box(0, 9), constraints=[limit]
    )
    for seed in range(10):
        best = minimize(problem, method="adaptive", samples=20_000, rng=seed)
        assert best.x == pytest.approx(3, rel=0.05)
        assert "stopped short" not in best.message


def test_a_large_problem_is_checked_too():
    problem = examples.parallel_mg1(queues=201, max_delay=np.inf)
    assert "stopped short" in minimize(problem, method="scgd", samples=2000, rng=1).message


def test_an_equality_that_is_met_is_no_shortfall():
    level = Constraint(np.multiply, lambda x, z: z.sum() - 2, equal=True)
    problem = Problem(
        np.multiply, lambda x, y: x @ x, [stats.uniform(0.5)] * 2, x0=[0, 3], constraints=[level]
    )
    best = minimize(problem, method="adaptive", rng=1)
    assert best.x == pytest.approx([1, 1], rel=0.02)
    assert best.success
    assert Tuner(problem).update(np.ones((64, 2))) == pytest.approx([1, 1])
