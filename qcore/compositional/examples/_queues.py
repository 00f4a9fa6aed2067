"""The queueing designs of Thomdapu and Rajawat. Each minimises cost less utility."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from qcore import _checks as check
from qcore._sets import Box, Budget, Product
from qcore._stats.laws import Exponential, Poisson
from qcore._types import Floats
from qcore.compositional._example_noise import ExampleNoise
from qcore.compositional._problem import Constraint, Problem

_MAX_QUEUES = 5000  # chosen, so that the functions fit on a tape
_REWARD, _DELAY_COST = (1, 1.5, 2), (10, 15, 20)  # the paper's
_LEAST_IDLE = 0.05  # the paper's limit on utilisation is 0.95
_ROUNDING = 1e-12  # a total may fall short of the sum of its minima by this share


def _inverse(d: Any) -> Any:
    """1 / d, continued by its tangent near 0, so that an overloaded queue stays finite."""
    return np.where(d >= _LEAST_IDLE, 1 / d, (2 * _LEAST_IDLE - d) / _LEAST_IDLE**2)


def _each(count: object, name: str, **given: tuple[ArrayLike | None, ArrayLike]) -> list[Floats]:
    """Return each `(value, default)` as positive numbers, one a queue. Defaults repeat in turn."""
    arrays = {
        key: check.array(value, key, ndim=(0, 1), positive=True)
        for key, (value, _) in given.items()
        if value is not None
    }
    if count is None:
        count = next((len(array) for array in arrays.values() if array.ndim), 3)
    size = check.count(count, name, high=_MAX_QUEUES)
    return [
        check.array(arrays.get(key, np.resize(default, size)), key, size=size)
        for key, (_, default) in given.items()
    ]


def _total(value: float | None, name: str, for_three: float, least: Floats) -> float:
    total = for_three * len(least) / 3 if value is None else value
    return check.number(total, name, low=least.sum() * (1 - _ROUNDING))


def _at_least(upper: Floats, lower: Floats, upper_name: str, lower_name: str) -> None:
    if np.any(upper < lower):
        raise ValueError(f"{upper_name} must be at least {lower_name}")


def parallel_mg1(
    *,
    queues: int | None = None,
    capacity: ArrayLike | None = None,
    min_length: ArrayLike | None = None,
    max_length: ArrayLike | None = None,
    min_rate: ArrayLike | None = None,
    max_rate: ArrayLike | None = None,
    total_rate: float | None = None,
    max_delay: ArrayLike | None = None,
    reward: ArrayLike | None = None,
    delay_cost: ArrayLike | None = None,
) -> Problem:
    """Choose the packet rates `x` of parallel M/G/1 queues, under a limit on each mean wait.

    There are as many `queues` as the lists given have entries, or 3. Each link has a `capacity`
    (100, 200, 500 kb/s), and packet lengths uniform from `min_length` (10 kb) to `max_length` (20,
    30, 60 kb). Its packets a second lie from `min_rate` (0.1) to `max_rate` (5, 7, 9), and all
    together within `total_rate` (5 for each queue). `max_delay` (0.05 s) limits each mean wait;
    with `np.inf` there are no constraints. `reward` (1, 1.5, 2) weighs log throughput, and
    `delay_cost` (10, 15, 20) the mean wait.
    """
    from scipy.stats import uniform

    free = isinstance(max_delay, float) and max_delay == np.inf
    speed, short, long, low, high, limit, psi, phi = _each(
        queues, "queues",
        capacity=(capacity, (100, 200, 500)),
        min_length=(min_length, 10), max_length=(max_length, (20, 30, 60)),
        min_rate=(min_rate, 0.1), max_rate=(max_rate, (5, 7, 9)),
        max_delay=(None if free else max_delay, 0.05),
        reward=(reward, _REWARD), delay_cost=(delay_cost, _DELAY_COST),
    )  # fmt: skip
    _at_least(long, short, "max_length", "min_length")
    _at_least(high, low, "max_rate", "min_rate")
    n = len(speed)

    def moments(rate: Any, length: Any) -> Any:
        return np.concatenate([rate * length, rate * length**2])

    def wait(y: Any) -> Any:
        return y[n:] * _inverse(1 - y[:n] / speed) / (2 * speed**2)

    pairs = list(zip(short, long, strict=True))
    laws = {(a, b): uniform(a, b - a) if a < b else a for a, b in set(pairs)}
    return Problem(
        inner=moments,
        outer=lambda x, y: phi @ wait(y) - psi @ np.log(y[:n]),
        noise=[laws[pair] for pair in pairs],
        domain=Budget(low, high, _total(total_rate, "total_rate", 15, low)),
        x0=np.ones(n),
        constraints=[] if free else [Constraint(moments, lambda x, z: wait(z) - limit)],
    )


def ergodic_wireless(
    *,
    queues: int | None = None,
    bandwidth: ArrayLike | None = None,
    antennas: int = 5,
    min_gain: float = 0.25,
    min_rate: ArrayLike | None = None,
    max_rate: ArrayLike | None = None,
    total_rate: float | None = None,
    min_power: ArrayLike | None = None,
    total_power: float | None = None,
    min_capacity: float = 35,
    reward: ArrayLike | None = None,
    delay_cost: ArrayLike | None = None,
) -> Problem:
    """Choose packet rates, then powers, for queues served at the capacity of fading channels.

    There are as many `queues` as the lists given have entries, or 3. A channel serves ``bandwidth *
    log(1 + power * gain)`` packets a second, with a `bandwidth` of 10. Gains are chi-square with
    twice `antennas` degrees of freedom, and at least `min_gain`. Packets a second lie from
    `min_rate` (0.1) to `max_rate` (15), and all together within `total_rate` (37 for three queues).
    Powers are at least `min_power` (14), and together within `total_power` (100 for three queues).
    `min_capacity` is the least mean capacity of the worst channel: it binds from about 50.7, and 0
    removes it. `reward` and `delay_cost` are as for `parallel_mg1`.
    """
    band, low, high, floor, psi, phi = _each(
        queues, "queues", bandwidth=(bandwidth, 10),
        min_rate=(min_rate, 0.1), max_rate=(max_rate, 15), min_power=(min_power, 14),
        reward=(reward, _REWARD), delay_cost=(delay_cost, _DELAY_COST),
    )  # fmt: skip
    _at_least(high, low, "max_rate", "min_rate")
    n, needed = len(band), check.number(min_capacity, "min_capacity")
    antennas = check.count(antennas, "antennas", high=10**6)

    def capacity(x: Any, gain: Any) -> Any:
        return band * np.log1p(x[n:] * gain)

    def moments(x: Any, gain: Any) -> Any:
        service = 1 / capacity(x, gain)
        return np.concatenate([x[:n] * service, x[:n] * service**2])

    worst = Constraint(lambda x, gain: -capacity(x, gain).min(), lambda x, z: needed + z)
    return Problem(
        inner=moments,
        outer=lambda x, y: phi @ (y[n:] * _inverse(1 - y[:n])) / 2 - psi @ np.log(x[:n]),
        noise=ExampleNoise.of(
            "fading", antennas, check.number(min_gain, "min_gain", low=0, high=100), n
        ),
        domain=Product(
            Budget(low, high, _total(total_rate, "total_rate", 37, low)),
            Budget(floor, np.inf, _total(total_power, "total_power", 100, floor)),
        ),
        x0=np.repeat([5, 30], n),
        constraints=[worst] if needed > 0 else [],
    )


def outage_wireless(
    *,
    queues: int | None = None,
    bandwidth: ArrayLike | None = None,
    send_rate: ArrayLike | None = None,
    min_gain: float = 0.25,
    sharpness: float = 1,
    min_rate: ArrayLike | None = None,
    max_rate: ArrayLike | None = None,
    total_rate: float | None = None,
    min_power: ArrayLike | None = None,
    total_power: float | None = None,
    goodput: bool = False,
    reward: ArrayLike | None = None,
    delay_cost: ArrayLike | None = None,
) -> Problem:
    """Choose packet rates, then powers, where a packet is sent again after each outage.

    There are as many `queues` as the lists given have entries, or 3. An outage is ``bandwidth *
    log(1 + power * gain) < send_rate``, with a `bandwidth` of 10 and a `send_rate` of 30, 35, 40. A
    sigmoid of slope `sharpness` stands for its indicator. Gains are `min_gain` plus an exponential
    of mean 1. Packets a second lie from `min_rate` (0.1) to `max_rate` (25), and all together
    within `total_rate` (15 for each queue). Powers are at least `min_power` (10), and together
    within `total_power` (100 for three queues).

    `reward` and `delay_cost` are as for `parallel_mg1`. `goodput=True` rewards what a link could
    carry, as the paper does, in place of what it does carry. That drives every rate to its minimum.
    """
    band, sent, low, high, floor, psi, phi = _each(
        queues, "queues", bandwidth=(bandwidth, 10), send_rate=(send_rate, (30, 35, 40)),
        min_rate=(min_rate, 0.1), max_rate=(max_rate, 25), min_power=(min_power, 10),
        reward=(reward, _REWARD), delay_cost=(delay_cost, _DELAY_COST),
    )  # fmt: skip
    _at_least(high, low, "max_rate", "min_rate")
    n, eta = len(band), check.number(sharpness, "sharpness", positive=True)
    least, goodput = check.number(min_gain, "min_gain", low=0), check.flag(goodput, "goodput")

    def outage(x: Any, excess: Any) -> Any:
        return expit(eta * (sent - band * np.log1p(x[n:] * (least + excess))))

    def cost(x: Any, y: Any) -> Any:
        service = _inverse(1 - y) / sent
        wait = x[:n] * (1 + y) * service**2 * _inverse(1 - x[:n] * service) / 2
        return phi @ wait - psi @ np.log(sent * (1 - y) if goodput else x[:n])

    return Problem(
        inner=outage,
        outer=cost,
        noise=[Exponential(1)] * n,
        domain=Product(
            Budget(low, high, _total(total_rate, "total_rate", 45, low)),
            Budget(floor, np.inf, _total(total_power, "total_power", 100, floor)),
        ),
        x0=np.repeat([5, 30], n),
    )


def effective_capacity(
    *,
    queues: int | None = None,
    bandwidth: ArrayLike | None = None,
    mean_gain: ArrayLike | None = None,
    arrival_mean: ArrayLike | None = None,
    arrival_std: ArrayLike | None = None,
    max_delay: ArrayLike | None = None,
    min_power: ArrayLike | None = None,
    total_power: float | None = None,
    reward: ArrayLike | None = None,
    delay_cost: ArrayLike | None = None,
) -> Problem:
    """Choose the powers `x` of G/G/1 queues, for effective capacity against the tail of the delay.

    There are as many `queues` as the lists given have entries, or 3. A slot serves ``bandwidth *
    log(1 + power * gain)``, with a `bandwidth` of 100 and exponential gains of `mean_gain` (0.8,
    0.9, 1). The work that arrives in a slot has `arrival_mean` (5) and `arrival_std` (20). Powers
    are at least `min_power` (0.1), and together within `total_power` (0.3 for each queue). `reward`
    (1, 1.5, 2) weighs log effective capacity, and `delay_cost` (10, 15, 20) the chance of a delay
    beyond `max_delay` (5 slots).
    """
    band, gains, mean, std, delay, floor, psi, phi = _each(
        queues, "queues", bandwidth=(bandwidth, 100), mean_gain=(mean_gain, (0.8, 0.9, 1)),
        arrival_mean=(arrival_mean, 5), arrival_std=(arrival_std, 20), max_delay=(max_delay, 5),
        min_power=(min_power, 0.1), reward=(reward, _REWARD), delay_cost=(delay_cost, _DELAY_COST),
    )  # fmt: skip
    n = len(band)

    def moments(power: Any, gain: Any) -> Any:
        served = band * np.log1p(power * gain)
        return np.concatenate([served, served**2])

    def cost(x: Any, y: Any) -> Any:
        decay = 2 * (y[:n] - mean) / (std**2 + np.maximum(y[n:] - y[:n] ** 2, 0))
        capacity = mean + decay * std**2 / 2
        return phi @ np.exp(-decay * capacity * delay) - psi @ np.log(capacity)

    return Problem(
        inner=moments,
        outer=cost,
        noise=[Exponential(gain) for gain in gains],
        domain=Budget(floor, np.inf, _total(total_power, "total_power", 0.9, floor)),
        x0=np.full(n, 0.15),
    )


def cloud_provisioning(
    *,
    classes: int | None = None,
    price: ArrayLike | None = None,
    load: ArrayLike | None = None,
    unit_cost: float = 0.2,
    spacing: tuple[float, float] = (1, 2),
    first_size: tuple[float, float] = (1, 2),
    capacity: tuple[float, float] | None = None,
    sharpness: float = 1,
) -> Problem:
    """Choose the size of each class of virtual machine and the capacity, for the most profit.

    `x` holds the first size, the steps from each size to the next, and the capacity.

    There are as many `classes` as the lists given have entries, or 3. Each has a `price`, in rising
    order (1, 2, 4, 6, ...), and a Poisson number of customers with mean `load` (20, 10, 5). A unit
    of capacity costs `unit_cost`. A sigmoid of slope `sharpness` stands for the indicator that a
    customer fits.

    Three pairs give ranges: `first_size` of the smallest size, `spacing` of the growth in size for
    each unit of price, and `capacity`, by default 2/3 to 8/3 of the mean demand at the smallest
    sizes, so 40 to 160.
    """
    paid, users = _each(classes, "classes", price=(price, 1), load=(load, (20, 10, 5)))
    n, chi = len(paid), check.number(unit_cost, "unit_cost", low=0)
    paid = np.maximum(2.0 * np.arange(n), 1) if price is None else paid
    if np.any(np.diff(paid) < 0):
        raise ValueError("price must not fall from one class to the next")
    eta = check.number(sharpness, "sharpness", positive=True)
    steps = np.outer(np.diff(paid), _range(spacing, "spacing"))
    sizes = np.vstack([_range(first_size, "first_size"), steps])
    demand = users @ np.cumsum(sizes[:, 0])
    room = demand * np.array([2, 8]) / 3 if capacity is None else _range(capacity, "capacity")

    def fits(x: Any, present: Any) -> Any:
        size = np.cumsum(x[:n])
        return expit(eta * (x[n] - present @ size - np.append(size, 0)))

    return Problem(
        inner=fits,
        outer=lambda x, y: chi * x[n] - (paid * users) @ y[:n] * _inverse(y[n]),
        noise=[Poisson(mean) for mean in users],
        domain=Box(*np.vstack([sizes, room]).T),
    )


def _range(pair: object, name: str) -> Floats:
    ends = check.array(pair, name, size=2, low=0)
    if ends[0] > ends[1]:
        raise ValueError(f"{name} must be (least, most), not {tuple(ends.tolist())}")
    return ends
