"""How a budget of requests is spent on one system and policy."""

import math
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._run.session import Session
from qcore.serving._load import Load
from qcore.serving._policies import Policy
from qcore.serving._simulation import recursion
from qcore.serving._simulation.measure import CollapseError, Layout, LongRun, Measure, Passes
from qcore.serving._simulation.pool import Pool
from qcore.serving._simulation.tally import ROWS, Totals
from qcore.serving._system import System

# All chosen; bench/serving/test_accuracy.py measures the coverage that results.
_REQUESTS, _PASSES = 10**7, 2048  # the default budget is the smaller of the two
_WARM_TIMES = 6  # relaxation times of warm-up
COLD_TIMES = 3  # fewer leave more than exp(-3), 5%, of the start
_LEAST_WARM = 1 / 32  # of a replica's length, in case the relaxation time is misjudged
_PAIRED_WARM = 1 / 4  # the same for runs on common random numbers, whose warm-ups then mostly agree
_FEWEST_PASSES = 8  # over a log, if they can differ
_LONG_REPLICA = 2**23  # requests; beyond this, more replicas suit more workers and keep times exact
_WARM_UPS_A_REPLICA = 32  # but each must last so many warm-ups
_OVERLOADED_LENGTH = 2**12  # requests per replica that are spent on a pool known to be overloaded
_HEAP = 2**23  # bytes: more than one replica's tallies and batches take


def budget_of(requests: float | None, system: System, most: int = _REQUESTS) -> int:
    if requests is not None:
        return check.count(requests, "requests")
    return math.ceil(min(most, _PASSES * system._traffic.length))


def is_sample(traffic: object) -> bool:
    return check.choice(traffic, "traffic", ("sample", "fixed")) == "sample"


class Experiment:
    """`horizon` is the most requests that one run will have.

    Experiments that are `paired` use common random numbers: they lay out their requests alike if
    their runs are long enough, and always after `pair`.
    """

    def __init__(
        self, system: System, policy: Policy, horizon: int, *, sample: bool, paired: bool = False
    ) -> None:
        traffic = system._traffic
        self.system, self.policy, self.paired = system, policy, paired
        self.pool = Pool(system, policy)
        self.logged = traffic.length < math.inf
        self.blocks = sample and self.logged
        self.random = system._random or policy._random(system)
        self.load = Load(system, policy, traffic.length if self.logged else horizon / ROWS)
        self.overload = self.load.overload()
        self.relaxation = 0.0 if self.logged or self.overload else self.load.relaxation()
        self.warm_for, self.repeats = self.relaxation, self.random

    @property
    def identity(self) -> dict[str, Any]:
        """What decides the answer, for a checkpoint. A rule is known by its tape."""
        policy = self.pool.score or self.policy
        return {"system": self.system, "policy": policy, "traffic": self.blocks}

    def job(self, requests: float, horizon: float, address: tuple[int, ...]) -> Measure[Any]:
        """`requests` more, in a run that then has `horizon`."""
        # Once glibc has freed a block this large, it keeps that much for reuse. Until then each
        # replica's memory goes back to the system, and its page faults cost a quarter of a run.
        np.empty(_HEAP, np.uint8)
        job = (
            self._passes(requests, address)
            if self.logged
            else self._long(requests, horizon, address)
        )
        job.key = address[1:], requests
        return job

    def run(self, session: Session, requests: float, *address: int) -> Totals:
        job = self.job(requests, requests, (session.seed, *address))
        job.key = job.key, len(self.system.servers), self.system.growth, self.identity["policy"]
        try:
            return session.run(job)
        except CollapseError as collapse:
            return collapse.total

    def _passes(self, requests: float, address: tuple[int, ...]) -> Passes:
        wanted = max(math.ceil(requests / self.system._traffic.length), _FEWEST_PASSES)
        replicas = min(wanted, ROWS * _doublings(requests / ROWS, _LONG_REPLICA))
        if not self.repeats:
            wanted = replicas = 1
        if replicas > ROWS:
            replicas -= replicas % ROWS
        return Passes(self.pool, replicas, math.ceil(wanted / replicas), self.blocks, address)

    def _long(self, requests: float, horizon: float, address: tuple[int, ...]) -> Measure[Any]:
        system, lanes = self.system, recursion.LANES
        if self.overload:
            length = _OVERLOADED_LENGTH + int(system._places.sum())
            requests = horizon = min(requests, ROWS * length)
        wanted = _WARM_TIMES * self.warm_for + self.load.recovery()
        # Each of the recursion's lanes needs a warm-up, which pays while that is short.
        vector = not self.paired and recursion.suits(system, self.policy)
        vector = vector and wanted * lanes * ROWS <= requests
        wanted *= lanes if vector else 1
        shortest = max(_LONG_REPLICA, _WARM_UPS_A_REPLICA * wanted)
        replicas = ROWS * _doublings(requests / ROWS, shortest)
        length = _multiple(requests / replicas, 2 * lanes)
        least = length * (1 if self.overload else _PAIRED_WARM if self.paired else _LEAST_WARM)
        warm = _multiple(min(max(wanted, least), max(horizon / replicas, length)), lanes)
        layout = Layout(replicas, warm, length, cold=warm < COLD_TIMES * self.relaxation)
        if vector:
            return recursion.Recursion(system, self.pool.grid, layout, address)
        return LongRun(self.pool, layout, self.load.storm_load, address)


def pair(experiments: list[Experiment]) -> None:
    """Give experiments on one system the same warm-up and the same passes."""
    relaxation, random = max(e.relaxation for e in experiments), any(e.random for e in experiments)
    for experiment in experiments:
        experiment.warm_for, experiment.repeats = relaxation, random


def _doublings(length: float, shortest: float) -> int:
    """The power of two by which `length` can be cut, with no piece under `shortest`."""
    return 1 << (max(int(length / shortest), 1).bit_length() - 1)


def _multiple(count: float, unit: int) -> int:
    return math.ceil(count / unit) * unit
