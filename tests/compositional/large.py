"""Synthetic problems in n variables, each with its true gap at x and the sample average's mean gap.

That is half the trace of (Hessian^-1 Covariance) over the rows, written out for each.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

import qcore
from qcore.compositional import Constraint, Problem, examples
from tests.compositional import exact


class Case(NamedTuple):
    problem: Problem
    gap: object  # a function of x
    limit: float  # times the rows


def total(x, y):
    return y.sum()


def units(n):
    """Separate variables, whose units span twelve powers of ten."""
    unit = np.geomspace(1e-6, 1e6, n)
    problem = Problem(
        lambda x, xi: x / unit - xi, lambda x, y: y @ y, [qcore.Exponential(1)] * n, x0=np.zeros(n)
    )
    return Case(problem, lambda x: np.sum((x / unit - 1) ** 2), n)


def chain(n):
    """Neighbours are tied so firmly that the condition number is 40,000, whatever the scaling."""
    means, stiffness = 2 + np.sin(np.arange(n) * 7 / n), 1e4
    hessian = np.eye(n) + stiffness * np.diff(np.eye(n), axis=0).T @ np.diff(np.eye(n), axis=0)
    best = linalg.solve(hessian, means)
    problem = Problem(
        lambda x, xi: x - means * xi,
        lambda x, y: y @ y + stiffness * np.sum(np.diff(x) ** 2),
        [qcore.Exponential(1)] * n,
        x0=np.zeros(n),
    )
    return Case(
        problem,
        lambda x: (x - best) @ hessian @ (x - best),
        np.diag(linalg.inv(hessian)) @ means**2,
    )


def regression(n):
    """Least squares, where every row touches every variable and all share one strong factor."""
    best, unit = np.cos(np.arange(n)), np.geomspace(0.01, 100, n)

    def rows(rng, count):
        draws = (rng.random((n + 2, count)) - 0.5) * 12**0.5
        inputs = (draws[:n] + 3 * draws[n]) * unit[:, None]
        return np.vstack([inputs, best @ inputs + draws[-1]]).T

    def gap(x):
        errors = (x - best) * unit
        return errors @ errors + 9 * errors.sum() ** 2

    problem = Problem(lambda x, xi: (xi[:-1] @ x - xi[-1]) ** 2, total, rows, x0=np.zeros(n))
    return Case(problem, gap, n)


def stock(n):
    """Capacities for exponential demands: a kink in every row."""
    means = np.geomspace(1, 1000, n)

    def cost(x):
        return np.sum(x + 4 * means * np.expm1(-x / means))

    problem = Problem(
        lambda x, xi: np.minimum(x, means * xi), lambda x, y: x.sum() - 4 * y.sum(),
        [qcore.Exponential(1)] * n, qcore.Box(np.zeros(n), np.inf),
    )  # fmt: skip
    return Case(problem, lambda x: cost(x) - cost(means * np.log(4)), 1.5 * means.sum())


def shares(n):
    """A projection on the simplex, where half of the variables end at 0."""
    means, domain = np.linspace(-4, 4, n) / n, qcore.Simplex(n)
    best = domain.project(means)
    problem = Problem(
        lambda x, xi: x - means - xi / n, lambda x, y: y @ y, [stats.uniform(-0.5, 1)] * n, domain
    )
    return Case(
        problem,
        lambda x: np.sum((x - means) ** 2 - (best - means) ** 2),
        np.count_nonzero(best) / 12 / n**2,
    )


def sphere(n, *, equal=False):
    """A linear objective on a ball, or on its surface as an equality."""
    means = np.linspace(1, 2, n)
    length, limit = (
        np.linalg.norm(means),
        Constraint(np.multiply, lambda x, z: x @ x - 1, equal=True),
    )
    problem = Problem(
        np.multiply, lambda x, y: -y @ means, [qcore.Exponential(1)] * n,
        None if equal else qcore.Ball(np.zeros(n), 1), np.zeros(n), constraints=[limit] * equal,
    )  # fmt: skip
    return Case(problem, lambda x: abs(length - means @ x), length / 2)


def servers(n):
    """Speeds for M/M/1 queues, with a pole each, under one cap on their sum that binds."""
    loads, cap = np.linspace(1, 9, n), 6 * n
    best = loads + np.sqrt(loads) * (cap - loads.sum()) / np.sqrt(loads).sum()
    price = loads[0] / (best - loads)[0] ** 2

    def cost(x):
        return np.sum(loads / (x - loads))

    def work(x, xi):
        return loads * xi

    problem = Problem(
        work, lambda x, y: np.sum(loads / (x - y)), [qcore.Exponential(1)] * n,
        qcore.Box(np.zeros(n), 50), loads + 5,
        constraints=[Constraint(work, lambda x, z: x.sum() - cap)],
    )  # fmt: skip
    return Case(problem, lambda x: cost(x) - cost(best), price * np.sum(loads**2 / (best - loads)))


def cvar(n, tail=0.05):
    """The split of a job with the least CVaR, where only the rows in the tail have a gradient."""
    scales, factor = np.linspace(1, 3, n), stats.norm.pdf(stats.norm.isf(tail)) / tail
    least = np.sum(scales**-2) ** -0.5  # standard deviation
    problem = Problem(
        lambda x, xi: np.maximum((scales * xi) @ x[:n] - x[n], 0), lambda x, y: x[n] + y / tail,
        [stats.norm()] * n, qcore.Product(qcore.Simplex(n), qcore.Box(-5, 5)),
    )  # fmt: skip
    return Case(
        problem,
        lambda x: factor * (np.linalg.norm(scales * x[:n]) - least),
        n * least / (2 * factor * tail),
    )


def queues(n):
    """Copies of parallel_mg1's three queues, with a random constraint each and a common budget."""
    problem = examples.parallel_mg1(queues=n // 3 * 3)
    best = exact.parallel_mg1(np.array(exact.OPTIMA["parallel_mg1"]))
    start, _, limit = exact.KNOWN["parallel_mg1"]
    return Case(
        problem,
        lambda x: sum(abs(exact.parallel_mg1(part) - best) for part in x.reshape(-1, 3)),
        n // 3 * limit * 1e5 * (start - best),
    )


CASES = {f.__name__: f for f in (units, chain, regression, stock, shares, sphere, servers)}
CASES["surface"] = lambda n: sphere(n, equal=True)
