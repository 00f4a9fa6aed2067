"""The slot recursion of servers that fail, on LANES independent copies of the system.

Draws come in blocks laid out [slot][lane]. The sign bit of a service draw says that the server
fails in that slot. Everything else is laid out [field][server][lane].
"""

from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

from generator cimport Generator
from lanes cimport (WIDTH, mask, vabs, vany, vboth, vec, vequal, vkeep, vless, vless_equal, vload,
                    vmax, vmin, vselect, vsplat, vstore, vunless_signed)
from samplers cimport SUPPLIED, UNIFORM, Law, fill_draws, mark_at_random

cdef extern from * nogil:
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
    FEW = 8  # with more servers, one vector of lanes runs a whole block, to stay in the cache
    CHAINS = 4  # vectors in flight, to hide the latency of the recursion

ctypedef struct Block:
    Py_ssize_t servers, slots, field  # field: the distance between two fields
    const double *work
    const double *uniform
    const double *settings
    double *queue  # the backlog, then its derivative or the failures left
    double *sums


cdef inline vec serve(vec held, vec service, vec *served) noexcept nogil:
    """The backlog after a slot. `served` gains what is served if the server does not fail."""
    cdef vec done = vmin(held, vabs(service))
    served[0] += done
    return vunless_signed(service, held - done)


cdef inline void add(double *total, vec value) noexcept nogil:
    vstore(total, vload(total) + value)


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


cdef inline void finish(Block b, Py_ssize_t at, vec work, const double *service) noexcept nogil:
    """One server's slot under a policy that looks at all backlogs."""
    cdef vec q = vload(b.queue + at), served = vload(b.sums + b.field + at)
    if b.servers > FEW:
        prefetch(service + 6 * STRIDE)
    add(b.sums + at, q)
    add(b.sums + 2 * b.field + at, work)
    vstore(b.queue + at, serve(q + work, vload(service), &served))
    vstore(b.sums + b.field + at, served)


cdef inline void shortest(Block b, Py_ssize_t servers, const double *service) noexcept nogil:
    cdef vec least, ties, turn, work, zero = vsplat(0), one = vsplat(1)
    cdef mask tied
    cdef Py_ssize_t outer, inner, k, i, lane
    for outer in range(b.slots if servers <= FEW else LANES // WIDTH):
        for inner in range(LANES // WIDTH if servers <= FEW else b.slots):
            lane = (inner if servers <= FEW else outer) * WIDTH
            i = (outer if servers <= FEW else inner) * LANES + lane
            least, ties = vload(b.queue + lane), zero
            for k in range(1, servers):
                least = vmin(least, vload(b.queue + k * ROW + lane))
            for k in range(servers):
                ties += vkeep(vequal(vload(b.queue + k * ROW + lane), least), one)
            # Each tied server takes 1 off `turn`, and the first to make it negative gets the work.
            turn, work = vload(b.uniform + i) * ties, vload(b.work + i)
            for k in range(servers):
                tied = vequal(vload(b.queue + k * ROW + lane), least)
                turn -= vkeep(tied, one)
                tied = vless(turn, zero)
                finish(b, k * ROW + lane, vkeep(tied, work), service + k * STRIDE + i)
                work = vselect(tied, zero, work)


cdef inline vec level_of(Block b, Py_ssize_t at) noexcept nogil:
    return vload(b.settings + at) * vload(b.queue + at) + vload(b.settings + b.field + at)


cdef inline void water(Block b, Py_ssize_t servers, const double *service) noexcept nogil:
    """Newton's method finds the water level from above, and drops a server each time it moves."""
    cdef vec work, level, lower, own, width, volume, total, zero = vsplat(0)
    cdef const double *widths = b.settings + 2 * b.field
    cdef Py_ssize_t outer, inner, k, i, at, lane, _step
    for outer in range(b.slots if servers <= FEW else LANES // WIDTH):
        for inner in range(LANES // WIDTH if servers <= FEW else b.slots):
            lane = (inner if servers <= FEW else outer) * WIDTH
            i = (outer if servers <= FEW else inner) * LANES + lane
            work = vload(b.work + i)
            # Two bounds: all of the work on one server, and the work shared by all.
            level, volume, total = vsplat(1e308), work, zero
            for k in range(servers):
                at = k * ROW + lane
                own = level_of(b, at)
                level = vmin(level, own + vload(b.settings + at) * work)
                volume += own * vload(widths + at)
                total += vload(widths + at)
            level = vmin(level, volume / total)
            for _step in range(servers - 2):
                volume, total = work, zero
                for k in range(servers):
                    at = k * ROW + lane
                    own = level_of(b, at)
                    width = vkeep(vless_equal(own, level), vload(widths + at))
                    volume += own * width
                    total += width
                lower = vmin(volume / total, level)  # 0/0, after rounding, leaves the level
                if servers > 4 and not vany(vless(lower, level)):
                    break
                level = lower
            for k in range(servers):
                at = k * ROW + lane
                finish(b, at, vmin(vmax(level - level_of(b, at), zero) * vload(widths + at), work),
                       service + k * STRIDE + i)


cdef void feedback(Block b, int mode, const double *service) noexcept nogil:
    """Small numbers of servers are spelled out, so that the compiler unrolls their loops."""
    if mode == SHORTEST:
        if b.servers == 2:
            shortest(b, 2, service)
        else:
            shortest(b, b.servers, service)
    elif b.servers == 2:
        water(b, 2, service)
    elif b.servers == 3:
        water(b, 3, service)
    else:
        water(b, b.servers, service)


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


cdef void copy_rows(double *target, Py_ssize_t target_step, const double *source,
                    Py_ssize_t source_step, Py_ssize_t rows) noexcept nogil:
    cdef Py_ssize_t row
    for row in range(rows):
        memcpy(target + row * target_step, source + row * source_step, LANES * sizeof(double))


def advance(int mode, Py_ssize_t slots, uint64_t[::1] generator, const int64_t[:, ::1] laws,
            const double[::1] tables, const double[:, ::1] supplied, const double[::1] hazard,
            const double[::1] trace, int64_t[::1] position, const double[:, :, ::1] settings,
            double[:, :, ::1] queue, double[:, :, ::1] sums):
    """Run each lane for `slots` slots, and set `sums` to their totals.

    `laws` has a row for each server, then one for the arrivals, which a trace that is not empty
    replaces. `supplied` holds whole blocks of draws, one row for each law that Python draws.
    """
    cdef Py_ssize_t servers = hazard.shape[0], field = servers * ROW, done = 0, k, count
    cdef Py_ssize_t blocks = servers if mode >= SHORTEST else 1
    cdef Generator *g = <Generator *> &generator[0]
    cdef const Law *law = <const Law *> &laws[0, 0]
    cdef Law uniform_law
    cdef Block b
    # One aligned copy of everything, since a vector that straddles cache lines costs double.
    cdef void *memory = malloc(((blocks + 2) * STRIDE + 8 * field + 8) * sizeof(double))
    if memory == NULL:
        raise MemoryError
    cdef double *work = <double *> ((<size_t> memory + 63) & ~(<size_t> 63))
    cdef double *service = work + STRIDE
    cdef double *uniform = service + blocks * STRIDE
    cdef double *out
    with nogil:
        b.servers, b.field, b.work, b.uniform = servers, field, work, uniform
        b.queue, b.sums = uniform + STRIDE, uniform + STRIDE + 2 * field
        b.settings = b.sums + 3 * field
        copy_rows(b.queue, ROW, &queue[0, 0, 0], LANES, 2 * servers)
        memset(b.sums, 0, 3 * field * sizeof(double))
        copy_rows(b.sums + 3 * field, ROW, &settings[0, 0, 0], LANES, settings.shape[0] * servers)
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
                out = service + k * STRIDE if blocks > 1 else service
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
            if mode >= SHORTEST:
                feedback(b, mode, service)
            done += b.slots
        copy_rows(&queue[0, 0, 0], LANES, b.queue, ROW, 2 * servers)
        copy_rows(&sums[0, 0, 0], LANES, b.sums, ROW, 3 * servers)
    free(memory)


cdef inline void draw(Generator *g, const Law *law, const double[::1] tables,
                      const double[:, ::1] supplied, Py_ssize_t slot, double *out,
                      int count) noexcept nogil:
    if law.kind == SUPPLIED:
        memcpy(out, &supplied[law.alias, slot * LANES], count * sizeof(double))
    else:
        fill_draws(g, law, &tables[0], out, count)
