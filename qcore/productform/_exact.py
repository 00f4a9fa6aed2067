"""Long-run averages without simulation."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import logsumexp

from qcore import _checks as check
from qcore._stats.estimate import Estimate
from qcore._types import Floats
from qcore.productform import _exact_loss
from qcore.productform._general import ProductForm
from qcore.productform._loss import Loss
from qcore.productform._network import Network, checked_model
from qcore.productform._queues import Queue, mean_length
from qcore.productform._report import Report
from qcore.productform._stations import ClosedNetwork, Stations

MAX_COVARIANCE = 1500  # entries of a state
MAX_POPULATION = 10**7
_MAX_WORK = 2 * 10**10  # multiplications in a closed network's convolutions


def exact(model: Network, *, frequencies: bool = False, covariance: bool = False) -> Report:
    """The long-run averages of `model`, as a Report whose standard errors are 0.

    `frequencies=True` adds the states and their probabilities, and `covariance=True` the covariance
    of the occupancies. Where there are too many states, a quick ValueError points to `simulate`.
    """
    model = checked_model(model)
    covariance = wants_covariance(model, covariance)
    states = model._list_states() if check.flag(frequencies, "frequencies") else None
    if isinstance(model, Loss):
        fields = _exact_loss.solve(model, covariance)._asdict()
        fields["throughput"] = fields["occupancy"] * model._service
    elif isinstance(model, Stations):
        fields = _stations(model, covariance)
    else:
        assert isinstance(model, ProductForm)
        fields = _general(model, covariance)
    log_normalizer = float(fields.pop("log_normalizer"))
    if states is not None:
        logs = model._log_weights(states)
        law = np.exp(logs - logs.max())
        complete = np.isfinite(model._range[1]).all()
        fields["frequencies"] = law / law.sum() if complete else np.exp(logs - log_normalizer)
    estimates: dict[str, Any] = {k: Estimate(v) for k, v in fields.items() if v is not None}
    return Report(**estimates, states=states, log_normalizer=log_normalizer)


def wants_covariance(model: Network, covariance: object) -> bool:
    if check.flag(covariance, "covariance") and len(model.rates) > MAX_COVARIANCE:
        raise ValueError(
            f"covariance=True needs a model of at most {MAX_COVARIANCE:,} classes or stations, "
            f"not {len(model.rates):,}"
        )
    return bool(covariance)


def _general(model: ProductForm, covariance: bool) -> dict[str, Any]:
    law = model._law
    occupancy = law @ model.A
    offsets = model.A - occupancy
    return {
        "occupancy": occupancy,
        "blocking": np.zeros_like(occupancy),
        "throughput": law @ model._metropolis[1],
        "covariance": (offsets.T * law) @ offsets if covariance else None,
        "log_normalizer": logsumexp(model._log_weights(model.A)),
    }


def _stations(model: Stations, covariance: bool) -> dict[str, Any]:
    log_normalizer = math.fsum(queue.log_total for queue in model._queues)
    if isinstance(model, ClosedNetwork):
        _check_work(model, covariance)
        occupancy, busy, chance = _closed(model, None)
        log_normalizer += math.log(chance) - model.population * math.log(model._tilt)
        matrix = _closed_covariance(model) if covariance else None
    else:
        busy = model._visits / model.rates
        occupancy = np.array(list(map(mean_length, busy, model.servers)))
        matrix = np.diag([queue.variance() for queue in model._queues]) if covariance else None
    stretch = np.divide(occupancy, busy, out=np.ones_like(busy), where=busy > 0)
    return {
        "occupancy": occupancy,
        "blocking": np.zeros_like(busy),
        "throughput": busy * model.rates,
        "utilization": busy / np.where(model.servers < np.inf, model.servers, 1),
        "response_time": stretch / model.rates,
        "covariance": matrix,
        "log_normalizer": log_normalizer,
    }


def _check_work(model: ClosedNetwork, covariance: bool) -> None:
    size = len(model.rates)
    work = (model.population + 1000) * sum(len(queue.head) + 50 for queue in model._queues)
    work *= (1 + size.bit_length()) * (1 + 4 * size * covariance)
    if work > _MAX_WORK or model.population > MAX_POPULATION:
        raise ValueError(
            "the population and the stations make too many states for exact: use simulate"
        )


def _closed(model: ClosedNetwork, turned: int | None) -> tuple[Any, Any, Any]:
    """The mean jobs and busy servers, and the chance that independent queues hold the population.

    The station `turned` has its r moved by a tiny imaginary step.
    """
    jobs = np.arange(model.population + 1)
    turns = [1 + 1e-30j if i == turned else 1 for i in range(len(model.rates))]
    queues = list(zip(model._queues, turns, strict=True))
    laws = _without_each(queues, np.eye(1, len(jobs))[0])
    occupancy, busy = [], []
    for (queue, turn), servers, others in zip(queues, model.servers, laws, strict=True):
        joint = queue.mass(jobs) * turn**jobs * others[::-1]
        chance = joint.sum()
        occupancy.append(joint @ jobs / chance)
        busy.append(joint @ np.minimum(jobs, servers) / chance)
    return np.array(occupancy), np.array(busy), chance


def _closed_covariance(model: ClosedNetwork) -> Floats:
    """It is the derivative of the means in r, which a complex step gives without cancellation."""
    return np.array([_closed(model, i)[0].imag * 1e30 for i in range(len(model.rates))])


def _without_each(queues: list[tuple[Queue, complex]], outside: Any) -> Iterator[Any]:
    """For each queue in turn, the law of the jobs at all the others, in M log M convolutions."""
    if len(queues) == 1:
        yield outside
        return
    halves = queues[: len(queues) // 2], queues[len(queues) // 2 :]
    for own, other in (halves, halves[::-1]):
        law = outside
        for queue, turn in other:
            law = queue.add_to(law, turn)
        yield from _without_each(own, law)
