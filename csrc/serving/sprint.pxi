# The commonest steps of a small pool under nginx's rules, with its counts and credits in registers.
#
# A sprint takes new arrivals for as long as nothing else happens and each is simply served. It
# stops before any other step, which `run` then takes, so it changes no request's fate.

cdef enum:
    SPRINT_VECTORS = SMALL // WIDTH
    SHORT_SPRINT = 8  # chosen: a shorter one does not pay, so as many plain steps follow it


cdef inline bint can_sprint(const Pool *p) noexcept nogil:
    cdef bint smooth = p.kind == SMOOTH or p.kind == FEWEST_SMOOTH
    return smooth and p.size <= SMALL and p.patience_row < 0 and not p.first_cause


cdef int64_t sprint(Pool *p, const double *times, const double *work, int64_t size,
                    int64_t part) noexcept nogil:
    """Take at most `size` requests, up to LEDGER, and return how many."""
    cdef Ledger ledger
    cdef int64_t i, taken
    if p.ranking.padded == 8:
        taken = sprint_on(p, times, work, size, &ledger, 8 // WIDTH)
    else:
        taken = sprint_on(p, times, work, size, &ledger, p.ranking.padded // WIDTH)
    count_served(&p.tally, part, &ledger, taken, p.tally.busy + part * p.size)
    p.now.arrived += taken
    for i in range(p.size):
        rerank(p, i)
    return taken


cdef inline int64_t sprint_on(Pool *p, const double *times, const double *work, int64_t size,
                              Ledger *ledger, int64_t vectors) noexcept nogil:
    cdef vec held[SPRINT_VECTORS]
    cdef vec credit[SPRINT_VECTORS]
    cdef vec key[SPRINT_VECTORS]
    cdef vec added[SPRINT_VECTORS]
    cdef vec score[SPRINT_VECTORS]
    cdef double counts[SMALL]
    cdef double room[SMALL]
    cdef double divisor[SMALL]
    cdef vec low, top, total
    cdef mask tied
    cdef Server *servers = p.servers
    cdef Server *s
    cdef double *places
    cdef double *row
    cdef const double *weights = p.ranking.weights
    cdef double horizon = min(first_time(&p.now.retries), p.clocks.nodes[1].time)
    cdef double now, start, service, end, last_end = p.now.last_end, timeout = p.timeout
    cdef uint64_t taken = p.now.taken, due, winners
    cdef int64_t i = 0, k, v, slot
    # The departure that was booked last stays out of the table for one step, so that the search of
    # the table need not wait for it.
    cdef Entry newest = Entry(INFINITY, -1)
    for k in range(vectors * WIDTH):
        counts[k], room[k], divisor[k] = 0, 0, INFINITY
    for k in range(p.size):
        counts[k], room[k] = servers[k].held, servers[k].room
        if p.kind == FEWEST_SMOOTH:
            divisor[k] = servers[k].weight
    for v in range(vectors):
        held[v], credit[v] = vload(&counts[v * WIDTH]), vload(p.ranking.credits + v * WIDTH)
    while i < size and times[i] < horizon:
        now = times[i]
        due = due_slots(p, taken, now)
        taken ^= due
        while due:
            k = p.now.slot_server[lowest_bit(due)]
            due &= due - 1
            for v in range(vectors):
                held[v] = held[v] - unit(k, v)
        if newest.time <= now:
            for v in range(vectors):
                held[v] = held[v] - unit(newest.tag, v)
        elif newest.tag >= 0:
            taken = file_departure(p, taken, newest)
        newest = Entry(INFINITY, -1)
        if taken == FULL_TABLE:
            break

        low = vsplat(INFINITY)
        for v in range(vectors):
            key[v] = vmax(held[v] / vload(&divisor[v * WIDTH]),
                          vkeep(vless_equal(vload(&room[v * WIDTH]), held[v]), vsplat(INFINITY)))
            low = vmin(low, key[v]) if v else key[v]
        low, top, total = least_lane(low), vsplat(-INFINITY), vsplat(0)
        if lane(low, 0) == INFINITY:
            break
        for v in range(vectors):
            tied = vequal(key[v], low)
            added[v] = vkeep(tied, vload(weights + v * WIDTH))
            score[v] = vselect(tied, credit[v] + vload(weights + v * WIDTH), vsplat(-INFINITY))
            top = vmax(top, score[v]) if v else score[v]
            total = total + added[v] if v else added[v]
        top, total, winners = most_lane(top), sum_lanes(total), 0
        for v in range(vectors):
            winners |= lane_bits(vequal(score[v], top)) << (v * WIDTH)
        k = lowest_bit(winners)

        s = servers + k
        places = p.places + s.first_place
        start, service = later(now, places[0]), work[i] / s.speed
        end = start + service
        if s.down or end > min(now + timeout, s.doom):
            break
        for v in range(vectors):
            held[v] = held[v] + unit(k, v)
            credit[v] = credit[v] + added[v] - total * unit(k, v)
        occupy(places, s.places, end)
        newest, last_end = Entry(end, k), later(last_end, end)
        ledger.wait[i], ledger.service[i], ledger.owner[i] = start - now, service, k
        if p.journal != NULL:
            row = p.journal + JOURNAL * (p.now.arrived + i)
            write_row(row, start, end, (start - now) + service, k, 1, SERVED)
        i += 1
    p.now.taken = taken if newest.tag < 0 else file_departure(p, taken, newest)
    p.now.last_end = last_end
    for v in range(vectors):
        vstore(&counts[v * WIDTH], held[v])
        vstore(p.ranking.credits + v * WIDTH, credit[v])
    for k in range(p.size):
        servers[k].held = counts[k]
    return i
