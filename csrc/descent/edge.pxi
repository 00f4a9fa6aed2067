# How one edge answers the (price, toll) at its ends. With excess = |price difference| - tolls,
# flow = asinh(excess / (2 gamma)) / gamma and profit = excess flow - 2 (cosh(gamma flow) - 1).

from libc.math cimport copysign, fabs, log1p, sqrt


cdef struct Edge:  # at given prices and tolls, while it is up
    double flow
    double profit  # its term of the dual
    double slope  # of the flow in the price difference
    double sign  # of the price difference


cdef inline Edge respond(const double* tail, const double* head, double gamma) noexcept nogil:
    cdef double rise = head[0] - tail[0], excess = fabs(rise) - (tail[1] + head[1])
    cdef double sign = (rise > 0) - (rise < 0)
    if excess < 0:
        return Edge(0, 0, 0, sign)
    cdef double inverse = 1 / gamma, sine = 0.5 * excess * inverse, cosine = sqrt(1 + sine * sine)
    cdef double above = sine * sine / (1 + cosine)  # cosh - 1, without cancellation
    cdef double flow = log1p(sine + above) * inverse
    return Edge(
        copysign(flow, rise), excess * flow - 2 * above, 0.5 * inverse * inverse / cosine, sign
    )
