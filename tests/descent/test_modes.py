"""The kernel's steps against a plain loop on the same rows, and what the modes achieve."""

import numpy as np
import pytest
from scipy import optimize, stats

from qcore import descent
from tests.descent.networks import CAPACITY, EDGES, GAMMA, MEANS, UP, dual, incidence, log, small

A = incidence(EDGES, 6)
CAPS = np.where(np.isfinite(CAPACITY), CAPACITY, 0)
LOWER, UPPER = np.r_[[-130.0] * 6, [0] * 6], np.r_[[130.0] * 6, 130 * np.isfinite(CAPACITY)]
BLOCKS = [[i, 6 + i] if np.isfinite(CAPACITY[i]) else [i] for i in range(6)]
MODES = ["cyclic", "random", "jacobi", "southwell"]


def gradients(y, working, supply):
    carried = working * dual(y, EDGES, MEANS, working[0], GAMMA, CAPACITY)[1]
    return np.hstack([supply - carried @ A.T, CAPS - abs(carried) @ abs(A).T])


def plain_step(y, working, supply, mode, scaling, standby, updates):
    """One step as the paper describes it, from all the samples so far."""

    def f(y):
        return dual(y, EDGES, supply.mean(axis=0), working.mean(axis=0), GAMMA, CAPACITY)[0]

    def resting(y, block):
        each = gradients(y, working, supply)[:, block]
        r = each.mean(axis=0)
        free = ~(((y[block] <= LOWER[block]) & (r >= 0)) | ((y[block] >= UPPER[block]) & (r <= 0)))
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(each[:, free].T)))
        kept, along = values > max(1e-10 * values[-1], 1e-14), r[free] @ vectors
        if np.linalg.norm(along[~kept]) > 1e-8 * np.linalg.norm(along):
            return False
        statistic = len(each) * np.sum(along[kept] ** 2 / values[kept])
        return not kept.any() or statistic <= stats.chi2.ppf(standby, kept.sum())

    def propose(y, i, length):
        block, rise = BLOCKS[i], -y[:6] @ A
        margin = abs(rise) - y[6:] @ abs(A)
        w = (margin >= 0) * working.mean(axis=0) / (GAMMA * np.hypot(2 * GAMMA, margin))
        whole, cross = abs(A[i]) @ w, A[i] @ (w * np.sign(rise))
        b = np.array([[whole, cross], [cross, whole]])[: len(block), : len(block)]
        b = {"newton": b, "diagonal": np.diag(np.diag(b)), "identity": np.eye(len(b))}[scaling]
        values, vectors = np.linalg.eigh(b)
        root = (vectors * np.sqrt(np.clip(values, 1e-3, 1e6))).T
        r = gradients(y, working, supply).mean(axis=0)[block]
        target, bounds = -length * np.linalg.solve(root.T, r), (LOWER - y, UPPER - y)
        d = np.zeros(12)
        d[block] = optimize.lsq_linear(root, target, [s[block] for s in bounds], "bvls", 1e-15).x
        size = np.sum((root @ d[block]) ** 2)
        return d, size / length, -(r @ d[block] + size / 2)

    def armijo(y, i):
        updates[i] += 1
        for length in 0.5 ** np.arange(40):
            d, promise, _ = propose(y, i, length)
            if f(y) - f(y + d) >= 0.1 * promise - 1e-14:
                return d, promise
        raise AssertionError

    def awake(y, i):
        return not (standby and len(supply) > 1 and resting(y, BLOCKS[i]))

    if mode == "cyclic":
        for i in range(6):
            y = y + armijo(y, i)[0] if awake(y, i) else y
        return y
    active = [i for i in range(6) if awake(y, i)]
    if not active:
        return y
    if mode == "southwell":
        return y + armijo(y, max(active, key=lambda i: propose(y, i, 1)[2]))[0]
    d, promise = map(sum, zip(*(armijo(y, i) for i in active), strict=True))
    shares = 0.5 ** np.arange(40)
    return y + d * next(s for s in shares if f(y) - f(y + s * d) >= 0.1 * s * promise - 1e-14)


def centre(y):
    return np.r_[y[:6] - y[:6].mean(), y[6:]]


@pytest.mark.parametrize("standby", [0, 0.6])
@pytest.mark.parametrize("scaling", ["newton", "diagonal", "identity"])
@pytest.mark.parametrize("mode", ["cyclic", "jacobi", "southwell"])
def test_steps_follow_a_plain_loop(mode, scaling, standby):
    up, supply = log(np.random.default_rng(3), 60)
    network = descent.FlowNetwork.from_observations(EDGES, up, supply, GAMMA, CAPACITY)
    sizes = [5, 5, 6, 9, 14, 20, 21, 30, 31, 45, 59, 60]
    best = descent.minimize(network, mode=mode, scaling=scaling, standby=standby, schedule=sizes)
    working, supply = up[:, EDGES].all(axis=2), supply - supply.mean(axis=1, keepdims=True)
    y, updates = np.zeros(12), np.zeros(6)
    for size in sizes:
        y = plain_step(y, working[:size], supply[:size], mode, scaling, standby, updates)
    np.testing.assert_allclose(best.history["x"][-1], centre(y), atol=1e-8)
    assert best.updates.tolist() == updates.tolist()
    assert best.history["spent"][-1] == 60
    value = dual(y, EDGES, supply.mean(axis=0), working.mean(axis=0), GAMMA, CAPACITY)[0]
    assert best.history["fun"][-1] == pytest.approx(-value, abs=1e-8)


def test_the_baseline_follows_a_plain_loop():
    up, supply = log(np.random.default_rng(4), 200)
    network = descent.FlowNetwork.from_observations(EDGES, up, supply, GAMMA, CAPACITY)
    best = descent.minimize(network, method="sa", step=0.7, decay=0.8)
    y, iterates = np.zeros(12), []
    for k, (state, row) in enumerate(zip(up, supply, strict=True), 1):
        slope = gradients(y, state[EDGES].all(axis=1)[None], row - row.mean())[0]
        y = np.clip(y - 0.7 * k**-0.8 * slope, LOWER, UPPER)
        iterates.append(y)
    np.testing.assert_allclose(best.x, centre(np.mean(iterates, axis=0)), atol=1e-12)


@pytest.mark.parametrize("capacity", [None, CAPACITY])
@pytest.mark.parametrize("mode", MODES)
def test_each_mode_keeps_up_with_the_samples(mode, capacity):
    network, truth = small(capacity), (EDGES, MEANS, UP[EDGES].prod(axis=1), GAMMA, capacity)
    least = descent.exact(network).fun
    for seed in range(3):
        best = descent.minimize(network, samples=3000, mode=mode, rng=seed)
        solved = descent.minimize(network, samples=3000, rng=seed)
        np.testing.assert_allclose(best.x, solved.x, atol=1e-8)
        unpolished, limit = dual(np.array([best.history["x"][-1], best.x]), *truth)[0] + least
        assert 0 < unpolished < 1.5 * limit


def test_random_order_differs_with_the_seed_but_visits_every_block():
    network = descent.FlowNetwork(EDGES, MEANS)
    runs = [descent.minimize(network, samples=3, mode="random", rng=seed) for seed in range(8)]
    assert len({run.history["x"][0].tobytes() for run in runs}) > 4
    assert all(run.updates.tolist() == [3] * 6 for run in runs)


def test_standby_saves_nearly_all_updates():
    best = descent.minimize(small(CAPACITY), samples=30_000, standby=0.9, rng=1)
    assert best.nit == 30_000
    assert best.updates.mean() < 300
    assert (abs(best.history["x"][-1] - best.x) <= 8 * best.x_stderr + 1e-3).all()


def test_the_price_bound_grows():
    network = descent.FlowNetwork([(0, 1)], [9, -9])
    best = descent.minimize(network, samples=3000, mode="cyclic")
    assert best.success
    np.testing.assert_allclose(best.history["x"][-1], np.sinh([-9, 9]), rtol=1e-3)


@pytest.mark.parametrize("mode", [None, "cyclic"])
@pytest.mark.parametrize(
    ("schedule", "spent"),
    [
        (lambda k: 3**k, [3, 9, 27, 81, 100]),
        (lambda k: 100, [100]),
        ([10, 10, 50], [10, 10, 50]),
        ([60, 100, 100, 400], [60, 100, 100]),
        ([60, 400], [60, 100]),
    ],
)
def test_schedules(mode, schedule, spent):
    best = descent.minimize(small(), samples=100, mode=mode, schedule=schedule, rng=1)
    assert best.history["spent"].tolist() == spent
    assert (best.nit, best.samples) == (len(spent), spent[-1])
    np.testing.assert_allclose(
        best.x, descent.minimize(small(), samples=spent[-1], rng=1).x, atol=1e-9
    )
