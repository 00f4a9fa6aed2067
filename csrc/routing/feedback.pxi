# The policies that look at every backlog. Part of routing.pyx.
#
# With few servers, all lanes take a slot before the next, which hides the recursion's latency. With
# many, one group of lanes runs the whole block, so that its state stays in the cache.

cdef enum:
    FEW = 8
    PARTS = GROUP // WIDTH
    PILE = (DEPTH + 1) * GROUP  # one server's draws for one group, with padding

ctypedef struct Slot:  # of one group of lanes
    Py_ssize_t servers, field, stride  # stride: from one server's service to the next's
    const double *work
    const double *uniform
    const double *service
    double *state

cdef enum:  # the fields of the state
    BACKLOG, LEVEL, AREA, SERVED, ROUTED, SLOPE, OFFSET, BREADTH


cdef inline void deal(Block b, const double *drawn, double *piles) noexcept nogil:
    """Lay out one server's draws [group][server][slot][lane]."""
    cdef Py_ssize_t group, t
    for group in range(LANES // GROUP):
        for t in range(b.slots):
            copy_group(piles + group * b.servers * PILE + t * GROUP,
                       drawn + t * LANES + group * GROUP)


cdef inline double *cell(Slot s, Py_ssize_t field, Py_ssize_t k, Py_ssize_t part) noexcept nogil:
    return s.state + field * s.field + k * GROUP + part * WIDTH


cdef inline void finish(Slot s, Py_ssize_t k, Py_ssize_t part, vec work) noexcept nogil:
    """The slot of server k, which gets `work`."""
    cdef const double *service = s.service + k * s.stride + part * WIDTH
    cdef vec q = vload(cell(s, BACKLOG, k, part)), served = vload(cell(s, SERVED, k, part))
    if part == 0 and s.servers > FEW:
        prefetch(service + 12 * s.stride)
    add(cell(s, AREA, k, part), q)
    add(cell(s, ROUTED, k, part), work)
    vstore(cell(s, BACKLOG, k, part), serve(q + work, vload(service), &served))
    vstore(cell(s, SERVED, k, part), served)


cdef inline void shortest(Slot s) noexcept nogil:
    cdef vec least[PARTS]
    cdef vec turn[PARTS]
    cdef vec work[PARTS]
    cdef vec zero = vsplat(0), one = vsplat(1)
    cdef mask chosen
    cdef Py_ssize_t k, p
    for p in range(PARTS):
        least[p], turn[p], work[p] = vload(cell(s, BACKLOG, 0, p)), zero, vload(s.work + p * WIDTH)
    for k in range(1, s.servers):
        for p in range(PARTS):
            least[p] = vmin(least[p], vload(cell(s, BACKLOG, k, p)))
    for k in range(s.servers):
        for p in range(PARTS):
            turn[p] += vkeep(vequal(vload(cell(s, BACKLOG, k, p)), least[p]), one)
    # Each tied server takes 1 off `turn`, and the first to make it negative gets the work.
    for p in range(PARTS):
        turn[p] *= vload(s.uniform + p * WIDTH)
    for k in range(s.servers):
        for p in range(PARTS):
            turn[p] -= vkeep(vequal(vload(cell(s, BACKLOG, k, p)), least[p]), one)
            chosen = vless(turn[p], zero)
            finish(s, k, p, vkeep(chosen, work[p]))
            work[p] = vkeep(vnot(chosen), work[p])


cdef inline void water(Slot s) noexcept nogil:
    """Newton's method finds the water level from above, and drops a server each time it moves."""
    cdef vec work[PARTS]
    cdef vec level[PARTS]
    cdef vec volume[PARTS]
    cdef vec total[PARTS]
    cdef vec own, slope, breadth, lower, zero = vsplat(0)
    cdef Py_ssize_t k, p, _step
    cdef bint moved
    # Two bounds: all of the work on one server, and the work shared by all.
    for p in range(PARTS):
        work[p] = volume[p] = vload(s.work + p * WIDTH)
        level[p], total[p] = vsplat(1e308), zero
    for k in range(s.servers):
        for p in range(PARTS):
            slope, breadth = vload(cell(s, SLOPE, k, p)), vload(cell(s, BREADTH, k, p))
            own = slope * vload(cell(s, BACKLOG, k, p)) + vload(cell(s, OFFSET, k, p))
            vstore(cell(s, LEVEL, k, p), own)
            level[p] = vmin(level[p], own + slope * work[p])
            volume[p] += own * breadth
            total[p] += breadth
    for p in range(PARTS):
        level[p] = vmin(level[p], volume[p] / total[p])
    for _step in range(s.servers - 2):
        for p in range(PARTS):
            volume[p], total[p] = work[p], zero
        for k in range(s.servers):
            for p in range(PARTS):
                own = vload(cell(s, LEVEL, k, p))
                breadth = vkeep(vless_equal(own, level[p]), vload(cell(s, BREADTH, k, p)))
                volume[p] += own * breadth
                total[p] += breadth
        moved = False
        for p in range(PARTS):
            lower = vmin(volume[p] / total[p], level[p])  # 0/0, after rounding, leaves the level
            moved |= vany(vless(lower, level[p]))
            level[p] = lower
        if s.servers > 4 and not moved:
            break
    for k in range(s.servers):
        for p in range(PARTS):
            own = vmax(level[p] - vload(cell(s, LEVEL, k, p)), zero)
            finish(s, k, p, vmin(own * vload(cell(s, BREADTH, k, p)), work[p]))


cdef inline void each_slot(Block b, int mode, Py_ssize_t servers,
                           const double *service) noexcept nogil:
    cdef bint few = servers <= FEW
    cdef Py_ssize_t outer, inner, group, t, i
    cdef Slot s
    s.servers, s.field, s.stride = servers, (servers | 1) * GROUP, STRIDE if few else PILE
    for outer in range(b.slots if few else LANES // GROUP):
        for inner in range(LANES // GROUP if few else b.slots):
            t, group = outer if few else inner, inner if few else outer
            i = t * LANES + group * GROUP
            s.work, s.uniform, s.state = b.work + i, b.uniform + i, b.queue + group * b.group
            s.service = service + (i if few else group * servers * PILE + t * GROUP)
            if mode == SHORTEST:
                shortest(s)
            else:
                water(s)


cdef void feedback(Block b, int mode, const double *service) noexcept nogil:
    """Small numbers of servers are spelled out, so that the compiler unrolls their loops."""
    if b.servers == 2:
        each_slot(b, mode, 2, service)
    elif b.servers == 3:
        each_slot(b, mode, 3, service)
    elif b.servers == 4:
        each_slot(b, mode, 4, service)
    else:
        each_slot(b, mode, b.servers, service)
