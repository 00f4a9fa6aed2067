"""The examples' objectives and constraints from exact expectations, written without qcore."""

import numpy as np
from scipy import special, stats

PSI, PHI = np.array([1, 1.5, 2]), np.array([10, 15, 20])


def inverse(d):
    return np.where(d >= 0.05, 1 / np.maximum(d, 0.05), (0.1 - d) / 0.0025)


def quadrature(density, low, high):
    """Nodes (as a column) and weights for a law on [low, high], in panels that widen."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    edges = low + (high - low) * np.linspace(0, 1, 81) ** 3
    half = np.diff(edges)[:, None] / 2
    points = (edges[:-1, None] + half * (nodes + 1)).ravel()
    mass = (half * weights).ravel() * density(points)
    return points[:, None], mass / mass.sum()


FADING = quadrature(stats.chi2(10).pdf, 0.25, 120)
EXPONENTIAL = quadrature(stats.expon.pdf, 0, 45)


def mg1_waits(x):
    speed, longest = np.array([100, 200, 500]), np.array([20, 30, 60])
    first, second = (10 + longest) / 2, (100 + 10 * longest + longest**2) / 3
    return x * second * inverse(1 - x * first / speed) / (2 * speed**2)


def parallel_mg1(x):
    return PHI @ mg1_waits(x) - PSI @ np.log(x * [15, 20, 35])


def ergodic_wireless(x):
    gain, mass = FADING
    service = 1 / (10 * np.log1p(x[3:] * gain))
    wait = x[:3] * (mass @ service**2) * inverse(1 - x[:3] * (mass @ service)) / 2
    return PHI @ wait - PSI @ np.log(x[:3])


def worst_capacity(x, antennas=5):
    """The mean of the least capacity, as the integral of its tail."""
    level, law = np.linspace(0, 120, 2401)[:, None], stats.chi2(2 * antennas)
    tail = np.minimum(law.sf(np.expm1(level / 10) / x[3:]) / law.sf(0.25), 1).prod(axis=1)
    return (tail.sum() - tail[0] / 2) * 0.05


def outage_wireless(x, goodput=False):
    (gain, mass), sent = EXPONENTIAL, np.array([30, 35, 40])
    outage = mass @ special.expit(sent - 10 * np.log1p(x[3:] * (0.25 + gain)))
    service = inverse(1 - outage) / sent
    wait = x[:3] * (1 + outage) * service**2 * inverse(1 - x[:3] * service) / 2
    return PHI @ wait - PSI @ np.log(sent * (1 - outage) if goodput else x[:3])


def effective_capacity(x):
    gain, mass = EXPONENTIAL
    served = 100 * np.log1p(x * gain * [0.8, 0.9, 1])
    mean = mass @ served
    decay = 2 * (mean - 5) / (400 + mass @ served**2 - mean**2)
    capacity = 5 + 200 * decay
    return PHI @ np.exp(-5 * decay * capacity) - PSI @ np.log(capacity)


COUNTS = np.ix_(np.arange(65), np.arange(42), np.arange(29))
CHANCES = np.prod(np.broadcast_arrays(*map(stats.poisson.pmf, COUNTS, (20, 10, 5))), axis=0)


def cloud_provisioning(x):
    size = np.cumsum(x[:3])
    free = x[3] - sum(count * each for count, each in zip(COUNTS, size, strict=True))
    fits = np.array([np.sum(CHANCES * special.expit(free - each)) for each in [*size, 0]])
    return 0.2 * x[3] - 20 * fits[:3].sum() * inverse(fits[3])


def variational_inequality(x):
    matrix = 2 * np.eye(5) + np.eye(5, k=1) - np.eye(5, k=-1)
    field = [-0.25, 1, 1.5, 2, 1.75] - matrix @ x
    move = np.clip(x + field, 0, 1) - x
    return field @ move - move @ move / 2


def policy_evaluation(x):
    state = np.arange(20)
    value = np.cos(np.pi * np.outer(state + 0.5, range(4)) / 20) @ x
    up, down = value[np.minimum(state + 1, 19)], value[np.maximum(state - 1, 0)]
    residual = value - 0.1 * state - 0.9 * (0.3 * up + 0.5 * down + 0.2 * value[0])
    return np.sum(residual.reshape(10, 2).sum(axis=1) ** 2) / 2


def low_rank(x):
    waves = [np.cos(np.pi * j * (np.arange(6) + 0.5) / 6) for j in range(6)]
    waves = [wave / np.linalg.norm(wave) for wave in waves]
    matrix = sum(2.0 ** (2 - j) * np.outer(waves[j], waves[5 - j]) for j in range(6))
    return np.sum((matrix - x[:12].reshape(6, 2) @ x[12:].reshape(6, 2).T) ** 2)


#: The objective at the start and at the optimum, and the median gap of the sample-average
#: solution at 100,000 samples.
KNOWN = {
    "parallel_mg1": (-14.023163309153746, -19.49934496264906, 2.1e-5),
    "ergodic_wireless": (-7.202211993285101, -11.3448455313122, 2.1e-9),
    "outage_wireless": (-4.121874727577718, -7.296230562274586, 4.9e-5),
    "effective_capacity": (-0.03015880860065856, -10.131681992385797, 2.1e-6),
    "cloud_provisioning": (-34.397226934072755, -42.566767266145355, 6.2e-5),
    "variational_inequality": (1.75, 0.0, 3.5e-6),
    "policy_evaluation": (24.65, 0.01263436281620573, 2.7e-6),
    "low_rank": (21.60201460904091, 1.328125, 2.4e-6),
}

OPTIMA = {
    "parallel_mg1": [60 / 23, 4.8, 15 - 4.8 - 60 / 23],
    "ergodic_wireless": [8.8515146, 13.1484854, 15, 19.1462238, 34.3646517, 46.4891244],
    "outage_wireless": [7.5733448, 8.4800241, 8.4848509, 20.3829791, 32.0841686, 47.5328522],
    "effective_capacity": [0.29782466, 0.30225215, 0.29992318],
    "cloud_provisioning": [1, 1, 2, 78.8675861],
    "variational_inequality": [0, 0.25, 0.5, 0.75, 1],
    "policy_evaluation": [3.6067659, -2.7936168, 0.0538906, -0.2465771],
}


def gap(name, x):
    """The distance to the least objective, as a share of the distance at the start."""
    start, best, _ = KNOWN[name]
    return abs(globals()[name](x) - best) / (start - best)
