"""Buzen's convolution for a closed network, on probabilities so that nothing overflows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qcore._types import Floats
from qcore.productform._exact.mmc import QueueLaw

MAX_POPULATION = 10**7  # chosen, as is the next, so that an answer takes seconds at most
_MAX_WORK = 2 * 10**10  # multiplications
_STEP, _PER_STEP = 1e-30, 1e30  # a complex step's error is of the order of its square


class Queues(NamedTuple):
    """Independent queues, which have the network's law given that they hold the population."""

    laws: list[QueueLaw]
    servers: Floats
    population: int


def check_work(network: Queues, covariance: bool) -> None:
    size = len(network.laws)
    work = (network.population + 1000) * sum(len(queue.head) + 50 for queue in network.laws)
    work *= (1 + size.bit_length()) * (1 + 4 * size * covariance)
    if work > _MAX_WORK or network.population > MAX_POPULATION:
        raise ValueError(
            "the population and the stations make too many states for exact: use simulate"
        )


def closed_means(network: Queues, turned: int | None) -> tuple[Any, Any, Any]:
    """The mean jobs and busy servers, and the chance that independent queues hold the population.

    The station `turned` has its r moved by a tiny imaginary step.
    """
    jobs = np.arange(network.population + 1)
    turns = [1 + _STEP * 1j if i == turned else 1 for i in range(len(network.laws))]
    queues = list(zip(network.laws, turns, strict=True))
    laws = _without_each(queues, np.eye(1, len(jobs))[0])
    occupancy, busy = [], []
    for (queue, turn), servers, others in zip(queues, network.servers, laws, strict=True):
        joint = queue.mass(jobs) * turn**jobs * others[::-1]
        chance = joint.sum()
        occupancy.append(joint @ jobs / chance)
        busy.append(joint @ np.minimum(jobs, servers) / chance)
    return np.array(occupancy), np.array(busy), chance


def closed_covariance(network: Queues) -> Floats:
    """It is the derivative of the means in r, which a complex step gives without cancellation."""
    return np.array(
        [closed_means(network, i)[0].imag * _PER_STEP for i in range(len(network.laws))]
    )


def _without_each(queues: list[tuple[QueueLaw, complex]], outside: Any) -> Iterator[Any]:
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
