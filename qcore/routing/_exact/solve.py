"""Long-run averages without simulation, for splits."""

import math

import numpy as np

from qcore._kernels.routing import replay
from qcore._stats.estimate import Estimate
from qcore._stats.laws import Exponential, Law
from qcore._types import Floats
from qcore.routing._exact.ladder_heights import with_exponential_arrivals, with_exponential_service
from qcore.routing._exact.spitzer import on_lattices
from qcore.routing._policy import Feed, Policy, as_policy
from qcore.routing._relaxation_time import warn_of_unstable
from qcore.routing._report import Averages, Report, make_report, mean_wait
from qcore.routing._system import ROUNDING, System, as_system


def exact(system: System, policy: Policy) -> Report:
    """The report of `simulate` with no error, for a `ConstantSplit` or a `RandomSplit`.

    It covers constant, exponential, Poisson and other lattice laws in any mix, and a trace under a
    constant split with constant service. Anything else gets a ValueError that says why.
    """
    system = as_system(system)
    policy = as_policy(policy, system)
    feeds, routed = policy._feeds(), policy._mean_routed(system)
    if feeds is None or routed is None:
        raise ValueError(
            f"policy {type(policy).__name__} couples the queues and has no exact solution: "
            "use simulate"
        )
    unstable, backlog = policy._relaxation(system).unstable, np.full(len(feeds), math.inf)
    known: dict[tuple[int, Feed, float], float] = {}
    for server in np.flatnonzero(~unstable):
        service, feed, p = system.service[server], feeds[server], float(system.failure[server])
        key = id(service), feed, p
        if key not in known:
            try:
                known[key] = _mean_backlog(system, feed, service, p)
            except NotImplementedError as reason:
                raise ValueError(
                    f"system has no exact solution at server {server}: {reason}; use simulate"
                ) from None
        backlog[server] = known[key]
    if unstable.any():
        warn_of_unstable(unstable)
    dropped = system._dropped(np.where(unstable, 0, backlog), routed)
    served = np.clip(routed - dropped, 0, system._service_rate)
    drop = Estimate(math.fsum(dropped))
    wait = Estimate(mean_wait(math.fsum(backlog), math.fsum(served)))
    found = Averages(drop, Estimate(backlog), Estimate(served), Estimate(routed), wait)
    return make_report(system, found, 0)


def _mean_backlog(system: System, feed: Feed, service: Law, p: float) -> float:
    """Of one stable queue. NotImplementedError says why there is no method for its laws."""
    scale, chance = feed
    arrivals, rate = system._law, scale * chance * system._rate
    if rate == 0 or p == 1 or scale * system._peak <= service._bounds[0] * (1 + ROUNDING):
        return 0.0
    if system._bursts:
        raise NotImplementedError("the arrivals are modulated")
    steady = service._variance == 0
    if service.mean == 0 or (steady and chance == 1 and system._variance == 0):
        return (1 - p) / p * (rate - service.mean)  # Lemma 1 of Li and Eryilmaz
    if arrivals is None:
        if not steady or chance < 1:
            raise NotImplementedError("a trace needs a constant split and constant service")
        return _on_trace(scale * system._trace - service.mean, p)
    if isinstance(arrivals, Exponential):
        return with_exponential_arrivals(scale * arrivals.mean, chance, service, p)
    if isinstance(service, Exponential):
        return with_exponential_service(arrivals, scale, chance, service.mean, p)
    return on_lattices(arrivals, scale, chance, service, p)


def _on_trace(steps: Floats, p: float) -> float:
    """One pass, from the lowest point of the running sum.

    A queue that keeps up is empty there. One that does not never empties after it, so what it holds
    there is carried along until a failure, and must equal what it holds one pass later.
    """
    period, hazard = len(steps), -math.log1p(-p)
    lowest = int(np.append(0, np.cumsum(steps)).argmin())
    height = np.append(0, np.cumsum(np.roll(steps, -lowest)))
    backlog = np.empty(period + 1)
    replay.expected_backlog(height, hazard, np.empty(period + 1, np.int64), backlog)
    return float(backlog[:-1].mean() + (backlog[-1] / (p * period) if p and height[-1] > 0 else 0))
