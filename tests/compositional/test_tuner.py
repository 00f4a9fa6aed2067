"""The tuner: what it finds, and what it stores."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import qcore
from qcore.compositional import Constraint, Problem, Tuner, examples
from qcore.compositional._online import reservoir
from tests.compositional import conditioning, exact

PROBLEM = examples.parallel_mg1(max_delay=np.inf)
ROWS = np.random.default_rng(1).uniform(10, [20, 30, 60], (3000, 3))


@pytest.fixture(autouse=True)
def small_reservoir(monkeypatch):
    """So that a few thousand rows are far more than it keeps."""
    monkeypatch.setattr(reservoir, "_MOST_KEPT", 512)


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


def test_the_default_is_close_to_least_squares_on_all_the_rows():
    problem, _ = conditioning.regression(4)
    rows = problem._noise.draw(2**15, 1)
    tuner = Tuner(problem)
    error = tuner.update(rows) - np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[0]
    assert np.sum((rows[:, :-1] @ error) ** 2) < 0.4  # sampling alone makes this 4 on average
    assert len(tuner._state["kept"]) == 512


@pytest.mark.parametrize("name", exact.KNOWN)
def test_the_default_reaches_the_sample_average_gap(name):
    problem = getattr(examples, name)()
    x = Tuner(problem).update(problem._noise.draw(10**4, 1))
    assert exact.gap(name, x) < 10 * exact.KNOWN[name][2] * 10  # one seed, against a median


@pytest.mark.parametrize("seed", range(3))
def test_a_quantile_beyond_the_reservoir_is_that_of_all_the_rows(seed):
    problem, _ = conditioning.far_tail(2**15 / 15.5)
    rows = problem._noise.draw(2**15, seed)
    x = Tuner(problem).update(rows)
    assert np.sum(rows > x + 1e-3) <= 15 < np.sum(rows > x - 1e-3)


@pytest.mark.parametrize("size", [2, 201])
def test_a_kind_of_row_that_comes_late_and_seldom_sets_its_variable(size):
    problem = Problem(
        lambda x, row: row[0] * (x[0] - row[1]) ** 2 + np.sum((x[1:] - 1) ** 2),
        lambda x, y: y,
        [0, 0],
        x0=np.zeros(size),
    )
    rows = np.zeros((2**14, 2))
    rows[[5000, 9000, 16_000]] = [[1, 2], [1, 3], [1, 7]]
    assert Tuner(problem).update(rows)[0] == pytest.approx(4, abs=0.01)


def test_the_answer_does_not_depend_on_how_the_rows_are_cut():
    problem = examples.outage_wireless()
    rows, tuner = problem._noise.draw(2500, 1), Tuner(problem)
    assert_array_equal(tuner.update(rows[:31]), problem.x0)
    for part in np.split(rows[31:], [1, 2, 480, 481, 482, 1000, 2017, 2440]):
        tuner.update(part)
    assert_array_equal(tuner.x, Tuner(problem).update(rows))
    assert len(tuner._state["waiting"]) < 512 / 16


def test_rows_in_rising_order_still_give_the_answer_for_all():
    """The first rows, which fill the reservoir, ask for an x that is far from the last."""
    problem = Problem(
        lambda x, xi: np.exp(x - xi) + xi - x, lambda x, y: y, [stats.uniform()], qcore.Box(-9, 9)
    )
    rows = np.linspace(0, 4, 2**14)
    assert Tuner(problem).update(rows) == pytest.approx(-np.log(np.mean(np.exp(-rows))), abs=0.1)


def test_a_random_outer_function_and_a_callback():
    problem = Problem(
        lambda x, xi: float(x[0]) * xi,
        lambda x, y, zeta: (y - zeta) ** 2,
        [stats.uniform(1, 2)],
        qcore.Box(0, 9),
        outer_noise=[stats.uniform(5, 2)],
        inner_jacobian=lambda x, xi: xi,
    )
    rows = np.random.default_rng(1).uniform(1, 3, 2048)
    error = (3 * len(rows)) ** -0.5 / 2  # of the mean of zeta, over that of xi
    assert Tuner(problem, rng=1).update(rows) == pytest.approx(6 / rows.mean(), abs=4 * error)


def test_it_leaves_a_maximum_at_the_start():
    hill = Problem(lambda x, xi: xi * np.cos(x), lambda x, y: y, [1], qcore.Box(-5, 5))
    assert abs(Tuner(hill).update(np.ones(32))) == pytest.approx(np.pi, abs=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"constraints": [Constraint(np.multiply, lambda x, z: z + 1)]}, "meets the constraints"),
        ({"outer": lambda x, y: -y}, "no minimum"),
        ({"outer": lambda x, y: np.log(-1 - y)}, "not finite"),
    ],
)
def test_it_warns_where_there_is_no_answer(change, message):
    parts = {"inner": np.multiply, "outer": lambda x, y: y, "noise": [1], "x0": 1} | change
    tuner = Tuner(Problem(**parts, domain=qcore.Box(0, np.inf)))
    with pytest.warns(UserWarning, match=message):
        assert 0 <= tuner.update(np.ones(1024))[0] <= 1


def test_a_bad_row_is_refused_as_it_comes():
    tuner = Tuner(PROBLEM)
    tuner.update(ROWS[:1030])
    with pytest.raises(ValueError, match="not finite at step 1,032"):
        tuner.update([ROWS[0], [1e200] * 3, ROWS[1]])
    assert tuner.samples == 1030


def test_a_state_of_the_adaptive_method_carries_on_under_it(tmp_path):
    old, tuner = Tuner(PROBLEM, method="adaptive", batch=2), Tuner(PROBLEM, batch=2)
    tuner.save(tmp_path / "new")
    old.update(ROWS[:100])
    old.save(tmp_path / "old")
    twin = pickle.loads(pickle.dumps(tuner.load(tmp_path / "old")))
    assert "'adaptive'" in repr(twin)
    assert_array_equal(twin.update(ROWS), old.update(ROWS))
    assert "'auto'" in repr(twin.load(tmp_path / "new"))
    with pytest.raises(qcore.InputError, match="different method"):
        Tuner(PROBLEM, method="scgd", batch=2).load(tmp_path / "old")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": 1}, "no option 'step'"),
        ({"method": "scgd", "exponents": (1, 1)}, "exponents"),
        ({"method": "scgd", "exponents": (1, -1, 1)}, "exponents"),
        ({"method": "nasa", "tau": 0}, "tau"),
        ({"method": "nasa", "tau": "slow"}, "tau"),
        ({"method": "nasa", "tau": lambda k: 1 - k / 100}, r"tau\(k\)"),
        ({"method": "nasa", "tau": lambda k: [1, 2, 3]}, "one number for each k"),
        ({"method": "nasa", "tau": np.full(100, 0.1)}, "tau has 100 entries"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Tuner(PROBLEM, **options).update(ROWS)


def test_above_200_variables_it_solves_with_gradients_alone():
    problem = examples.parallel_mg1(queues=201, total_rate=1e4)
    rows, tuner = problem._noise.draw(2**14, 1), Tuner(problem)
    x = tuner.update(rows)[::3]
    first, second = (np.mean(rows[:, ::3] ** power, axis=0) for power in (1, 2))
    at_the_limit = 1 / (second / (2 * 100**2 * 0.05) + first / 100)  # on all the rows
    assert np.std(x - at_the_limit) < 0.1 * np.std(at_the_limit)
    assert len(tuner._state["kept"]) == 2048


def test_columns_are_matched_by_name():
    pd = pytest.importorskip("pandas")
    log = pd.DataFrame(ROWS[:50], columns=["a", "b", "c"])
    named, plain = (
        Problem(lambda x, xi: (x - xi) ** 2, lambda x, y: y.sum(), noise, x0=np.zeros(3))
        for noise in (log, ROWS[:50])
    )
    assert named == plain  # so they share their saved tuners

    def after(rows):
        return pickle.loads(pickle.dumps(Tuner(named, method="nasa", rng=1))).update(rows)

    shuffled = log[["c", "a", "b"]].assign(site="north")
    for rows in (shuffled, log.rename(columns={"a": "d"}), pd.DataFrame(ROWS[:50])):
        assert_array_equal(after(rows), after(ROWS[:50]))
    tuner = Tuner(named, method="nasa", rng=1)
    for _, row in shuffled.iterrows():
        tuner.update(row)
    assert_array_equal(tuner.x, after(ROWS[:50]))
    with pytest.raises(ValueError, match=r"rows lacks the columns \['a'\]"):
        after(log[["c", "a", "b"]].rename(columns={"a": "d"}))
