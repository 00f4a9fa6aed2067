"""Requests on a pool of servers, event by event.

Python hands over the arrivals, their work and a stock of other draws, so one loop serves every
kind of traffic. qcore/serving/_simulation/pool.py describes the arguments.
"""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport INFINITY, NAN
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport qsort
from libc.string cimport memset

from across cimport (bits_of, count_in, count_of, lane, lane_bits, later, least_lane, lowest_bit,
                     most_lane, no_count, sum_lanes)
from elementary cimport own_log
from generator cimport to_index, to_uniform
from lanes cimport (WIDTH, as_bits, as_vec, mask, usplat, ustore, vboth, vec, vequal, vkeep, vless,
                    vless_equal, vload, vmax, vmin, vselect, vsplat, vstore)
from program cimport Program, Rows, program_of

import numpy as np

include "tally.pxi"
include "queues.pxi"
include "ranking.pxi"
include "pool.pxi"
include "booking.pxi"
include "sharing.pxi"
include "crashes.pxi"
include "policies.pxi"
include "sprint.pxi"

# Why `advance` returned.
cpdef enum:
    FED, PAUSED, NEEDS_DRAWS, NEEDS_ROOM


cdef inline bint balance(Pool *p, const Request *r, double now, double leaves) except -1 nogil:
    release(p, now)
    cdef int64_t k = choose(p, r, now)
    if k < 0:
        add(p, r, CROWDED, 1)
        fail(p, r, REFUSED, -1, INFINITY, now)
    elif p.servers[k].down:
        count(p, k, 0, now)
        fail(p, r, CRASHED, k, INFINITY, now)
    elif p.servers[k].sharing:
        admit(p, r, k, now)
    else:
        book(p, r, k, now, now, leaves)
    return True


cdef bint queue_up(Pool *p, const Request *r, double now, double leaves) noexcept nogil:
    """A central queue starts its attempts in order. So the servers' clock runs ahead of the
    arrivals', to the time at which this one finds a place. False if `ring` had to stop."""
    cdef int64_t k
    cdef double start = max(now, p.now.ahead)
    while first_time(&p.now.waiting) <= now:
        pop(&p.now.waiting)
    cdef bint full = p.now.waiting.size >= p.limit
    while start <= leaves and not (full and start > now):
        p.now.ahead = start
        while p.clocks.nodes[1].time <= start:
            if not ring(p):
                return False
        release(p, start)
        k = least(&p.ranking)
        if k >= 0:
            if start > now and p.limit < INFINITY:
                push(&p.now.waiting, start, 0)
            book(p, r, k, now, start, leaves)
            return True
        start = min(first_time(&p.now.departures), p.clocks.nodes[1].time)
    add(p, r, CROWDED, 1)
    if full:
        fail(p, r, REFUSED, -1, INFINITY, now)
    else:
        if p.limit < INFINITY:
            push(&p.now.waiting, leaves, 0)
        fail(p, r, ABANDONED, -1, INFINITY, leaves)
    return True


cdef inline bint attempt(Pool *p, const Request *r, double now) except -1 nogil:
    """False if it needs draws first; then nothing has happened to the request."""
    cdef double leaves = INFINITY
    cdef Row *row = p.rows + p.patience_row if p.patience_row >= 0 else NULL
    if row:
        if row.next == row.end:
            return False
        if p.stock[row.next] <= p.timeout:  # else the client goes first, and the attempt stays
            leaves = now + p.stock[row.next]
    if not (queue_up(p, r, now, leaves) if p.kind == CENTRAL else balance(p, r, now, leaves)):
        return False
    if row:
        row.next += 1
    return True


cdef int64_t run(Pool *p, const double *times, const double *work, const int64_t *ends,
                 int64_t part, int64_t *fed, int64_t size, bint drain,
                 int64_t steps) except -1 nogil:
    """The arrivals before ends[0] go to `part`, those before ends[1] to the next, and so on."""
    cdef Request r
    cdef double now
    cdef bint again, sprints = can_sprint(p)
    cdef int64_t i = fed[0], record = 0, taken, calm = 0, status = PAUSED
    while steps > 0:
        # A step adds at most one entry to each heap, and two records.
        if max(p.now.departures.size, p.now.waiting.size, p.now.records) + 3 >= p.capacity:
            status = NEEDS_ROOM
            break
        if i == size and not (drain and p.now.unsettled):
            status = FED
            break
        while i < size and i >= ends[0]:
            ends, part = ends + 1, part + 1
        steps, calm = steps - 1, calm + 1
        if sprints and calm > 0 and i < size:
            taken = sprint(p, times + i, work + i, min(ends[0] - i, <int64_t> LEDGER), part)
            i, steps = i + taken, steps - taken
            calm = -SHORT_SPRINT if taken < SHORT_SPRINT else -1
            if taken:
                continue
        now = times[i] if i < size else INFINITY
        again = first_time(&p.now.retries) <= now
        if again:
            now = first_time(&p.now.retries)
        if p.clocks.nodes[1].time <= now and p.clocks.nodes[1].time < INFINITY:
            if ring(p):
                continue
            status = NEEDS_DRAWS
            break
        if again:
            record = pop(&p.now.retries).tag & ((1 << RECORD_BITS) - 1)
            r = p.records[record].request
        else:
            r = Request(p.now.arrived, part, now, work[i], 0, -1)
        if not attempt(p, &r, now):
            if again:
                push(&p.now.retries, now, r.number << RECORD_BITS | record)
            status = NEEDS_DRAWS
            break
        if again:
            give_back(p, record)
        else:
            i += 1
            p.now.arrived += 1
            p.now.unsettled += part != 0
    fed[0] = i
    return status


cdef int open_pool(Pool *p, setup, dict state) except -1:
    p.now = (<Scalars *> address(state["scalars"]))[0]
    p.kind, p.size, p.capacity = setup.kind, len(setup.servers), len(state["records"])
    p.tabled = p.size <= SMALL and p.kind != CENTRAL
    p.specs, p.servers = <Spec *> address(setup.servers), <Server *> address(state["servers"])
    p.places, p.records = <double *> address(state["places"]), <Record *> address(state["records"])
    p.now.departures.entries = <Entry *> address(state["heaps"])
    p.now.waiting.entries = p.now.departures.entries + p.capacity
    p.now.retries.entries = p.now.waiting.entries + p.capacity
    cdef Ranking *r = &p.ranking
    r.keys, r.padded = <double *> address(state["ranks"]), state["ranks"].shape[1]
    r.credits, r.weights = r.keys + r.padded, r.keys + 2 * r.padded
    r.nodes, r.leaves = <Node *> address(state["nodes"]), len(state["nodes"]) // 2
    r.depth = lowest_bit(r.leaves) if r.leaves else 0
    p.clocks = Clocks(<Entry *> address(state["clocks"]), len(state["clocks"]) // 2)
    p.first_cause = setup.shares * (p.size + 1)
    p.first_detection = p.first_cause + len(state["causes"])
    p.causes = <Cause *> address(state["causes"])
    causes = setup.causes
    p.mtbf, p.repair_row = <double *> address(causes.mtbf), <int64_t *> address(causes.row)
    p.members, p.threats = <int64_t *> address(causes.members), <int64_t *> address(causes.threats)
    p.member_start = <int64_t *> address(causes.member_start)
    p.threat_start = <int64_t *> address(causes.threat_start)
    p.stock, p.rows = <double *> address(state["stock"]), <Row *> address(state["rows"])
    p.patience_row, p.retries, p.limit = setup.patience_row, setup.retries, setup.limit
    p.timeout, p.backoff, p.detect = setup.timeout, setup.backoff, setup.detect
    p.choice_key, p.crash_key = state["keys"]
    return 0


cdef int close_pool(Pool *p, dict state) except -1:
    p.now.departures.entries = p.now.waiting.entries = p.now.retries.entries = NULL
    (<Scalars *> address(state["scalars"]))[0] = p.now
    return 0


cdef words(rows, size_t size):
    return np.zeros((rows, size // 8), np.int64)


cdef object power_of_two(count):
    return 1 << max(count - 1, 1).bit_length()


def empty(setup, dict state, const double[:, ::1] down):
    """Add an empty pool's arrays to `state`, which holds its keys and its stock of draws.

    `down` has a row for each cause that is down at time 0: its number, since when and until when.
    """
    cdef Pool p
    cdef Server *s
    cdef int64_t k, places = 0, size = len(setup.servers), causes = len(setup.causes.mtbf)
    cdef int64_t kind = setup.kind, capacity = 256
    cdef bint planted = DRAW <= kind <= TWO_ANY or (size > SMALL and kind < SOONEST)
    clocks = setup.shares * (size + 1) + (causes + size if causes else 0)
    state.update(
        scalars=words(1, sizeof(Scalars)),
        servers=words(size, sizeof(Server)),
        places=np.zeros(setup.places),
        records=words(capacity, sizeof(Record)),
        heaps=np.zeros((3, capacity, 2), np.int64),
        ranks=np.zeros((3, -(-size // <object> 8) * 8)),
        nodes=words(2 * power_of_two(size) * planted, sizeof(Node)),
        clocks=words(2 * power_of_two(clocks), sizeof(Entry)),
        causes=words(causes, sizeof(Cause)),
    )
    open_pool(&p, setup, state)
    for k in range(2 * p.clocks.leaves):
        p.clocks.nodes[k].time = INFINITY
    for k in range(causes):
        start_up_time(&p, k, 0)
    cdef Node *nodes = p.ranking.nodes
    p.ranking.nodes = NULL
    for k in range(size):
        s = p.servers + k
        s.speed, s.weight, s.sharing = p.specs[k].speed, p.specs[k].weight, p.specs[k].sharing != 0
        s.first_place = places
        s.places = 0 if s.sharing or kind == CENTRAL else <int64_t> p.specs[k].concurrency
        places += s.places
        s.rank = -s.speed if kind == CENTRAL else 1 / s.weight if kind == DEADLINE else 0
        if kind == SMOOTH or kind == FEWEST_SMOOTH or DRAW <= kind <= TWO_ANY:
            p.ranking.weights[k] = s.weight
        bring_up(&p, k)
    for k in range(size, p.ranking.padded):
        p.ranking.keys[k] = INFINITY
    p.ranking.nodes = nodes
    if planted:
        plant(&p.ranking)
    for k in range(down.shape[0]):
        crash(&p, <int64_t> down[k, 0], down[k, 1], down[k, 2])
    close_pool(&p, state)


def advance(setup, dict state, dict tally, dict batch, bint drain, int64_t steps, machine,
            journal):
    """Feed what is left of a batch of arrivals, for at most `steps` events. Returns why it stopped.

    With `drain`, it goes on until every measured request has its outcome.
    """
    cdef Pool p
    open_pool(&p, setup, state)
    open_tally(&p.tally, setup.grid, tally)
    scratch = np.empty((p.capacity + 4 * p.size + 3) * (p.kind >= SOONEST))
    p.scratch, p.journal = <double *> address(scratch), <double *> address(journal)
    p.score = NULL if machine is None else program_of(machine)
    cdef const double *times = <double *> address(batch["times"])
    cdef const double *work = <double *> address(batch["work"])
    cdef const int64_t *ends = <int64_t *> address(batch["ends"])
    cdef int64_t status, part = batch["part"], size = len(batch["times"]), fed = batch["fed"]
    with nogil:
        status = run(&p, times, work, ends, part, &fed, size, drain, steps)
    close_pool(&p, state)
    batch["fed"] = fed
    return status


def census(dict state):
    """The measured requests without an outcome, the crashes so far, and the last outcome's time."""
    cdef Scalars *now = <Scalars *> address(state["scalars"])
    return now.unsettled, now.crashes, now.last_end


def accumulate(double[::1] gaps, double time):
    """Turn the gaps that follow `time` into times, in place. NumPy takes four times as long."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(gaps.shape[0]):
            time += gaps[i]
            gaps[i] = time
