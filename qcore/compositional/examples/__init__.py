"""Eight problems, each written as a user would write it.

The five queueing designs follow Thomdapu and Rajawat, "Optimal Design of Queuing Systems via
Compositional Stochastic Programming", and take any number of queues or classes: a parameter that
belongs to each is a list, or one number for all. The last three follow Ghadimi, Ruszczyński and
Wang, "A Single Time-Scale Stochastic Approximation Method for Nested Stochastic Optimization".
"""

from qcore.compositional.examples._nested import low_rank, policy_evaluation, variational_inequality
from qcore.compositional.examples._queues import (
    cloud_provisioning,
    effective_capacity,
    ergodic_wireless,
    outage_wireless,
    parallel_mg1,
)

__all__ = [
    "cloud_provisioning",
    "effective_capacity",
    "ergodic_wireless",
    "low_rank",
    "outage_wireless",
    "parallel_mg1",
    "policy_evaluation",
    "variational_inequality",
]
