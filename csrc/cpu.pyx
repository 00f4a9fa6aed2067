"""Which instruction sets this processor and its operating system run."""

cdef extern from *:
    """
    #if defined(__x86_64__)
    #define has_avx2() __builtin_cpu_supports("avx2")
    #define has_avx512() (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") \
        && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl"))
    #else
    #define has_avx2() 0
    #define has_avx512() 0
    #endif
    """
    bint has_avx2()
    bint has_avx512()


def instruction_sets():
    """From the slowest to the fastest."""
    return ["baseline"] + ["avx2"] * bool(has_avx2()) + ["avx512"] * bool(has_avx512())
