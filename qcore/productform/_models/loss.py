"""The base of the models whose calls are turned away when they find no room."""

from functools import cached_property
from typing import Any

import numpy as np

from qcore._kernels.productform import events
from qcore._stats.estimate import Estimate
from qcore._stats.seeds import generator_state, numpy_generator
from qcore._types import Bools, Floats, Ints
from qcore.productform._averages import HITS_TRIALS, TimeAverages, episodes, scaled
from qcore.productform._engines import AREA, HITS, TRIALS, Engine, EventEngine
from qcore.productform._exact.loss import poisson_log_weights, solve
from qcore.productform._network import Measured, Network
from qcore.productform._simulation import call_engines
from qcore.productform._topology import Links

MAX_CAPACITY = 10**9  # the kernels hold a need in 32 bits
MAX_CLASSES = 10**6  # chosen
_WARM_UP = 6  # chosen: relaxation times, which leave exp(-6) of the start
_FEWEST_STARTS, _MOST_STARTS = 8, 32  # chosen: distinct ones, which more chains take in turn
_START_CELLS = 1 << 21  # chosen: starts times classes
_OVERLOAD = 0.7  # chosen: the share of the load that is carried, below which mixing may be slow


class Loss(Network):
    """Calls of class k come at the rate `_arrival[k]`, and each ends at the rate `_service[k]`."""

    _noun = "class"
    _blocks = _has_wells = True
    _starts_stationary = False
    _links: Links
    _arrival: Floats
    _service: Floats

    @property
    def _load(self) -> Floats:
        return self._arrival / self._service

    @property
    def _range(self) -> tuple[Floats, Floats]:
        return np.zeros(self._links.size), self._links.most

    @property
    def _relaxation_time(self) -> float:
        present = (self._arrival > 0) & (self._links.most > 0)
        return 1 / float((self._service[present] if present.any() else self._service).min())

    @cached_property
    def _carried(self) -> Floats:
        """A first guess at the occupancies, in which an overfull link thins its classes alike."""
        links = self._links
        load = self._load * (links.most > 0)
        share = links.capacity / np.maximum(links.used(load), 1e-150)
        return load * links.least_on_route(share[links.link], 1)

    def _list_states(self) -> Ints:
        return self._links.states()

    def _log_weights(self, states: Any) -> Floats:
        return poisson_log_weights(states, self._load)

    def _out_of_reach(self, target: Floats) -> Bools:
        links = self._links
        out = super()._out_of_reach(target)
        full = links.used(target * ~out) >= links.capacity
        out[links.owner[full[links.link] & (target[links.owner] > 0)]] = True
        return out

    def _blocked(self, states: Any) -> Bools:
        return self._links.blocked(states)

    def _solve(self, covariance: bool) -> dict[str, Any]:
        solution = solve(self._links, self._load, covariance)
        return {**solution._asdict(), "throughput": solution.occupancy * self._service}

    @property
    def _calls(self) -> call_engines.Calls:
        return call_engines.Calls(self._links, self._arrival, self._service, self._carried)

    @property
    def _event_rate(self) -> float:
        return self._calls.event_rate

    def _event_engine(self) -> EventEngine:
        return call_engines.open_classes(self._calls, tunes_arrivals=self._sign > 0)

    def _uniformized_engine(self) -> Engine | None:
        return call_engines.live_calls(self._calls)

    def _lockstep_engine(self) -> Engine | None:
        return call_engines.lockstep_calls(self._calls)

    def _first_states(self, count: int, *address: int) -> Floats:
        """Overdispersed starts, which Gelman and Rubin's comparison of chains needs.

        The classes fill an empty network in turn. Those that were shut out of more of the earlier
        starts go first, so a well that only a few classes lead to gets its share of the chains.
        """
        links, load = self._links, self._load
        distinct = min(count, max(min(_START_CELLS // links.size, _MOST_STARTS), _FEWEST_STARTS))
        x, shut_out = np.zeros((distinct, 1, links.size)), np.zeros(links.size)
        generator, rng = generator_state(*address, 0), numpy_generator(*address, 1)
        half_full = np.minimum(load, links.most) / 2
        for row in x:
            order = np.argsort(rng.random(links.size) - shut_out, kind="stable")
            events.Links(links.routes, {"generator": generator, "x": row}).scatter(load, order)
            shut_out += links.blocked(row)[0] & (row[0] < half_full)
        return x[:, 0]

    @property
    def _warm_up(self) -> float:
        if not self._carried.any():
            return 0.0
        # With n calls the start lies sqrt(n) deviations off, which takes log(n) / 2 more to fade.
        return self._relaxation_time * (_WARM_UP + int(self._carried.max()).bit_length() / 3)

    @property
    def _overloaded(self) -> bool:
        return bool(self._carried.sum() < _OVERLOAD * self._load.sum())

    def _estimates(self, averages: TimeAverages) -> dict[str, Estimate]:
        links = self._links
        fits = links.most > 0
        floor = averages.episode(1 / self._service) * (self._carried > 0)
        # A class that was hardly seen might have taken a share of its links from the others.
        unseen = floor / (1 + episodes(averages.mean[AREA], averages.stderr[AREA], floor) / 2)
        share = links.used(unseen) / np.maximum(links.capacity, 1)
        taken = links.most_on_route(np.minimum(share, 1)[links.link]) * fits
        occupancy = averages.bounded(
            averages.mean[AREA],
            averages.stderr[AREA],
            links.most,
            floor,
            taken * averages.mean[AREA],
        )
        # A spell of blocking lasts no longer than the calls on the route's links.
        calls = links.used(self._carried)
        ending = links.used(self._carried * self._service)
        spell = links.most_on_route((calls / np.maximum(ending, 1e-200))[links.link])
        floor = averages.episode(spell)
        trials = averages.mean[TRIALS] * averages.time
        sampled = abs(averages.mean[TRIALS] - 1) > 1e-9  # arrivals were counted, not time
        floor += np.where(sampled, np.minimum(2 / np.maximum(trials, 1), 0.5), 0) * (spell > 0)
        ratio, stderr = averages.ratio(HITS, TRIALS, HITS_TRIALS, ~fits)
        blocking = averages.bounded(ratio, stderr * fits, 1, floor * fits, taken)
        throughput = scaled(occupancy, self._service)
        return {"occupancy": occupancy, "blocking": blocking, "throughput": throughput}

    def _rivals(self, entries: Ints) -> Bools:
        return np.asarray((self._links.matrix[entries] @ self._links.matrix.T).toarray() > 0)

    def _with_control_variates(self, measured: Measured, weights: Floats) -> Measured:
        """Load times (1 - blocking) estimates the occupancy too, and better where blocking is low.

        The best weight on it is the variance over the mean.
        """
        carried = self._load * (1 - measured["blocking"])
        blended = measured.copy()
        blended["occupancy"] = measured["occupancy"] + weights * (carried - measured["occupancy"])
        if "crossed" in measured:
            slopes = np.diag(carried) - self._load[:, np.newaxis] * measured["crossed"]
            # It gains less here, and fails for a class whose moments of room the snapshots miss.
            share = np.minimum(weights**4, 10 * (1 - measured["blocking"]))[:, np.newaxis]
            covariance = measured["covariance"]
            blended["covariance"] = covariance + share * (slopes - covariance)
        return blended
