"""Routing over servers that fail and lose their backlog.

After Li and Eryilmaz, "Non-derivative Algorithm Design for Efficient Routing over Unreliable
Stochastic Networks".
"""

from qcore.routing._exact.error_bound import error_bound, failures_needed
from qcore.routing._exact.solve import exact
from qcore.routing._policies import (
    ConstantSplit,
    LeastBacklog,
    RandomSplit,
    ShortestQueue,
    WaterFilling,
)
from qcore.routing._rates import from_rates
from qcore.routing._report import Report
from qcore.routing._rule import Rule
from qcore.routing._simulation.compare import compare
from qcore.routing._simulation.evolve import Evolution, evolve
from qcore.routing._simulation.path import path
from qcore.routing._simulation.simulate import simulate
from qcore.routing._system import System
from qcore.routing._tuning import optimize

__all__ = [
    "ConstantSplit",
    "Evolution",
    "LeastBacklog",
    "RandomSplit",
    "Report",
    "Rule",
    "ShortestQueue",
    "System",
    "WaterFilling",
    "compare",
    "error_bound",
    "evolve",
    "exact",
    "failures_needed",
    "from_rates",
    "optimize",
    "path",
    "simulate",
]
