# Servers that take their requests first come, first served.
#
# Nothing that comes later can change such an attempt's fate, since a server's next crash is drawn
# in advance. So the attempt is booked as it arrives: its outcome is settled at once, and only its
# departure, which the balancer's counts need, is kept for later.

cdef inline uint64_t file_departure(Pool *p, uint64_t taken, Entry entry) noexcept nogil:
    """Put it into a vacant slot of the table, and return the slots that are now taken."""
    cdef int64_t slot = lowest_bit(~taken)
    p.now.slot_time[slot], p.now.slot_server[slot] = entry.time, entry.tag
    return taken | (taken + 1)


cdef inline uint64_t due_slots(const Pool *p, uint64_t taken, double now) noexcept nogil:
    cdef uint64_t due = 0
    cdef int64_t slot
    for slot from 0 <= slot < SLOTS // 2 by WIDTH:
        due |= lane_bits(vless_equal(vload(&p.now.slot_time[slot]), vsplat(now))) << slot
    if taken >> (SLOTS // 2):
        for slot from SLOTS // 2 <= slot < SLOTS by WIDTH:
            due |= lane_bits(vless_equal(vload(&p.now.slot_time[slot]), vsplat(now))) << slot
    return due & taken


cdef inline void hold(Pool *p, int64_t k, double now, double until) noexcept nogil:
    count(p, k, 1, now)
    if p.tabled and p.now.taken != FULL_TABLE:
        p.now.taken = file_departure(p, p.now.taken, Entry(until, k))
    else:
        push(&p.now.departures, until, k)


cdef inline void release(Pool *p, double now) noexcept nogil:
    """Let all depart that are due."""
    cdef uint64_t due = due_slots(p, p.now.taken, now) if p.tabled else 0
    cdef int64_t slot
    cdef Entry entry
    p.now.taken ^= due
    while due:
        slot = lowest_bit(due)
        due &= due - 1
        count(p, p.now.slot_server[slot], -1, p.now.slot_time[slot])
    while first_time(&p.now.departures) <= now:
        entry = pop(&p.now.departures)
        count(p, entry.tag, -1, entry.time)


cdef inline void book(Pool *p, const Request *r, int64_t k, double now, double start,
                      double leaves) noexcept nogil:
    """The attempt was made `now`, and `leaves` unless it has started by then."""
    cdef Server *s = p.servers + k
    cdef double *places = p.places + s.first_place
    cdef double service = r.work / s.speed, given_up = now + p.timeout, end
    if s.places:
        start = later(start, places[0])
    add(p, r, CROWDED, bits_of(start - now) != 0)
    if leaves < start and leaves < s.doom:
        hold(p, k, now, leaves)
        fail(p, r, ABANDONED, k, start, leaves)
        return
    end = start + service
    if s.places:
        occupy(places, s.places, end)
    hold(p, k, now, min(end, s.doom))
    if end <= min(given_up, s.doom):
        add_busy(p, r, k, service)
        serve(p, r, k, start, service, end)
        return
    add_busy(p, r, k, max(min(end, s.doom) - start, 0.0))
    if given_up < s.doom:
        fail(p, r, TIMED_OUT, k if s.places or start <= given_up else -1, start, given_up)
    else:
        fail(p, r, CRASHED, k, start, s.doom)


cdef double booked_work(const Pool *p, const Server *s, double now) noexcept nogil:
    cdef double time = 0
    cdef int64_t place
    for place in range(s.first_place, s.first_place + s.places):
        time += max(p.places[place] - now, 0.0)
    return time * s.speed
