"""What can be said of a pool before it runs: whether it copes, and how long its queues remember."""

import math

import numpy as np

from qcore._types import Bools, Floats
from qcore.serving._policies import Policy
from qcore.serving._system import System

_ROUNDING = 1e-12  # chosen: a load this close to 1 counts as 1
_WILDEST = 100.0  # chosen: it stands for a squared coefficient of variation that is infinite
# Chosen: crashes keep a server's queue finite only if a replica sees so many of them.
_FLUSHES = 4


class Load:
    """Of replicas that each run for about `requests` requests."""

    def __init__(self, system: System, policy: Policy, requests: float) -> None:
        self._system, self._policy, work = system, policy, system._work
        self._rate, self._shares = system._traffic.rate, policy._shares(system)
        self._variation = min(work._variance / work.mean**2, _WILDEST) if work.mean else 0.0
        self._hazard, self._up = np.zeros(len(system.servers)), np.ones(len(system.servers))
        for cause in system._causes:
            self._hazard[cause.servers] += 1 / cause.mtbf
            self._up[cause.servers] *= cause.mtbf / cause.cycle
        self._used = policy._weights(system) > 0
        self._capacity = system._speed * system._places * self._used
        # The work that arrives per second. A log whose requests all come at once has no rate.
        self._offered = self._rate * work.mean if self._rate < math.inf else 0.0
        #: The offered work over the capacity.
        self.load = self._offered / float(self._capacity.sum())
        self._unlimited = self._without_limit(requests / self._rate)

    def _without_limit(self, seconds: float) -> Bools:
        """The servers at which requests could pile up without end."""
        system, patience = self._system, self._system.patience
        stays = patience.mean == math.inf or patience._bounds[0] > system.timeout
        if self._policy._pooled:
            return np.asarray(self._used & (stays and self._policy._limit == math.inf))
        flushed = self._hazard * seconds >= _FLUSHES
        endless = (system._queue == math.inf) & ~flushed & (stays | (system._sharing > 0))
        return np.asarray(self._used & endless)

    def overload(self) -> str:
        """Why the queues must grow without end, if they must."""
        system, load, whose = self._system, self.load, "the servers can do"
        if not self._unlimited.any():
            return ""
        if self._policy._pooled and system._causes:
            # A crash cuts a service S short, but E min(S, X) >= E S - E S**2 / (2 E X).
            cut = system._work.mean * (1 + self._variation) / 2 * self._hazard / system._speed
            load = self._offered * (1 - float(cut.max())) / float((self._capacity * self._up).sum())
            whose += " between crashes"
        steady = not (self._variation or system._traffic.dispersion)
        full = 1 + _ROUNDING if steady else 1 - _ROUNDING
        if load < full and self._shares is not None:
            each = self._each_load() * self._unlimited
            load, whose = float(each.max()), f"server {each.argmax()} can do, in its share"
        return f"the work that arrives is {load:.3g} times what {whose}" if load >= full else ""

    @property
    def storm_load(self) -> float:
        """The load if every attempt timed out, where nothing else drains the queues; or 0."""
        system = self._system
        trapped = system.timeout < math.inf and self._unlimited[self._used].all()
        return self.load * (system.retries + 1) * bool(trapped)

    def _each_load(self) -> Floats:
        assert self._shares is not None
        return self._offered * self._shares / np.where(self._used, self._capacity, 1)

    def relaxation(self) -> float:
        """Roughly the requests over which the queues forget their past."""
        system, traffic = self._system, self._system._traffic
        if self._shares is None:
            shares = np.ones(1)
            loads = shares * self._offered / float((self._capacity * self._up).sum())
            room = system._places.sum() + (
                self._policy._limit if self._policy._pooled else system._queue.sum()
            )
        else:
            shares, loads = self._shares[self._used], self._each_load()[self._used]
            room = (system._places + system._queue)[self._used]
        peak = loads * (traffic.peak_rate / self._rate)
        queueing = np.minimum(
            self._brownian(loads, traffic.dispersion),
            np.where(peak < 1, self._brownian(peak, traffic.peak_dispersion), math.inf),
        )
        patient = (
            shares * self._rate * (math.inf if system._sharing.any() else system.patience.mean)
        )
        room = np.minimum(room, patient + system._places.max())
        filling = room / np.maximum(loads - 1, _ROUNDING)
        # A walk crosses a room in about its square; random patience pulls it back sooner.
        queueing = np.minimum(np.where(loads < 1, queueing, filling), room * room)
        if system.patience._variance:
            queueing = np.minimum(queueing, 2 * patient)
        requests = float((queueing / shares).max())
        if not self._policy._pooled and self._hazard[self._used].all():
            requests = min(requests, self._rate / self._hazard[self._used].min())
        # What is left of a service lasts E S**2 / (2 E S) on average, and longer where many queue.
        service = system._work.mean * (1 + self._variation) / system._speed[self._used].min()
        stretch = 1 if self._policy._pooled or self.load >= 1 else 1 / math.sqrt(1 - self.load)
        return float(requests + self._rate * (service * stretch + traffic.memory))

    def _brownian(self, loads: Floats, dispersion: float) -> Floats:
        """Reflected Brownian motion relaxes in 2 variance / drift**2; here per request."""
        variance = min(dispersion, 1 / _ROUNDING) if dispersion < math.inf else _WILDEST
        drift = np.maximum(1 - loads, _ROUNDING)
        return np.asarray(2 * (variance + loads * loads * self._variation) / (drift * drift))

    def recovery(self) -> float:
        """The requests that arrive during a repair and a client's retries."""
        system = self._system
        repair = max((cause.repair.mean for cause in system._causes), default=0.0)
        return self._rate * (repair + system.retries * system.backoff)
