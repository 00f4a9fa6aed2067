"""A central queue in which nothing is cancelled, on LANES independent copies at once.

Kiefer and Wolfowitz ("On the Theory of Queues with Many Servers"): a request starts at the later
of its arrival and the first time at which a place falls free. They keep those times in order.
Here each stays with its place, fastest first, so that a request takes the fastest free one as it
does in events.pyx, and each server's utilization is known.
"""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from across cimport bits_of
from lanes cimport (WIDTH, mask, vec, vequal, vkeep, vless_equal, vload, vmax, vmin, vsplat,
                    vstore)

include "tally.pxi"

cpdef enum:
    LANES = 8
    MOST_PLACES = 128  # fitted: with more, the events' tournament is quicker

cdef enum:
    VECTORS = LANES // WIDTH
    BATCH = 512  # requests between two passes of the tally

ctypedef struct Batch:
    double wait[BATCH]
    double service[BATCH]
    double rank[BATCH]  # of the place: 1 is the last


cdef inline void recur(const double *gaps, const double *work, int64_t size, const double *speeds,
                       int64_t places, bint equal, double *clock, double *free,
                       Batch *out) noexcept nogil:
    cdef vec now[VECTORS]
    cdef vec first[VECTORS]
    cdef vec start[VECTORS]
    cdef vec rank[VECTORS]
    cdef vec speed[VECTORS]
    cdef vec end[VECTORS]
    cdef vec this, until, service
    cdef mask idle
    cdef int64_t i, k, v, at
    for v in range(VECTORS):
        now[v], first[v] = vload(clock + v * WIDTH), vsplat(INFINITY)
        for k in range(places):
            first[v] = vmin(first[v], vload(free + k * LANES + v * WIDTH))
    for i from 0 <= i < size by LANES:
        for v in range(VECTORS):
            now[v] = now[v] + vload(gaps + i + v * WIDTH)
            start[v], rank[v] = vmax(now[v], first[v]), vsplat(0)
            speed[v] = vsplat(speeds[places - 1])
        this = vsplat(places)
        for k in range(places):
            for v in range(VECTORS):
                idle = vless_equal(vload(free + k * LANES + v * WIDTH), start[v])
                rank[v] = vmax(rank[v], vkeep(idle, this))
                if not equal:
                    speed[v] = vmax(speed[v], vkeep(idle, vsplat(speeds[k])))
            this = this - vsplat(1)
        for v in range(VECTORS):
            at = i + v * WIDTH
            service = vload(work + at) / speed[v]
            end[v], first[v] = start[v] + service, vsplat(INFINITY)
            vstore(&out.wait[at], start[v] - now[v])
            vstore(&out.service[at], service)
            vstore(&out.rank[at], rank[v])
        this = vsplat(places)
        for k in range(places):
            for v in range(VECTORS):
                at = k * LANES + v * WIDTH
                until = vmax(vload(free + at), vkeep(vequal(rank[v], this), end[v]))
                vstore(free + at, until)
                first[v] = vmin(first[v], until)
            this = this - vsplat(1)
    for v in range(VECTORS):
        vstore(clock + v * WIDTH, now[v])


cdef void count(const Tally *tally, int64_t part, const Batch *batch, int64_t size,
                double *busy) noexcept nogil:
    cdef Tally t = tally[0]
    cdef double waits = 0, latencies = 0, latency
    cdef int64_t i, cell, crowded = 0
    for i in range(size):
        latency = batch.wait[i] + batch.service[i]
        cell = cell_of(t.base, latency)
        t.latency[cell] += 1
        if t.marks != NULL:
            t.atoms[cell] += t.marks[cell] == latency
        cell = cell_of(t.base, batch.wait[i])
        t.wait[cell] += 1
        crowded += cell != 0
        busy[<int64_t> batch.rank[i]] += batch.service[i]
        waits += batch.wait[i]
        latencies += latency
    cdef double *sums = t.sums + part * COLUMNS
    sums[<int> SERVED] += size
    sums[<int> CROWDED] += crowded
    sums[<int> LATENCY] += latencies
    sums[<int> WAIT] += waits


def advance(setup, dict state, dict tally, const double[::1] gaps, const double[::1] work,
            int64_t part):
    """Request i goes to lane i % LANES. qcore/serving/_simulation/recursion.py has the records."""
    cdef Tally t
    cdef Batch batch
    cdef double busy[MOST_PLACES + 1]
    cdef const double[::1] speeds = setup.speeds
    cdef const int64_t[::1] owners = setup.owners
    cdef double *clock = <double *> address(state["clock"])
    cdef double *free = <double *> address(state["free"])
    cdef int64_t i, size, places = speeds.shape[0], servers = tally["busy"].shape[1]
    open_tally(&t, setup.grid, tally)
    with nogil:
        for i in range(places + 1):
            busy[i] = 0
        for i from 0 <= i < gaps.shape[0] by BATCH:
            size = min(<int64_t> BATCH, gaps.shape[0] - i)
            if speeds[0] == speeds[places - 1]:
                recur(&gaps[i], &work[i], size, &speeds[0], places, True, clock, free, &batch)
            else:
                recur(&gaps[i], &work[i], size, &speeds[0], places, False, clock, free, &batch)
            if part:
                count(&t, part, &batch, size, busy)
        for i in range(places):
            t.busy[part * servers + owners[i]] += busy[places - i]
