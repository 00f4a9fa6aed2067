"""The traffic, the servers and the clients."""

import copy
import math
from collections.abc import Iterable, Sequence
from datetime import timedelta
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from qcore import _checks as check
from qcore._durations import Duration, time_span
from qcore._model import Model
from qcore._stats.laws import Constant, Empirical, Law, LawLike, as_law
from qcore._stats.modulated import Modulated
from qcore._stats.samplers import Samplers
from qcore._types import Floats, Ints
from qcore.serving._traffic import Traffic, as_arrivals, traffic_of
from qcore.traces import Requests, Trace

# All chosen. The first two bound the kernel's memory, and the last two its time per request.
MAX_SERVERS = 10_000
MAX_PLACES = 4_000_000  # the servers' concurrency, added up
MAX_RETRIES = 100
_MOST_CRASHES = 1000  # of servers, per request
_SCALES = 1e-50, 1e50  # of speeds, work and times: their ratios and squares stay finite


def _time(value: Duration, name: str, *, infinite: bool = False, positive: bool = False) -> float:
    time = time_span(value, name, infinite=infinite)
    if time < math.inf and (time or positive):
        check.number(time, name, positive=True)
        check.number(time, name, low=_SCALES[0], high=_SCALES[1])
    return time


def _time_law(value: LawLike, name: str, *, infinite: bool = False) -> Law:
    """A length of time, or a law of one."""
    if isinstance(value, Constant):
        value = value.mean
    if isinstance(value, str | timedelta | np.timedelta64 | int | float):
        return Constant(_time(value, name, infinite=infinite))
    law = as_law(value, name, nonnegative=True)
    _time(law.mean, f"the mean of {name}")
    return law


def count_or_inf(value: object, name: str) -> float:
    number = check.number(value, name, low=0, infinite=True)
    return number if number == math.inf else check.count(value, name, low=0)


class Server(Model):
    """One server, which finishes a request in work / `speed` seconds.

    It runs `concurrency` requests at full speed, and up to `queue` more wait, first come, first
    served. With `sharing` none waits: each of n runs at `speed * min(1, concurrency / n)`, and n is
    at most `concurrency + queue`.

    After an exponential time of mean `mtbf` it crashes, loses all that it holds, and is down for
    `repair`, a time or a law. `name` labels it in reports; as "host:port" it is also its address in
    a balancer's configuration. Times are seconds, or text such as "10min".
    """

    __module__ = "qcore.serving"
    _fields = ("speed", "concurrency", "queue", "sharing", "mtbf", "repair")
    _labels = ("name",)
    speed: float
    concurrency: int
    queue: float
    sharing: bool
    mtbf: float
    repair: Law
    name: str | None

    def __init__(
        self,
        speed: float = 1,
        concurrency: int = 1,
        queue: float = math.inf,
        sharing: bool = False,
        mtbf: Duration = math.inf,
        repair: LawLike = 0,
        name: str | None = None,
    ) -> None:
        check.number(speed, "speed", positive=True)
        self._set(
            speed=check.number(speed, "speed", low=_SCALES[0], high=_SCALES[1]),
            concurrency=check.count(concurrency, "concurrency", high=MAX_PLACES),
            queue=count_or_inf(queue, "queue"),
            sharing=check.flag(sharing, "sharing"),
            mtbf=_time(mtbf, "mtbf", infinite=True, positive=True),
            repair=_time_law(repair, "repair"),
            name=None if name is None else check.instance(name, "name", str, "text"),
        )

    @cached_property
    def _type(self) -> str:
        """The same for servers that differ only in name."""
        return self._digest()

    def _unnamed(self) -> Self:
        twin = copy.copy(self)
        twin._set(name=None)
        return twin


class Outage(Model):
    """Crashes a group of servers together, as a rack or a zone does.

    `servers` lists their positions in the system, from 0. `mtbf` and `repair` are as in `Server`.
    """

    __module__ = "qcore.serving"
    _fields = ("servers", "mtbf", "repair")
    servers: Ints
    mtbf: float
    repair: Law

    def __init__(self, servers: Sequence[int], mtbf: Duration, repair: LawLike = 0) -> None:
        self._set(
            servers=check.frozen(np.unique(check.integers(servers, "servers"))),
            mtbf=_time(mtbf, "mtbf", infinite=True, positive=True),
            repair=_time_law(repair, "repair"),
        )


class Cause(NamedTuple):
    """Of crashes: one server's own, or an outage."""

    servers: Sequence[int]
    mtbf: float
    repair: Law

    @property
    def cycle(self) -> float:
        return self.mtbf + self.repair.mean


class System(Model):
    """Requests, the servers that they go to, and what their clients do.

    `arrivals` is a rate per second (a Poisson process), a law of the gaps, `qcore.Modulated`, a
    `Trace` of counts or `Requests`. `growth` multiplies that traffic. `work` is a number or a law;
    without it, `Requests` bring their logged work.

    A request that has not started within `patience`, a time or a law, leaves. After `timeout` its
    client gives up on the attempt, but the server still serves it. An attempt that was refused,
    crashed or timed out is made again after `backoff`, up to `retries` times. For the first
    `detect` seconds of a crash, the balancer still sends to the server. `outages` lists each
    `Outage`. Times are seconds, or text such as "500ms".
    """

    __module__ = "qcore.serving"
    _fields = (
        *("arrivals", "servers", "work", "patience", "timeout", "retries", "backoff", "detect"),
        *("outages", "growth"),
    )
    arrivals: Law | Modulated | Trace | Requests
    servers: tuple[Server, ...]
    work: Law | None
    patience: Law
    timeout: float
    retries: int
    backoff: float
    detect: float
    outages: tuple[Outage, ...]
    growth: float
    _traffic: Traffic
    _work: Law  # also where it is logged
    _logged_work: Floats | None
    _sampler: Samplers | None  # of the work, unless it is logged
    _speed: Floats  # these five have an entry for each server
    _places: Floats
    _queue: Floats
    _sharing: Floats
    _causes: list[Cause]

    def __init__(
        self,
        arrivals: LawLike | Modulated | Trace | Requests,
        servers: Sequence[Server] | Server,
        work: LawLike = None,
        *,
        patience: LawLike = math.inf,
        timeout: Duration = math.inf,
        retries: int = 0,
        backoff: Duration = 0,
        detect: Duration = 0,
        outages: Sequence[Outage] = (),
        growth: float = 1,
    ) -> None:
        arrivals = as_arrivals(arrivals)
        logged = getattr(arrivals, "work", None) if work is None else None
        if work is None and logged is None:
            raise ValueError("work must be given, as a number or a law, since arrivals have none")
        law = _time_law(work if logged is None else Empirical(logged), "work")
        self._set(
            arrivals=arrivals,
            work=law if logged is None else None,
            patience=_time_law(patience, "patience", infinite=True),
            timeout=_time(timeout, "timeout", infinite=True, positive=True),
            retries=check.count(retries, "retries", low=0, high=MAX_RETRIES),
            backoff=_time(backoff, "backoff"),
            detect=_time(detect, "detect"),
            _work=law,
            _logged_work=logged,
            _sampler=Samplers([law]) if logged is None else None,
        )
        self._set_growth(growth)
        self._set_pool(_listed(servers, "servers", Server), _listed(outages, "outages", Outage))

    def _set_growth(self, growth: float) -> None:
        growth = check.number(growth, "growth", low=1e-9, high=1e9)
        self._set(growth=growth, _traffic=traffic_of(self.arrivals, growth))

    def _set_pool(self, servers: tuple[Server, ...], outages: tuple[Outage, ...]) -> None:
        if not 1 <= len(servers) <= MAX_SERVERS:
            raise ValueError(f"servers must list from 1 to {MAX_SERVERS:,}, not {len(servers):,}")
        rows = [(s.speed, s.concurrency, s.queue, s.sharing) for s in servers]
        speed, places, queue, sharing = np.array(rows, np.float64).T
        if places.sum() > MAX_PLACES:
            raise ValueError(f"the concurrency of servers must add up to at most {MAX_PLACES:,}")
        for index, outage in enumerate(outages):
            if outage.servers[-1] >= len(servers):
                raise ValueError(
                    f"outages[{index}] names server {outage.servers[-1]}, but servers are numbered "
                    f"from 0 to {len(servers) - 1}"
                )
        causes = [Cause(o.servers.tolist(), o.mtbf, o.repair) for o in outages]
        causes += [Cause([k], s.mtbf, s.repair) for k, s in enumerate(servers) if s.mtbf < math.inf]
        causes = [cause for cause in causes if cause.mtbf < math.inf]
        self._set(servers=servers, outages=outages, _causes=causes)
        self._set(_speed=speed, _places=places, _queue=queue, _sharing=sharing)
        crashes = sum(len(cause.servers) / cause.cycle for cause in causes)
        if crashes > _MOST_CRASHES * self._traffic.rate:
            raise ValueError(
                f"mtbf is too short: servers would crash more than {_MOST_CRASHES:,} times per "
                "request"
            )

    def _twin(self) -> Self:
        """A copy to change, which shares what was derived from a long log."""
        twin = object.__new__(type(self))
        twin._set(**vars(self))
        return twin

    def _with_pool(self, servers: Iterable[Server], outages: Iterable[Outage]) -> Self:
        twin = self._twin()
        twin._set_pool(tuple(servers), tuple(outages))
        return twin

    def _grown(self, factor: float) -> Self:
        twin = self._twin()
        twin._set_growth(self.growth * factor)
        twin._set_pool(self.servers, self.outages)
        return twin

    def _identity(self) -> object:
        types = [server._type for server in self.servers]
        return [types if name == "servers" else getattr(self, name) for name in self._fields]

    @property
    def _names(self) -> list[str | int]:
        return [k if server.name is None else server.name for k, server in enumerate(self.servers)]

    @property
    def _random(self) -> bool:
        """Whether two passes over a log can differ, under a policy that draws nothing."""
        laws = [self.patience] if self.work is None else [self.patience, self.work]
        return self._traffic.random or bool(self._causes) or any(law._variance for law in laws)


def _listed(items: Any, name: str, kind: type[Model]) -> tuple[Any, ...]:
    described = f"a serving.{kind.__name__}"
    if isinstance(items, kind):
        return (items,)
    if not isinstance(items, Iterable) or isinstance(items, str):
        raise TypeError(f"{name} must be a list, each entry {described}, not {check.show(items)}")
    return tuple(check.instance(x, f"{name}[{i}]", kind, described) for i, x in enumerate(items))


def as_system(system: object) -> System:
    return check.instance(system, "system", System, "a serving.System")
