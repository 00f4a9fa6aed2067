"""Measured traffic: `Trace`, and `read_trace`, which makes one from a file."""

from qcore.traces._read import read_trace
from qcore.traces._trace import Trace

__all__ = ["Trace", "read_trace"]
