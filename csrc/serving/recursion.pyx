"""A central queue in which nothing is cancelled, on LANES independent copies at once.

Kiefer and Wolfowitz ("On the Theory of Queues with Many Servers"): a request starts at the later
of its arrival and the first time at which a place falls free. They keep those times in order.
Here each stays with its place, fastest first, so that a request takes the fastest free one as it
does in events.pyx, and each server's utilization is known.
"""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint64_t

from lanes cimport (WIDTH, as_bits, as_vec, mask, usplat, ustore, vboth, vec, veither, vkeep, vless,
                    vless_equal, vload, vmax, vmin, vnot, vselect, vsplat, vstore)

include "tally.pxi"

cpdef enum:
    LANES = 8
    MOST_PLACES = 128  # chosen: the cost grows with them, and the events' only as their logarithm

cdef enum:
    VECTORS = LANES // WIDTH


cdef void recur(const double *gaps, const double *work, int64_t size, const double *speeds,
                int64_t places, double *clock, double *free, double *busy,
                Ledger *out) noexcept nogil:
    cdef vec now[VECTORS]
    cdef vec first[VECTORS]
    cdef vec start[VECTORS]
    cdef vec speed[VECTORS]
    cdef vec end[VECTORS]
    cdef vec service[VECTORS]
    cdef mask placed[VECTORS]
    cdef vec until
    cdef mask idle, chosen
    cdef int64_t i, k, v, at, faster = 0
    while speeds[faster] > speeds[places - 1]:
        faster += 1
    for v in range(VECTORS):
        now[v], first[v] = vload(clock + v * WIDTH), vsplat(INFINITY)
        for k in range(places):
            first[v] = vmin(first[v], vload(free + k * LANES + v * WIDTH))
    for i from 0 <= i < size by LANES:
        for v in range(VECTORS):
            now[v] = now[v] + vload(gaps + i + v * WIDTH)
            start[v], speed[v] = vmax(now[v], first[v]), vsplat(speeds[places - 1])
        for k in range(faster):
            for v in range(VECTORS):
                idle = vless_equal(vload(free + k * LANES + v * WIDTH), start[v])
                speed[v] = vmax(speed[v], vkeep(idle, vsplat(speeds[k])))
        for v in range(VECTORS):
            at = i + v * WIDTH
            service[v] = vload(work + at) / speed[v]
            end[v], first[v] = start[v] + service[v], vsplat(INFINITY)
            placed[v] = vless(vsplat(0), vsplat(0))
            vstore(&out.wait[at], start[v] - now[v])
            vstore(&out.service[at], service[v])
        for k in range(places):
            for v in range(VECTORS):
                at = k * LANES + v * WIDTH
                until = vload(free + at)
                idle = vless_equal(until, start[v])
                chosen = vboth(idle, vnot(placed[v]))
                until = vselect(chosen, end[v], until)
                vstore(busy + at, vload(busy + at) + vkeep(chosen, service[v]))
                vstore(free + at, until)
                first[v], placed[v] = vmin(first[v], until), veither(placed[v], idle)
    for v in range(VECTORS):
        vstore(clock + v * WIDTH, now[v])


def advance(setup, dict state, dict tally, const double[::1] gaps, const double[::1] work,
            int64_t part):
    """Request i goes to lane i % LANES. qcore/serving/_simulation/recursion.py has the records."""
    cdef Tally t
    cdef Ledger ledger
    cdef double busy[MOST_PLACES * LANES]
    cdef const double[::1] speeds = setup.speeds
    cdef const int64_t[::1] owners = setup.owners
    cdef double *clock = <double *> address(state["clock"])
    cdef double *free = <double *> address(state["free"])
    cdef int64_t i, size, places = speeds.shape[0], servers = tally["busy"].shape[1]
    open_tally(&t, setup.grid, tally)
    with nogil:
        for i in range(places * LANES):
            busy[i] = 0
        for i from 0 <= i < gaps.shape[0] by LEDGER:
            size = min(<int64_t> LEDGER, gaps.shape[0] - i)
            recur(&gaps[i], &work[i], size, &speeds[0], places, clock, free, busy, &ledger)
            count_served(&t, part, &ledger, size)
        for i in range(places * LANES):
            t.busy[part * servers + owners[i // LANES]] += busy[i]
