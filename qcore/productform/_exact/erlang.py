"""Erlang's loss formula, its two inverses, and his formula for waiting."""

import bisect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from qcore import _checks as check
from qcore._kernels.productform import exact as productform_exact
from qcore.productform._exact.mmc import waiting_share

MAX_SERVERS = 10**11

_formula = productform_exact.erlang_b


def erlang_b(servers: ArrayLike, load: ArrayLike) -> Any:
    """The share of calls that `servers` servers lose when offered `load` erlangs.

    It returns a float, or an array if the arguments are arrays, which broadcast.
    """
    counts = check.integers(servers, "servers", ndim=None, high=MAX_SERVERS, empty=True)
    loads = check.array(load, "load", ndim=None, low=0, empty=True)
    return _each(_formula, np.float64, servers=counts, load=loads)


def erlang_c(servers: ArrayLike, load: ArrayLike) -> Any:
    """The share of calls that must wait for one of `servers` servers, at a `load` in erlangs.

    It is 1 where the servers can't keep up. It returns a float, or an array if the arguments are
    arrays, which broadcast.
    """
    counts = check.integers(servers, "servers", ndim=None, high=MAX_SERVERS, empty=True)
    loads = check.array(load, "load", ndim=None, low=0, empty=True)
    return _each(waiting_share, np.float64, servers=counts, load=loads)


def erlang_servers(load: ArrayLike, blocking: ArrayLike) -> Any:
    """The fewest servers that lose at most the share `blocking` of `load` erlangs.

    It returns an int, or an array if the arguments are arrays, which broadcast. No load needs none.
    """
    loads = check.array(load, "load", ndim=None, low=0, high=MAX_SERVERS / 2, empty=True)
    shares = check.array(blocking, "blocking", ndim=None, low=1e-300, high=1, empty=True)
    return _each(_fewest_servers, np.int64, load=loads, blocking=shares)


def erlang_load(servers: ArrayLike, blocking: ArrayLike) -> Any:
    """The largest load, in erlangs, of which `servers` servers lose at most the share `blocking`.

    It returns a float, or an array if the arguments are arrays, which broadcast.
    """
    counts = check.integers(servers, "servers", ndim=None, low=1, high=MAX_SERVERS, empty=True)
    shares = check.array(blocking, "blocking", ndim=None, low=1e-300, empty=True)
    if (shares >= 1).any():
        raise ValueError(f"blocking must be below 1, as 0.01 is, but holds {shares.max():g}")
    return _each(_largest_load, np.float64, servers=counts, blocking=shares)


def broadcast(**named: Any) -> tuple[Any, ...]:
    try:
        return tuple(np.broadcast_arrays(*named.values()))
    except ValueError:
        arrays = {name: value for name, value in named.items() if value.ndim}
        shapes = " and ".join(f"{name} has shape {value.shape}" for name, value in arrays.items())
        raise ValueError(f"{shapes}, which do not broadcast") from None


def _each(function: Callable[[Any, Any], float], dtype: type, **named: Any) -> Any:
    first, second = broadcast(**named)
    found = map(function, map(float, first.flat), map(float, second.flat))
    values: Any = np.array(list(found), dtype).reshape(first.shape)
    return values if values.ndim else values.item()


def _fewest_servers(load: float, blocking: float) -> int:
    if load == 0:
        return 0
    counts = range(int(load + 40 * math.sqrt(load)) + 200)
    limit = blocking * (1 + 1e-13)  # so that a tie survives rounding
    return bisect.bisect_left(counts, True, key=lambda servers: _formula(servers, load) <= limit)


def _largest_load(servers: float, blocking: float) -> float:
    def excess(log_load: float) -> float:
        return math.log(max(_formula(servers, math.exp(log_load)), 1e-305) / blocking)

    # B is at most load / servers, and the load carried is below the number of servers.
    low, high = math.log(blocking * servers / 2), math.log(2 * servers / (1 - blocking))
    return math.exp(brentq(excess, low, high, xtol=1e-15, maxiter=500))
