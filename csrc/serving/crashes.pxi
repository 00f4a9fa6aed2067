# Each cause of crashes is up for an exponential time, then down for a repair, whatever the others
# do. A server is up while none of its causes is down.

cdef void start_up_time(Pool *p, int64_t c, double now) noexcept nogil:
    cdef Cause *cause = p.causes + c
    cdef uint64_t word = split_mix(split_mix(p.crash_key, c), cause.crashes)
    cause.down, cause.onset = False, now - p.mtbf[c] * own_log(to_uniform(word))
    set_clock(&p.clocks, p.first_cause + c, cause.onset)


cdef void bring_up(Pool *p, int64_t k) noexcept nogil:
    cdef Server *s = p.servers + k
    cdef int64_t i
    s.room, s.doom = p.specs[k].room, INFINITY
    for i in range(p.threat_start[k], p.threat_start[k + 1]):
        s.doom = min(s.doom, p.causes[p.threats[i]].onset)
    rerank(p, k)


cdef void crash(Pool *p, int64_t c, double now, double until) noexcept nogil:
    """What was booked on its servers already departs at this time."""
    cdef int64_t i, k
    cdef Server *s
    p.causes[c].down = True
    p.causes[c].crashes += 1
    set_clock(&p.clocks, p.first_cause + c, until)
    for i in range(p.member_start[c], p.member_start[c + 1]):
        k = p.members[i]
        s = p.servers + k
        s.down += 1
        if s.down == 1:
            if s.places:
                memset(p.places + s.first_place, 0, s.places * sizeof(double))
            if s.sharing:
                drop_jobs(p, k, now)
            set_clock(&p.clocks, p.first_detection + k, now + p.detect)


cdef void mend(Pool *p, int64_t c, double now) noexcept nogil:
    cdef int64_t i, k
    start_up_time(p, c, now)
    for i in range(p.member_start[c], p.member_start[c + 1]):
        k = p.members[i]
        p.servers[k].down -= 1
        if not p.servers[k].down:
            set_clock(&p.clocks, p.first_detection + k, INFINITY)
            bring_up(p, k)


cdef bint ring(Pool *p) noexcept nogil:
    """Act on the earliest clock. False if that needs a repair time, and the stock has none."""
    cdef double now = p.clocks.nodes[1].time
    cdef int64_t clock = p.clocks.nodes[1].tag, c = clock - p.first_cause
    cdef Row *row
    if c < -1:
        finish(p, clock, now)
    elif c == -1:
        time_out(p, now)
    elif clock >= p.first_detection:
        set_clock(&p.clocks, clock, INFINITY)
        p.servers[clock - p.first_detection].room = 0
        rerank(p, clock - p.first_detection)
    elif p.causes[c].down:
        mend(p, c, now)
    else:
        row = p.rows + p.repair_row[c]
        if row.next == row.end:
            return False
        crash(p, c, now, now + p.stock[row.next])
        row.next += 1
        p.now.crashes += 1
    return True
