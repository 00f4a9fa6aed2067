"""Synthetic bursty traffic. Each kind draws the arrival times of so many seconds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qcore import Requests
from qcore.serving import SLO, CentralQueue, LeastConnections, RoundRobin

HOUR = 3600


def scattered(rng, stays, rates):
    counts = rng.poisson(stays * rates)
    ends = np.cumsum(stays).repeat(counts)
    return ends - stays.repeat(counts) * rng.random(len(ends))


def modulated(rates, stays, chances=None):
    """Markov-modulated: from the first state to one of the others, by `chances`, and back."""

    def draw(rng, seconds):
        cycles = int(3 * seconds / stays[0]) + 40
        states = np.zeros(2 * cycles, int)
        states[1::2] = 1 + rng.choice(len(rates) - 1, cycles, p=chances)
        lengths = rng.exponential(np.array(stays, float)[states])
        start = 5 * sum(stays)  # by then, the first state is forgotten
        kept = np.diff(np.clip(np.cumsum(lengths) - start, 0, seconds), prepend=0)
        return scattered(rng, kept, np.array(rates)[states])

    return draw


def hawkes(rate, offspring, delay):
    """Each request sets off `offspring` more on average, each after an exponential `delay`."""

    def draw(rng, seconds):
        start = -10 * delay / (1 - offspring)
        first = rng.poisson(rate * (1 - offspring) * (seconds - start))
        generations = [rng.uniform(start, seconds, first)]
        while len(parents := generations[-1]):
            parents = parents.repeat(rng.poisson(offspring, len(parents)))
            generations.append(parents + rng.exponential(delay, len(parents)))
        return np.concatenate(generations)

    return draw


def daily(rate, swing, day, noise):
    """A sine wave, times a gamma factor of deviation `noise` for each 96th of the day."""

    def draw(rng, seconds):
        slots = np.arange(int(96 * seconds / day) + 1)
        wave = 1 - swing * np.cos(2 * np.pi * slots / 96)
        factors = rng.gamma(noise**-2, noise**2, len(slots))
        return scattered(rng, np.full(len(slots), day / 96), rate * wave * factors)

    return draw


def batches(rate, size):
    """Geometric numbers of requests that come at one instant."""

    def draw(rng, seconds):
        times = rng.uniform(0, seconds, rng.poisson(rate * seconds / size))
        return times.repeat(rng.geometric(1 / size, len(times)))

    return draw


def exponential(mean):
    return lambda rng, count: rng.exponential(mean, count)


def lognormal(mean, sigma):
    return lambda rng, count: mean * rng.lognormal(-(sigma**2) / 2, sigma, count)


def pareto(mean, shape):
    return lambda rng, count: mean * (shape - 1) * rng.pareto(shape, count)


class Case(NamedTuple):
    arrivals: Callable
    work: Callable
    policy: object
    slo: SLO
    seconds: float = HOUR

    def log(self, seed, times_as_long=1):
        rng, seconds = np.random.default_rng(seed), self.seconds * times_as_long
        times = self.arrivals(rng, seconds)
        times = np.sort(times[(times >= 0) & (times < seconds)])
        return Requests(times, self.work(rng, len(times)))


CENTRAL, LEAST, ROUND = CentralQueue(), LeastConnections(), RoundRobin()

# Of the eleven processes on which the sizing rule was chosen, the three where it does worst.
SEEN = {
    "30 sharp bursts": Case(modulated([2, 60], [118, 2]), exponential(0.5), ROUND, SLO(5, 0.95)),
    "5 long bursts": Case(modulated([6, 18], [600, 120]), exponential(2), CENTRAL, SLO(12)),
    "Hawkes, 0.9 offspring": Case(hawkes(6, 0.9, 0.5), exponential(1), CENTRAL, SLO(7)),
}

# These had no part in that choice, and are kept for scoring it.
UNSEEN = {
    "200 bursts of 2 times the rate": Case(
        modulated([20, 40], [12, 6]), lognormal(2, 0.5), LEAST, SLO(7)
    ),
    "80 bursts of 5 times": Case(
        modulated([2, 10], [36, 9]), exponential(0.4), CENTRAL, SLO(3, 0.95)
    ),
    "40 bursts of 12 times": Case(modulated([3, 36], [85, 5]), lognormal(0.8, 0.6), ROUND, SLO(6)),
    "4 bursts of 4 times": Case(modulated([4, 16], [860, 40]), exponential(1), LEAST, SLO(8)),
    "3 states, 150 bursts": Case(
        modulated([3, 9, 27], [18, 7, 3], [0.7, 0.3]), exponential(1.5), CENTRAL, SLO(wait=1)
    ),
    "3 states, 24 bursts, 6 of them high": Case(
        modulated([4, 10, 30], [125, 30, 10], [0.75, 0.25]), lognormal(1, 0.5), CENTRAL, SLO(5)
    ),
    "Hawkes, 0.7 offspring": Case(hawkes(25, 0.7, 0.2), lognormal(0.5, 0.8), LEAST, SLO(3)),
    "Hawkes, 0.95 offspring": Case(hawkes(5, 0.95, 1), exponential(2), CENTRAL, SLO(10, 0.95)),
    "7 days": Case(daily(5, 0.8, 600, 0.15), lognormal(4, 0.6), LEAST, SLO(16), 4200),
    "1 day": Case(daily(4, 0.5, HOUR, 0.25), exponential(2), CENTRAL, SLO(wait=3, quantile=0.9)),
    "batches of 30": Case(batches(6, 30), lognormal(1, 0.5), ROUND, SLO(5)),
    "120 bursts, Pareto work of shape 1.8": Case(
        modulated([3, 12], [24, 6]), pareto(1, 1.8), CENTRAL, SLO(wait=1, quantile=0.95)
    ),
}
