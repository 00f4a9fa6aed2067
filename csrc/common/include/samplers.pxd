from libc.stdint cimport int64_t, uint64_t

from generator cimport Generator


cdef extern from "samplers.h" nogil:
    enum: BLOCK, DIRECT
    enum: UNIFORM, SUPPLIED

    ctypedef struct AliasCell:
        uint64_t keep
        double value[2]

    ctypedef struct Law:
        int64_t kind
        double mean
        int64_t alias

    double from_alias(const AliasCell *cells, int bits, uint64_t word)
    double next_exponential(Generator *g)
    double next_poisson(Generator *g, double mean)
    void fill_draws(Generator *g, const Law *law, const double *tables, double *out, int64_t n)
    void mark_at_random(Generator *g, double hazard, double *numbers, int64_t n)
