# How a kernel function that looks at every backlog walks over a block. Part of slots.pyx.
#
# It visits one slot of one group of lanes at a time, which is PARTS vectors. With few servers, all
# groups take a slot before the next, which hides the recursion's latency. With many, one group runs
# the whole block, so that its state stays in the cache.
#
# The state is laid out [group][field][server][lane]. With few servers `b.service` holds one block
# after another, and with many it is laid out [group][server][slot][lane].

cdef extern from * nogil:
    """
    #define unrolled(function, b) switch ((b).servers) { \
        case 2: (b).servers = 2; function(b); break; \
        case 3: (b).servers = 3; function(b); break; \
        case 4: (b).servers = 4; function(b); break; \
        default: function(b); }
    """
    # Calls an inline function with small numbers of servers spelled out, so that its loops unroll.
    void unrolled(void (*function)(Block) noexcept nogil, Block b)
    void prefetch "__builtin_prefetch" (const void *address)

cdef enum:
    FEW = 8  # chosen: so many servers' blocks of draws take 64 kB, about a first-level cache
    AHEAD = 12  # chosen: with many servers, the draws of the server so far ahead are prefetched
    PARTS = GROUP // WIDTH
    GROUPS = LANES // GROUP
    PILE = (DEPTH + 1) * GROUP  # one server's draws for one group, with padding

ctypedef struct Slot:
    Py_ssize_t t, group
    Py_ssize_t at  # where a block of draws holds this slot's
    Py_ssize_t servers, field, stride  # stride: from one server's service to the next's
    const double *service
    double *state


cdef inline Slot before_first(Block b) noexcept nogil:
    cdef bint few = b.servers <= FEW
    cdef Slot s
    s.t, s.group = 0 if few else -1, -1 if few else 0
    s.servers, s.field, s.stride = b.servers, (b.servers | 1) * GROUP, STRIDE if few else PILE
    s.at, s.service, s.state = 0, b.service, b.state
    return s


cdef inline void go_to(Block b, Slot *s, Py_ssize_t t, Py_ssize_t group) noexcept nogil:
    s.at, s.state = t * LANES + group * GROUP, b.state + group * b.group
    s.service = b.service + (s.at if b.servers <= FEW else group * b.servers * PILE + t * GROUP)


cdef inline bint next_slot(Block b, Slot *s) noexcept nogil:
    """Move on, or return false at the end of the block."""
    cdef bint few = b.servers <= FEW
    if few:
        s.group += 1
        if s.group == GROUPS:
            s.t, s.group = s.t + 1, 0
            if s.t == b.slots:
                return False
    else:
        s.t += 1
        if s.t == b.slots:
            s.t, s.group = 0, s.group + 1
            if s.group == GROUPS:
                return False
    go_to(b, s, s.t, s.group)
    return True


cdef inline vec drawn(Slot s, const double *block, Py_ssize_t part) noexcept nogil:
    """This slot's draws from `b.work` or from a block of `uniforms`."""
    return vload(block + s.at + part * WIDTH)


cdef inline double *cell(Slot s, Py_ssize_t field, Py_ssize_t k, Py_ssize_t part) noexcept nogil:
    """A field of server k."""
    return s.state + field * s.field + k * GROUP + part * WIDTH


cdef inline void finish(Slot s, Py_ssize_t k, Py_ssize_t part, vec work) noexcept nogil:
    """Give server k its `work`, and let it fail or serve. This changes its backlog."""
    cdef const double *service = s.service + k * s.stride + part * WIDTH
    cdef vec q = vload(cell(s, BACKLOG, k, part)), served = vload(cell(s, SERVED, k, part))
    if part == 0 and s.servers > FEW:
        prefetch(service + AHEAD * s.stride)
    add(cell(s, AREA, k, part), q)
    add(cell(s, ROUTED, k, part), work)
    vstore(cell(s, BACKLOG, k, part), serve(q + work, vload(service), &served))
    vstore(cell(s, SERVED, k, part), served)


cdef inline void deal(Block b, const double *draws, double *piles) noexcept nogil:
    """Lay out the draws of one of many servers."""
    cdef Py_ssize_t group, t
    for group in range(GROUPS):
        for t in range(b.slots):
            copy_group(piles + group * b.servers * PILE + t * GROUP,
                       draws + t * LANES + group * GROUP)
