# The commonest steps of a small pool under nginx's rules, on all its servers at once.
#
# A sprint takes new arrivals for as long as nothing else happens and each is simply served. It
# stops before any other step, which `run` then takes, so it changes no request's fate.
#
# Meanwhile the departures lie in a sheet with a column for each server, latest first. Counting the
# times that are still to come gives the servers' requests, with no branch to mispredict.

cdef enum:
    SPRINT_VECTORS = SMALL // WIDTH
    GROUP = 8 // WIDTH  # vectors. The columns come in eights
    SHEET = 256  # chosen: cells. With more, a pass over them costs as much as a plain step
    SPARE_ROWS = 5  # chosen: beyond the fullest server's, so that the sheet seldom fills up
    SHORT_SPRINT = 16  # chosen: a shorter one does not pay, so as many plain steps follow it
    # Adding it rounds a ratio to a multiple of 2^-42. Weights are whole and at most 2^20, so
    # unequal ratios stay apart, and none lies as near to a midpoint as the error of its product.
    ROUNDER = 1024


cdef inline bint can_sprint(const Pool *p) noexcept nogil:
    cdef bint smooth = p.kind == SMOOTH or p.kind == FEWEST_SMOOTH
    return smooth and p.size <= SMALL and p.patience_row < 0 and not p.first_cause


cdef inline void enter(double *sheet, int64_t columns, int64_t rows, Entry entry) noexcept nogil:
    cdef int64_t at
    cdef double time = entry.time
    for at from entry.tag <= at < rows * columns by columns:
        sheet[at], time = later(sheet[at], time), min(sheet[at], time)


cdef inline bint doomed(const Server *s, double latest) noexcept nogil:
    """Whether it is down, or holds an attempt that will be lost. The sheet then shows the time of
    the crash, and not when its places would fall free."""
    return s.down or latest >= s.doom


cdef int64_t sprint(Pool *p, const double *times, const double *work, int64_t size,
                    int64_t part) noexcept nogil:
    """Take at most `size` requests, up to LEDGER, and return how many."""
    cdef Ledger ledger
    cdef Server *s
    cdef double sheet[SHEET]
    cdef double horizon = min(first_time(&p.now.retries), p.clocks.nodes[1].time)
    cdef int64_t k, at, taken, rows = 0, columns = p.ranking.padded
    for k in range(p.size):
        rows = max(rows, <int64_t> p.servers[k].held, p.servers[k].places)
    if times[0] >= horizon or (rows + 1) * columns > SHEET:
        return 0
    rows = min(rows + SPARE_ROWS, SHEET // columns)
    memset(sheet, 0, rows * columns * sizeof(double))
    while p.now.taken:
        at = lowest_bit(p.now.taken)
        p.now.taken &= p.now.taken - 1
        enter(sheet, columns, rows, Entry(p.now.slot_time[at], p.now.slot_server[at]))
    for at in range(p.now.departures.size):
        enter(sheet, columns, rows, p.now.departures.entries[at])
    p.now.departures.size = 0

    if columns == 8:  # with a constant number of vectors, they stay in registers
        taken = sprint_on(p, times, work, size, part, horizon, &ledger, sheet, rows, GROUP)
    else:
        taken = sprint_on(p, times, work, size, part, horizon, &ledger, sheet, rows,
                          columns // WIDTH)
    count_served(&p.tally, part, &ledger, taken)
    p.now.arrived += taken

    cdef double now = times[max(taken - 1, 0)]
    for k in range(p.size):
        s = p.servers + k
        if not doomed(s, sheet[k]):
            for at in range(s.places):  # in rising order, which makes a heap
                p.places[s.first_place + s.places - 1 - at] = sheet[at * columns + k]
        s.held, at = 0, k
        rerank(p, k)
        while at < rows * columns and sheet[at] > now:
            hold(p, k, now, sheet[at])
            at += columns
    return taken


cdef inline void sweep(double *sheet, int64_t rows, int64_t vectors, vec now, vec *newest,
                       vec *counts) noexcept nogil:
    """Count each column's departures after `now`, then move the `newest` into the sheet."""
    cdef vec above[GROUP]
    cdef vec held[GROUP]
    cdef vec times
    cdef int64_t first, at, v
    for first from 0 <= first < vectors by GROUP:
        for v in range(GROUP):
            above[v], held[v] = vsplat(INFINITY), no_count()
        for at from first * WIDTH <= at < rows * vectors * WIDTH by vectors * WIDTH:
            for v in range(GROUP):
                times = vload(sheet + at + v * WIDTH)
                held[v] = count_in(held[v], vless(now, times))
                vstore(sheet + at + v * WIDTH, vmax(times, vmin(above[v], newest[first + v])))
                above[v] = times
        for v in range(GROUP):
            counts[first + v], newest[first + v] = count_of(held[v]), vsplat(0)


cdef inline vec key_of(vec held, vec inverse, vec room) noexcept nogil:
    """It orders and ties the servers just as held / weight does, with no division."""
    return vmax(held * inverse + vsplat(ROUNDER), vkeep(vless_equal(room, held), vsplat(INFINITY)))


cdef inline int64_t sprint_on(Pool *p, const double *times, const double *work, int64_t size,
                              int64_t part, double horizon, Ledger *ledger, double *sheet,
                              int64_t rows, int64_t vectors) noexcept nogil:
    """Each choice waits for the one before, so all else is kept off that chain. The newest
    departure enters the sheet one step late, and the keys are ready with and without it. No
    store's address depends on the choice: where speculative store bypass is disabled, as on many
    servers, all later loads would wait for it. No loop over the vectors holds another loop, so that
    compilers unroll them all."""
    cdef vec newest[SPRINT_VECTORS]
    cdef vec older[SPRINT_VECTORS]
    cdef vec free[SPRINT_VECTORS]
    cdef vec services[SPRINT_VECTORS]
    cdef vec ends[SPRINT_VECTORS]
    cdef vec busy[SPRINT_VECTORS]
    cdef vec credit[SPRINT_VECTORS]
    cdef vec key[SPRINT_VECTORS]
    cdef vec added[SPRINT_VECTORS]
    cdef vec score[SPRINT_VECTORS]
    cdef double held[SMALL]
    cdef double room[SMALL]
    cdef double inverse[SMALL]  # of the weight, or 0 under round robin
    cdef double speed[SMALL]
    cdef double weight[SMALL]
    cdef double places[SMALL]
    cdef double doom[SMALL]
    cdef double starts[SMALL]
    cdef double lengths[SMALL]
    cdef double used[SMALL]
    cdef double credits[SMALL]  # in units of 1 / SMALL, less the server's number, so that none tie
    cdef vec low, top, total, now, stays
    cdef mask won[SPRINT_VECTORS]
    cdef mask tied
    cdef Server *s
    cdef double *row
    cdef double start, service, end, last_end = p.now.last_end, timeout = p.timeout, full = rows
    cdef uint64_t winner
    cdef int64_t i = 0, k, v, at, c, fewest = rows, most = 1
    for k in range(vectors * WIDTH):
        room[k], inverse[k], speed[k], places[k] = 0, 0, 1, 0
        weight[k], credits[k] = SMALL * p.ranking.weights[k], SMALL * p.ranking.credits[k] - k
    for k in range(p.size):
        s = p.servers + k
        room[k], speed[k], places[k] = s.room, s.speed, s.places
        doom[k] = 0 if doomed(s, sheet[k]) else s.doom
        fewest, most = min(fewest, s.places), max(most, s.places)
        if p.kind == FEWEST_SMOOTH:
            inverse[k] = 1.0 / s.weight
    for v in range(vectors):
        newest[v], credit[v] = vsplat(0), vload(&credits[v * WIDTH])
        ends[v], busy[v], won[v] = vsplat(0), vsplat(0), vless(vsplat(0), vsplat(0))
    while i < size and times[i] < horizon:
        now, low = vsplat(times[i]), vsplat(INFINITY)
        sweep(sheet, rows, vectors, now, newest, older)
        # Of c places, the first falls free at the c-th latest departure.
        for v in range(vectors):
            free[v] = vload(sheet + ((fewest - 1) * vectors + v) * WIDTH)
        for c in range(fewest, most):
            for v in range(vectors):
                free[v] = vselect(vless(vsplat(c), vload(&places[v * WIDTH])),
                                  vload(sheet + (c * vectors + v) * WIDTH), free[v])
        for v in range(vectors):
            at = v * WIDTH
            stays = vkeep(vless(now, ends[v]), vsplat(1))
            vstore(&held[at], older[v] + vkeep(won[v], stays))
            key[v] = vselect(won[v],
                             key_of(older[v] + stays, vload(&inverse[at]), vload(&room[at])),
                             key_of(older[v], vload(&inverse[at]), vload(&room[at])))
            low = vmin(low, key[v]) if v else key[v]
            vstore(&starts[at], vmax(now, free[v]))
            services[v] = vsplat(work[i]) / vload(&speed[at])
            vstore(&lengths[at], services[v])
            ends[v] = vmax(now, free[v]) + services[v]
        low, top, total = least_lane(low), vsplat(-INFINITY), vsplat(0)
        if lane(low, 0) == INFINITY:
            break
        for v in range(vectors):
            tied = vequal(key[v], low)
            added[v] = vkeep(tied, vload(&weight[v * WIDTH]))
            score[v] = vselect(tied, credit[v] + vload(&weight[v * WIDTH]), vsplat(-INFINITY))
            top = vmax(top, score[v]) if v else score[v]
            total = total + added[v] if v else added[v]
        top, total, winner = most_lane(top), sum_lanes(total), 0
        for v in range(vectors):
            winner |= lane_bits(vequal(score[v], top)) << (v * WIDTH)
        k = lowest_bit(winner)

        start, service = starts[k], lengths[k]
        end = start + service
        if held[k] >= full or end >= doom[k] or end > times[i] + timeout:
            break
        for v in range(vectors):
            won[v] = vequal(score[v], top)
            newest[v], busy[v] = vkeep(won[v], ends[v]), busy[v] + vkeep(won[v], services[v])
            credit[v] = credit[v] + added[v] - vkeep(won[v], total)
        last_end = later(last_end, end)
        ledger.wait[i], ledger.service[i] = start - times[i], service
        if p.journal != NULL:
            row = p.journal + JOURNAL * (p.now.arrived + i)
            write_row(row, start, end, ledger.wait[i] + service, k, 1, SERVED)
        i += 1
    p.now.last_end = last_end
    sweep(sheet, rows, vectors, vsplat(0), newest, older)
    for v in range(vectors):
        vstore(&credits[v * WIDTH], credit[v])
        vstore(&used[v * WIDTH], busy[v])
    for k in range(p.size):
        p.tally.busy[part * p.size + k] += used[k]
        p.ranking.credits[k] = (credits[k] + k) / SMALL
    return i
