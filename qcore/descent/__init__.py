"""Descent on growing sample averages: network flow with failing nodes, and any expected loss."""

from qcore.descent._minimize import exact, minimize
from qcore.descent._network import FlowNetwork
from qcore.descent._problem import Problem
from qcore.descent._tuner import Tuner

__all__ = ["FlowNetwork", "Problem", "Tuner", "exact", "minimize"]
