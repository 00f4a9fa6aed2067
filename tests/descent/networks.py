"""Synthetic networks, and plain references written without the library."""

import numpy as np
from scipy import optimize, stats

from qcore import descent

EDGES = np.array([[0, 1], [1, 2], [2, 3], [3, 4], [4, 0], [1, 3], [0, 2], [5, 4], [2, 5]])
MEANS = np.array([0.9, 0.1, 0.0, -0.7, -0.5, 0.2])
UP = np.array([0.95, 0.9, 0.85, 0.97, 0.9, 0.92])
GAMMA = np.linspace(0.8, 1.3, len(EDGES))
CAPACITY = np.array([np.inf, 0.4, 0.45, 2.0, 2.0, 2.0])


def small(capacity=None):
    return descent.FlowNetwork(EDGES, stats.norm(MEANS, 0.1), UP, GAMMA, capacity)


def log(rng, rows):
    """Which of the small network's nodes were up, and their supplies."""
    return rng.random((rows, 6)) < UP, rng.normal(MEANS, 0.1, (rows, 6))


def incidence(edges, size):
    return np.eye(size)[edges[:, 0]].T - np.eye(size)[edges[:, 1]].T


def primal(edges, supply, uptime, gamma, capacity=None):
    """The flows and least cost, by SLSQP on the flow in each direction."""
    a, twice = incidence(edges, len(supply)) * uptime, np.tile(gamma, 2)
    weights = np.tile(uptime, 2)
    constraints = [optimize.LinearConstraint(np.hstack([a, -a])[1:], supply[1:], supply[1:])]
    if capacity is not None:
        constraints.append(optimize.LinearConstraint(np.hstack([abs(a), abs(a)]), ub=capacity))
    found = optimize.minimize(
        lambda x: (
            2 * weights @ (np.cosh(twice * x) - 1),
            2 * weights * twice * np.sinh(twice * x),
        ),
        np.zeros(len(twice)),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(0, np.inf),
        constraints=constraints,
        options={"ftol": 1e-14, "maxiter": 500},
    )
    return np.subtract(*found.x.reshape(2, -1)), found.fun + 2 * len(edges)


def dual(x, edges, supply, uptime, gamma, capacity=None):
    """The dual's value at rows of prices (then tolls), and each edge's flow."""
    prices, tolls = x[..., : len(supply)], x[..., len(supply) :]
    rise = prices[..., edges[:, 1]] - prices[..., edges[:, 0]]
    value = prices @ supply - 2 * len(edges)
    if capacity is not None:
        rise = np.sign(rise) * np.maximum(abs(rise) - tolls[..., edges].sum(axis=-1), 0)
        value = value + tolls @ np.where(np.isfinite(capacity), capacity, 0)
    flows = np.arcsinh(rise / (2 * gamma)) / gamma
    return value + (rise * flows - 4 * np.sinh(gamma * flows / 2) ** 2) @ uptime, flows


def random_network(rng, size, extra):
    """Edges of a tree with `extra` more, and balanced supplies."""
    tree = [(i, rng.integers(max(0, i - 5), i)) for i in range(1, size)]
    edges = np.array(tree + [rng.choice(size, 2, replace=False) for _ in range(extra)])
    supply = rng.normal(0, 0.5, size)
    return edges, supply - supply.mean()
