"""The slot recursion of servers that fail, on LANES independent copies of the system.

Draws come in blocks laid out [slot][lane]. The sign bit of a service draw says that the server
fails in that slot. The state is laid out [field][server][lane] for a split, which takes one server
at a time, and [group of lanes][field][server][lane] for a policy that looks at all of them.
"""

from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

from generator cimport Generator
from lanes cimport (WIDTH, mask, vabs, vany, vboth, vec, vequal, vkeep, vless, vless_equal, vload,
                    vmax, vmin, vnot, vsplat, vstore, vunless_signed)
from samplers cimport SUPPLIED, UNIFORM, Law, fill_draws, mark_at_random

cdef extern from * nogil:
    """
    /* The loops below depend on being inlined where their constant arguments are known. */
    #undef CYTHON_INLINE
    #define CYTHON_INLINE inline __attribute__((always_inline))
    """
    void prefetch "__builtin_prefetch" (const void *address)

cpdef enum:
    LANES = 64
    DEPTH = 16  # slots in a block

# Mode      settings                sums
# SPLIT     share                   backlog, served
# GRADIENT  share                   d(work held)/d(share), the part of it that is served, backlog
# CYCLES    share                   backlog, slots: both only while failures are left to wait for
# RANDOM    from, to                backlog, served
# SHORTEST                          backlog, served, routed
# WATER     slope, offset, 1/slope  backlog, served, routed
cpdef enum:
    SPLIT, GRADIENT, CYCLES, RANDOM, SHORTEST, WATER

cdef enum:
    SIZE = DEPTH * LANES
    # Padding keeps different servers out of each other's cache sets.
    STRIDE = SIZE + 8  # between their blocks of draws
    ROW = LANES + 8  # between their lanes
    GROUP = 8  # lanes on a cache line
    FIELDS = 8  # two of the queue, three of sums and three of settings
    CHAINS = 4  # vectors in flight, to hide the latency of the recursion

ctypedef struct Block:
    Py_ssize_t servers, slots
    Py_ssize_t field, row, group  # the distances between fields, servers and groups of lanes
    const double *work
    const double *uniform
    double *settings
    double *queue  # the backlog, then its derivative, the failures left or its water level
    double *sums


cdef inline vec serve(vec held, vec service, vec *served) noexcept nogil:
    """The backlog after a slot. `served` gains what is served if the server does not fail."""
    cdef vec done = vmin(held, vabs(service))
    served[0] += done
    return vunless_signed(service, held - done)


cdef inline void add(double *total, vec value) noexcept nogil:
    vstore(total, vload(total) + value)


cdef inline void copy_group(double *target, const double *source) noexcept nogil:
    cdef Py_ssize_t part
    for part in range(GROUP // WIDTH):
        vstore(target + part * WIDTH, vload(source + part * WIDTH))


cdef inline void split(Block b, Py_ssize_t server, const double *service,
                       bint random) noexcept nogil:
    cdef vec q[CHAINS]
    cdef vec backlog[CHAINS]
    cdef vec served[CHAINS]
    cdef vec work, u
    cdef Py_ssize_t group, t, c, i, at
    for group in range(LANES // (CHAINS * WIDTH)):
        at = server * ROW + group * CHAINS * WIDTH
        for c in range(CHAINS):
            q[c] = vload(b.queue + at + c * WIDTH)
            backlog[c] = vload(b.sums + at + c * WIDTH)
            served[c] = vload(b.sums + b.field + at + c * WIDTH)
        for t in range(b.slots):
            for c in range(CHAINS):
                i = t * LANES + (group * CHAINS + c) * WIDTH
                work = vload(b.work + i)
                if random:
                    u = vload(b.uniform + i)
                    work = vkeep(vboth(vless_equal(vload(b.settings + at + c * WIDTH), u),
                                       vless(u, vload(b.settings + b.field + at + c * WIDTH))),
                                 work)
                else:
                    work = work * vload(b.settings + at + c * WIDTH)
                backlog[c] += q[c]
                q[c] = serve(q[c] + work, vload(service + i), &served[c])
        for c in range(CHAINS):
            vstore(b.queue + at + c * WIDTH, q[c])
            vstore(b.sums + at + c * WIDTH, backlog[c])
            vstore(b.sums + b.field + at + c * WIDTH, served[c])


cdef inline void probe(Block b, Py_ssize_t server, const double *service,
                       bint gradient) noexcept nogil:
    """A constant split with a second number beside the backlog, for the optimisers."""
    cdef vec q, extra, work, s, held, active, zero = vsplat(0), one = vsplat(1), unused = zero
    cdef Py_ssize_t t, v, at
    for t in range(b.slots):
        for v in range(LANES // WIDTH):
            at = server * ROW + v * WIDTH
            q, extra = vload(b.queue + at), vload(b.queue + b.field + at)
            work, s = vload(b.work + t * LANES + v * WIDTH), vload(service + t * LANES + v * WIDTH)
            held = q + work * vload(b.settings + at)
            if gradient:
                extra += work
                add(b.sums + at, extra)
                add(b.sums + b.field + at, vkeep(vless(held, vabs(s)), extra))
                add(b.sums + 2 * b.field + at, q)
                extra = vunless_signed(s, vkeep(vless_equal(vabs(s), held), extra))
            else:
                active = vmin(extra, one)
                add(b.sums + at, q * active)
                add(b.sums + b.field + at, active)
                extra = vmax(extra - (one - vunless_signed(s, one)), zero)
            vstore(b.queue + at, serve(held, s, &unused))
            vstore(b.queue + b.field + at, extra)


include "feedback.pxi"


cdef void replay(const double *trace, int64_t length, int64_t *position, Py_ssize_t slots,
                 double *out) noexcept nogil:
    cdef Py_ssize_t lane, t
    cdef int64_t at
    for lane in range(LANES):
        at = position[lane]
        if slots == DEPTH and at + DEPTH < length:
            for t in range(DEPTH):
                out[t * LANES + lane] = trace[at + t]
            at += DEPTH
        else:
            for t in range(slots):
                out[t * LANES + lane] = trace[at]
                at = at + 1 if at + 1 < length else 0
        position[lane] = at


cdef void exchange(Block b, double *inside, double *outside, Py_ssize_t fields,
                   bint inwards) noexcept nogil:
    """Copy between the block's layout and Python's, which is [field][server][lane]."""
    cdef Py_ssize_t field, k, group
    cdef double *place
    for field in range(fields):
        for k in range(b.servers):
            for group in range(LANES // GROUP):
                place = inside + field * b.field + k * b.row + group * b.group
                if inwards:
                    copy_group(place, outside)
                else:
                    copy_group(outside, place)
                outside += GROUP


def advance(int mode, Py_ssize_t slots, uint64_t[::1] generator, const int64_t[:, ::1] laws,
            const double[::1] tables, const double[:, ::1] supplied, const double[::1] hazard,
            const double[::1] trace, int64_t[::1] position, const double[:, :, ::1] settings,
            double[:, :, ::1] queue, double[:, :, ::1] sums):
    """Run each lane for `slots` slots, and set `sums` to their totals.

    `laws` has a row for each server, then one for the arrivals, which a trace that is not empty
    replaces. `supplied` holds whole blocks of draws, one row for each law that Python draws.
    """
    cdef Py_ssize_t servers = hazard.shape[0], done = 0, k, count
    cdef bint looks = mode >= SHORTEST
    cdef Generator *g = <Generator *> &generator[0]
    cdef const Law *law = <const Law *> &laws[0, 0]
    cdef Law uniform_law
    cdef Block b
    b.servers, b.row = servers, GROUP if looks else ROW
    b.field = (servers | 1) * b.row
    b.group = FIELDS * b.field + GROUP if looks else GROUP
    # One aligned copy of everything, since a vector that straddles cache lines costs double.
    cdef Py_ssize_t state = FIELDS * (servers | 1) * ROW
    cdef void *memory = malloc(
        (3 * STRIDE + state + looks * servers * (SIZE + LANES) + 8) * sizeof(double)
    )
    if memory == NULL:
        raise MemoryError
    cdef double *work = <double *> ((<size_t> memory + 63) & ~(<size_t> 63))
    cdef double *uniform = work + STRIDE
    cdef double *drawn = uniform + STRIDE
    cdef double *service = drawn + STRIDE + state  # of all servers, for a policy that looks
    cdef double *out
    with nogil:
        b.work, b.uniform, b.queue = work, uniform, drawn + STRIDE
        b.sums, b.settings = b.queue + 2 * b.field, b.queue + 5 * b.field
        memset(b.queue, 0, state * sizeof(double))
        exchange(b, b.queue, &queue[0, 0, 0], 2, True)
        exchange(b, b.settings, <double *> &settings[0, 0, 0], settings.shape[0], True)
        memset(&uniform_law, 0, sizeof(Law))
        uniform_law.kind = UNIFORM
        while done < slots:
            b.slots = min(<Py_ssize_t> DEPTH, slots - done)
            count = SIZE
            while count >= 2 * b.slots * LANES:
                count //= 2
            if mode == RANDOM or mode == SHORTEST:
                fill_draws(g, &uniform_law, &tables[0], uniform, count)
            if trace.shape[0]:
                replay(&trace[0], trace.shape[0], &position[0], b.slots, work)
            else:
                draw(g, law + servers, tables, supplied, done, work, count)
            for k in range(servers):
                out = service + k * STRIDE if looks and servers <= FEW else drawn
                draw(g, law + k, tables, supplied, done, out, count)
                mark_at_random(g, hazard[k], out, count)
                if mode == SPLIT:
                    split(b, k, out, False)
                elif mode == RANDOM:
                    split(b, k, out, True)
                elif mode == GRADIENT:
                    probe(b, k, out, True)
                elif mode == CYCLES:
                    probe(b, k, out, False)
                elif servers > FEW:
                    deal(b, out, service + k * PILE)
            if looks:
                feedback(b, mode, service)
            done += b.slots
        exchange(b, b.queue, &queue[0, 0, 0], 2, False)
        exchange(b, b.sums, &sums[0, 0, 0], 3, False)
    free(memory)


cdef inline void draw(Generator *g, const Law *law, const double[::1] tables,
                      const double[:, ::1] supplied, Py_ssize_t slot, double *out,
                      int count) noexcept nogil:
    if law.kind == SUPPLIED:
        memcpy(out, &supplied[law.alias, slot * LANES], count * sizeof(double))
    else:
        fill_draws(g, law, &tables[0], out, count)
