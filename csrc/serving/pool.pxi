# The records of a pool, and what becomes of a request. Every stored field has 8 bytes.

# How a server is chosen. `Policy._kind` names one.
cpdef enum:
    CENTRAL, SMOOTH, FEWEST_SMOOTH, FEWEST_NEXT, DEADLINE, DRAW, TWO_DISTINCT, TWO_ANY
    SOONEST, SCORE

cdef enum:
    SMALL = 32  # chosen: so many servers are compared in vectors, and more in a tournament
    JOURNAL = 6  # columns
    SLOTS = 32  # departures that a small pool keeps in a table, beside the heap
    RECORD_BITS = 24  # a retry's tag is its request's number, then so many bits for its record

cdef extern from *:
    const uint64_t FULL_TABLE "UINT32_MAX"  # a bit for each of the SLOTS

ctypedef struct Spec:  # a row of `Setup.servers`
    double speed
    double concurrency
    double room  # the most that it may hold
    double weight
    double sharing

ctypedef struct Server:
    double held
    double room  # 0 while the balancer knows that it is down
    double speed
    double weight
    double rank  # its key, under a policy that does not count requests
    double doom  # when it will next crash
    int64_t down  # the causes that hold it down
    int64_t first_place
    int64_t places  # 0 under a central queue, and with sharing
    int64_t sharing
    int64_t jobs  # with sharing: the root of their heap,
    double attained  # the work that a job present throughout would have had,
    double updated  # when that was so,
    double slowed  # and when they last ran below full speed

ctypedef struct Request:
    int64_t number
    int64_t part  # of the tally; 0 is not measured
    double born
    double work
    int64_t retries  # so far
    int64_t last  # the server of its last attempt, or -1

ctypedef struct Record:  # of a retry to come, or of a job on a server with sharing. 0 is none
    Request request
    double sent
    double finish  # the server's `attained` at which it is done
    int64_t awaited  # whether its client still waits
    int64_t left  # in the server's heap, or the next unused record
    int64_t right
    int64_t older  # in the ring of awaited jobs, which passes through record 0
    int64_t newer

ctypedef struct Cause:  # of crashes: a server's own, or an outage
    int64_t down
    int64_t crashes
    double onset  # of the next crash, while it is up

ctypedef struct Row:  # of the stock of draws
    int64_t next
    int64_t end

ctypedef struct Scalars:
    Heap departures  # tagged with the server. Pointers are set anew in each call
    Heap waiting  # when each leaves a central queue that has a limit
    Heap retries
    int64_t records  # ever used
    int64_t unused  # a list of those that were given back
    int64_t arrived
    int64_t unsettled  # measured requests that have no outcome yet
    int64_t crashes
    double ahead  # how far the servers of a central queue have run
    double deadline  # the latest that has won
    double last_end
    uint64_t taken  # a bit for each slot of the table
    double slot_time[SLOTS]
    int64_t slot_server[SLOTS]

ctypedef struct Pool:
    Scalars now
    int64_t kind
    int64_t size
    bint tabled  # whether departures use the table
    const Spec *specs
    Server *servers
    double *places
    Ranking ranking
    Record *records
    int64_t capacity  # of the records and of each heap
    # The clocks are each sharing server's next departure and the next timeout there, if any server
    # shares; then each cause's next change; then each server's detection, if there is a cause.
    Clocks clocks
    int64_t first_cause
    int64_t first_detection
    Cause *causes
    const double *mtbf
    const int64_t *repair_row
    const int64_t *members  # lists in the form of CSR: the servers of each cause,
    const int64_t *member_start
    const int64_t *threats  # and the causes of each server
    const int64_t *threat_start
    const double *stock
    Row *rows
    int64_t patience_row  # -1 if there is no end to patience
    double timeout
    double backoff
    double detect
    double limit
    int64_t retries
    uint64_t choice_key
    uint64_t crash_key
    Program *score
    double *scratch
    Tally tally
    double *journal  # NULL, or a row for each request


cdef inline uint64_t split_mix(uint64_t key, uint64_t index) noexcept nogil:
    """Word `index` of a stream (Steele, Lea and Flood, "Fast Splittable Pseudorandom Number
    Generators"). Draws are addressed, so runs that differ still share their random numbers."""
    cdef uint64_t word = key + (index + 1) * 0x9E3779B97F4A7C15ULL
    word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9ULL
    word = (word ^ (word >> 27)) * 0x94D049BB133111EBULL
    return word ^ (word >> 31)


cdef inline int64_t new_record(Pool *p, const Request *request) noexcept nogil:
    cdef int64_t record = p.now.unused
    if record:
        p.now.unused = p.records[record].left
    else:
        p.now.records += 1
        record = p.now.records
    p.records[record].request = request[0]
    return record


cdef inline void give_back(Pool *p, int64_t record) noexcept nogil:
    p.records[record].left = p.now.unused
    p.now.unused = record


cdef inline void rerank(Pool *p, int64_t k) noexcept nogil:
    cdef Server *s = p.servers + k
    cdef double key = s.rank
    if p.kind == FEWEST_SMOOTH:
        key = s.held / s.weight
    elif p.kind == FEWEST_NEXT:
        key = (s.held + 1) * (s.held > 0) / s.weight
    set_key(&p.ranking, k, key if s.held < s.room else INFINITY)


cdef inline void count(Pool *p, int64_t k, double change, double time) noexcept nogil:
    """A server gains or loses a request."""
    p.servers[k].held += change
    rerank(p, k)
    if p.kind == FEWEST_NEXT:  # of those that tie, the one whose count has stood longest
        cap_credit(&p.ranking, k, -time)


cdef inline void add(Pool *p, const Request *r, int64_t column, double amount) noexcept nogil:
    p.tally.sums[r.part * COLUMNS + column] += amount


cdef inline void add_busy(Pool *p, const Request *r, int64_t k, double time) noexcept nogil:
    p.tally.busy[r.part * p.size + k] += time


cdef inline void write_row(double *row, double start, double end, double latency, int64_t server,
                           int64_t attempts, int64_t outcome) noexcept nogil:
    row[0], row[1], row[2], row[3], row[4], row[5] = start, end, latency, server, attempts, outcome


cdef inline void settle(Pool *p, const Request *r, int64_t outcome, int64_t server, double start,
                        double end, double latency) noexcept nogil:
    add(p, r, outcome, 1)
    p.now.unsettled -= r.part != 0
    p.now.last_end = max(p.now.last_end, end)
    if p.journal != NULL:
        write_row(p.journal + JOURNAL * r.number, start, end, latency, server, r.retries + 1,
                  outcome)


cdef inline int64_t cell_of(int64_t base, double delay) noexcept nogil:
    """As `store_cells`, for one delay."""
    cdef int64_t bits = bits_of(delay), cell = ((bits - 1) >> CELL_SHIFT) - base
    cdef int64_t first = bits > 0, last = CELLS - 1
    return min(max(cell, first), last)


cdef inline void serve(Pool *p, const Request *r, int64_t server, double start, double service,
                       double end) noexcept nogil:
    # As a sum, the latency of a request that did not wait is exactly its service time.
    cdef double wait = start - r.born, latency = wait + service
    cdef Tally *t = &p.tally
    cdef int64_t cell = cell_of(t.base, latency), wait_cell = cell_of(t.base, wait)
    settle(p, r, SERVED, server, start, end, latency)
    add(p, r, LATENCY, latency)
    add(p, r, WAIT, wait)
    if r.part:
        t.latency[cell] += 1
        t.wait[wait_cell] += 1
        count_details(t, r.part, latency, cell, wait_cell)


cdef void fail(Pool *p, const Request *r, int64_t outcome, int64_t server, double start,
               double time) noexcept nogil:
    """An attempt fails at `time`. It started at `start`, unless that lies later."""
    cdef int64_t record
    cdef Request *again
    if outcome == ABANDONED or r.retries == p.retries:
        settle(p, r, outcome, server, start if start <= time else NAN, time, NAN)
        return
    add(p, r, RETRIES, 1)
    record = new_record(p, r)
    again = &p.records[record].request
    again.retries += 1
    if server >= 0:
        again.last = server
    push(&p.now.retries, time + p.backoff, again.number << RECORD_BITS | record)
