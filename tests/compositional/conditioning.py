"""Badly conditioned problems, each with its exact objective less the least value."""

import numpy as np
from scipy import stats

import qcore
from qcore.compositional import Problem


def regression(size=12):
    """Least squares on features that are nearly collinear, and in units from 0.01 to 100."""
    rng = np.random.default_rng(1)
    turn, units = np.linalg.qr(rng.normal(size=(size, size)))[0], np.logspace(-2, 2, size)
    mixing, truth = np.logspace(0, -3, size)[:, None] * turn * units, rng.normal(size=size) / units

    def rows(rng, n):
        features = rng.normal(size=(n, size)) @ mixing
        return np.column_stack([features, features @ truth + rng.normal(size=n)])

    problem = Problem(
        lambda x, row: (row[:-1] @ x - row[-1]) ** 2, lambda x, y: y, rows, x0=np.zeros(size)
    )
    return problem, lambda x: np.sum((mixing @ (x - truth)) ** 2)


def valley():
    """Rosenbrock's curved valley, with a noisy curve and a noisy target."""
    problem = Problem(
        lambda x, xi: [x[1] - xi[0] * x[0] ** 2, xi[1] - x[0]],
        lambda x, y: 1e4 * y[0] ** 2 + y[1] ** 2,
        [stats.norm(1, 0.01), stats.norm(1, 1)],
        qcore.Box([-3, -3], 3),
        [-1.2, 1],
    )
    return problem, lambda x: 1e4 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def capacities():
    """Kleinrock's capacity assignment, with flows from 0.01 to 100, close to its poles."""
    flow = np.logspace(-2, 2, 6)
    total = 1.2 * flow.sum()
    least = np.sum(flow**0.5) ** 2 / (total - flow.sum())
    problem = Problem(
        lambda x, xi: flow * xi,
        lambda x, y: np.sum(y / (x - y)),
        [qcore.Exponential(1)] * 6,
        qcore.Simplex(6, total=total),
        1.2 * flow,
    )
    return problem, lambda x: np.sum(flow / (x - flow)) - least


def stocks():
    """Newsvendors, so with kinks, whose demands and costs span six orders of magnitude."""
    demand, weight, price = np.logspace(-3, 3, 4), np.logspace(3, -3, 4), np.array([2, 5, 20, 100])
    problem = Problem(
        lambda x, xi: weight @ (x + price * np.maximum(xi - x, 0)),
        lambda x, y: y,
        [qcore.Exponential(mean) for mean in demand],
        qcore.Box(np.zeros(4), np.inf),
        demand,
    )
    least = np.sum(1 + np.log(price))
    return problem, lambda x: np.sum(x / demand + price * np.exp(-x / demand)) - least


def far_tail(price=1e4):
    """A newsvendor who should run short once in `price` days, so few rows bear on the answer."""
    problem = Problem(
        lambda x, xi: x + price * np.maximum(xi - x, 0),
        lambda x, y: y,
        [qcore.Exponential(1)],
        qcore.Box(0, 1000),
        [1],
    )
    return problem, lambda x: x[0] + price * np.exp(-x[0]) - 1 - np.log(price)


PROBLEMS = {build.__name__: build for build in (regression, valley, capacities, stocks, far_tail)}
