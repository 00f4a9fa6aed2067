"""Product-form networks: simulate them, solve them exactly and tune their rates, offline or live.

The models are Queue, ErlangLoss, LossNetwork, CSMA, ClosedNetwork, OpenNetwork, MultiClassNetwork
and ProductForm.
"""

from qcore.productform._exact.erlang import erlang_b, erlang_c, erlang_load, erlang_servers
from qcore.productform._exact.solve import exact
from qcore.productform._exact.staffing import staffing
from qcore.productform._models.closed_network import ClosedNetwork
from qcore.productform._models.csma import CSMA
from qcore.productform._models.erlang_loss import ErlangLoss
from qcore.productform._models.general import ProductForm
from qcore.productform._models.loss_network import LossNetwork
from qcore.productform._models.multiclass import MultiClassNetwork
from qcore.productform._models.open_network import OpenNetwork
from qcore.productform._models.queue import Queue
from qcore.productform._optimize.objectives import Blocking, Objective, Target
from qcore.productform._optimize.offline import optimize
from qcore.productform._optimize.tuner import Tuner
from qcore.productform._report import Report
from qcore.productform._simulation.simulate import simulate

__all__ = [
    "CSMA",
    "Blocking",
    "ClosedNetwork",
    "ErlangLoss",
    "LossNetwork",
    "MultiClassNetwork",
    "Objective",
    "OpenNetwork",
    "ProductForm",
    "Queue",
    "Report",
    "Target",
    "Tuner",
    "erlang_b",
    "erlang_c",
    "erlang_load",
    "erlang_servers",
    "exact",
    "optimize",
    "simulate",
    "staffing",
]
