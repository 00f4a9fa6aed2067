"""The three engines of a loss model, each with the tables that its kernel reads."""

from functools import partial
from typing import NamedTuple

import numpy as np

from qcore._kernels.common import draws
from qcore._kernels.productform import events, lockstep
from qcore._types import Floats
from qcore.productform._engines import (
    DRAW_RANGE,
    LEAST_LENGTH,
    MAX_LOCKSTEP_ENTRIES,
    Engine,
    EventEngine,
    LockstepEngine,
)
from qcore.productform._topology import WORDS, Links, Packed

# Rough costs in seconds. They are chosen, and are part of what a seed's answer depends on.
_TREE_EVENT, _LIST_TICK = 60e-9, 25e-9
_TICK_NS, _CLASS_NS = 0.5, 0.7  # in lockstep, in nanoseconds: a tick, and each class in it
_MOST_LIVE = 3e6  # chosen: calls in the list, which each chunk builds afresh
_PROBED = 16  # chosen: a class is tried at no less than the mean arrival rate over this
_MOST_IN_LOCKSTEP = 4000  # calls of a class: 128 ticks of its square fit in 31 bits
_NONE = np.zeros(0)
_UNPACKED = Packed(np.zeros((0, WORDS), np.int32), *np.zeros((2, WORDS), np.int32))


class Calls(NamedTuple):
    links: Links
    arrival: Floats
    service: Floats
    carried: Floats  # a guess at the occupancies

    @property
    def event_rate(self) -> float:
        return 2 * float((self.carried * self.service).sum())


def open_classes(calls: Calls, tunes_arrivals: bool) -> EventEngine:
    """Gillespie's direct method on a sum tree. Its kernel tunes the loads or the service rates."""
    start, user, units = calls.links.users
    kernel = partial(
        events.OpenClasses,
        {
            "routes": calls.links.routes,
            "start": start,
            "user": user,
            "units": units,
            "arrival": calls.arrival,
            "service": calls.service,
            "scale": calls.service if tunes_arrivals else _NONE,
        },
    )
    return EventEngine(kernel, calls.event_rate * _TREE_EVENT)


def live_calls(calls: Calls) -> Engine | None:
    arrival, service = calls.arrival, calls.service
    live, quickest = float(calls.carried.sum()), float(service.max())
    if not 0 < live < _MOST_LIVE:
        return None
    # Probes give a class that is seldom offered a fair number of trials all the same.
    weights = np.concatenate([arrival, np.maximum(arrival.mean() / _PROBED - arrival, 0)])
    weights = np.trim_zeros(weights, "b")
    cells = draws.alias_table(np.arange(len(weights), dtype=np.float64), weights).ravel()
    offered = float(weights.sum())
    keep = service / quickest if service.min() < quickest else _NONE
    packed = calls.links.in_registers or _UNPACKED
    stages, counts = calls.links.stages
    cost = 6 * float((counts * arrival).sum() / arrival.sum())
    kernel = partial(
        events.LiveCalls,
        {
            "routes": calls.links.routes,
            "stages": stages,
            "packed": packed.need,
            "empty": packed.empty,
            "guard": packed.guard,
            "cells": cells,
            "offered": offered,
            "keep": keep,
            "fastest": quickest,
            "cost": int(cost),
        },
    )
    seconds = (offered + max(live, 1) * quickest) * _LIST_TICK  # it ticks in an empty system too
    return EventEngine(kernel, seconds)


def lockstep_calls(calls: Calls) -> Engine | None:
    links = calls.links
    if (
        links.size > MAX_LOCKSTEP_ENTRIES
        or links.most.max() > _MOST_IN_LOCKSTEP
        or links.in_two_words is None
    ):
        return None
    service = calls.service * (links.most > 0)
    total = float(calls.arrival.sum()) + min(_most_departures(calls), (links.most * service).sum())
    if total == 0:
        return None
    scale = (DRAW_RANGE - 2 - (links.most + 1).sum()) / total  # with room for rounding up
    if (service[service > 0] * scale < LEAST_LENGTH).any():
        return None
    need, empty, guard = links.in_two_words
    kernel = partial(
        lockstep.Calls,
        {
            "arrival": calls.arrival * scale,
            "departure": service * scale,
            "need": need,
            "empty": empty,
            "guard": guard,
        },
    )
    return LockstepEngine(kernel, DRAW_RANGE / scale, (_TICK_NS + _CLASS_NS * links.size) * 1e-9)


def _most_departures(calls: Calls) -> float:
    """A bound on the total rate at which calls end: link prices that cover each class's rate."""
    links = calls.links
    prices = np.zeros(len(links.capacity))
    for k in np.argsort(np.diff(links.first), kind="stable"):
        hops = slice(links.first[k], links.first[k + 1])
        link, need = links.link[hops], links.need[hops]
        short = calls.service[k] - (prices[link] * need).sum()
        if short > 0 and links.most[k]:
            tightest = np.argmin(links.capacity[link] / need)
            prices[link[tightest]] += short / need[tightest]
    return float((prices * links.capacity).sum())
