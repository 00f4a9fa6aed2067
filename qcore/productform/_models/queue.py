"""A single queue, with a finite room, finitely many sources or impatient callers."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from qcore import _checks as check
from qcore._durations import Duration, time_span
from qcore._kernels.productform import events
from qcore._stats.delay import Delay
from qcore._stats.estimate import Estimate
from qcore._stats.seeds import numpy_generator
from qcore._types import Floats, Ints
from qcore.productform._averages import TimeAverages, batch_ratio, scaled, skew_of_waiting
from qcore.productform._engines import AREA, ChainState, EventEngine
from qcore.productform._exact.birth_death import BirthDeath, Law
from qcore.productform._models.stations import MAX_JOBS, Queueing
from qcore.productform._network import Measured, checked_rates, most_listed, too_many_to_list
from qcore.productform._simulation.waits import measured_wait

_EVENT_SECONDS = 12e-9  # a rough cost, chosen
_UNSEEN = 1e-18  # chosen: a probability that no run can see, and that no sum of them can hold
_MERGED = 1e-3  # of a deviation, which changes a share by under 1e-7
_CELLS = 1024  # chosen: of the waiting line. They widen from its shortest likely length on.


class Queue(Queueing):
    """`servers` servers with one line, first come, first served: M/M/c and its relatives.

    Jobs come at `arrival_rate`, and a server finishes one at `service_rate`. An arrival that finds
    `capacity` jobs, in service or waiting, is turned away. With a number of `sources`, each idle
    source sends a job at `arrival_rate` (Engset's model, or the repairman's). A waiting job leaves
    after an exponential time with the mean `patience` (Erlang A), in the unit of the rates or as
    text such as "2min", which means seconds.

    `rates`, which `optimize` tunes, holds the service rate. Reports have one entry, and add
    `abandonment`, `wait` and `service_level(t)`.
    """

    __module__ = "qcore.productform"
    _fields = ("servers", "arrival_rate", "service_rate", "capacity", "sources", "patience")
    _noun = "queue"
    _undefined = ()
    arrival_rate: float
    service_rate: float
    capacity: float
    sources: float
    patience: float

    def __init__(
        self,
        servers: float,
        arrival_rate: float,
        service_rate: float = 1,
        *,
        capacity: float = math.inf,
        sources: float = math.inf,
        patience: Duration = math.inf,
    ) -> None:
        servers, capacity = _count(servers, "servers"), _count(capacity, "capacity")
        if capacity < servers:
            raise ValueError(
                f"capacity counts the jobs in service too, so it must be at least "
                f"servers={check.exact(servers)}, not {check.exact(capacity)}"
            )
        arrival_rate = check.number(arrival_rate, "arrival_rate", low=0)
        service_rate = check.number(service_rate, "service_rate", positive=True)
        checked_rates(arrival_rate, "arrival_rate", 1, positive=False)
        mean_patience = time_span(patience, "patience", infinite=True)
        if mean_patience == 0:
            raise ValueError("patience must be positive: if no job waits, pass capacity=servers")
        if mean_patience < math.inf:
            checked_rates(mean_patience, "patience", 1, positive=True)
        self._set(servers=servers, arrival_rate=arrival_rate, service_rate=service_rate)
        self._set(capacity=capacity, sources=_count(sources, "sources"), patience=mean_patience)
        self._set(rates=checked_rates(service_rate, "service_rate", 1, positive=True))
        endless = min(self.capacity, self.sources) == math.inf
        self._set(_blocks=self.capacity < self.sources, _endless=endless)
        self._set(_independent=endless and mean_patience == math.inf)
        self._check_stable()

    def with_rates(self, rates: ArrayLike) -> Self:
        """The same queue with the service rate `rates`, a number or an array of one."""
        new = self._new_rates(rates, positive=True)
        kept = ("_blocks", "_endless", "_independent")
        other = self._variant(kept, rates=new, service_rate=float(new[0]))
        other._check_stable()
        return other

    def _check_stable(self) -> None:
        load = self.arrival_rate / self.service_rate
        if self._chain.geometric and load >= self.servers * (1 - 1e-12):
            raise ValueError(
                f"the queue is unstable: arrival_rate / service_rate is {load:.10g}, which needs "
                f"more than {self.servers:,} servers, or a finite capacity or patience"
            )

    @property
    def _chain(self) -> BirthDeath:
        rates = self.arrival_rate, self.service_rate, 1 / self.patience
        return BirthDeath(float(self.servers), *rates, float(self.capacity), float(self.sources))

    @cached_property
    def _law(self) -> Law:
        return self._chain.law()

    @property
    def _range(self) -> tuple[Floats, Floats]:
        return np.zeros(1), np.array([min(self.capacity, self.sources)], np.float64)

    @property
    def _relaxation_time(self) -> float:
        """The variance over the rate of births, as is exact for a linear drift."""
        return 2 * self._law.variance / self._event_rate if self._event_rate else 1 / self.rates[0]

    def _longest(self, neglected: float) -> int:
        """A number of jobs that is exceeded with a probability of at most `neglected`."""
        law = self._law
        last = len(law.jobs) - 1 - np.searchsorted(np.cumsum(law.chances[::-1]), neglected)
        if law.ratio and last == len(law.jobs) - 1:
            return int(self.servers + math.log(neglected / law.chances[-1]) / math.log(law.ratio))
        return int(law.jobs[last])

    def _list_states(self) -> Ints:
        most = self._longest(1e-12) if self._endless else int(self._range[1][0])
        if most >= most_listed(1):
            raise too_many_to_list(1)
        return np.arange(most + 1)[:, np.newaxis]

    def _log_weights(self, states: Any) -> Floats:
        return np.asarray(self._chain.log_weight(states[:, 0].astype(np.float64)))

    def _blocked(self, states: Any) -> Any:
        return states >= self.capacity

    # The exact solution

    def _sums(self, jobs: Floats, weights: Floats) -> dict[str, Floats]:
        """The flows and the busy servers, summed with these weights along their last axis."""
        columns = self._chain.flows(jobs)._asdict() | {"busy": np.minimum(jobs, self.servers)}
        return {name: (weights * by).sum(axis=-1, keepdims=True) for name, by in columns.items()}

    @cached_property
    def _flows(self) -> dict[str, Floats]:
        return self._sums(self._law.jobs, self._law.chances)

    def _mean_delay(self) -> float:
        return float(self._flows["waited"][0] / (self._flows["served"][0] or 1))

    @cached_property
    def _found(self) -> tuple[Floats, Floats]:
        """The numbers of jobs that those who are served find, and the share that finds each.

        A wait behind j jobs changes over sqrt(j) of them, so in a vast line neighbours are merged.
        """
        served = self._law.chances * self._chain.flows(self._law.jobs).served
        likely = served > _UNSEEN * served.max()
        jobs, served = self._law.jobs[likely], served[likely] / served[likely].sum()
        merged = max(int(_MERGED * math.sqrt(max(jobs[0] - self.servers, 0))), 1)
        starts = np.arange(0, len(jobs), merged)
        shares = np.add.reduceat(served, starts)
        offsets = np.add.reduceat(served * (np.arange(len(jobs)) % merged), starts)
        return jobs[starts] + offsets / shares, shares

    def _share_within(self, time: float) -> float:
        law, chain = self._law, self._chain
        if not self._flows["waited"][0]:
            return 1.0
        if law.ratio:  # a geometric number of stages takes an exponential time
            spare = chain.servers * chain.service - chain.arrival
            return float(1 - law.chances[-1] * math.exp(-spare * time))
        jobs, shares = self._found
        return float((shares * chain.within(jobs, np.array([time]))[:, 0]).sum())

    def _solve(self, covariance: bool) -> dict[str, Any]:
        flows = self._flows
        offered = flows["offered"][0] or 1
        return {
            "occupancy": [self._law.mean],
            "blocking": flows["blocked"] / offered,
            "throughput": flows["busy"] * self.service_rate,
            "utilization": flows["busy"] / (self.servers if self.servers < math.inf else 1),
            "response_time": [self._mean_delay() + 1 / self.service_rate],
            "abandonment": flows["abandoning"] / offered,
            "covariance": [[self._law.variance]] if covariance else None,
            "log_normalizer": self._law.log_normalizer,
            "wait": Delay._exact(self),
        }

    # Simulation

    @property
    def _event_rate(self) -> float:
        return 2 * float((self._law.chances * self._chain.deaths(self._law.jobs)).sum())

    @cached_property
    def _edges(self) -> Floats:
        """Of the tally's cells. All the states with an idle server share the first."""
        if self.servers == math.inf:
            return np.array([0.0, math.inf])
        law = self._law
        low = max(self.servers, law.jobs[np.argmax(law.chances > _UNSEEN)] * (not law.ratio))
        span = max(self._longest(_UNSEEN) + 1 - low, 1)
        widening = low + np.round(span * (np.arange(_CELLS + 1) / _CELLS) ** 2)
        ends = [0, self.servers, self.servers + 1, self.capacity, np.inf]
        return np.asarray(np.unique(np.concatenate([ends, widening])))

    def _event_engine(self) -> EventEngine:
        kernel = partial(events.BirthDeath, self._chain._asdict(), self._edges)
        return EventEngine(kernel, self._event_rate * _EVENT_SECONDS, 2 * len(self._edges) - 2)

    def _first_states(self, count: int, *address: int) -> Floats:
        law, rng = self._law, numpy_generator(*address)
        rising = np.cumsum(law.chances)
        drawn = np.searchsorted(rising, rng.random((count, 1)) * rising[-1])
        if not law.ratio:
            return np.asarray(law.jobs[drawn])
        tail = self.servers - 1.0 + rng.geometric(1 - law.ratio, (count, 1))
        return np.asarray(np.where(drawn == len(rising) - 1, tail, law.jobs[drawn]))

    def _batch(self, state: ChainState) -> Floats:
        return state["tally"]

    def _estimates(self, averages: TimeAverages) -> dict[str, Estimate]:
        """Each figure is its exact mean given the queue's length, averaged over the run."""
        time, sums = averages.batches
        spent, area = np.split(sums, 2, axis=1)
        seen = spent.sum(axis=0) > 0
        jobs = area.sum(axis=0)[seen] / spent.sum(axis=0)[seen]
        jobs = np.clip(jobs, self._edges[:-1][seen], self._edges[1:][seen] - 1)
        flows = self._sums(jobs, spent[:, seen])
        if seen[0]:  # within the first cell, the busy servers are the jobs
            flows["busy"] += area[:, :1] - spent[:, :1] * jobs[0]
        moves = self._event_rate > 0
        floor = averages.episode(self._relaxation_time) * moves
        spell = averages.episode(self._busy_spell) * (moves and self._waits)
        full = averages.episode(self._spell(self.capacity)) * (moves and self._blocks)
        impatient = self._chain.abandon * min(self._spell(self.servers), self.patience)
        busy = averages.bounded(*batch_ratio(flows["busy"], time), self.servers, floor)
        wait = batch_ratio(flows["waited"], flows["served"])
        left = batch_ratio(flows["abandoning"], flows["offered"])
        missed = spell * self._spell(self.servers)
        waiting = averages.bounded(*wait, np.inf, missed, skew_of_waiting(*wait))
        return {
            "occupancy": averages.bounded(
                averages.mean[AREA], averages.stderr[AREA], self._range[1], floor
            ),
            "blocking": averages.bounded(*batch_ratio(flows["blocked"], flows["offered"]), 1, full),
            "throughput": scaled(busy, self.service_rate),
            "utilization": scaled(busy, 1 / (self.servers if self.servers < math.inf else 1)),
            "response_time": scaled(waiting, 1, plus=1 / self.service_rate),
            "abandonment": averages.bounded(*left, 1, spell * impatient, skew_of_waiting(*left)),
        }

    @property
    def _waits(self) -> bool:
        return bool(self.servers < min(self.capacity, self.sources))

    @property
    def _busy_spell(self) -> float:
        """The time with all servers busy, over a cluster of such visits: rate / drift^2."""
        if not self._waits:
            return 0.0
        spell = self._spell(self.servers)
        return min(spell * max(spell * self.servers * self.service_rate, 1), self._relaxation_time)

    def _spell(self, jobs: float) -> float:
        """The time at this length, over a cluster of visits to it: 1 / drift."""
        if jobs > self._range[1][0] or jobs == math.inf:
            return 0.0
        drift = abs(self._chain.deaths(jobs) - self._chain.offered(jobs))
        return float(1 / max(drift, 1 / max(self._relaxation_time, 1e-100)))

    def _laws(self, averages: TimeAverages) -> dict[str, Any]:
        spent, area = np.split(averages.batches[1], 2, axis=1)
        jobs = area.sum(axis=0) / np.maximum(spent.sum(axis=0), 1e-300)
        jobs = np.clip(jobs, self._edges[:-1], self._edges[1:] - 1)
        if not (self._waits and self._event_rate):
            return {"wait": Delay._exact(self)}
        floor = averages.episode(self._busy_spell)
        wait, offered = measured_wait(self._chain, jobs, spent, self._spell(self.servers), floor)
        return {"wait": wait, "_arrivals": offered}

    # Tuning

    def _relaxation_time_at(self, rates: Floats, occupancy: Floats) -> float:
        settling = float(self._relaxation_times_at(rates, occupancy)[0])
        return min(settling, self.patience + 1 / float(rates[0]))

    def _typical_variance(self, occupancy: Floats | float) -> Floats:
        if self._independent or (self._blocks and self.patience == math.inf == self.sources):
            return super()._typical_variance(occupancy)
        # Impatience and a lack of sources pull the line back, which a geometric law leaves out.
        above, room = self._margins(occupancy)
        pulled = above + self.servers * self.service_rate * self.patience
        return np.asarray(
            np.minimum(super()._typical_variance(occupancy), np.minimum(pulled, 1 + room))
        )

    @property
    def _critical_rates(self) -> Floats | None:
        least = max(self.arrival_rate / self.servers, 1e-100)
        return np.array([least]) if self._chain.geometric else None

    def _distance_to_instability(self, occupancy: Floats) -> Floats | float:
        return super()._distance_to_instability(occupancy) if self._independent else np.inf

    def _predictor(self, measured: Measured, rates: Floats) -> Callable[[Floats, str], Any] | None:
        """With patience or sources, the slopes are not covariances with the jobs.

        So the queue is solved at the arrival rate which gives the measured occupancy.
        """
        if self.patience == math.inf == self.sources:
            return None
        most = self._range[1][0]
        wanted = float(np.clip(measured["occupancy"][0], 1e-9, min(most - 1e-6, MAX_JOBS)))
        chain = self._chain._replace(service=float(rates[0]))

        def excess(log_rate: float) -> float:
            return chain._replace(arrival=math.exp(log_rate)).law().mean - wanted

        low = high = math.log(chain.deaths(wanted) / chain._replace(arrival=1).offered(wanted))
        while excess(low) > 0:
            low -= 1
        while excess(high) < 0:
            high += 1
        arrival = math.exp(brentq(excess, low, high, xtol=1e-10))

        def predict(rates: Floats, name: str) -> Any:
            queue = self._variant(("_endless",), arrival_rate=arrival, service_rate=float(rates[0]))
            if name != "frequencies":
                return queue._solve(False)[name]
            return np.exp(queue._log_weights(queue._list_states()) - queue._law.log_normalizer)

        return predict


def _count(value: object, name: str) -> float:
    if check.number(value, name, low=1, infinite=True) == math.inf:
        return math.inf
    return check.count(value, name, high=MAX_JOBS)
