"""The fewest servers that answer a share of the calls in time."""

import math
import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._durations import Duration, time_span
from qcore._kernels.productform import exact as kernels
from qcore._types import Floats
from qcore.productform._exact.erlang import broadcast
from qcore.productform._labels import laid_out_as
from qcore.traces import Trace

MAX_LOAD = 1e10  # chosen: erlangs, and arrivals within one mean patience
_BLOCK = 64  # chosen: intervals in one call of the kernel, so that Ctrl-C is prompt at any load


def staffing(
    arrival_rate: "ArrayLike | Trace",
    service_rate: ArrayLike,
    *,
    within: ArrayLike | Duration,
    share: ArrayLike = 0.8,
    patience: ArrayLike | Duration = math.inf,
) -> Any:
    """The fewest servers with which the service of a `share` of all arrivals starts `within`.

    Callers wait in one line, and leave after an exponential time with the mean `patience` (Erlang
    A); by default they never do (Erlang C). Those who leave count as misses. Each interval is
    taken to be long enough to settle, and one without arrivals needs no server.

    All times are in the unit of the rates. A Trace of counts gives rates per second, and text such
    as "20s" means seconds. It returns an int, an array if the arguments are arrays, which
    broadcast, or a pandas Series or DataFrame with the labels of `arrival_rate`. Other arguments
    that have those labels are matched by them.
    """
    given: Any = arrival_rate
    rates = given.values / given.slot if isinstance(given, Trace) else given
    service_rate, within, share, patience = (
        laid_out_as(given, values) for values in (service_rate, within, share, patience)
    )
    arrival, service, time, wanted, mean_patience = broadcast(
        arrival_rate=check.array(rates, "arrival_rate", ndim=None, low=0, high=1e60, empty=True),
        service_rate=check.array(service_rate, "service_rate", ndim=None, low=1e-60, high=1e60),
        within=_times(within, "within", infinite=False),
        share=check.array(share, "share", ndim=None, positive=True),
        patience=_times(patience, "patience", infinite=True),
    )
    if (wanted >= 1).any():
        raise ValueError(
            f"no staffing reaches share={check.exact(wanted.max())}, since some arrivals always "
            "wait longer: share must be below 1, as 0.8 is"
        )
    if (mean_patience < 1e-60).any():
        raise ValueError(
            "patience must be positive: for callers who never wait, use erlang_servers"
        )
    load = arrival / service
    if (load > MAX_LOAD).any():
        raise ValueError(f"arrival_rate / service_rate must be at most {MAX_LOAD:,.0f}")
    if (arrival * np.where(mean_patience < np.inf, mean_patience, 0) > MAX_LOAD).any():
        raise ValueError(f"arrival_rate * patience must be at most {MAX_LOAD:,.0f}, or infinite")
    rows = np.stack([load, time * service, mean_patience * service, wanted], axis=-1)
    servers = _fewest(rows.reshape(-1, 4)).reshape(load.shape)
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(given, pandas.Series) and given.shape == servers.shape:
        return pandas.Series(servers, given.index, name="servers")
    if pandas and isinstance(given, pandas.DataFrame) and given.shape == servers.shape:
        return pandas.DataFrame(servers, given.index, given.columns)
    return servers if servers.ndim else servers.item()


def _times(values: Any, name: str, *, infinite: bool) -> Floats:
    if np.ndim(values) == 0:
        values = time_span(values, name, infinite=infinite)
    array = check.array(values, name, ndim=None, low=0, infinite=infinite)
    if (array[array < np.inf] > 1e60).any():
        raise ValueError(f"{name} must be at most 1e60")
    return array


def _fewest(rows: Floats) -> Any:
    """In the order of their loads, so that each answer is close to the last."""
    order = np.argsort(rows[:, 0], kind="stable")
    order = order[rows[order, 0] > 0]
    ordered, found = rows[order], np.empty(len(order), np.int64)
    for start in range(0, len(order), _BLOCK):
        kernels.fewest_servers(ordered[start : start + _BLOCK], found[start : start + _BLOCK])
    servers = np.zeros(len(rows), np.int64)
    servers[order] = found
    return servers
