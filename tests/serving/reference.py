"""A plain simulator of the model: one list of events, real queues, and nothing booked ahead.

It shares only its random numbers with the kernel.
"""

import heapq
import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from qcore import serving
from qcore._kernels.common import draws
from qcore.serving._simulation.pool import Pool

# The order of events at one instant.
DEPART, CHANGE, DETECT, START, PATIENCE, TIMEOUT, ARRIVE = range(7)


def split_mix(key, index):
    word = (key + (index + 1) * 0x9E3779B97F4A7C15) % 2**64
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
    return word ^ word >> 31


def uniform(word):
    return ((word >> 12) + 0.5) / 2**52


@dataclass(eq=False)
class Attempt:
    request: int
    tries: int
    left: float
    server: int = -1
    last: int = -1
    start: float = math.nan
    end: float = math.inf
    awaited: bool = True


@dataclass
class Machine:
    spec: serving.Server
    weight: float
    running: list = field(default_factory=list)
    waiting: list = field(default_factory=list)
    down: int = 0
    known_down: bool = False
    spell: int = 0  # counts its changes between up and down
    credit: float = 0.0
    changed: float = 0.0
    updated: float = 0.0
    busy: float = 0.0

    @property
    def held(self):
        return len(self.running) + len(self.waiting)

    @property
    def pace(self):
        return self.spec.speed * min(1, self.spec.concurrency / max(self.held, 1))


class Simulator:
    def __init__(self, system, policy, seed):
        self.system, self.policy, self.pool = system, policy, Pool(system, policy)
        self.run = self.pool.empty(seed)
        self.times, self.work = system.arrivals.times, system.arrivals.work
        self.machines = list(map(Machine, system.servers, policy._weights(system)))
        self.central = isinstance(policy, serving.CentralQueue)
        self.queue, self.events, self.order, self.now = [], [], itertools.count(), 0.0
        self.deadlines, self.deadline = [1 / (m.weight or 1) for m in self.machines], 0.0
        self.rows, self.crashes = {}, [0] * len(system._causes)
        down = self.pool._down_at_start((seed,))
        for cause, since, until in down:
            self.now = since
            self.crash(int(cause), until)
        self.now = 0.0
        for cause in set(range(len(system._causes))) - set(down[:, 0]):
            self.plan_crash(cause)
        for request, time in enumerate(self.times):
            self.at(time, ARRIVE, self.arrive, Attempt(request, 0, self.work[request]))

    def at(self, time, rank, action, *arguments):
        order = arguments[0].request if rank == ARRIVE else next(self.order)
        heapq.heappush(self.events, (time, rank, order, action, arguments))

    def play(self):
        """Rows of start, end, latency, server, attempts and outcome."""
        while len(self.rows) < len(self.times) or any(m.held for m in self.machines) or self.queue:
            self.now, _, _, action, arguments = heapq.heappop(self.events)
            action(*arguments)
        return [self.rows[request] for request in range(len(self.times))]

    def draw(self, row):
        rows = self.run["rows"]
        if rows[row, 0] == rows[row, 1]:
            self.pool._restock(self.run)
        rows[row, 0] += 1
        return self.run["stock"][rows[row, 0] - 1]

    # The clients

    def arrive(self, attempt):
        system = self.system
        patience = math.inf
        if system.patience.mean < math.inf:
            patience = self.draw(self.pool.setup.patience_row)
        if self.central:
            self.queue.append(attempt)
            self.start_waiting()
            if len(self.queue) > self.policy.limit:
                return self.end(self.queue.pop(), "refused")
        elif not self.send(attempt):
            return None
        self.at(self.now + patience, PATIENCE, self.abandon, attempt)
        return self.at(self.now + system.timeout, TIMEOUT, self.end, attempt, "timed_out")

    def send(self, attempt):
        usable = [
            k
            for k, m in enumerate(self.machines)
            if m.weight and not m.known_down and m.held < m.spec.concurrency + m.spec.queue
        ]
        usable = [k for k in usable if k != attempt.last] or usable
        if not usable:
            return self.end(attempt, "refused")
        attempt.server = self.choose(usable, attempt)
        machine = self.machines[attempt.server]
        machine.changed = self.now
        if machine.down:
            return self.end(attempt, "crashed")
        if machine.spec.sharing:
            self.share(machine)
            attempt.start = self.now
            machine.running.append(attempt)
            self.share(machine)
        else:
            machine.waiting.append(attempt)
            self.start_waiting()
        return True

    def abandon(self, attempt):
        if attempt.awaited and math.isnan(attempt.start):
            if self.central:
                self.queue.remove(attempt)
            else:
                self.machines[attempt.server].waiting.remove(attempt)
                self.machines[attempt.server].changed = self.now
            self.end(attempt, "abandoned")

    def end(self, attempt, outcome):
        if not attempt.awaited:
            return
        attempt.awaited, request = False, attempt.request
        if outcome in ("served", "abandoned") or attempt.tries == self.system.retries:
            latency = self.now - self.times[request] if outcome == "served" else math.nan
            row = attempt.start, self.now, latency, attempt.server, attempt.tries + 1, outcome
            self.rows[request] = row
        else:
            last = attempt.server if attempt.server >= 0 else attempt.last
            again = Attempt(request, attempt.tries + 1, self.work[request], last=last)
            self.at(self.now + self.system.backoff, ARRIVE, self.arrive, again)

    # The servers

    def start_waiting(self):
        """Starts one request, and comes back for the next once any that took no time has left."""
        free = [
            k
            for k, m in enumerate(self.machines)
            if not m.down and len(m.running) < m.spec.concurrency and (m.waiting or self.queue)
        ]
        if free:
            k = max(free, key=lambda k: self.machines[k].spec.speed)
            machine = self.machines[k]
            attempt = (self.queue or machine.waiting).pop(0)
            attempt.server, attempt.start = k, self.now
            attempt.end = self.now + attempt.left / machine.spec.speed
            machine.running.append(attempt)
            self.at(attempt.end, DEPART, self.depart, attempt, attempt.end)
            self.at(self.now, START, self.start_waiting)

    def share(self, machine):
        """Bring its jobs up to now, and foresee the next one's end."""
        for job in machine.running:
            done = (self.now - machine.updated) * machine.pace
            job.left, job.end = job.left - done, math.inf
            machine.busy += done / machine.spec.speed
        machine.updated = self.now
        if machine.running:
            job = min(machine.running, key=lambda job: job.left)
            job.end = self.now + max(job.left, 0) / machine.pace
            self.at(job.end, DEPART, self.depart, job, job.end)

    def depart(self, attempt, due):
        machine = self.machines[attempt.server]
        if attempt in machine.running and attempt.end == due:
            self.remove(machine, [attempt], "served")
            self.at(self.now, START, self.start_waiting)

    def remove(self, machine, attempts, outcome):
        if machine.spec.sharing:
            self.share(machine)
        for attempt in attempts:
            if attempt in machine.running and not machine.spec.sharing:
                machine.busy += self.now - attempt.start
            (machine.running if attempt in machine.running else machine.waiting).remove(attempt)
            machine.changed = self.now
            self.end(attempt, outcome)
        if machine.spec.sharing:
            self.share(machine)

    def plan_crash(self, cause):
        word = split_mix(split_mix(self.run["keys"][1], cause), self.crashes[cause])
        time = self.now - self.system._causes[cause].mtbf * draws.log(uniform(word))
        self.at(time, CHANGE, self.crash, cause)

    def crash(self, cause, until=None):
        if until is None:
            until = self.now + self.draw(self.pool.setup.causes.row[cause])
        self.crashes[cause] += 1
        self.at(until, CHANGE, self.mend, cause)
        for machine in (self.machines[k] for k in self.system._causes[cause].servers):
            machine.down += 1
            if machine.down == 1:
                self.remove(machine, machine.running + machine.waiting, "crashed")
                self.at(self.now + self.system.detect, DETECT, self.detect, machine, machine.spell)

    def detect(self, machine, spell):
        machine.known_down |= machine.spell == spell

    def mend(self, cause):
        self.plan_crash(cause)
        for machine in (self.machines[k] for k in self.system._causes[cause].servers):
            machine.down -= 1
            if not machine.down:
                machine.known_down, machine.spell = False, machine.spell + 1
        self.at(self.now, START, self.start_waiting)

    # The policies

    def choose(self, usable, attempt):
        policy, machines = self.policy, self.machines
        stream = split_mix(split_mix(self.run["keys"][0], attempt.request), attempt.tries)
        n, w = [m.held for m in machines], [int(m.weight) for m in machines]

        def drawn(index, among):
            position = split_mix(stream, index) * sum(w[k] for k in among) >> 64
            return among[np.searchsorted(np.cumsum([w[k] for k in among]), position, "right")]

        match policy:
            case serving.RoundRobin():
                return self.smooth(usable)
            case serving.Random():
                return drawn(0, usable)
            case serving.LeastConnections(rule="nginx"):
                fewest = min(n[k] / w[k] for k in usable)
                return self.smooth([k for k in usable if n[k] / w[k] == fewest])
            case serving.LeastConnections():
                return min(usable, key=lambda k: (n[k] and (n[k] + 1) / w[k], machines[k].changed))
            case serving.TwoChoices():
                a = drawn(0, usable)
                b = drawn(1, [k for k in usable if k != a] or usable)
                return a if n[a] / w[a] < n[b] / w[b] else b
            case serving.LeastRequest() if len(set(w) - {0}) == 1:
                return min(drawn(0, usable), drawn(1, usable), key=n.__getitem__)
            case serving.LeastRequest():
                k = min(usable, key=self.deadlines.__getitem__)
                self.deadline = max(self.deadline, self.deadlines[k])
                self.deadlines[k] = self.deadline + (n[k] + 1) / w[k]
                return k
            case serving.LeastWork():
                return min(usable, key=lambda k: self.time_to_finish(machines[k], attempt.left))
        seen = serving._policies.Servers(
            np.array(n, float), np.array(list(map(self.work_left, machines))), self.system._speed
        )
        u = np.array([uniform(split_mix(stream, k)) for k in range(len(n))])
        return min(usable, key=policy.score(seen, attempt.left, u).__getitem__)

    def smooth(self, among):
        for k in among:
            self.machines[k].credit += self.machines[k].weight
        best = max(among, key=lambda k: self.machines[k].credit)
        self.machines[best].credit -= sum(self.machines[k].weight for k in among)
        return best

    def work_left(self, machine):
        if machine.spec.sharing:
            self.share(machine)
            return sum(job.left for job in machine.running)
        running = sum(job.end - self.now for job in machine.running) * machine.spec.speed
        return running + sum(job.left for job in machine.waiting)

    def time_to_finish(self, machine, work):
        spec = machine.spec
        if spec.sharing:
            self.share(machine)
            steps = sorted(job.left for job in machine.running if job.left < work)
            present = machine.held + 1 - np.arange(len(steps) + 1)
            slowdown = np.maximum(present / spec.concurrency, 1)
            return (work + np.sum(np.diff([0, *steps, work]) * (slowdown - 1))) / spec.speed
        free = [job.end for job in machine.running]
        free += [self.now] * (spec.concurrency - len(free))
        for job in machine.waiting:
            free[free.index(min(free))] += job.left / spec.speed
        return min(free) - self.now + work / spec.speed
