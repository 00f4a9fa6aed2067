"""Descent on growing sample averages: network flow, any expected loss, and allocations."""

from qcore.descent._allocation.allocation import Allocation, DecisionRule
from qcore.descent._flow.network import FlowNetwork
from qcore.descent._flow.tuner import Tuner
from qcore.descent._loss.problem import Problem
from qcore.descent._minimize import exact, minimize

__all__ = ["Allocation", "DecisionRule", "FlowNetwork", "Problem", "Tuner", "exact", "minimize"]
