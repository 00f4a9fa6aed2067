# Which server gets an attempt. Each function returns -1 if none can take it.

cdef inline uint64_t stream_of(const Pool *p, const Request *r) noexcept nogil:
    return split_mix(split_mix(p.choice_key, r.number), r.retries)


cdef int64_t drawn(Pool *p, const Request *r) noexcept nogil:
    cdef int64_t total = <int64_t> open_weight(&p.ranking), first, second, start, position, weight
    cdef uint64_t stream = stream_of(p, r)
    if not total:
        return -1
    first = at_weight(&p.ranking, to_index(split_mix(stream, 0), total), &start)
    weight = <int64_t> p.servers[first].weight
    if p.kind == DRAW or total == weight:
        return first
    if p.kind == TWO_ANY:
        second = at_weight(&p.ranking, to_index(split_mix(stream, 1), total), &start)
        return second if p.servers[second].held < p.servers[first].held else first
    position = to_index(split_mix(stream, 1), total - weight)
    second = at_weight(&p.ranking, position + weight * (position >= start), &start)
    if p.servers[first].held * p.servers[second].weight < p.servers[second].held * weight:
        return first
    return second


cdef int64_t by_deadline(Pool *p) noexcept nogil:
    """A server that was passed over goes on from the present deadline, and does not catch up."""
    cdef int64_t k = least(&p.ranking)
    cdef Server *s
    if k >= 0:
        s = p.servers + k
        p.now.deadline = max(p.now.deadline, s.rank)
        s.rank = p.now.deadline + (s.held + 1) / s.weight
    return k


cdef int64_t soonest(Pool *p, const Request *r, double now) noexcept nogil:
    cdef int64_t k, best = -1
    cdef double time, shortest = INFINITY
    cdef Server *s
    for k in range(p.size):
        s = p.servers + k
        if p.ranking.keys[k] < INFINITY:
            if s.sharing:
                time = shared_time(p, k, now, r.work)
            else:
                time = max(p.places[s.first_place] - now, 0.0) + r.work / s.speed
            if time < shortest:
                best, shortest = k, time
    return best


cdef int64_t by_score(Pool *p, const Request *r, double now) except -2 nogil:
    """The program reads each server's requests, work left and uniform, and then the work."""
    cdef int64_t k, best = -1, n = p.size
    cdef uint64_t stream = stream_of(p, r)
    cdef double *point = p.scratch + p.capacity + 2
    cdef double *scores = point + 3 * n + 1
    cdef Rows nothing = Rows(NULL, 1, 0, 0)
    cdef Server *s
    for k in range(n):
        s = p.servers + k
        point[k], point[2 * n + k] = s.held, to_uniform(split_mix(stream, k))
        point[n + k] = shared_work(p, k, now) if s.sharing else booked_work(p, s, now)
    point[3 * n] = r.work
    p.score.run(p.score, point, &nothing, scores)
    for k in range(n):
        if p.ranking.keys[k] < INFINITY:
            if scores[k] != scores[k]:
                with gil:
                    raise ValueError(
                        f"score gave NaN for server {k}, which held {point[k]:.0f} requests"
                    )
            if best < 0 or scores[k] < scores[best]:
                best = k
    return best


cdef int64_t choose_otherwise(Pool *p, const Request *r, double now) except -2 nogil:
    if p.kind == DEADLINE:
        return by_deadline(p)
    if p.kind == SOONEST:
        return soonest(p, r, now)
    if p.kind == SCORE:
        return by_score(p, r, now)
    return least(&p.ranking) if p.kind < DEADLINE else drawn(p, r)


cdef int64_t choose_again(Pool *p, const Request *r, double now) except -2 nogil:
    """A retry avoids its last server if there is another."""
    set_key(&p.ranking, r.last, INFINITY)
    cdef int64_t k = choose_otherwise(p, r, now)
    rerank(p, r.last)
    return k if k >= 0 else choose_otherwise(p, r, now)


cdef inline int64_t choose(Pool *p, const Request *r, double now) except -2 nogil:
    if r.last >= 0:
        return choose_again(p, r, now)
    return least(&p.ranking) if p.kind < DEADLINE else choose_otherwise(p, r, now)
