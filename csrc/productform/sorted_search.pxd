from libc.stdint cimport int64_t


cdef inline int64_t first_above(
    const double *rising, int64_t first, int64_t last, double point
) noexcept nogil:
    """The first position from `first` to `last` whose value exceeds the point, or else `last`."""
    cdef int64_t half, count = last - first + 1
    while count > 1:
        half = count >> 1
        first += half * (rising[first + half - 1] <= point)
        count -= half
    return first
