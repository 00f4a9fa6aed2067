"""The cap on the load of servers that never fail, which would otherwise get all the work."""

import math
from typing import NamedTuple

import numpy as np

from qcore._types import Bools, Floats
from qcore.routing._policy import Policy
from qcore.routing._report import Report
from qcore.routing._system import ROUNDING, System

_CLEAR_EXCESS = 3  # standard errors. Chosen: a load right at the cap passes 999 times in 1,000


class FirstSplit(NamedTuple):
    weights: Floats
    free: Bools  # those that a search may move
    most: Floats  # that each may reach


class Violation(NamedTuple):
    worst: float  # the most by which a utilisation exceeds the cap
    servers: list[int]  # whose excess is more than noise


def first_split(system: System, cap: float) -> FirstSplit:
    """Fill the servers that never fail up to their cap. The others share the rest by service."""
    service, reliable = system._service_rate, system.failure == 0
    ones, none = np.ones(len(service)), np.zeros(len(service), bool)
    if system._rate == 0:
        return FirstSplit(ones / len(service), none, ones)
    room = np.where(reliable, cap * service / system._rate, 0)
    if room.sum() >= 1 or reliable.all():
        return FirstSplit(room / room.sum() if room.any() else ones / len(service), none, ones)
    capacity = np.where(reliable, 0, service if service[~reliable].any() else 1)
    return FirstSplit(room + (1 - room.sum()) * capacity / capacity.sum(), ~reliable, ones)


def priced_split(system: System, cap: float) -> FirstSplit:
    """Where a backlog has a price, a server that never fails may be best left below its cap."""
    service, reliable = system._service_rate, system.failure == 0
    if not 0 < system._rate < cap * service.sum():
        return first_split(system, cap)
    most = np.where(reliable, np.minimum(cap * service / system._rate, 1), 1)
    return FirstSplit(service / service.sum(), most > 0, most)


def violation(system: System, policy: Policy, report: Report, cap: float) -> Violation:
    service, reliable = system._service_rate, system.failure == 0
    load, noise = policy._mean_routed(system), np.zeros(len(service))
    if load is None and reliable.all() and system._rate > cap * service.sum():
        load = first_split(system, cap).weights * system._rate  # no policy does better
    elif load is None:  # the search aimed at the cap with about as much noise as the check has
        load, noise = report.throughput.mean, math.sqrt(2) * report.throughput.stderr
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.where(reliable & (load > 0), load / service - cap, 0)
    excess[excess < ROUNDING] = 0
    broken = (excess > 0) & (load - _CLEAR_EXCESS * noise > cap * service)
    return Violation(float(excess.max()), np.flatnonzero(broken).tolist())
