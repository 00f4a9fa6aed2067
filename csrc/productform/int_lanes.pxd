from libc.stdint cimport int32_t


cdef extern from "int_lanes.h" nogil:
    enum: INTS_WIDTH
    ctypedef int32_t ints
    ctypedef int32_t flags

    ints iload(const void *p)
    void istore(void *p, ints x)
    ints isplat(int32_t x)
    ints iless(ints a, ints b)
    ints imin(ints a, ints b)
    ints isigned(ints a, ints plus, ints minus)
    ints isquare(ints a)
    bint ioverlap(ints a, ints b)
    ints imax(ints a, ints b)
    ints iindex(ints bits, ints n)

    flags ibelow(ints a, ints b)
    flags idisjoint(ints a, ints b)
    ints icount(ints total, flags where)
    ints istep(ints total, ints a, flags plus, flags minus)
    ints istep_one(ints total, flags plus, flags minus)
