# Projection on a packed set; qcore/_sets.py says how to call it.

cdef extern from "projection.h" nogil:
    double clip "qc_clip"(double x, double lower, double upper) noexcept
    int project "qc_project"(
        const double* packed, double* x, const double* scale, double* work
    ) noexcept
