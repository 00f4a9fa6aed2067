"""A system and a policy in the form that the event kernel runs: see csrc/serving/events.pyx."""

import math
from typing import NamedTuple, TypedDict, cast

import numpy as np

from qcore._kernels.serving import events
from qcore._stats.laws import Law
from qcore._stats.samplers import Samplers
from qcore._stats.seeds import generator_state, numpy_generator
from qcore._types import Floats, Ints, Words
from qcore.serving._policies import Policy
from qcore.serving._simulation.tally import Grid, Tally, grid_of
from qcore.serving._system import System
from qcore.serving._traffic import Cursor

BATCH = 2**14  # chosen: so many arrivals and their work stay in the second-level cache
_STEPS = 2**17  # chosen: events in one call, which then lasts some milliseconds
# Chosen: room for the attempts that a pool holds, beyond those in service. It takes 160 MB.
MOST_HELD = 2**20
_REPAIRS = 256  # chosen: draws in stock for each law of repairs
# The streams of one run. Each has its own, so that runs that differ share what they can.
TRAFFIC, WORK, KEYS, START, STOCK = range(5)
_NO_ENDS, _NO_JOURNAL = np.empty(0, np.int64), np.empty(0)


class Causes(NamedTuple):
    mtbf: Floats
    row: Ints  # of the stock, for its repairs
    members: Ints  # in the form of CSR: the servers of each cause,
    member_start: Ints
    threats: Ints  # and the causes of each server
    threat_start: Ints


class Setup(NamedTuple):
    kind: int
    servers: Floats  # rows of the kernel's `Spec`
    places: int  # that the kernel books
    shares: bool  # whether any server does
    causes: Causes
    patience_row: int
    timeout: float
    retries: int
    backoff: float
    detect: float
    limit: float
    grid: Grid


class Batch(TypedDict):
    times: Floats
    work: Floats
    part: int  # of the tally, for the requests before ends[0]; then come the next parts
    ends: Ints
    fed: int


class Run(TypedDict):
    """One pool on its way. The kernel adds arrays of its own."""

    address: list[int]
    cursor: Cursor
    work: Words  # its generator
    batch: Batch
    keys: list[int]  # of the kernel's draws: for the policy, and for crashes
    stock: Floats  # draws of patience and repairs
    rows: Ints  # for each of those laws, its next draw and the end of its draws
    refills: list[int]
    records: Ints
    heaps: Ints


class FloodError(Exception):
    """The pool holds more attempts than there is room for."""


class Pool:
    def __init__(self, system: System, policy: Policy) -> None:
        self.system, self.grid = system, grid_of(system)
        self.score = policy._score(system)
        self._program = None if self.score is None else self.score.program(one=True)
        distinct = {id(cause.repair): cause.repair for cause in system._causes}
        keys = {name: _key(law) for name, law in distinct.items()}
        repairs = {keys[name]: law for name, law in distinct.items()}
        row_of = {key: row for row, key in enumerate(repairs)}
        impatient = system.patience.mean < math.inf
        laws = [*repairs.values(), *[system.patience] * impatient]
        self._samplers = Samplers(laws) if laws else None
        self._depths = [_REPAIRS] * len(repairs) + [BATCH] * impatient
        self._down = np.array([cause.repair.mean / cause.cycle for cause in system._causes])
        weights = policy._weights(system)
        room = system._places + (0 if policy._pooled else system._queue)
        columns = [system._speed, system._places, np.where(weights > 0, room, 0)]
        self.setup = Setup(
            kind=int(policy._kind(system)),
            servers=np.column_stack([*columns, np.maximum(weights, 1), system._sharing]),
            places=0 if policy._pooled else int(system._places[system._sharing == 0].sum()),
            shares=bool(system._sharing.any()),
            causes=_causes(system, [row_of[keys[id(cause.repair)]] for cause in system._causes]),
            patience_row=len(repairs) if impatient else -1,
            timeout=system.timeout,
            retries=system.retries,
            backoff=system.backoff,
            detect=system.detect,
            limit=policy._limit,
            grid=self.grid,
        )

    def empty(self, *address: int) -> Run:
        """No requests yet, and servers up or down as in the long run."""
        ends = np.cumsum(self._depths, dtype=np.int64)
        nothing = np.empty(0)
        run = {
            "address": list(address),
            "cursor": self.system._traffic.start(*address, TRAFFIC),
            "work": generator_state(*address, WORK),
            "batch": Batch(times=nothing, work=nothing, part=0, ends=_NO_ENDS, fed=0),
            "keys": generator_state(*address, KEYS)[:2].tolist(),
            "stock": np.zeros(sum(self._depths)),
            "rows": np.column_stack([ends, ends]),
            "refills": [0] * len(ends),
        }
        events.empty(self.setup, run, self._down_at_start(address))
        return cast(Run, run)

    def _down_at_start(self, address: tuple[int, ...]) -> Floats:
        """A moment falls into a repair in proportion to its length, and uniformly within it."""
        rows = []
        if self._samplers is not None and self._down.any():
            rng = numpy_generator(*address, START)
            chances = rng.random((len(self._down), 3))
            generator = generator_state(*address, START)
            for cause in np.flatnonzero(chances[:, 0] < self._down):
                lengths = self._samplers.draw(generator, self.setup.causes.row[cause], 4 * _REPAIRS)
                ends, (_, which, when) = np.cumsum(lengths), chances[cause]
                length = lengths[np.searchsorted(ends, which * ends[-1])]
                rows.append((cause, -when * length, (1 - when) * length))
        return np.array(sorted(rows, key=lambda row: row[1]), np.float64).reshape(-1, 3)

    def load(self, run: Run, size: int, part: int) -> Batch:
        """Take the next arrivals, at most `size` of them."""
        system, first = self.system, run["cursor"]["taken"]
        times = system._traffic.take(run["cursor"], min(size, BATCH))
        work = np.empty(0)
        if system._logged_work is not None:
            work = system._logged_work[first : first + len(times)]
        elif system._sampler is not None and len(times):
            work = system._sampler.draw(run["work"], 0, len(times))
        run["batch"] = Batch(
            times=times, work=work, part=part, ends=np.array([len(times)], np.int64), fed=0
        )
        return run["batch"]

    def feed(
        self, run: Run, tally: Tally, *, drain: bool = False, journal: Floats = _NO_JOURNAL
    ) -> bool:
        """Advance for some milliseconds. True once the batch is fed, and with `drain` settled."""
        machine = None if self._program is None else self._program.machine()
        steps = _STEPS
        if self.setup.kind >= events.SOONEST:  # each attempt looks at all that the pool holds
            held = self.setup.shares * len(run["records"])
            steps = max(16 * _STEPS // (len(self.system.servers) + held + 16), 1)
        status = events.advance(
            self.setup, run, tally, run["batch"], drain, steps, machine, journal
        )
        if status == events.NEEDS_DRAWS:
            self._restock(run)
        elif status == events.NEEDS_ROOM:
            self._make_room(run)
        return status == events.FED

    def _restock(self, run: Run) -> None:
        assert self._samplers is not None
        for row in np.flatnonzero(run["rows"][:, 0] == run["rows"][:, 1]).tolist():
            depth, end = self._depths[row], run["rows"][row, 1]
            generator = generator_state(*run["address"], STOCK, row, run["refills"][row])
            run["stock"][end - depth : end] = self._samplers.draw(generator, row, depth)
            run["rows"][row, 0] -= depth
            run["refills"][row] += 1

    def _make_room(self, run: Run) -> None:
        capacity = len(run["records"])
        if capacity >= max(MOST_HELD, 2 * self.system._places.sum()):
            raise FloodError(f"about {capacity:,} attempts piled up")
        run["records"] = np.pad(run["records"], ((0, capacity), (0, 0)))
        run["heaps"] = np.pad(run["heaps"], ((0, 0), (0, capacity), (0, 0)))


def _key(law: Law) -> object:
    """The same for equal laws."""
    return law._digest() if law._variance else law.mean


def _causes(system: System, rows: list[int]) -> Causes:
    sizes = [len(cause.servers) for cause in system._causes]
    members = np.array([k for cause in system._causes for k in cause.servers], np.int64)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    threatened = np.bincount(members, minlength=len(system.servers))
    return Causes(
        mtbf=np.array([cause.mtbf for cause in system._causes], np.float64),
        row=np.array(rows, np.int64),
        members=members,
        member_start=np.cumsum([0, *sizes], dtype=np.int64),
        threats=owners[np.argsort(members, kind="stable")],
        threat_start=np.append(0, np.cumsum(threatened)),
    )
