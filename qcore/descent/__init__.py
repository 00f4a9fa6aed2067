"""Descent on growing sample averages: network flow with failing nodes, and any expected loss."""

from qcore.descent._flow.network import FlowNetwork
from qcore.descent._flow.tuner import Tuner
from qcore.descent._loss.problem import Problem
from qcore.descent._minimize import exact, minimize

__all__ = ["FlowNetwork", "Problem", "Tuner", "exact", "minimize"]
