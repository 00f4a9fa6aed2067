"""Small models of every kind, and a solver that knows nothing of product forms."""

import numpy as np

from qcore import productform as pf

THREE_LINKS = pf.LossNetwork([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]], 20, [10, 10, 10, 5])
LINE = pf.CSMA([(i, i + 1) for i in range(5)], [2, 6, 6, 6, 6, 2])
ERLANG = pf.ErlangLoss(10, 8)
MULTIRATE = pf.LossNetwork([[1, 0], [2, 1], [0, 3]], [6, 7], [2, 1.5, 0.7], [1, 2, 0.5])
CLOSED = pf.ClosedNetwork(
    [[0, 0.5, 0.5], [1, 0, 0], [0.8, 0, 0.2]], [0.5, 1, 1.7], 7, [np.inf, 2, 1]
)
OPEN = pf.OpenNetwork(
    [[0, 0.5, 0.3], [0.2, 0, 0], [0, 0, 0]], [4, 1, 2], [1, 0, 0.2], [1, 2, np.inf]
)
GENERAL = pf.ProductForm(
    [[0, 0], [1, 0], [0, 1.5], [2, -1]], [0, 0.3, -1, 0], [0.5, 2], [(0, 1), (1, 2), (2, 3), (0, 2)]
)
SMALL = {
    "erlang": ERLANG,
    "multirate": MULTIRATE,
    "csma": LINE,
    "closed": CLOSED,
    "open": OPEN,
    "general": GENERAL,
}
FIELDS = ("occupancy", "blocking", "throughput", "utilization", "response_time")


def moves(model, x):
    """The states that can follow x, with their rates, straight from the model's description."""
    unit = np.eye(len(x), dtype=int)
    for k in range(len(x)):
        if isinstance(model, pf.ErlangLoss):
            yield x + 1, model.arrival_rate * (x[0] < model.servers)
            yield x - 1, x[0] * model.service_rate
        elif isinstance(model, pf.LossNetwork):
            fits = ((x + unit[k]) @ model.demand <= model.capacity).all()
            yield x + unit[k], fits * model.load[k] / model.holding[k]
            yield x - unit[k], x[k] / model.holding[k]
        elif isinstance(model, pf.CSMA):
            quiet = not x[k] and not any(x[a] or x[b] for a, b in model.conflicts if k in (a, b))
            yield x + unit[k], quiet * model.rates[k]
            yield x - unit[k], x[k]
        else:
            rate = min(x[k], model.servers[k]) * model.rates[k]
            for j in range(len(x)):
                yield x - unit[k] + unit[j], rate * model.routing[k, j]


def balance(model):
    """The states, sorted, and their law from the balance equations."""
    first = np.zeros(len(model.rates), int)
    first[0] = getattr(model, "population", 0)
    rates, waiting = {}, [tuple(first)]
    while waiting:
        x = waiting.pop()
        if x not in rates:
            rates[x] = [(tuple(y), rate) for y, rate in moves(model, np.array(x)) if rate > 0]
            waiting += [y for y, _ in rates[x]]
    number = {x: i for i, x in enumerate(sorted(rates))}
    generator = np.zeros((len(number),) * 2)
    for x, onward in rates.items():
        for y, rate in onward:
            generator[number[x], number[y]] += rate
            generator[number[x], number[x]] -= rate
    generator[:, 0] = 1
    return np.array(sorted(rates)), np.linalg.solve(generator.T, np.eye(len(number))[0])


def assert_agrees(report, truth, names=FIELDS, errors=4.5):
    for name in names:
        if getattr(truth, name) is not None:
            estimate, value = getattr(report, name), getattr(truth, name).mean
            assert (abs(estimate.mean - value) <= errors * estimate.stderr + 1e-12).all(), name


def miss(model, target):
    """The true worst relative miss."""
    return abs(pf.exact(model).occupancy.mean / target - 1).max()
