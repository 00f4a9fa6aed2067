# The kernel functions that look at every backlog: `void (Block)`. Part of slots.pyx.
#
# Each visits the slots with `next_slot`, and in each calls `finish` once for every server and part.

cdef enum:  # the fields of water-filling
    LEVEL = EXTRA
    SLOPE = SETTINGS
    OFFSET = SETTINGS + 1
    BREADTH = SETTINGS + 2  # 1 / slope


cdef inline void to_shortest(Block b) noexcept nogil:
    cdef const double *uniform = uniforms(b, 0)
    cdef vec least[PARTS]
    cdef vec turn[PARTS]
    cdef vec work[PARTS]
    cdef vec zero = vsplat(0), one = vsplat(1)
    cdef mask chosen
    cdef Py_ssize_t k, p
    cdef Slot s = before_first(b)
    while next_slot(b, &s):
        for p in range(PARTS):
            least[p], turn[p], work[p] = vload(cell(s, BACKLOG, 0, p)), zero, drawn(s, b.work, p)
        for k in range(1, b.servers):
            for p in range(PARTS):
                least[p] = vmin(least[p], vload(cell(s, BACKLOG, k, p)))
        for k in range(b.servers):
            for p in range(PARTS):
                turn[p] += vkeep(vequal(vload(cell(s, BACKLOG, k, p)), least[p]), one)
        # Each tied server takes 1 off `turn`, and the first to make it negative gets the work.
        for p in range(PARTS):
            turn[p] *= drawn(s, uniform, p)
        for k in range(b.servers):
            for p in range(PARTS):
                turn[p] -= vkeep(vequal(vload(cell(s, BACKLOG, k, p)), least[p]), one)
                chosen = vless(turn[p], zero)
                finish(s, k, p, vkeep(chosen, work[p]))
                work[p] = vkeep(vnot(chosen), work[p])


cdef api void shortest_queue(Block b) noexcept nogil:
    unrolled(to_shortest, b)


cdef inline vec setting(Block b, Slot s, Py_ssize_t field, Py_ssize_t k, Py_ssize_t part,
                        bint alike) noexcept nogil:
    """Where all lanes are `alike`, one number stands for them, in an eighth of the cache."""
    if alike:
        return vsplat(b.common[(field - SETTINGS) * b.servers + k])
    return vload(cell(s, field, k, part))


cdef inline void pour(Block b, bint alike) noexcept nogil:
    """Newton's method finds the water level from above, and drops a server each time it moves."""
    cdef vec work[PARTS]
    cdef vec level[PARTS]
    cdef vec volume[PARTS]
    cdef vec total[PARTS]
    cdef vec highest[PARTS]
    cdef vec own, slope, breadth, zero = vsplat(0)
    cdef mask under
    cdef Py_ssize_t k, p, _step
    cdef bint moves
    cdef Slot s = before_first(b)
    while next_slot(b, &s):
        # Two bounds: all of the work on one server, and the work shared by all.
        for p in range(PARTS):
            work[p] = volume[p] = drawn(s, b.work, p)
            level[p], total[p] = vsplat(1e308), zero
        for k in range(b.servers):
            for p in range(PARTS):
                slope = setting(b, s, SLOPE, k, p, alike)
                breadth = setting(b, s, BREADTH, k, p, alike)
                own = slope * vload(cell(s, BACKLOG, k, p)) + setting(b, s, OFFSET, k, p, alike)
                vstore(cell(s, LEVEL, k, p), own)
                level[p] = vmin(level[p], own + slope * work[p])
                volume[p] += own * breadth
                total[p] += breadth
        for p in range(PARTS):
            level[p] = vmin(level[p], volume[p] / total[p])
        for _step in range(b.servers - 2):
            for p in range(PARTS):
                volume[p], total[p], highest[p] = work[p], zero, zero
            for k in range(b.servers):
                for p in range(PARTS):
                    own = vload(cell(s, LEVEL, k, p))
                    under = vless_equal(own, level[p])
                    own = vkeep(under, own)
                    breadth = setting(b, s, BREADTH, k, p, alike)
                    volume[p] += own * breadth
                    total[p] += vkeep(under, breadth)
                    highest[p] = vmax(highest[p], own)
            moves = False  # the next step does, only if a server has come out of the water
            for p in range(PARTS):
                level[p] = vmin(volume[p] / total[p], level[p])  # 0/0, after rounding, leaves it
                moves |= vany(vless(level[p], highest[p]))
            if b.servers > 4 and not moves:  # the unrolled loops take every step, with no branch
                break
        for k in range(b.servers):
            for p in range(PARTS):
                own = vmax(level[p] - vload(cell(s, LEVEL, k, p)), zero)
                finish(s, k, p, vmin(own * setting(b, s, BREADTH, k, p, alike), work[p]))


cdef inline void pour_by_lane(Block b) noexcept nogil:
    pour(b, False)


cdef api void water_filling(Block b) noexcept nogil:
    if b.common != NULL and b.servers > FEW:
        pour(b, True)
    else:
        unrolled(pour_by_lane, b)
