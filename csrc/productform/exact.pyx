"""The recursions and searches of loss systems that no array operation can express."""

from libc.float cimport DBL_MAX
from libc.math cimport frexp, ldexp, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t


def erlang_b(double servers, double load):
    """By 1/B(n) = 1 + n / (load B(n - 1)), in about sqrt(load) steps.

    Below the load the recursion forgets its start, so it begins ten deviations short of it. Above
    the load it ends once B is too small to hold.
    """
    cdef double n = min(servers, load), inverse = 1
    if load == 0:
        return float(servers == 0)
    with nogil:
        n = <double> <int64_t> max(n - 10 * sqrt(n) - 40, 0.0)
        while n < servers and inverse <= DBL_MAX:
            n += 1
            inverse = 1 + inverse * (n / load)
    return 1 / inverse


cdef inline double scaled(double value, int64_t power) noexcept nogil:
    return ldexp(value, <int> power) if power > -2000 else 0


def kaufman_roberts(dict grid, int64_t start, int64_t stop):
    """The weight q(u) of using u units of the links, for the grid's cells `start` up to `stop`.

    For any link l, u_l q(u) = sum over classes of load_k demand_kl q(u - demand_k). Cell i gets
    q = fraction[i] * 2^exponent[i], which can't overflow. A call of class k moves `jump[k]` cells
    on, and `used` carries the coordinates of the last cell from call to call.
    """
    cdef const int64_t[:, ::1] demand = grid["demand"]
    cdef const int64_t[::1] shape = grid["shape"], jump = grid["jump"]
    cdef const double[::1] load = grid["load"]
    cdef double[::1] fraction = grid["fraction"]
    cdef int64_t[::1] exponent = grid["exponent"], used = grid["used"]
    cdef int64_t cell, k, j, link, top, power, links = shape.shape[0]
    cdef int extra
    cdef double total, term
    with nogil:
        for cell in range(start, stop):
            link = links - 1
            while used[link] == shape[link] - 1:
                used[link] = 0
                link -= 1
            used[link] += 1
            total, top = 0, 0
            for k in range(load.shape[0]):
                if demand[k, link] == 0:
                    continue
                for j in range(links):
                    if used[j] < demand[k, j]:
                        break
                else:
                    term = load[k] * demand[k, link] * fraction[cell - jump[k]]
                    power = exponent[cell - jump[k]]
                    if term == 0:
                        continue
                    if total == 0:
                        total, top = term, power
                    elif power > top:
                        total, top = term + scaled(total, top - power), power
                    else:
                        total += scaled(term, power - top)
            fraction[cell] = frexp(total / used[link], &extra)
            exponent[cell] = top + extra


cdef class Routes:
    """Class k needs `need[h]` units of `link[h]`, for h from first[k] up to first[k + 1]."""

    cdef const int64_t[::1] first, link, need
    cdef int64_t[::1] room

    def __init__(self, dict routes):
        self.first, self.link, self.need = routes["first"], routes["link"], routes["need"]
        self.room = routes["capacity"].copy()

    cdef bint fits(self, int64_t k) noexcept nogil:
        cdef int64_t h
        for h in range(self.first[k], self.first[k + 1]):
            if self.room[self.link[h]] < self.need[h]:
                return False
        return True

    cdef void take(self, int64_t k, int64_t calls) noexcept nogil:
        cdef int64_t h
        if calls:
            for h in range(self.first[k], self.first[k + 1]):
                self.room[self.link[h]] -= calls * self.need[h]

    def advance(self, int32_t[::1] x, int64_t count, int32_t[:, ::1] out=None):
        """Step x through up to `count` states in lexicographic order, and return how many.

        x starts at zero and comes back to it after the last state. `out` gets each new state.
        """
        cdef int64_t done = 0, k, size = x.shape[0]
        cdef bint wanted = out is not None
        with nogil:
            while done < count:
                k = size - 1
                while k >= 0 and not self.fits(k):
                    self.take(k, -x[k])
                    x[k] = 0
                    k -= 1
                if k < 0:
                    break
                self.take(k, 1)
                x[k] += 1
                if wanted:
                    for k in range(size):
                        out[done, k] = x[k]
                done += 1
        return done

    def mark_blocked(self, const int32_t[:, ::1] states, uint8_t[:, ::1] blocked):
        """Which classes have no room in each state."""
        cdef int64_t i, k, size = states.shape[1]
        with nogil:
            for i in range(states.shape[0]):
                for k in range(size):
                    self.take(k, states[i, k] - (states[i - 1, k] if i else 0))
                for k in range(size):
                    blocked[i, k] = not self.fits(k)
