"""The rules by which a balancer picks a server. csrc/serving/policies.pxi runs them."""

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._errors import warn
from qcore._kernels.serving import events
from qcore._model import Model
from qcore._tape import Traced, UntraceableError, record
from qcore._types import Floats, Ints
from qcore.serving import _balancers
from qcore.serving._balancers import Method
from qcore.serving._system import System, as_system, count_or_inf
from qcore.serving._weights import whole

# The kernel's weights are whole numbers up to this, so that credits and ratios compare exactly.
_FINEST = 2**20


class Policy(Model):
    """In the rules, n is the number of requests that a server holds and w is its weight."""

    _methods: ClassVar[Mapping[str, Method]] = {}  # by the balancers that offer it
    _pooled = False  # whether servers take their work from one queue
    _limit = math.inf  # of that queue

    def _kind(self, system: System) -> int:
        """The kernel's name for it."""
        raise NotImplementedError

    def _given_weights(self, system: System) -> Floats:
        return np.ones(len(system.servers))

    def _weights(self, system: System) -> Floats:
        return whole(self._given_weights(system), _FINEST)

    def _shares(self, system: System) -> Floats | None:
        """Each server's share of the requests, if that does not depend on the queues."""
        return None

    def _random(self, system: System) -> bool:
        return False

    def _score(self, system: System) -> Traced | None:
        return None

    def _check(self, system: System) -> None:
        """Refuse a system that it does not suit."""

    def _for_servers(self, origins: Ints) -> Self:
        """The policy for a pool whose server k is a copy of the present server origins[k]."""
        return self

    def _method(self, balancer: str, system: System) -> Method:
        if balancer not in self._methods:
            others = " and ".join(self._methods)
            raise ValueError(
                f"balancer {balancer!r} has no {type(self).__name__}; "
                + (f"it is in {others}" if others else "no balancer has")
            )
        return self._methods[balancer]

    def config(self, balancer: str, system: System) -> str:
        """Text to paste into the configuration of "nginx", "haproxy" or "envoy".

        A server's name is its address if it looks like "host" or "host:port". Any other name goes
        into a comment, beside an address to replace. A policy that the balancer lacks is an error.
        A warning says when weights had to be rounded, or the balancer's rule differs a little.
        """
        balancer = check.choice(balancer, "balancer", _balancers.WRITERS)
        system = as_system(system)
        self._check(system)
        method, given = self._method(balancer, system), self._given_weights(system)
        if method.differs:
            warn(f"{balancer}'s rule is not quite the one simulated: {method.differs}")
        weights = whole(given, _balancers.LARGEST_WEIGHT)
        if not np.allclose(weights / weights.max(), given / given.max(), rtol=1e-6, atol=0):
            warn(
                f"the weights were rounded to {check.show(weights.astype(int).tolist())}: "
                "simulate those for the figures of this configuration"
            )
        limit = self._limit if self._pooled else None
        return _balancers.WRITERS[balancer](method, system, weights.astype(int).tolist(), limit)


class CentralQueue(Policy):
    """One first-come queue, in which at most `limit` wait. A request takes the fastest free place.

    This is HAProxy with `maxconn`, a thread pool or a call centre. While all servers are down,
    requests wait. A server's `queue` and `sharing`, and the system's `detect`, don't apply.
    """

    __module__ = "qcore.serving"
    _fields = ("limit",)
    _methods: ClassVar = {"haproxy": Method("first")}
    _pooled = True
    limit: float

    def __init__(self, limit: float = math.inf) -> None:
        limit = count_or_inf(limit, "limit")
        self._set(limit=limit, _limit=limit)

    def _kind(self, system: System) -> int:
        return events.CENTRAL

    def _check(self, system: System) -> None:
        given = {
            "queue": (system._queue < math.inf).any(),
            "sharing": system._sharing.any(),
            "detect": system.detect,
        }
        for name in filter(given.get, given):
            advice = "; CentralQueue(limit=) bounds it" if name == "queue" else ""
            raise ValueError(
                f"{name} does not apply under CentralQueue, whose servers take their work from one "
                f"queue{advice}"
            )


class Weighted(Policy):
    """`weights` has a number for each server, by default its speed. One with 0 gets nothing."""

    _fields: ClassVar[tuple[str, ...]] = ("weights",)
    weights: Floats | None

    def __init__(self, weights: ArrayLike | None = None) -> None:
        given = None if weights is None else check.array(weights, "weights", low=0)
        if given is not None and not given.any():
            raise ValueError("weights must not all be 0")
        self._set(weights=given)

    def _given_weights(self, system: System) -> Floats:
        return system._speed if self.weights is None else self.weights

    def _check(self, system: System) -> None:
        if self.weights is not None and len(self.weights) != len(system.servers):
            raise ValueError(
                f"weights has {len(self.weights)} entries, but there are "
                f"{len(system.servers)} servers"
            )

    def _with_weights(self, weights: ArrayLike) -> Self:
        fields = {name: getattr(self, name) for name in self._fields}
        return type(self)(**(fields | {"weights": weights}))

    def _for_servers(self, origins: Ints) -> Self:
        return self if self.weights is None else self._with_weights(self.weights[origins])

    def _equal(self, system: System) -> bool:
        weights = self._given_weights(system)
        return bool(np.ptp(weights[weights > 0]) == 0)


class _Split(Weighted):
    def _shares(self, system: System) -> Floats:
        weights = self._weights(system)
        return weights / float(weights.sum())


class RoundRobin(_Split):
    """nginx's smooth round robin, in proportion to `weights`, by default the speeds.

    Each candidate adds w to its credit. The largest wins, and gives back the sum just added.
    """

    __module__ = "qcore.serving"
    _methods: ClassVar = {
        "nginx": Method(""),
        "haproxy": Method("roundrobin"),
        "envoy": Method("ROUND_ROBIN"),
    }

    def _kind(self, system: System) -> int:
        return events.SMOOTH


class Random(_Split):
    """A server at random, in proportion to `weights`, by default the speeds."""

    __module__ = "qcore.serving"
    _methods: ClassVar = {
        "nginx": Method("random"),
        "haproxy": Method("random(1)"),
        "envoy": Method("RANDOM"),
    }

    def _kind(self, system: System) -> int:
        return events.DRAW

    def _random(self, system: System) -> bool:
        return True

    def _method(self, balancer: str, system: System) -> Method:
        if balancer == "envoy" and not self._equal(system):
            raise ValueError("balancer 'envoy' has no Random with unequal weights")
        return super()._method(balancer, system)


class LeastConnections(Weighted):
    """The server with the fewest requests for its weight. `weights` default to the speeds.

    With `rule="nginx"` that is the least n / w, and smooth round robin among the tied. With
    `rule="haproxy"` it is an idle server, else the least (n + 1) / w; ties rotate, as the server
    whose n has stood longest wins.
    """

    __module__ = "qcore.serving"
    _fields = ("weights", "rule")
    _methods: ClassVar = {"nginx": Method("least_conn"), "haproxy": Method("leastconn")}
    rule: str

    def __init__(self, weights: ArrayLike | None = None, rule: str = "nginx") -> None:
        super().__init__(weights)
        self._set(rule=check.choice(rule, "rule", self._methods))

    def _kind(self, system: System) -> int:
        return events.FEWEST_SMOOTH if self.rule == "nginx" else events.FEWEST_NEXT

    def _method(self, balancer: str, system: System) -> Method:
        method = super()._method(balancer, system)
        if balancer == self.rule or self._equal(system):
            return method
        return method._replace(differs=f"LeastConnections(rule={balancer!r}) models it")


class TwoChoices(Weighted):
    """nginx's `random two`: of two distinct servers, the lower n / w, and the second on a tie.

    They are drawn in proportion to `weights`, by default the speeds.
    """

    __module__ = "qcore.serving"
    _methods: ClassVar = {
        "nginx": Method("random two least_conn"),
        "haproxy": Method("random(2)", "it may draw the same server twice"),
    }

    def _kind(self, system: System) -> int:
        return events.TWO_DISTINCT

    def _random(self, system: System) -> bool:
        return True


class LeastRequest(Weighted):
    """Envoy's least request. `weights` default to the speeds.

    With equal weights it takes the lower n of two uniform draws, and the first on a tie. Otherwise
    it takes the earliest deadline, which then advances by (n + 1) / w.
    """

    __module__ = "qcore.serving"
    _methods: ClassVar = {"envoy": Method("LEAST_REQUEST")}

    def _kind(self, system: System) -> int:
        return events.TWO_ANY if self._equal(system) else events.DEADLINE

    def _random(self, system: System) -> bool:
        return self._equal(system)


class LeastWork(Policy):
    """The server that would finish this request first: a yardstick, as no balancer knows it."""

    __module__ = "qcore.serving"

    def __init__(self) -> None:
        pass

    def _kind(self, system: System) -> int:
        return events.SOONEST


class Servers(NamedTuple):
    """What a `Rule` sees."""

    requests: Floats
    work_left: Floats
    speed: Floats


class Rule(Policy):
    """Your own policy: the server with the lowest `score(servers, work, u)`, the first on a tie.

    `score` is NumPy code that returns a number for each server. `servers.requests`, `.work_left`
    and `.speed` are arrays, `work` is the request's own, and `u` holds a fresh uniform number for
    each server. It is traced once, so use `np.where` in place of `if`. Servers that are full, or
    known to be down, are passed over.
    """

    __module__ = "qcore.serving"
    _fields = ("score",)
    score: Callable[..., Any]

    def __init__(self, score: Callable[..., Any]) -> None:
        self._set(score=check.function(score, "score"))

    def _kind(self, system: System) -> int:
        return events.SCORE

    def _random(self, system: System) -> bool:
        return True

    def _score(self, system: System) -> Traced:
        size, speed = len(system.servers), check.frozen(system._speed.copy())

        def score(requests: Floats, work_left: Floats, u: Floats, work: Floats) -> Any:
            return self.score(Servers(requests, work_left, speed), work[0], u)

        steps = np.arange(1.0, size + 1)
        try:
            traced = record(score, "score", [steps, steps[::-1] / 2, steps / (size + 1), steps[:1]])
        except UntraceableError as error:
            raise ValueError(f"score can't be traced, because {error}") from error
        if traced.size != size:
            raise ValueError(
                f"score must return a number for each of the {size} servers, not {traced.size}"
            )
        return traced


def as_policy(policy: object, system: System, name: str = "policy") -> Policy:
    if isinstance(policy, type) and issubclass(policy, Policy):
        raise TypeError(f"{name} must be an instance, such as serving.{policy.__name__}()")
    found = check.instance(policy, name, Policy, "a serving policy, such as serving.RoundRobin()")
    found._check(system)
    return found
