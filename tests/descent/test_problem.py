import numpy as np
import pytest
from scipy import optimize, special, stats

import qcore
from qcore import Box
from qcore.descent import Problem, minimize

INF = np.inf
FREE = Box(-INF, INF)
WEIGHTS = np.array([1.0, -2.0, 0.5, 0.0])
BOX = Box(-INF, [INF, INF, 0.3, INF])


def squared(x, row):
    return (row[:4] @ x - row[4]) ** 2


def regression(seed, rows=300):
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(rows, 4)) + 0.5 * rng.normal(size=(rows, 1))
    return np.column_stack([inputs, inputs @ WEIGHTS + inputs[:, 0] * rng.normal(size=rows)])


def newsvendor(x, demand):
    return 3 * x[0] - 5 * np.minimum(x[0], demand[0])


@pytest.mark.parametrize("blocks", [None, [[3, 0, 2], [1]], [2, 2]])
@pytest.mark.parametrize("mode", [None, "cyclic", "random", "jacobi", "southwell"])
def test_every_mode_finds_bounded_least_squares_before_the_polish(mode, blocks):
    rows = regression(1)
    expected = optimize.lsq_linear(rows[:, :4], rows[:, 4], (BOX.lower, BOX.upper), "bvls").x
    problem = Problem(squared, rows, BOX, 0, blocks)
    best = minimize(problem, mode=mode, schedule=[10, 100] + [300] * 30, rng=1)
    assert best.success
    np.testing.assert_allclose(best.x, expected, atol=1e-9)
    np.testing.assert_allclose(best.history["x"][-1], expected, atol=1e-5)
    assert best.x[2] == 0.3


def test_error_bars_are_the_sandwich_of_the_observed_rows():
    rows = regression(2)
    inputs, outputs = rows[:, :4], rows[:, 4]
    best = minimize(Problem(squared, rows, Box(-INF, [INF] * 4), 0), samples=1e6)
    pulls = np.linalg.pinv(inputs) * (inputs @ best.x - outputs)
    np.testing.assert_allclose(best.x_stderr, np.linalg.norm(pulls, axis=1), rtol=0.01)
    held_out = []
    for fold in range(5):
        out = np.arange(300) % 5 == fold
        fit = np.linalg.lstsq(inputs[~out], outputs[~out], rcond=None)[0]
        held_out.extend((inputs[out] @ fit - outputs[out]) ** 2)
    assert best.estimate.mean == pytest.approx(np.mean(held_out))
    assert best.estimate.stderr == pytest.approx(stats.sem(held_out))


@pytest.mark.parametrize("scaling", ["newton", "diagonal", "identity"])
def test_standby_rests_blocks_whose_gradient_is_noise(scaling):
    problem = Problem(squared, regression(3, 3000), BOX, 0, [3, 1])
    plain, rested = (
        minimize(problem, mode="cyclic", scaling=scaling, standby=s) for s in (0, 0.95)
    )
    assert plain.updates.tolist() == [plain.nit] * 2
    assert rested.updates.sum() < plain.updates.sum() / 2
    assert abs(rested.history["x"][-1] - plain.x).max() < 0.15


def test_the_baseline_follows_a_plain_loop():
    rows, x, iterates = regression(4), np.zeros(4), []
    for k, row in enumerate(rows, 1):
        x = BOX.project(x - 0.1 * k**-0.6 * 2 * (row[:4] @ x - row[4]) * row[:4])
        iterates.append(x)
    best = minimize(Problem(squared, rows, BOX, 0), method="sa", step=0.1)
    np.testing.assert_allclose(best.x, np.mean(iterates, axis=0), atol=1e-12)


@pytest.mark.filterwarnings("ignore:a few rare rows")  # nearly separable: few rows are misjudged
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_units_do_not_matter(factor):
    def logistic(x, row):
        return np.logaddexp(0, row[:4] @ x) - (row[4] > 0) * (row[:4] @ x)

    rows, units, box = regression(5), np.array([1e-5, 1, 1e3, 1e6]), Box(-INF, [INF] * 4)
    plain = minimize(Problem(logistic, rows, box, 0))
    scaled = minimize(Problem(lambda x, row: factor * logistic(x / units, row), rows, box, 0))
    residuals = special.expit(rows[:, :4] @ plain.x) - (rows[:, 4] > 0)
    np.testing.assert_allclose(residuals @ rows[:, :4] / 300, 0, atol=1e-8)
    np.testing.assert_allclose(scaled.x / units, plain.x, atol=1e-7)
    np.testing.assert_allclose(scaled.x_stderr / units, plain.x_stderr, rtol=0.01)  # by differences


def test_kinks_get_honest_error_bars():
    demand = stats.gamma(4, scale=250)
    problem = Problem(newsvendor, [demand], Box(0, INF), [1])
    runs = [minimize(problem, samples=1000, rng=seed) for seed in range(64)]
    assert all(run.success for run in runs)
    best = demand.ppf(0.4)
    expected = np.sqrt(0.4 * 0.6 / 1000) / demand.pdf(best)
    assert np.mean([run.x_stderr for run in runs]) == pytest.approx(expected, rel=0.05)
    assert np.std([run.x - best for run in runs]) == pytest.approx(expected, rel=3.5 / np.sqrt(128))
    least = 3 * best - 5 * demand.expect(lambda d: min(d, best))
    misses = [(run.estimate.mean - least) / run.estimate.stderr for run in runs]
    assert abs(np.mean(misses)) < 3.5 / np.sqrt(64)


def test_kinks_that_samples_share():
    best = minimize(Problem(newsvendor, [qcore.Poisson(10)], Box(0, INF), [1]), samples=1e4, rng=1)
    assert best.x[0] == pytest.approx(9)
    assert best.x_stderr[0] == 0
    rows = np.random.default_rng(1).normal([0, 1], 1, (500, 2))
    ridge = Problem(
        lambda x, xi: np.sum((x - xi) ** 2) + 5 * abs(x[0] - x[1]), rows, Box(-9, [9, 9]), [3, -2]
    )
    best = minimize(ridge)
    np.testing.assert_allclose(best.x, rows.mean(), atol=0.04)
    assert best.success
    assert best.x_stderr is None


@pytest.mark.parametrize(
    ("loss", "domain", "start", "answer"),
    [
        (lambda x, xi: (x[0] ** 2 - xi[0]) ** 2, Box(0, 5), 0, 2),  # from a maximum
        (lambda x, xi: xi[0] * x[0] - np.sqrt(x[0]), Box(0, INF), 0, 1 / 64),
        (lambda x, xi: xi[0] * x[0] - np.log(x[0]), Box(0, INF), 1e3, 1 / 4),
        (lambda x, xi: np.exp(x[0]) - xi[0] * x[0], FREE, 300, np.log(4)),
        (lambda x, xi: xi[0] * x[0], Box(-1e6, 3), 0, -1e6),
    ],
)
def test_awkward_starts(loss, domain, start, answer):
    best = minimize(Problem(loss, np.array([3.0, 5.0] * 20), domain, start))
    assert best.success
    assert best.x[0] == pytest.approx(answer)


@pytest.mark.parametrize(
    ("loss", "words"),
    [
        (lambda x, xi: xi[0] * x[0], "no minimum"),
        (lambda x, xi: x[0] ** 2 + 10 * (xi[0] > x[0]), "jumps"),
        (lambda x, xi: x[0] ** 2 + np.log(xi[0]), "not finite at step 1"),
    ],
)
def test_failures_say_why(loss, words):
    best = minimize(Problem(loss, [stats.norm(1, 1)], FREE, 0), samples=2000, rng=1)
    assert not best.success
    assert words in best.message
    assert np.isfinite(best.x).all()


def test_a_flat_direction_has_no_error_bars():
    problem = Problem(lambda x, xi: (x.sum() - xi[0]) ** 2, [stats.norm()], Box(-9, [9, 9]), [1, 2])
    best = minimize(problem, samples=1000, rng=1)
    assert best.success
    assert best.x_stderr is None
    assert "flat" in best.message


@pytest.mark.parametrize("options", [{}, {"mode": "cyclic"}, {"method": "sa"}])
def test_callbacks_stay_in_the_box_and_their_exceptions_pass(options):
    def loss(x, xi):
        assert 0 <= float(x[0]) <= 1
        if xi[0] > 100:
            raise KeyError("mine")
        return (float(x[0]) - xi[0]) ** 2

    with pytest.warns(UserWarning, match="callback"):
        good, bad = (Problem(loss, np.array([2, 3, last]), Box(0, 1), 0.5) for last in (4, 101))
    assert minimize(good, **options).x[0] == pytest.approx(1)
    with pytest.raises(KeyError, match="mine"):
        minimize(bad, **options)


def pinball(x, demand):
    return np.sum(np.where(x > demand, 3 * (x - demand), 2 * (demand - x)))


@pytest.mark.parametrize(
    "coupling",
    [
        lambda x, demand: 0,
        lambda x, demand: np.sum((x[1:] - x[:-1]) ** 2) / 50,  # neighbours
        lambda x, demand: np.sum(np.maximum(x[1:] - x[0] - demand[1:] / 9, 0)) / 4,  # one with all
        lambda x, demand: (x.sum() - 200) ** 2 / 100,  # all, but not through the noise
    ],
)
@pytest.mark.parametrize("mode", [None, "jacobi", "cyclic"])
def test_a_variables_own_terms_give_what_the_whole_loss_gives(coupling, mode, monkeypatch):
    def loss(x, demand):
        return -(-pinball(x, demand) - coupling(x, demand)) * (1 + demand[0] / 99) / 3

    rows = np.random.default_rng(1).gamma(4, 5, (1500, 12))
    problem = Problem(loss, rows, Box(0, [99] * 12), 10, [3] * 4)
    options = {"mode": mode, "scaling": "identity" if mode else "newton", "schedule": [500, 1500]}
    own = minimize(problem, **options)
    monkeypatch.setattr("qcore.descent._loss.terms._FEW_VARIABLES", 12)
    whole = minimize(problem, **options)
    assert own.success
    assert (abs(own.history["x"] - whole.history["x"]) < 0.3 * whole.x_stderr).all()
    assert (abs(own.x - whole.x) < 0.3 * whole.x_stderr).all()
    np.testing.assert_allclose(own.x_stderr, whole.x_stderr, rtol=0.3)


def test_many_separable_kinks_end_at_their_quantiles():
    laws = [stats.norm(mean, 3) for mean in range(20, 80)]
    best = minimize(Problem(pinball, laws, Box(0, [99] * 60), 50), samples=4000, rng=1)
    misses = (best.x - [law.ppf(0.4) for law in laws]) / best.x_stderr
    assert np.sqrt(np.mean(misses**2)) == pytest.approx(1, abs=3.5 / np.sqrt(120))
