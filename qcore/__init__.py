"""Given a queueing system or its measured traffic: which settings are best, and how sure is that?

The five families are `serving`, `routing`, `productform`, `compositional` and `descent`.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from qcore._config import show_config
from qcore._errors import InputError
from qcore._stats.delay import Delay
from qcore._stats.estimate import Estimate
from qcore._stats.laws import Empirical, Exponential, Poisson
from qcore._stats.modulated import Modulated
from qcore._version import __version__

if _TYPE_CHECKING:
    from qcore import compositional, descent, productform, routing, serving
    from qcore import plot as plot
    from qcore._run.result import Result
    from qcore._sets import Ball, Box, Budget, Polyhedron, Product, Simplex
    from qcore._sweep import sweep
    from qcore.traces import Requests, Trace, read_requests, read_trace

__all__ = [
    "Ball",
    "Box",
    "Budget",
    "Delay",
    "Empirical",
    "Estimate",
    "Exponential",
    "InputError",
    "Modulated",
    "Poisson",
    "Polyhedron",
    "Product",
    "Requests",
    "Result",
    "Simplex",
    "Trace",
    "__version__",
    "compositional",
    "descent",
    "productform",
    "read_requests",
    "read_trace",
    "routing",
    "serving",
    "show_config",
    "sweep",
]

# The rest loads on first use, so that a program pays only for the parts it needs.
_PACKAGES = ("compositional", "descent", "plot", "productform", "routing", "serving")
_HOMES = {
    **dict.fromkeys(("Ball", "Box", "Budget", "Polyhedron", "Product", "Simplex"), "_sets"),
    **dict.fromkeys(("Requests", "Trace", "read_requests", "read_trace"), "traces"),
    "Result": "_run.result",
    "sweep": "_sweep",
}

if not _TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _PACKAGES:
            return _import_module(f"qcore.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'qcore' has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f"qcore.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "plot"]
