from libc.stdint cimport int64_t, uint64_t

from lanes cimport mask, vec


cdef extern from "across.h" nogil:
    vec least_lane(vec x)
    vec most_lane(vec x)
    vec sum_lanes(vec x)
    vec no_count()
    vec count_in(vec count, mask m)
    vec count_of(vec count)
    double later(double a, double b)
    double lane(vec x, int j)
    uint64_t lane_bits(mask m)
    int64_t lowest_bit(uint64_t bits)
    int64_t bits_of(double x)
