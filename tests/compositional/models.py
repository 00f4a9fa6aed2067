"""Problems on synthetic observed rows, each with its true objective and optimum."""

import numpy as np

import qcore
from qcore import compositional
from tests.compositional import exact


def queues(count, seed):
    """The parallel M/G/1 example, on observed packet lengths."""
    rows = np.random.default_rng([seed, 1]).uniform(10, [20, 30, 60], (count, 3))
    speed = np.array([100, 200, 500])

    def moments(x, xi):
        return np.concatenate([x * xi, x * xi**2])

    def wait(y):
        return y[3:] / (2 * speed**2 * (1 - y[:3] / speed))

    problem = compositional.Problem(
        moments,
        lambda x, y: exact.PHI @ wait(y) - exact.PSI @ np.log(y[:3]),
        rows,
        qcore.Budget(0.1, [5, 7, 9], 15),
        x0=np.ones(3),
        constraints=[compositional.Constraint(moments, lambda x, z: wait(z) - 0.05)],
    )
    return problem, exact.parallel_mg1, exact.OPTIMA["parallel_mg1"]


def stock(count, seed):
    """Capacity for exponential demand, where each unit served earns four times its cost."""
    means = np.array([10, 1000])
    rows = np.random.default_rng([seed, 2]).exponential(means, (count, 2))
    problem = compositional.Problem(
        np.minimum, lambda x, y: x.sum() - 4 * y.sum(), rows, qcore.Box([0, 0], np.inf)
    )
    return problem, lambda x: x.sum() + 4 * means @ np.expm1(-x / means), means * np.log(4)


LEAST_SPEED = 4 + 32**0.5


def server(noise, x0=None):
    """The least speed that keeps the wait of 8 jobs a second within 0.5, for work of mean 1."""

    def moments(speed, work):
        return [work / speed, (work / speed) ** 2]

    limit = compositional.Constraint(moments, lambda x, z: 4 * z[1] / (1 - 8 * z[0]) - 0.5)
    return compositional.Problem(
        moments, lambda speed, y: speed, noise, qcore.Box(1, 30), x0, constraints=[limit]
    )
