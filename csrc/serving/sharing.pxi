# Servers that share the processor. All their jobs gain work at one rate, so each server keeps one
# count of the work attained, and its jobs in a skew heap by the count at which they finish.

cdef int64_t meld(Record *records, int64_t a, int64_t b) noexcept nogil:
    cdef int64_t root = 0, rest
    cdef int64_t *link = &root
    while a and b:
        if records[b].finish < records[a].finish:
            a, b = b, a
        link[0], rest = a, records[a].right
        records[a].right = records[a].left
        link, a = &records[a].left, rest
    link[0] = a | b
    return root


cdef inline double pace(const Pool *p, int64_t k) noexcept nogil:
    return p.specs[k].speed * min(1.0, p.specs[k].concurrency / p.servers[k].held)


cdef inline void catch_up(Pool *p, int64_t k, double now) noexcept nogil:
    cdef Server *s = p.servers + k
    s.attained = s.attained + (now - s.updated) * pace(p, k) if s.jobs else 0
    if s.held > p.specs[k].concurrency and now > s.updated:
        s.slowed = now
    s.updated = now


cdef void reschedule(Pool *p, int64_t k) noexcept nogil:
    cdef Server *s = p.servers + k
    cdef double due = INFINITY
    if s.jobs:
        due = s.updated + max(p.records[s.jobs].finish - s.attained, 0.0) / pace(p, k)
    set_clock(&p.clocks, k, due)


cdef void watch_oldest(Pool *p) noexcept nogil:
    """The timeout is the same for all, so the oldest awaited job is the next to reach it."""
    cdef int64_t oldest = p.records[0].newer
    if p.timeout < INFINITY:
        set_clock(&p.clocks, p.size, p.records[oldest].sent + p.timeout if oldest else INFINITY)


cdef void stop_awaiting(Pool *p, Record *job) noexcept nogil:
    job.awaited = False
    p.records[job.older].newer, p.records[job.newer].older = job.newer, job.older
    if not job.older:
        watch_oldest(p)


cdef void admit(Pool *p, const Request *r, int64_t k, double now) noexcept nogil:
    cdef Server *s = p.servers + k
    cdef int64_t record = new_record(p, r)
    cdef Record *job = p.records + record
    catch_up(p, k, now)
    job.request.last, job.sent, job.finish, job.awaited = k, now, s.attained + r.work, True
    job.left = job.right = job.newer = 0
    job.older = p.records[0].older
    p.records[job.older].newer = record
    p.records[0].older = record
    if not job.older:
        watch_oldest(p)
    s.jobs = meld(p.records, s.jobs, record)
    count(p, k, 1, now)
    reschedule(p, k)


cdef void remove_first(Pool *p, int64_t k, double now, bint done) noexcept nogil:
    """The job that is nearest to its end departs: it is done, or its server has crashed."""
    cdef Server *s = p.servers + k
    cdef int64_t record = s.jobs
    cdef Record *job = p.records + record
    cdef Request r = job.request
    cdef double sent = job.sent, left = 0 if done else job.finish - s.attained
    cdef bint slowed = s.slowed > sent, awaited = job.awaited
    s.jobs = meld(p.records, job.left, job.right)
    count(p, k, -1, now)
    add_busy(p, &r, k, (r.work - left) / s.speed)
    add(p, &r, CROWDED, slowed)
    if awaited:
        stop_awaiting(p, job)
    give_back(p, record)
    if awaited and done:
        serve(p, &r, k, sent, now - sent if slowed else r.work / s.speed, now)
    elif awaited:
        fail(p, &r, CRASHED, k, sent, now)


cdef void finish(Pool *p, int64_t k, double now) noexcept nogil:
    cdef Server *s = p.servers + k
    catch_up(p, k, now)
    s.attained = max(s.attained, p.records[s.jobs].finish)
    remove_first(p, k, now, True)
    reschedule(p, k)


cdef void time_out(Pool *p, double now) noexcept nogil:
    cdef Record *job = p.records + p.records[0].newer
    stop_awaiting(p, job)
    fail(p, &job.request, TIMED_OUT, job.request.last, job.sent, now)


cdef void drop_jobs(Pool *p, int64_t k, double now) noexcept nogil:
    catch_up(p, k, now)
    while p.servers[k].jobs:
        remove_first(p, k, now, False)
    reschedule(p, k)


cdef int64_t list_work(Pool *p, int64_t k, double now) noexcept nogil:
    """Put the work that each job has left in `scratch`, and return their number."""
    cdef const Server *s = p.servers + k
    cdef const Record *job
    cdef int64_t done = 0, found = s.jobs != 0
    cdef double attained = s.attained + (now - s.updated) * pace(p, k) if found else 0
    p.scratch[0] = s.jobs  # it holds the records' numbers until their turn comes
    while done < found:
        job = p.records + <int64_t> p.scratch[done]
        p.scratch[found] = job.left
        found += job.left != 0
        p.scratch[found] = job.right
        found += job.right != 0
        p.scratch[done] = max(job.finish - attained, 0.0)
        done += 1
    return found


cdef double shared_work(Pool *p, int64_t k, double now) noexcept nogil:
    cdef double work = 0
    cdef int64_t job
    for job in range(list_work(p, k, now)):
        work += p.scratch[job]
    return work


cdef int rising(const void *a, const void *b) noexcept nogil:
    cdef double x = (<const double *> a)[0], y = (<const double *> b)[0]
    return (x > y) - (x < y)


cdef double shared_time(Pool *p, int64_t k, double now, double work) noexcept nogil:
    """How long a new job would take if no other came.

    With n(x) jobs present when it has attained x, that is the integral of max(1, n / c) / speed
    over its work. The excess over 1 counts all jobs but the c longest, itself among those.
    """
    cdef int64_t job, jobs = list_work(p, k, now), places = <int64_t> p.specs[k].concurrency
    cdef double others = 0
    if 1 < places <= jobs:
        qsort(p.scratch, jobs, sizeof(double), rising)
    for job in range(jobs - places + 1):
        others += min(p.scratch[job], work)
    return (work + others / places) / p.specs[k].speed
