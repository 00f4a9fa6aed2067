"""Routing on given sequences, where nothing is drawn."""

from libc.math cimport exp
from libc.stdint cimport int64_t, uint8_t


def evolve(const double[:, ::1] arrivals, const double[:, ::1] service,
           const uint8_t[:, ::1] failed, double[:, ::1] backlog, double[:, ::1] dropped,
           double[:, ::1] served):
    cdef Py_ssize_t t, k
    cdef double held
    with nogil:
        for t in range(arrivals.shape[0]):
            for k in range(arrivals.shape[1]):
                held = arrivals[t, k] + (backlog[t - 1, k] if t else 0)
                dropped[t, k] = held if failed[t, k] else 0
                held -= dropped[t, k]
                served[t, k] = min(held, service[t, k])
                backlog[t, k] = held - served[t, k]


def expected_backlog(const double[::1] height, double hazard, int64_t[::1] stack,
                     double[::1] out):
    """The mean backlog at each time of a queue that is empty at time 0.

    `height` is the running sum of arrivals less service. Look back from t to the last time s that
    was no higher. If no failure came in between, the backlog is that at s plus the rise since.
    Otherwise it is 0.
    """
    cdef Py_ssize_t t, s, top = 0
    with nogil:
        stack[0], out[0] = 0, 0
        for t in range(1, height.shape[0]):
            while top >= 0 and height[stack[top]] > height[t]:
                top -= 1
            out[t] = 0
            if top >= 0:
                s = stack[top]
                out[t] = exp(-hazard * (t - s)) * (height[t] - height[s] + out[s])
            top += 1
            stack[top] = t
