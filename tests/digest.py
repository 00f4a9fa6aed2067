"""A digest of every family's kernels, for `make portability` to compare between builds.

    python -m tests.digest > expected.txt      # here
    python -m tests.digest | diff expected.txt -      # on another processor or compiler

A new kernel adds a case. A case must be quick under emulation, and what it yields must not pass
through NumPy's `exp`, `log` or matrix products, whose last bits differ between machines.
"""

import hashlib
import io
import json

import numpy as np

import qcore
from qcore import Exponential, Poisson, compositional, descent, productform, routing, serving
from qcore._display import plain
from qcore._errors import muted
from qcore._stats.laws import Law, inversion
from qcore._stats.samplers import Samplers
from qcore._stats.seeds import generator_state
from qcore._tape import trace

CASES = {}


def case(function):
    CASES[function.__name__] = function


class Lomax(Law):
    """A continuous law whose density needs the basic operations alone."""

    mean, _variance, _bounds = 0.5, 0.75, (0.0, np.inf)
    _inverse = inversion.Inverse(
        inversion.invert(
            [inversion.by_density(lambda x: 3 / np.square(np.square(1 + x)))],
            inversion.Outline(_bounds, mean, _variance),
        )
    )


LAWS = [Poisson(3), Exponential(2), Poisson(40), qcore.Empirical([0.5, 2]), Poisson(5000), Lomax()]


def uniforms(*shape):
    return np.random.default_rng(1).random(shape)


@case
def draws():
    samplers = Samplers([*LAWS, Poisson(2e5)])
    for index in range(len(samplers.laws)):
        yield samplers.draw(generator_state(1), index, 20_001)


@case
def routing_slots():
    for servers in 2, 6, 12:
        system = routing.System(Exponential(30), (2 * LAWS)[:servers], uniforms(servers) / 2)
        even, rising = np.full(servers, 1 / servers), np.arange(1, servers + 1)
        for policy in (
            routing.ConstantSplit(even),
            routing.RandomSplit(even),
            routing.ShortestQueue(),
            routing.LeastBacklog(),
            routing.WaterFilling(rising, rising % 3),
            routing.Rule(lambda backlog, work, u: work * u / u.sum()),
        ):
            yield routing.simulate(system, policy, slots=2e4, rng=1).backlog.mean


@case
def serving_requests():
    speeds = 4, 4, 2, 2, 1, 1, 1, 1, 1, 3
    pools = (
        [serving.Server(speed) for speed in speeds],
        [serving.Server(speed, concurrency=2, mtbf=50, repair=1) for speed in speeds],
        [serving.Server(speed, sharing=True) for speed in speeds],
    )
    for pool in pools:
        system = serving.System(24, pool, Lomax())
        for policy in serving.LeastConnections(), serving.RoundRobin(), serving.TwoChoices():
            yield serving.simulate(system, policy, requests=2e4, rng=1).latency.mean.mean
    system = serving.System(24, pools[0], Lomax())
    yield serving.simulate(system, serving.CentralQueue(), requests=2e4, rng=1).latency.mean.mean
    yield serving.replay(system, serving.LeastRequest(), requests=2000, rng=1)["end"].to_numpy()


@case
def productform_events():
    links = [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]]
    for model in (
        productform.ErlangLoss(10, 8),
        productform.ErlangLoss(3, 1e3),
        productform.LossNetwork(links, 20, [10, 10, 10, 5]),
        productform.LossNetwork(np.eye(40), 5, 4),
    ):
        yield productform.simulate(model, time=1e3, rng=1).occupancy.mean
    small = productform.LossNetwork(links, 3, 1)
    yield productform.simulate(small, time=1e3, frequencies=True, rng=1).occupancy.mean
    classes = productform.MultiClassNetwork([[1, 2, 3], [2, 1, 1]], population=[30, 9])
    yield productform.exact(classes).occupancy.mean
    for model in classes, productform.Queue(3, 4, patience=2):
        for time in 1e3, 1e5:
            yield productform.simulate(model, time=time, rng=1).occupancy.mean


@case
def tape():
    def function(x, xi):
        return np.log1p(x * xi) / (1 + np.exp(x - xi)) + np.sqrt(np.minimum(x, xi)) * abs(x @ xi)

    rows, x = uniforms(1003, 3), np.array([0.3, 0.5, 0.8])
    yield trace(function, "f", [x], rows[0], qcore.Box(x, x)).program(2)(x, rows)


@case
def compositional_steps():
    problem = compositional.Problem(np.subtract, lambda x, y: y @ y, LAWS[:2], qcore.Box([0, 0], 9))
    for method in "scgd", "nasa", "adaptive":
        for batch in 1, 16:
            tuner = compositional.Tuner(problem, method=method, batch=batch)
            yield tuner.update(5 * uniforms(640, 2))


@case
def descent_sweeps():
    network = descent.FlowNetwork([(0, 1), (1, 2), (0, 2), (2, 3)], [2, 0, -1, -1], 0.9)
    supply = uniforms(200, 4) + np.array([2, 0, -1, -1])
    yield descent.Tuner(network).update(uniforms(200, 4) < 0.9, supply)


@case
def traces_reading():
    times = 1.7e9 + np.cumsum(uniforms(3000))
    text = "time,size\n" + "".join(f"{time:.3f},{time % 7:.2f}\n" for time in times)
    yield qcore.read_trace(io.StringIO(text), slot="1s", value="size").values


def digest(name):
    with muted():  # these runs are too short for their error bars
        found = json.dumps(plain(list(CASES[name]())), allow_nan=False)
    return hashlib.sha256(found.encode()).hexdigest()[:16]


if __name__ == "__main__":
    for name in CASES:
        print(name, digest(name), flush=True)
