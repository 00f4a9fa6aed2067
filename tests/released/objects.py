"""One of every public model, policy, trace, report, result and tuner, built as a user would.

The pickles beside this file name its functions, so those keep their names.
"""

import datetime
import math
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

import qcore
from qcore import compositional, descent, productform, routing

# NumPy's own power has other last bits on AVX-512.
ROWS = np.vectorize(math.pow)(np.linspace([1, 2], [3, 5], 60), 1.5)
TRACE = qcore.Trace([3, 0, 9, 4, 1, 7], slot="100ms", start=datetime.datetime(2024, 3, 1, 9))
EDGES = [(0, 1), (1, 2), (0, 2)]
UP = np.arange(180).reshape(60, 3) % 11 > 0
SUPPLIES = [1, 0, -1] + 0.1 * np.sin(np.arange(180.0)).reshape(60, 3)


def read():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "counts.csv")
        path.write_text("time,count\n2024-03-01 09:00,5\n2024-03-01 09:01,7\n2024-03-01 09:02,2\n")
        return qcore.read_trace(path)


def cost(rates):
    return 0.1 * rates.sum()


def distance(occupancy, rates):
    return ((occupancy - 3) ** 2).sum()


def normal_rows(rng, n):
    return rng.normal(2, 1, (n, 2))


def untraceable_inner(x, xi):
    return [math.hypot(x[0] - xi[0], 1), math.hypot(x[1] - xi[1], 1)]


def untraceable_loss(x, xi):
    return sum(untraceable_inner(x, xi))


def total(x, y):
    return y.sum()


def system():
    service = [2, qcore.Poisson(3), stats.gamma(2, scale=2), qcore.Empirical([1, 2])]
    return routing.System(qcore.Poisson(6), service, [0.002, 0.01, 0.03, 0])


def small_system():
    return routing.System(qcore.Poisson(4), [3, 3], 0.1)


def loss_network():
    return productform.LossNetwork([[1, 0], [0, 2], [1, 1]], [5, 6], [2, 1, 1], holding=[1, 2, 1])


def composition(noise, **options):
    return compositional.Problem(
        lambda x, xi: (x - xi) ** 2,
        lambda x, y: np.sqrt(1 + y).sum(),
        noise,
        qcore.Box([0, 0], [9, 9]),
        **options,
    )


def constrained():
    limit = compositional.Constraint(lambda x, xi: x * xi, lambda x, z: z.sum() - 5)
    return composition([qcore.Exponential(2), stats.uniform(1, 2)], x0=[1, 1], constraints=[limit])


def network():
    return descent.FlowNetwork(
        [("plant", "north"), ("plant", "south"), ("north", "city"), ("south", "city")],
        supply={"plant": stats.norm(1, 0.1), "city": -1},
        availability={"north": 0.9, "south": 0.98},
        capacity={"south": 0.9},
    )


def newsvendor(noise, **options):
    def loss(stock, demand):
        return np.sum(3 * stock - 5 * np.minimum(stock, demand))

    return descent.Problem(loss, noise, qcore.Box([0, 0], [50, 50]), [1, 1], **options)


def productform_tuner(**options):
    tuner = productform.Tuner(productform.ErlangLoss(20, 1), productform.Target(12), **options)
    for occupancy in (9.0, 10.5):
        tuner.update(occupancy=occupancy, duration=tuner.period)
    return tuner


def descent_tuner(**options):
    tuner = descent.Tuner(descent.FlowNetwork(EDGES, supply=0), rng=1, **options)
    tuner.update(UP, SUPPLIES)
    return tuner


SWITCH = [[0, 0.5, 0.5], [1, 0, 0], [1, 0, 0]]
EVEN = routing.ConstantSplit([0.5, 0.5])


OBJECTS = {
    "qcore": {
        "Estimate": lambda: qcore.Estimate(1.5, 0.25, dof=7),
        "Estimate, array": lambda: qcore.Estimate([[1, 2], [3, 4]], 0.5),
        "Poisson": lambda: qcore.Poisson(3),
        "Exponential": lambda: qcore.Exponential(0.5),
        "Empirical": lambda: qcore.Empirical([3, 1, 4, 1]),
        "Box": lambda: qcore.Box([0, -np.inf], 2),
        "Simplex": lambda: qcore.Simplex(3, total=2),
        "Budget": lambda: qcore.Budget([0, 0], [2, 3], 4),
        "Ball": lambda: qcore.Ball([1, 2], 3),
        "Polyhedron": lambda: qcore.Polyhedron([[1, 2], [-1, 0], [0, -1]], [4, 0, 0]),
        "Product": lambda: qcore.Product(qcore.Simplex(2), qcore.Ball([0], 1)),
        "InputError": lambda: qcore.InputError("a.csv: line 3: is cut short"),
    },
    "traces": {
        "Trace": lambda: TRACE,
        "Trace, from times": lambda: qcore.Trace.from_times([5.5, 6, 9.25], "1s"),
        "Trace, read": read,
    },
    "routing": {
        "System": system,
        "System, trace": lambda: routing.System(TRACE, [3, 3], 0.1),
        "System, read trace": lambda: routing.System(read(), [3, 3], 0.1),
        "ConstantSplit": lambda: routing.ConstantSplit([0.1, 0.2, 0.7]),
        "RandomSplit": lambda: routing.RandomSplit([0.25, 0.75]),
        "ShortestQueue": routing.ShortestQueue,
        "WaterFilling": lambda: routing.WaterFilling([1, 2], [0, 1]),
        "Report": lambda: routing.simulate(system(), routing.ShortestQueue(), slots=1e6, rng=1),
        "Report, exact": lambda: routing.exact(small_system(), EVEN),
        "Evolution": lambda: routing.evolve([5, 5, 5], 2, [False, False, True]),
        "Result": lambda: routing.optimize(small_system(), slots=1e6, rng=1),
        "Result, water-filling": lambda: routing.optimize(
            small_system(), routing.WaterFilling, slots=1e6, rng=1
        ),
    },
    "productform": {
        "ErlangLoss": lambda: productform.ErlangLoss(10, 8, 2),
        "LossNetwork": loss_network,
        "CSMA": lambda: productform.CSMA([(0, 1), (1, 2)], [1, 2, 3]),
        "ClosedNetwork": lambda: productform.ClosedNetwork(SWITCH, [2, 1, 3], 4, [1, 2, np.inf]),
        "OpenNetwork": lambda: productform.OpenNetwork([[0, 0.5], [0.2, 0]], [3, 2], [1, 0]),
        "ProductForm": lambda: productform.ProductForm(
            [[0], [1], [2]], [0, 0, -math.log(2)], [1.5], [(0, 1), (1, 2)]
        ),
        "Target": lambda: productform.Target([1, 2]),
        "Blocking": lambda: productform.Blocking(cost, [1, 2]),
        "Objective": lambda: productform.Objective(distance),
        "Report": lambda: productform.simulate(
            loss_network(), time=1e4, frequencies=True, covariance=True, rng=1
        ),
        "Report, exact": lambda: productform.exact(loss_network(), frequencies=True),
        "Result": lambda: productform.optimize(
            loss_network(), productform.Target([1.5, 1, 1]), time=1e4, rng=1
        ),
        "Tuner": lambda: productform_tuner(bounds=(0.1, 10), track=True),
    },
    "compositional": {
        "Problem": constrained,
        "Problem, observed": lambda: composition(ROWS),
        "Problem, drawn": lambda: composition(normal_rows),
        "Problem, joint law": lambda: composition(stats.multivariate_normal([2, 3])),
        "Problem, outer noise": lambda: compositional.Problem(
            lambda x, xi: x * xi,
            lambda x, y, zeta: ((y - zeta) ** 2).sum(),
            [qcore.Poisson(2), 1],
            qcore.Simplex(2),
            outer_noise=[stats.norm(1, 1)],
        ),
        "Problem, callback": lambda: compositional.Problem(
            untraceable_inner, total, ROWS, qcore.Box([0, 0], [9, 9])
        ),
        "Constraint": lambda: compositional.Constraint(untraceable_inner, total),
        **{name: getattr(compositional.examples, name) for name in compositional.examples.__all__},
        "Evaluation": lambda: compositional.evaluate(constrained(), [1, 1], samples=1000, rng=1),
        "Result": lambda: compositional.minimize(constrained(), samples=1000, rng=1),
        "Result, NASA": lambda: compositional.minimize(
            composition(ROWS), method="nasa", samples=1000, rng=1
        ),
    },
    "descent": {
        "FlowNetwork": network,
        "FlowNetwork, vector law": lambda: descent.FlowNetwork(EDGES, stats.norm([1, 0, -1], 0.1)),
        "FlowNetwork, laws": lambda: descent.FlowNetwork(
            EDGES, [qcore.Exponential(1), 0, -1], 0.9, [1, 2, 3]
        ),
        "FlowNetwork, observed": lambda: descent.FlowNetwork.from_observations(EDGES, UP, SUPPLIES),
        "Problem": lambda: newsvendor([stats.gamma(4), qcore.Poisson(6)], blocks=[[0], [1]]),
        "Problem, observed": lambda: newsvendor(ROWS),
        "Problem, callback": lambda: descent.Problem(
            untraceable_loss, normal_rows, qcore.Box([0, 0], [9, 9]), [1, 1]
        ),
        "Result": lambda: descent.minimize(network(), samples=1000, rng=1),
        "Result, exact": lambda: descent.exact(network()),
        "Result, Problem": lambda: descent.minimize(newsvendor(ROWS), rng=1),
        "Tuner, averaging": lambda: descent_tuner(method="sa"),
        "Tuner, cyclic": lambda: descent_tuner(mode="cyclic"),
    },
}


def view(value):
    """All that a user can read of an object, as dicts, lists, numbers and text."""
    if isinstance(value, np.ndarray | np.generic):
        return view(value.tolist())
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, dict):
        return {str(key): view(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [view(item) for item in value]
    if isinstance(value, Exception | datetime.datetime):
        return str(value)
    if hasattr(value, "rvs"):
        return view([value.args, value.kwds, value.mean()])
    if callable(value):
        return value.__name__
    public = {name: getattr(value, name) for name in dir(value) if name[0] != "_"}
    return {name: view(item) for name, item in public.items() if not callable(item)}


def use(value):
    """Put a model or a tuner to work, and return the view of a seeded answer."""
    match value:
        case qcore.Poisson() | qcore.Exponential() | qcore.Empirical() | qcore.Trace():
            return use(routing.System(value, [3, 3], 0.1))
        case routing.System():
            answer = routing.simulate(value, routing.ShortestQueue(), slots=1e6, rng=1)
        case compositional.Problem():
            answer = compositional.evaluate(value, value.x0, samples=200, rng=1)
        case descent.Problem() | descent.FlowNetwork():
            answer = descent.minimize(value, samples=60, rng=1)
        case descent.Tuner():
            value.update(UP, SUPPLIES)
            answer = value.result()
        case productform.Tuner():
            answer = value.update(occupancy=11.0, duration=value.period)
        case _ if hasattr(value, "with_rates"):
            answer = productform.exact(value), productform.simulate(value, time=1e4, rng=1)
        case _ if hasattr(value, "route"):
            answer = value.route(np.arange(len(getattr(value, "weights", "ab"))), 6, rng=1)
        case _ if hasattr(value, "project"):
            answer = value.project(np.arange(value._size) * 5 - 1)
        case _:
            answer = None
    return view(answer)
