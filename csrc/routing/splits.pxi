# The kernel functions that take one server at a time: `void (Block, server)`. Part of slots.pyx.
#
# The state is laid out [field][server][lane], and `b.service` holds that server's draws.

cdef enum:
    CHAINS = 4  # vectors in flight, to hide the latency of the recursion
    SHARE = SETTINGS  # of a constant split
    FROM = SETTINGS  # a random split's server gets the work if FROM <= uniform < TO
    TO = SETTINGS + 1


cdef inline double *lanes_of(Block b, Py_ssize_t field, Py_ssize_t server) noexcept nogil:
    return b.state + field * b.field + server * ROW


cdef inline void split(Block b, Py_ssize_t server, bint random) noexcept nogil:
    cdef const double *uniform = uniforms(b, 0) if random else NULL
    cdef vec q[CHAINS]
    cdef vec area[CHAINS]
    cdef vec served[CHAINS]
    cdef vec work, u
    cdef mask chosen
    cdef Py_ssize_t group, t, c, lane
    for group in range(LANES // (CHAINS * WIDTH)):
        for c in range(CHAINS):
            lane = (group * CHAINS + c) * WIDTH
            q[c] = vload(lanes_of(b, BACKLOG, server) + lane)
            area[c] = vload(lanes_of(b, AREA, server) + lane)
            served[c] = vload(lanes_of(b, SERVED, server) + lane)
        for t in range(b.slots):
            for c in range(CHAINS):
                lane = (group * CHAINS + c) * WIDTH
                work = vload(b.work + t * LANES + lane)
                if random:
                    u = vload(uniform + t * LANES + lane)
                    chosen = vboth(vless_equal(vload(lanes_of(b, FROM, server) + lane), u),
                                   vless(u, vload(lanes_of(b, TO, server) + lane)))
                    work = vkeep(chosen, work)
                else:
                    work = work * vload(lanes_of(b, SHARE, server) + lane)
                area[c] += q[c]
                q[c] = serve(q[c] + work, vload(b.service + t * LANES + lane), &served[c])
        for c in range(CHAINS):
            lane = (group * CHAINS + c) * WIDTH
            vstore(lanes_of(b, BACKLOG, server) + lane, q[c])
            vstore(lanes_of(b, AREA, server) + lane, area[c])
            vstore(lanes_of(b, SERVED, server) + lane, served[c])


cdef api void constant_split(Block b, Py_ssize_t server) noexcept nogil:
    split(b, server, False)


cdef api void random_split(Block b, Py_ssize_t server) noexcept nogil:
    split(b, server, True)


cdef api void split_derivative(Block b, Py_ssize_t server) noexcept nogil:
    """A constant split that carries D, the backlog's derivative by the share, in EXTRA.

    D gains the slot's work, and falls to 0 when the queue empties or fails. The three sums are the
    derivatives of the work held and of the work served, and the backlog.
    """
    cdef double *backlog = lanes_of(b, BACKLOG, server)
    cdef double *derivative = lanes_of(b, EXTRA, server)
    cdef double *sums = lanes_of(b, AREA, server)
    cdef vec q, d, work, service, held, unused = vsplat(0)
    cdef Py_ssize_t t, v, lane
    for t in range(b.slots):
        for v in range(LANES // WIDTH):
            lane = v * WIDTH
            work, service = vload(b.work + t * LANES + lane), vload(b.service + t * LANES + lane)
            q, d = vload(backlog + lane), vload(derivative + lane) + work
            held = q + work * vload(lanes_of(b, SHARE, server) + lane)
            add(sums + lane, d)
            add(sums + b.field + lane, vkeep(vless(held, vabs(service)), d))
            add(sums + 2 * b.field + lane, q)
            vstore(backlog + lane, serve(held, service, &unused))
            d = vkeep(vless_equal(vabs(service), held), d)
            vstore(derivative + lane, vunless_signed(service, d))


cdef api void split_cycles(Block b, Py_ssize_t server) noexcept nogil:
    """A constant split that counts down, in EXTRA, the failures left to wait for.

    The two sums are the backlog and the slots, while any are left.
    """
    cdef double *backlog = lanes_of(b, BACKLOG, server)
    cdef double *failures = lanes_of(b, EXTRA, server)
    cdef double *sums = lanes_of(b, AREA, server)
    cdef vec q, left, service, held, waiting, zero = vsplat(0), one = vsplat(1), unused = zero
    cdef Py_ssize_t t, v, lane
    for t in range(b.slots):
        for v in range(LANES // WIDTH):
            lane = v * WIDTH
            q, left = vload(backlog + lane), vload(failures + lane)
            service = vload(b.service + t * LANES + lane)
            held = q + vload(b.work + t * LANES + lane) * vload(lanes_of(b, SHARE, server) + lane)
            waiting = vmin(left, one)
            add(sums + lane, q * waiting)
            add(sums + b.field + lane, waiting)
            vstore(backlog + lane, serve(held, service, &unused))
            vstore(failures + lane, vmax(left - (one - vunless_signed(service, one)), zero))
