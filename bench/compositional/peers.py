"""The compositional problems as each contender's best user would write them."""

import numpy as np
from scipy import optimize

SPEED, LONGEST = np.array([100.0, 200, 500]), np.array([20.0, 30, 60])
UPPER, PHI, PSI = np.array([5.0, 7, 9]), np.array([10.0, 15, 20]), np.array([1, 1.5, 2])


def slsqp(function, x0, bounds, constraints):
    rules = [{"type": "ineq", "fun": fun, "jac": jac} for fun, jac in constraints]
    settings = {"method": "SLSQP", "options": {"ftol": 1e-12, "maxiter": 200}}
    return optimize.minimize(function, x0, jac=True, bounds=bounds, constraints=rules, **settings).x


def scipy_mg1(samples, seed):
    """SLSQP on the two sample moments, which an expert sees to be all that matters."""
    lengths = np.random.default_rng(seed).uniform(10, LONGEST[:, None], (3, samples))
    load, square = lengths.mean(axis=1) / SPEED, (lengths**2).mean(axis=1) / (2 * SPEED**2)

    def objective(x):
        free = 1 - x * load
        return PHI @ (x * square / free) - PSI @ np.log(x), PHI * square / free**2 - PSI / x

    limits = [
        (
            lambda x: 1 - x * square / (1 - x * load) / 0.05,
            lambda x: -np.diag(square / (1 - x * load) ** 2) / 0.05,
        ),
        (lambda x: 15 - x.sum(), lambda x: -np.ones(3)),
    ]
    return slsqp(objective, np.ones(3), [(0.1, high) for high in UPPER], limits)


def scipy_ergodic(samples, seed, by_hand):
    """SLSQP on vectorised NumPy, without the constraint that never binds."""
    gains = np.maximum(np.random.default_rng(seed).chisquare(10, (3, samples)), 0.25)

    def objective(x):
        rate, ratio = x[:3], 1 + x[3:, None] * gains
        service = 0.1 / np.log(ratio)
        first, second = service.mean(axis=1), np.einsum("ij,ij->i", service, service) / samples
        free = 1 - rate * first
        value = PHI @ (rate * second / free) / 2 - PSI @ np.log(rate)
        if not by_hand:
            return value
        slope = -10 * service * service * gains / ratio
        d_first, d_second = slope.mean(axis=1), 2 * np.einsum("ij,ij->i", service, slope) / samples
        d_power = PHI * rate * (d_second + second * rate * d_first / free) / free / 2
        return value, np.concatenate([PHI * second / free**2 / 2 - PSI / rate, d_power])

    sums = optimize.LinearConstraint(np.repeat(np.eye(2), 3, axis=1), ub=[37, 100])
    return optimize.minimize(
        objective,
        [5, 5, 5, 30, 30, 30],
        jac=by_hand,
        method="SLSQP",
        bounds=[(0.1, 15)] * 3 + [(14, 72)] * 3,
        constraints=sums,
        options={"ftol": 1e-12, "maxiter": 200},
    ).x
