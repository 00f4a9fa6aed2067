"""The recursions and searches of loss systems that no array operation can express."""

from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, exp, expm1, frexp, ldexp, lgamma, log, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t


cdef double inverse_erlang_b(double servers, double load) noexcept nogil:
    """By 1/B(n) = 1 + n / (load B(n - 1)), in about sqrt(load) steps.

    Below the load the recursion forgets its start, so it begins ten deviations short of it. Above
    the load it ends once B is too small to hold.
    """
    cdef double n = min(servers, load), inverse = 1
    n = <double> <int64_t> max(n - 10 * sqrt(n) - 40, 0.0)
    while n < servers and inverse <= DBL_MAX:
        n += 1
        inverse = 1 + inverse * (n / load)
    return inverse


def erlang_b(double servers, double load):
    cdef double inverse
    if load == 0:
        return float(servers == 0)
    with nogil:
        inverse = inverse_erlang_b(servers, load)
    return 1 / inverse


cdef double log_palm(double x, double y) noexcept nogil:
    """The log of Palm's A(x, y) = sum over j >= 0 of y^j / ((x + 1) ... (x + j))."""
    cdef double term = 1, total = 1
    if y > x + 10 * sqrt(y) + 40:  # A = Gamma(x + 1) e^y y^-x P(x, y), and P rounds to 1
        return lgamma(x + 1) + y - x * log(y)
    while term > 1e-17 * total:
        x += 1
        term *= y / x
        total += term
    return log(total)


cdef double service_level(
    double servers, double load, double within, double patience
) noexcept nogil:
    """The share of arrivals whose service starts `within`. Times are in mean services."""
    cdef double x = servers * patience, y = load * patience, faded = within / patience
    cdef double idle, log_all, log_late, unit
    if servers < 1 or (patience == INFINITY and servers <= load):
        return 0
    idle = inverse_erlang_b(servers, load) - 1  # P(a server is idle) over P(all are just busy)
    if idle > DBL_MAX:
        return 1
    if patience == INFINITY:
        return 1 - exp((load - servers) * within) / (1 + idle * (1 - load / servers))
    # In that unit, those who wait weigh A(x, y), those of them who are served
    # x / (x + 1) A(x + 1, y), and those who are served late the same with `log_late`.
    log_all = log_palm(x + 1, y)
    log_late = log_palm(x + 1, y * exp(-faded)) - y * expm1(-faded) - (x + 1) * faded
    unit = exp(-log_all)
    return (idle * unit - x / (x + 1) * expm1(min(log_late - log_all, 0.0))) / (
        (idle + 1) * unit + y / (x + 1)
    )


def fewest_servers(const double[:, ::1] rows, int64_t[::1] servers):
    """For rows of load, within, patience and share. Each search gallops from the last answer."""
    cdef int64_t i, low, high, stride
    cdef double load, spare = 0  # in square roots of the load, as Halfin and Whitt count it
    with nogil:
        for i in range(rows.shape[0]):
            load, stride = rows[i, 0], 1
            low = high = <int64_t> max(load + spare * sqrt(load) + 0.5, 1.0)
            while not suffices(high, &rows[i, 0]):
                low, high, stride = high, high + stride, 2 * stride
            if low == high:
                low -= 1
                while suffices(low, &rows[i, 0]):
                    low, high, stride = max(low - stride, 0), low, 2 * stride
            while high - low > 1:
                if suffices((low + high) // 2, &rows[i, 0]):
                    high = (low + high) // 2
                else:
                    low = (low + high) // 2
            servers[i], spare = high, (high - load) / sqrt(max(load, 1.0))


cdef inline bint suffices(int64_t servers, const double *row) noexcept nogil:
    """A tie survives rounding, and a NaN ends the search."""
    return servers > 0 and not service_level(servers, row[0], row[1], row[2]) < row[3] * (1 - 1e-15)


def shift_and_add(dict step, double[::1] values, const double[::1] base):
    """On a lattice in C order: values[n] = weight base[n] + stay values[n] + the sum over the axes
    of shares[r] values[n - e_r]. Those are the new values if `recursive`, and else the old ones.
    """
    cdef const int64_t[::1] shape = step["shape"]
    cdef const double[::1] shares = step["shares"]
    cdef double weight = step["weight"], stay = step["stay"], share
    cdef bint recursive = step["recursive"]
    cdef int64_t last = shape.shape[0] - 1, length = shape[last], rows = values.shape[0] // length
    cdef int64_t count, row, r, i, rest, stride
    cdef double *now
    cdef const double *given
    with nogil:
        for count in range(rows):
            row = count if recursive else rows - 1 - count
            now, given = &values[row * length], &base[row * length]
            share = 0 if recursive else shares[last]
            for i in range(length - 1, 0, -1):
                now[i] = weight * given[i] + stay * now[i] + share * now[i - 1]
            now[0] = weight * given[0] + stay * now[0]
            rest, stride = row, length
            for r in range(last - 1, -1, -1):
                if rest % shape[r]:
                    share = shares[r]
                    for i in range(length):
                        now[i] += share * now[i - stride]
                rest, stride = rest // shape[r], stride * shape[r]
            if recursive:
                share = shares[last]
                for i in range(1, length):
                    now[i] += share * now[i - 1]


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
