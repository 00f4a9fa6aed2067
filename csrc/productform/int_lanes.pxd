from libc.stdint cimport int32_t


cdef extern from "int_lanes.h" nogil:
    enum: INTS_WIDTH
    ctypedef int32_t ints

    ints iload(const void *p)
    void istore(void *p, ints x)
    ints isplat(int32_t x)
    ints iless(ints a, ints b)
    ints iequal(ints a, ints b)
    ints imin(ints a, ints b)
    ints isigned(ints a, ints plus, ints minus)
    ints isquare(ints a)
    bint ioverlap(ints a, ints b)
    ints imax(ints a, ints b)
    ints iindex(ints bits, ints n)
