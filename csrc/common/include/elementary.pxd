from lanes cimport vec


cdef extern from "elementary.h" nogil:
    vec vlog(vec x)  # positive, finite, normal x only
    vec vexp(vec x)
    double own_log(double x)
    double own_log1p(double x)
    double own_exp(double x)
