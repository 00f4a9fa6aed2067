"""Networks with several classes, after Baskett, Chandy, Muntz and Palacios.

A station with n_c jobs of each class and n in all has the weight n! prod D_c^n_c / n_c!, over
prod min(j, servers) for j up to n. Summed over the classes of a chain, only the chain's total
demand matters. So the methods work on chains, and give a cell's mean jobs per unit of its demand.
"""

import math
from typing import NamedTuple

import numpy as np

from qcore._types import Bools, Floats, Ints
from qcore.productform._exact.mmc import QueueLaw, mean_length

_TO_BOUNDARY = 0.9  # chosen: the share of the way to saturation that a Newton step may go
_MOST_STEPS = 200  # chosen: a population of 1e7 takes some 30


class Demands(NamedTuple):
    closed: Floats  # [closed chain, station]
    population: Ints
    load: Floats  # by station: of all open classes
    servers: Floats  # infinite where no job ever waits


class Chains(NamedTuple):
    chain: Ints  # of each class
    population: Ints  # of each chain
    inflow: Floats


class Classes:
    """A network's classes, [class, station], and the chains that they form."""

    def __init__(
        self, service: Floats, visits: Floats, chains: Chains, rates: Floats, servers: Floats
    ) -> None:
        self.service, self.visits = service, visits
        self.chain, self.population, self.inflow = chains
        closed = self.population > 0
        # The time of a pass, and for an open class that times its arrivals.
        scale = np.where(closed, 1, self.inflow)[self.chain, np.newaxis]
        self.demand: Floats = visits * service / rates * scale
        # Each class's row in `Means.jobs`.
        self.row: Ints = np.where(closed, np.cumsum(closed) - 1, -1)[self.chain]
        demand = self.by_chain(self.demand)
        least, most = self.bounds(demand > 0, np.arange(len(demand)))
        self.least, self.most = least.sum(axis=0), most.sum(axis=0)  # jobs at each station
        useful = np.where(servers >= self.most, np.inf, servers)
        load = demand[~closed].sum(axis=0)
        self.demands = Demands(demand[closed], self.population[closed], load, useful)

    def by_chain(self, values: Floats) -> Floats:
        sums = np.zeros((len(self.population), *values.shape[1:]))
        np.add.at(sums, self.chain, values)
        return sums

    def bounds(self, visited: Bools, chain: Ints) -> tuple[Floats, Floats]:
        """Of the jobs in some places, given which of them each row's chain visits."""
        jobs = np.where(self.population > 0, self.population, np.inf)[chain, np.newaxis]
        alone = np.bincount(chain, visited.sum(axis=1))[chain, np.newaxis] == 1
        return np.where(visited & alone & (jobs < np.inf), jobs, 0), np.where(visited, jobs, 0)

    def flows(self, closed: Floats) -> Floats:
        """Every chain's throughput, given the closed ones'."""
        flows = self.inflow.copy()
        flows[self.population > 0] = closed
        return flows


class Means(NamedTuple):
    throughput: Floats  # by closed chain
    # [chain, station]: mean jobs per unit of demand. The last row serves all open classes.
    jobs: Floats
    log_normalizer: float


class Tilt(NamedTuple):
    """Throughputs at which independent open stations hold the populations on average.

    The network's law is theirs, given the populations. This is also Whitt's fixed-population-mean
    approximation of the network.
    """

    throughput: Floats
    load: Floats
    stretch: Floats  # mean jobs over load


def refusal() -> ValueError:
    return ValueError(
        "the populations and the stations make too many states for exact: use simulate, which "
        "has no such limit"
    )


def stretches(load: Floats, servers: Floats) -> Floats:
    """An M/M/c queue's mean jobs over its load."""
    stretch: Floats = 1 / (1 - np.where(servers == 1, load, 0))
    for k in np.flatnonzero((servers > 1) & (servers < np.inf) & (load > 0)):
        stretch[k] = mean_length(load[k], servers[k]) / load[k]
    return stretch


def log_totals(load: Floats, servers: Floats) -> float:
    """The log of the sum of the weights of independent M/M/c queues."""
    several = np.flatnonzero((servers > 1) & (servers < np.inf))
    plain = load[servers == np.inf].sum() - np.log1p(-load[servers == 1]).sum()
    return float(plain) + math.fsum(QueueLaw(load[k], servers[k]).log_total for k in several)


def _excess_variances(load: Floats, servers: Floats, stretch: Floats) -> Floats:
    """(variance - mean) / load^2 of each queue."""
    excess = np.where(servers == 1, stretch**2, 0)
    for k in np.flatnonzero((servers > 1) & (servers < np.inf) & (load > 1e-100)):
        variance = QueueLaw(load[k], servers[k]).variance()
        excess[k] = max(variance / load[k] - stretch[k], 0) / load[k]
    return excess


def tilt(network: Demands) -> Tilt:
    """Damped Newton steps on the convex log_totals(load) - population · log(throughput)."""
    closed, population, open_load, servers = network
    room = servers - open_load
    crowded = (closed / room).max(axis=1, initial=0) * 2 * len(closed)
    flow = 1 / np.maximum(closed.sum(axis=1) / population, crowded)

    def potential(flow: Floats) -> float:
        load = open_load + (flow[:, np.newaxis] * closed).sum(axis=0)
        if (load >= servers * (1 - 1e-15)).any():
            return math.inf
        return log_totals(load, servers) - float(population @ np.log(flow))

    for _ in range(_MOST_STEPS):
        parts = flow[:, np.newaxis] * closed
        load = open_load + parts.sum(axis=0)
        stretch = stretches(load, servers)
        jobs = parts @ stretch
        hessian = (parts * _excess_variances(load, servers, stretch)) @ parts.T + np.diag(jobs)
        step = np.linalg.solve(hessian, population - jobs)
        decrement = float(step @ (population - jobs))
        if decrement < 1e-6:  # the populations are met to a thousandth of their deviation
            break
        rise = float(((step @ parts) / (servers - load)).max())
        step /= max(1, rise / _TO_BOUNDARY, abs(step).max() / 2)
        before = potential(flow)
        while abs(step).max() > 1e-15 and not potential(flow * np.exp(step)) < before:
            step /= 2
        flow = flow * np.exp(step)
    return Tilt(flow, load, stretch)
