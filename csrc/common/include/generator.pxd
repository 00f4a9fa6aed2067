from libc.stdint cimport int64_t, uint64_t

from lanes cimport uvec, vec


# Python holds a generator as the array that `qcore._stats.seeds.generator_state` makes:
# pass `<Generator *> &state[0]`.
cdef extern from "generator.h" nogil:
    enum: STREAMS
    ctypedef struct Generator:
        pass

    uint64_t next_word(Generator *g)
    double next_uniform(Generator *g)
    void fill_words(Generator *g, uint64_t *out, int64_t n)
    double to_uniform(uint64_t word)
    vec vto_uniform(uvec words)
    uint64_t to_index(uint64_t word, uint64_t n)
