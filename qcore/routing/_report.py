"""The long-run behaviour of a system under a policy."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qcore._run import result as _result
from qcore._stats.estimate import Estimate
from qcore._types import Floats
from qcore.routing._system import System


@dataclass(frozen=True, repr=False)
class Report(_result.Report):
    """What `simulate` and `exact` return.

    `drop_rate` is the work dropped per slot, and `drop_fraction` its share of the arrivals. `wait`
    is the mean wait in slots: backlog divided by throughput. `backlog` (at the start of a slot),
    `throughput` (work served per slot) and `load` (work received over capacity) have one entry for
    each server. `slots` is the number measured, warm-up left out; it is 0 from `exact`.
    """

    __module__ = "qcore.routing"
    drop_rate: Estimate
    drop_fraction: Estimate
    backlog: Estimate
    throughput: Estimate
    slots: int
    # None only in a report that the first release pickled.
    wait: Estimate = None  # type: ignore[assignment]
    load: Estimate = None  # type: ignore[assignment]
    _names: tuple[Hashable, ...] | None = field(default=None, compare=False)

    def _labels_of(self, field: str) -> list[Sequence[Hashable]] | None:
        by_server = field in ("backlog", "throughput", "load")
        return [self._names] if by_server and self._names else None


class Averages(NamedTuple):
    """What a report is made from."""

    drop_rate: Estimate
    backlog: Estimate
    throughput: Estimate
    routed: Estimate
    wait: Estimate


def make_report(system: System, found: Averages, slots: int) -> Report:
    drop, routed = found.drop_rate, found.routed
    scale = 1 / system._rate if system._rate else 0.0
    fraction = Estimate._of(drop.mean * scale, drop.stderr * scale, drop.dof)
    load = Estimate._of(*load_of(system, routed.mean, routed.stderr), routed.dof)
    return Report(
        drop, fraction, found.backlog, found.throughput, slots, found.wait, load, system.names
    )


def load_of(system: System, routed: Floats, stderr: Floats) -> tuple[Floats, Floats]:
    """Each server's load and its error. Without capacity, any work is an infinite load."""
    capacity = system._service_rate
    if capacity.all():
        return routed / capacity, stderr / capacity
    capacity, unserved = np.where(capacity, capacity, math.inf), (capacity == 0) & (routed > 0)
    return np.where(unserved, math.inf, routed / capacity), stderr / capacity


def mean_wait(backlog: float, throughput: float) -> float:
    """By Little's law."""
    return backlog / throughput if throughput else math.inf if backlog else 0.0
