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


cdef inline int64_t cell_of(int64_t base, double delay) noexcept nogil:
    cdef int64_t bits = bits_of(delay), cell = ((bits - 1) >> CELL_SHIFT) - base
    cdef int64_t first = bits > 0, last = CELLS - 1
    return min(max(cell, first), last)
