"""What a policy tells the simulation, the exact solution and the optimisers.

They ask the policy, and never for its type. The policies themselves are in `_policies.py`.
"""

import abc
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._display import brief
from qcore._model import Model
from qcore._run.session import seed_of
from qcore._tape import Program
from qcore._types import Floats, Rng
from qcore.routing import _relaxation_time as relaxation_time
from qcore.routing._relaxation_time import Relaxation
from qcore.routing._system import LARGEST_AMOUNT, System, check_order, labels_of


class Kernel(NamedTuple):
    """A `cdef api` function of csrc/routing/, and the random draws that it needs."""

    function: str
    uniforms: int = 0  # fresh numbers in [0, 1), for each slot
    program: Program | None = None  # the tape of a user's rule


class Feed(NamedTuple):
    """In each slot, a server gets `scale` times the arrivals with probability `chance`."""

    scale: float
    chance: float


class Policy(Model, abc.ABC):
    """A policy needs `_route` and `_kernel`. The defaults suit one that looks at the backlogs."""

    _servers: int | None = None  # the number that its parameters are for
    _orders: tuple[tuple[Hashable, ...], ...] = ()  # the labels that its parameters came with

    def route(self, backlog: ArrayLike, work: float, rng: Rng = None) -> Floats:
        """The part of `work` that each server gets, given each server's `backlog`.

        `rng` serves the policies that draw. In a loop, pass one `numpy.random.Generator`.
        """
        backlog = check.array(backlog, "backlog", low=0, high=LARGEST_AMOUNT)
        if self._servers not in (None, len(backlog)):
            raise ValueError(f"backlog must have {self._servers} entries, not {len(backlog)}")
        work = check.number(work, "work", low=0, high=LARGEST_AMOUNT)
        if rng is not None and not isinstance(rng, np.random.Generator):
            rng = seed_of(rng)
        return self._route(backlog, work, rng)

    @abc.abstractmethod
    def _route(self, backlog: Floats, work: float, rng: Rng) -> Floats:
        """The rule in plain NumPy, against which the kernel function is tested."""

    @abc.abstractmethod
    def _kernel(self, servers: int) -> Kernel:
        """The kernel function that runs the rule."""

    def _for(self, servers: int) -> "Policy":
        """The form in which it runs on so many servers."""
        return self

    def _settings(self, servers: int) -> Floats:
        """The parameters that the kernel function reads: up to three rows, a column per server."""
        return np.zeros((1, servers))

    def _relaxation(self, system: System) -> Relaxation:
        """How a run starts, and how long it remembers that."""
        return relaxation_time.of_pool(system, np.ones(len(system.service)))

    def _feeds(self) -> list[Feed] | None:
        """Each server's arrivals, where they don't depend on any backlog. `exact` needs them."""
        return None

    def _mean_routed(self, system: System) -> Floats | None:
        """The mean work that each server gets in a slot, where that is known without a run."""
        return None

    def _largest_shares(self, servers: int) -> Floats:
        """The largest share of a slot's work that each server can get."""
        return np.ones(servers)

    def _failure_felt(self, system: System) -> Floats | float:
        """For each server, the probability of the likeliest failure that changes its backlog."""
        return float(system.failure.max())


class Split(Policy):
    """A policy that ignores the backlogs, so that each server is a queue by itself."""

    _fields = ("weights",)
    weights: Floats

    def __init__(self, weights: ArrayLike) -> None:
        self._set(_orders=labels_of(weights))
        weights = check.shares(weights, "weights")
        self._set(weights=weights, _servers=len(weights))

    @staticmethod
    @abc.abstractmethod
    def _routed_variance(weights: Floats, rate: float, variance: float) -> Floats:
        """The variance of each server's arrivals, from the mean and finite variance of them all."""

    def _relaxation(self, system: System) -> Relaxation:
        return relaxation_time.of_separate_queues(system, self.weights, self._routed_variance)

    def _mean_routed(self, system: System) -> Floats:
        return self.weights * system._rate

    def _failure_felt(self, system: System) -> Floats:
        return system.failure


def as_policy(policy: object, system: System, name: str = "policy") -> Policy:
    servers = len(system.service)
    if not isinstance(policy, Policy):
        raise TypeError(
            f"{name} must be a routing policy, such as ConstantSplit(weights), LeastBacklog() or "
            f"Rule(function), not {check.show(policy)}"
        )
    if getattr(policy.route, "__func__", None) is not Policy.route:
        raise TypeError(
            f"{name} is a {type(policy).__name__}, which overrides route, but simulations run "
            "compiled code and would never call it: write the policy as a routing.Rule"
        )
    if policy._servers not in (None, servers):
        raise ValueError(f"{name} is for {policy._servers} servers, but the system has {servers}")
    check_order(policy._orders, system, name)
    return policy._for(servers)


def misrouted(backlog: Floats, work: float, u: Floats, routed: Floats) -> ValueError:
    drawn = f" and u={brief(u)}" if len(u) else ""
    return ValueError(
        f"the rule must share out the work in amounts of at least 0, but it routed {brief(work)} "
        f"as {brief(routed)}, given backlog={brief(backlog)}{drawn}"
    )
