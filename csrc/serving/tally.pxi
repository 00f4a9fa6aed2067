# Histograms with logarithmic cells. qcore/serving/_simulation/tally.py reads them.
#
# A positive double's leading bits are its exponent and then its fraction, so they number cells
# that split each octave evenly. Taking 1 from the bits first closes a cell at its upper end.
# Cell 0 holds the exact zeros; cell 1 also all below it, and the last all above.

cpdef enum:
    CELL_BITS = 10  # 1,024 cells an octave, each at most 0.1% wide
    CELLS = 65536
    COARSE_BITS = 6  # 64 cells make a coarse one

cdef enum:
    CELL_SHIFT = 52 - CELL_BITS
    COARSE_CELLS = CELLS >> COARSE_BITS
    LEDGER = 512  # chosen: with its cells, a ledger takes most of the first-level cache
    SUMS = 8  # that run side by side, on every instruction set
    SUM_VECTORS = SUMS // WIDTH

# The columns of the sums. The first five are the outcomes.
cpdef enum:
    SERVED, REFUSED, CRASHED, ABANDONED, TIMED_OUT
    RETRIES, CROWDED, LATENCY, WAIT
    COLUMNS

ctypedef struct Tally:
    int64_t base  # the leading bits of cell 0
    int64_t *latency  # a count for each cell
    int64_t *wait
    const double *marks  # NULL, or for each cell one latency that may be an atom
    int64_t *atoms  # how often it came
    int64_t *blocks  # NULL, or coarse cells: (part, latency or wait, cell)
    double *sums  # (part, column)
    double *busy  # (part, server): the time that places were in use

# Requests that were served at their first attempt. Counting them in bulk overlaps the cache misses.
ctypedef struct Ledger:
    double wait[LEDGER]
    double service[LEDGER]


cdef inline void *address(array) except? NULL:
    """Of a contiguous array that the caller keeps alive; NULL if it is empty."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_SIMPLE)
    cdef void *first = view.buf if view.len else NULL
    PyBuffer_Release(&view)
    return first


cdef int open_tally(Tally *t, grid, dict tally) except -1:
    t.base, t.marks = grid.base, <const double *> address(grid.marks)
    t.latency = <int64_t *> address(tally["cells"])
    t.wait = t.latency + <Py_ssize_t> CELLS
    t.atoms, t.blocks = <int64_t *> address(tally["atoms"]), <int64_t *> address(tally["blocks"])
    t.sums, t.busy = <double *> address(tally["sums"]), <double *> address(tally["busy"])
    return 0


cdef inline vec cell_edge(int64_t cell) noexcept nogil:
    """The upper one, from the cell's leading bits."""
    return as_vec(usplat((cell + 1) << CELL_SHIFT))


cdef inline void store_cells(int64_t *cells, int64_t base, vec delays) noexcept nogil:
    cdef vec least = vkeep(vless(vsplat(0), delays), cell_edge(base + 1))
    delays = vmin(vmax(vmax(delays, cell_edge(base)), least), cell_edge(base + CELLS - 1))
    ustore(cells, (as_bits(delays) - usplat((base << CELL_SHIFT) + 1)) >> <uint64_t> CELL_SHIFT)


cdef inline void count_details(const Tally *t, int64_t part, double latency, int64_t cell,
                               int64_t wait_cell) noexcept nogil:
    cdef int64_t *coarse
    if t.marks != NULL:
        t.atoms[cell] += t.marks[cell] == latency
    if t.blocks != NULL:
        coarse = t.blocks + 2 * COARSE_CELLS * part
        coarse[cell >> COARSE_BITS] += 1
        coarse[COARSE_CELLS + (wait_cell >> COARSE_BITS)] += 1


cdef void count_served(const Tally *t, int64_t part, Ledger *ledger, int64_t size) noexcept nogil:
    cdef int64_t cells[LEDGER]
    cdef int64_t wait_cells[LEDGER]
    cdef vec waits[SUM_VECTORS]
    cdef vec latencies[SUM_VECTORS]
    cdef double lanes[2 * SUMS]
    cdef vec wait, latency
    cdef int64_t *latency_counts = t.latency
    cdef int64_t *wait_counts = t.wait
    cdef double *sums = t.sums + part * COLUMNS
    cdef int64_t i, v, base = t.base, unhindered = wait_counts[0]
    sums[<int> SERVED] += size
    if not part:
        return
    for i in range(size, (size + SUMS - 1) // SUMS * SUMS):
        ledger.wait[i] = ledger.service[i] = 0
    for v in range(SUM_VECTORS):
        waits[v] = latencies[v] = vsplat(0)
    for i from 0 <= i < size by SUMS:
        for v in range(SUM_VECTORS):
            wait = vload(&ledger.wait[i + v * WIDTH])
            latency = wait + vload(&ledger.service[i + v * WIDTH])
            waits[v], latencies[v] = waits[v] + wait, latencies[v] + latency
            store_cells(&cells[i + v * WIDTH], base, latency)
            store_cells(&wait_cells[i + v * WIDTH], base, wait)
    for i in range(size):
        latency_counts[cells[i]] += 1
        wait_counts[wait_cells[i]] += 1
    if t.marks != NULL or t.blocks != NULL:
        for i in range(size):
            count_details(t, part, ledger.wait[i] + ledger.service[i], cells[i], wait_cells[i])
    for v in range(SUM_VECTORS):
        vstore(&lanes[v * WIDTH], waits[v])
        vstore(&lanes[SUMS + v * WIDTH], latencies[v])
    for i in range(SUMS):
        sums[<int> WAIT] += lanes[i]
        sums[<int> LATENCY] += lanes[SUMS + i]
    sums[<int> CROWDED] += size - (wait_counts[0] - unhindered)
