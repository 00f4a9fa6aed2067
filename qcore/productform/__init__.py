"""Product-form networks: simulate them, solve them exactly and tune their rates, offline or live.

The models are ErlangLoss, LossNetwork, CSMA, ClosedNetwork, OpenNetwork and ProductForm.
"""

from qcore.productform._erlang import erlang_b, erlang_load, erlang_servers
from qcore.productform._exact import exact
from qcore.productform._general import ProductForm
from qcore.productform._loss import CSMA, ErlangLoss, LossNetwork
from qcore.productform._objectives import Blocking, Objective, Target
from qcore.productform._optimize import optimize
from qcore.productform._report import Report
from qcore.productform._simulate import simulate
from qcore.productform._stations import ClosedNetwork, OpenNetwork
from qcore.productform._tuner import Tuner

__all__ = [
    "CSMA",
    "Blocking",
    "ClosedNetwork",
    "ErlangLoss",
    "LossNetwork",
    "Objective",
    "OpenNetwork",
    "ProductForm",
    "Report",
    "Target",
    "Tuner",
    "erlang_b",
    "erlang_load",
    "erlang_servers",
    "exact",
    "optimize",
    "simulate",
]
