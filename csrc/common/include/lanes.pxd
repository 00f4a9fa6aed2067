from libc.stdint cimport uint64_t


# Cython is told that these are scalars, so arithmetic on them passes straight through to C.
# Make constants with vsplat or usplat, and never give one to a Python object.
cdef extern from "lanes.h" nogil:
    enum: WIDTH
    ctypedef double vec
    ctypedef uint64_t uvec
    ctypedef uint64_t mask

    vec vload(const double *p)
    void vstore(double *p, vec x)
    uvec uload(const void *p)
    void ustore(void *p, uvec x)
    vec vsplat(double x)
    uvec usplat(uint64_t x)
    uvec as_bits(vec x)
    vec as_vec(uvec x)

    mask vless(vec a, vec b)
    mask vless_equal(vec a, vec b)
    mask vequal(vec a, vec b)
    mask vboth(mask a, mask b)
    mask veither(mask a, mask b)
    mask vnot(mask a)
    bint vany(mask m)
    vec vselect(mask m, vec a, vec b)
    vec vkeep(mask m, vec a)
    vec vunless_signed(vec flag, vec x)

    vec vmin(vec a, vec b)
    vec vmax(vec a, vec b)
    vec vsqrt(vec a)
    vec vabs(vec a)
