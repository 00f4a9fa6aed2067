"""Requests on a pool of servers that fail: how many, behind which balancer, for this latency?"""

from qcore.serving._planning.compare import compare
from qcore.serving._planning.headroom import headroom
from qcore.serving._planning.optimize import optimize
from qcore.serving._planning.size import size
from qcore.serving._policies import (
    CentralQueue,
    LeastConnections,
    LeastRequest,
    LeastWork,
    Random,
    RoundRobin,
    Rule,
    TwoChoices,
)
from qcore.serving._report import SLO, Report
from qcore.serving._simulation.replay import replay
from qcore.serving._simulation.simulate import simulate
from qcore.serving._system import Outage, Server, System

__all__ = [
    "SLO",
    "CentralQueue",
    "LeastConnections",
    "LeastRequest",
    "LeastWork",
    "Outage",
    "Random",
    "Report",
    "RoundRobin",
    "Rule",
    "Server",
    "System",
    "TwoChoices",
    "compare",
    "headroom",
    "optimize",
    "replay",
    "simulate",
    "size",
]
