"""Pictures of traces and results, on matplotlib (`pip install 'qcore-queueing[plot]'`).

Each function draws on `ax`, or on a new pyplot figure, and returns the Axes.
"""

from qcore.plot._flows import flows
from qcore.plot._frequencies import frequencies
from qcore.plot._history import history
from qcore.plot._latency import attainment, latencies, tail
from qcore.plot._policies import policies
from qcore.plot._trace import trace

__all__ = [
    "attainment",
    "flows",
    "frequencies",
    "history",
    "latencies",
    "policies",
    "tail",
    "trace",
]
