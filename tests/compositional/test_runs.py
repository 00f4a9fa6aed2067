"""Callbacks, checkpoints, workers and saved tuners."""

import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import qcore
from qcore._tape import Graph
from qcore.compositional import (
    Constraint,
    Problem,
    Tuner,
    evaluate,
    examples,
    minimize,
    take,
)
from qcore.compositional._evidence import group_means
from tests.compositional import exact

STORED = Path(__file__).parents[1] / "stored"
PROBLEM = examples.parallel_mg1()
ROWS = np.random.default_rng(1).uniform(10, [20, 30, 60], (3000, 3))


def small(weight=1.0):
    return Problem(np.subtract, lambda x, y: weight * y @ y, [qcore.Poisson(3)], qcore.Box(0, 9))


def interrupt_after(calls, error=KeyboardInterrupt):
    seen = []

    def callback(result):
        seen.append(result)
        if len(seen) == calls:
            raise error

    return callback


@pytest.mark.parametrize("options", [{"samples": 5e5}, {"samples": 2e5, "method": "scgd"}])
def test_an_interrupted_search_resumes_to_the_same_bits(tmp_path, monkeypatch, options):
    monkeypatch.setattr("qcore._run.session._OWN_TASK", 0)
    path, whole = tmp_path / "run", minimize(PROBLEM, rng=1, **options)
    with pytest.raises(KeyboardInterrupt):
        minimize(PROBLEM, rng=1, checkpoint=path, callback=interrupt_after(4), **options)
    for _ in range(2):
        assert minimize(PROBLEM, rng=1, checkpoint=path, **options).to_dict() == whole.to_dict()


def test_a_checkpoint_knows_a_function_by_its_calls(tmp_path):
    path = tmp_path / "run"
    first = minimize(small(), samples=100, checkpoint=path)
    assert_array_equal(minimize(small(), samples=100, checkpoint=path).x, first.x)
    with pytest.raises(qcore.InputError, match="different problem"):
        minimize(small(2.0), samples=100, checkpoint=path)


@pytest.mark.parametrize("method", ["auto", "adaptive"])
def test_a_callback_can_stop_a_long_search(method):
    stop = interrupt_after(2, StopIteration)
    best = minimize(PROBLEM, samples=1e15, method=method, callback=stop, rng=1)
    assert not best.success
    assert "callback" in best.message
    assert abs(best.fun - exact.parallel_mg1(best.x)) < 5 * best.estimate.stderr


def test_workers_do_not_change_the_answer():
    options = {"samples": 3e6, "rng": 1}
    alone = minimize(PROBLEM, **options).to_dict()
    assert minimize(PROBLEM, workers=2, **options).to_dict() == alone
    with ThreadPoolExecutor(2) as pool:
        shared = evaluate(PROBLEM, [1, 2, 3], workers=pool, **options)
    assert shared.to_dict() == evaluate(PROBLEM, [1, 2, 3], **options).to_dict()


@pytest.mark.parametrize("name", exact.KNOWN)
def test_problems_pickle(name):
    problem = getattr(examples, name)()
    copy = pickle.loads(pickle.dumps(problem))
    assert copy == problem
    first, second = (evaluate(each, each.x0, samples=64, rng=1) for each in (problem, copy))
    assert first.to_dict() == second.to_dict()


@pytest.mark.parametrize("options", [{}, {"method": "scgd", "batch": 7}])
def test_a_tuner_goes_on_where_it_was_saved(tmp_path, options):
    whole, first, second = (Tuner(PROBLEM, **options) for _ in range(3))
    for row in ROWS[:45]:
        first.update(row)
    first.save(tmp_path / "tuner")
    second.load(tmp_path / "tuner")
    assert_array_equal(second.update(ROWS[45:]), whole.update(ROWS))
    assert second.samples == len(ROWS)
    with pytest.raises(qcore.InputError, match="different batch"):
        Tuner(PROBLEM, **{**options, "batch": 2}).load(tmp_path / "tuner")


def test_a_tuner_finds_the_optimum():
    x = Tuner(PROBLEM).update(np.random.default_rng(2).uniform(10, [20, 30, 60], (10**5, 3)))
    assert exact.gap("parallel_mg1", x) < 12 * exact.KNOWN["parallel_mg1"][2]
    assert exact.mg1_waits(x).max() < 0.0505


def test_a_failed_update_changes_nothing():
    tuner, twin = Tuner(PROBLEM), Tuner(PROBLEM)
    tuner.update(ROWS[:100])
    with pytest.raises(ValueError, match="not finite at step"):
        tuner.update(np.vstack([ROWS, np.full((9, 3), 1e200)]))
    assert_array_equal(tuner.update(ROWS[100:]), twin.update(ROWS))


def stored():
    """The stored files belong to this problem, so it must not change. Its optimum is (3, 2)."""

    def gaps(x, xi):
        found = np.zeros_like(x)
        found[:] = x.reshape(1, 2).T.flatten() - np.stack([xi[0], take([1, 3], xi[1].astype(int))])
        return found

    def cost(x, y):
        first, second = y
        return np.where(first > 0, first**2, first * first) + np.sum(y[1:] * second, axis=0)

    slack = Constraint(
        lambda x, xi: np.logaddexp(x, xi)[np.array([True, False])], lambda x, z: z - 20
    )
    noise = [qcore.Poisson(3), qcore.Empirical([0, 1])]
    return Problem(gaps, cost, noise, qcore.Budget(0, [9, 9], 12), constraints=[slack])


def test_tuners_of_format_1_still_load():
    tuner = Tuner(stored()).load(STORED / "compositional-tuner-1.qcore")
    assert tuner.samples == 1000
    assert tuner.update(np.tile([3, 1], (10, 1))) == pytest.approx([3, 2], abs=0.25)


@pytest.mark.parametrize(("name", "method"), [("minimize", "adaptive"), ("auto", "auto")])
def test_checkpoints_of_format_1_still_resume(tmp_path, name, method):
    path = shutil.copy(STORED / f"compositional-{name}-1.qcore", tmp_path)
    best = minimize(stored(), samples=3e5, method=method, checkpoint=path)
    assert best.x == pytest.approx([3, 2], abs=5 * (3 / 1.5e5) ** 0.5)
    assert best.history["spent"][-1] == 3e5


def test_stored_files_outlive_a_change_to_the_simplifier(monkeypatch):
    length = len(stored()._outer._graph.nodes)
    monkeypatch.setattr(Graph, "_simplify", lambda *_: None)
    assert len(stored()._outer._graph.nodes) != length
    assert Tuner(stored()).load(STORED / "compositional-tuner-1.qcore").samples == 1000


def test_a_checkpoint_survives_a_change_in_how_rows_are_shared_out(tmp_path, monkeypatch):
    def run():
        return evaluate(small(), 1, samples=5e4, rng=1, checkpoint=tmp_path / "run").objective

    def fail_at_the_end(job, state):
        if state["next"] > 4e4:
            raise KeyboardInterrupt
        return advance(job, state)

    advance = group_means._GroupSums.advance
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(group_means, "_BLOCK_TIME", 3000)
        patch.setattr(group_means._GroupSums, "advance", fail_at_the_end)
        run()
    assert abs(run().mean - 4) < 4 * 4 * (3 / 5e4) ** 0.5


def test_a_pickled_constraint_keeps_its_derivatives():
    given = Constraint(np.add, np.subtract, inner_jacobian=np.fmax, outer_gradient=np.fmin)
    copy = pickle.loads(pickle.dumps(given))
    assert (copy._inner_jacobian, copy._outer_gradient) == (np.fmax, np.fmin)
