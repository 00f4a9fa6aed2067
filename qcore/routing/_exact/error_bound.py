"""The paper's bound on the error of a drop rate measured over whole failure cycles.

These are Propositions 2 and 3 of Li and Eryilmaz. The bound depends on the unit of work, and holds
in any; here the unit is the mean arrivals of a slot. It is Bonferroni's inequality over the
servers, each of which is allowed an equal part of the error, and Chebyshev's for each.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._types import Floats
from qcore.routing._policy import Policy, Split, as_policy
from qcore.routing._system import System, as_system


def error_bound(system: System, policy: Policy, *, failures: ArrayLike, error: float) -> float:
    """A bound on the probability that a measured drop rate is off by more than `error`.

    Each server is watched until it has failed `failures` times (one number, or one per server), and
    `policy` is a split. The bound needs no assumption beyond a finite variance, and is very loose.
    """
    constants = _constants(system, policy, error)
    counts = check.array(failures, "failures", size=len(constants), low=1)
    return min(float(np.sum(constants / counts)), 1.0)


def failures_needed(
    system: System, policy: Policy, *, error: float, probability: float = 0.05
) -> Floats:
    """How many failures of each server bring `error_bound` down to `probability`.

    Server `l` takes about that number over `failure[l]` slots to see them. Each gets an equal part
    of the probability (Bonferroni's correction).
    """
    constants = _constants(system, policy, error)
    probability = check.number(probability, "probability", positive=True, high=1)
    with np.errstate(over="ignore"):
        needed: Floats = np.floor(constants * len(constants) / probability) + 1
    return needed


def require_cycles(system: System) -> None:
    """The paper's method needs failures that cut the run into independent cycles."""
    if not system._independent:
        has = "replays a trace" if system._period else "has modulated arrivals"
        raise ValueError(f"system {has}, but the paper's method needs independent slots")
    if not system.failure.all():
        raise ValueError(
            f"failure[{int(system.failure.argmin())}] is 0: a server that never fails has no "
            "cycles, which the paper's method needs"
        )


def _constants(system: System, policy: Policy, error: float) -> Floats:
    """Each server's term of the bound, times its number of failures."""
    system = as_system(system)
    policy = as_policy(policy, system)
    error = check.number(error, "error", positive=True)
    if not isinstance(policy, Split):
        raise ValueError(f"policy must be a split for this bound, not {type(policy).__name__}")
    require_cycles(system)
    if system._variance == math.inf:
        raise ValueError("arrivals must have a finite variance for this bound")
    p, rate = system.failure, policy.weights
    if system._rate == 0:
        return np.zeros(len(p))
    second = policy._routed_variance(rate, 1.0, system._variance / system._rate**2) + rate**2

    def of_length(miss: Floats) -> Floats:
        term: Floats = (1 - p) * ((1 + p / miss) ** 2 + np.maximum(p / miss - 1, 0) ** 2)
        return term

    with np.errstate(all="ignore"):
        miss = error / system._rate / (len(p) * p)
        # The second moment of a cycle's summed backlog, were nothing served.
        reward = (1 - p) * (second * p * (2 - p) + 2 * rate**2 * (1 - p) * (3 - p)) / p**4
        constants = (
            of_length(np.sqrt(miss) / 2)
            + of_length(miss * p * p / (2 * rate * (1 - p)))
            + reward * ((4 * p / miss) ** 2 + 4 / miss)
        )
    return np.where((rate > 0) & (p < 1), constants, 0.0)
