# The chains of a network of stations and of the general form. Part of events.pyx.
#
# In both, the moves out of place i are those from first[i] up to first[i + 1].

@cython.final
cdef class Stations(Chain):
    """Jobs move between stations. Place `size` is the outside, from which they come at `inflow`.

    `rising` holds each place's cumulative routing probabilities.
    """

    cdef const int64_t[::1] first, target
    cdef const double[::1] rising, servers
    cdef double[::1] service, tree
    cdef int64_t leaves

    def __init__(self, dict tables, dict state):
        cdef const double[::1] rates = tables["rates"]
        self.attach(state, rates.shape[0])
        self.first, self.target = tables["first"], tables["target"]
        self.rising, self.servers = tables["rising"], tables["servers"]
        self.leaves = 1 << len(tables["rates"]).bit_length()
        self.service, self.tree = np.empty(self.size), np.zeros(2 * self.leaves)
        self.tree[self.leaves + self.size] = tables["inflow"]
        self.retune(&rates[0])

    cdef inline double busy(self, int64_t k) noexcept nogil:
        return min(self.entries[k].x, self.servers[k])

    cdef void retune(self, const double *rates) noexcept nogil:
        cdef int64_t k
        for k in range(self.size):
            self.service[k] = rates[k]
            self.tree[self.leaves + k] = self.busy(k) * rates[k]
        sum_leaves(&self.tree[0], self.leaves)

    cdef inline void shift(self, int64_t k, int64_t step) noexcept nogil:
        if k < self.size:
            self.entries[k].hits += self.busy(k) * (self.clock - self.entries[k].since)
            change(self.entries, &self.listing, k, step, self.clock)
            set_leaf(&self.tree[0], self.leaves + k, self.busy(k) * self.service[k])

    cdef void walk(self, double until) noexcept nogil:
        cdef int64_t i, k, move
        while (i := self.wait(self.tree[1], until)) >= 0:
            k = pick_leaf(&self.tree[0], self.leaves, self.draws.choice[i])
            move = first_above(
                &self.rising[0], self.first[k], self.first[k + 1] - 1,
                to_uniform(self.draws.detail[i]),
            )
            self.shift(k, -1)
            self.shift(self.target[move], 1)
            self.events += 1
            self.work += 2 * EVENT

    cdef void settle(self) noexcept nogil:
        cdef int64_t k
        for k in range(self.size):
            self.shift(k, 0)
            self.entries[k].trials = self.clock
        Chain.settle(self)


def metropolis(dict graph, const double[::1] rates):
    """Each state's cumulative rates of moving, and the rate at which each of its entries falls."""
    cdef const double[:, ::1] rows = graph["rows"]
    cdef const double[::1] offsets = graph["offsets"]
    cdef const int64_t[::1] first = graph["first"], target = graph["target"]
    rising, falling = np.empty(target.shape[0]), np.zeros((rows.shape[0], rows.shape[1]))
    cdef double[:, ::1] fall = falling
    cdef double[::1] cumulative = rising
    cdef double[::1] weights = np.empty(rows.shape[0])
    cdef int64_t state, move, k
    weigh(rows, offsets, &rates[0], first, target, weights, cumulative)
    for state in range(rows.shape[0]):
        for move in range(first[state], first[state + 1]):
            for k in range(rows.shape[1]):
                if rows[target[move], k] < rows[state, k]:
                    fall[state, k] += (rows[state, k] - rows[target[move], k]) * own_exp(
                        min(weights[target[move]] - weights[state], 0.0)
                    )
    return rising, falling


cdef void weigh(
    const double[:, ::1] rows,
    const double[::1] offsets,
    const double *rates,
    const int64_t[::1] first,
    const int64_t[::1] target,
    double[::1] weights,
    double[::1] rising,
) noexcept nogil:
    cdef int64_t state, move, k
    cdef double total, log_rate
    for state in range(rows.shape[0]):
        weights[state] = offsets[state]
    for k in range(rows.shape[1]):
        log_rate = own_log(rates[k])
        for state in range(rows.shape[0]):
            weights[state] += rows[state, k] * log_rate
    for state in range(rows.shape[0]):
        total = 0
        for move in range(first[state], first[state + 1]):
            total += own_exp(min(weights[target[move]] - weights[state], 0.0))
            rising[move] = total


@cython.final
cdef class Listed(Chain):
    """A walk over listed states, of which x[0] is the present one. It adds its time to `visits`."""

    cdef const double[:, ::1] rows, falling
    cdef const double[::1] offsets, rising
    cdef const int64_t[::1] first, target
    cdef double[::1] visits, fresh, weights, own

    def __init__(self, dict graph, rising, falling, dict state):
        self.rows, self.offsets = graph["rows"], graph["offsets"]
        self.first, self.target = graph["first"], graph["target"]
        self.attach(state, self.rows.shape[1])
        self.rising, self.falling, self.visits = rising, falling, state["visits"][0]
        self.fresh, self.weights = np.zeros(self.rows.shape[0]), np.empty(self.rows.shape[0])
        self.own = np.empty(len(rising))

    cdef void retune(self, const double *rates) noexcept nogil:
        weigh(self.rows, self.offsets, rates, self.first, self.target, self.weights, self.own)
        self.rising = self.own
        self.work += min(4 * self.own.shape[0] + self.rows.shape[0] * self.size, WORK // 2)

    cdef void walk(self, double until) noexcept nogil:
        cdef int64_t i = 0, low, high, state = <int64_t> self.x[0]
        cdef double start, total
        while i >= 0:
            start, low, high = self.clock, self.first[state], self.first[state + 1] - 1
            total = self.rising[high] if high >= low else 0
            i = self.wait(total, until)
            self.fresh[state] += self.clock - start
            if i >= 0:
                total *= to_uniform(self.draws.choice[i])
                state = self.target[first_above(&self.rising[0], low, high, total)]
                self.events += 1
                self.work += EVENT
        self.x[0] = state

    cdef void settle(self) noexcept nogil:
        cdef int64_t state, k
        for k in range(self.size):
            self.entries[k].trials = self.clock
        for state in range(self.rows.shape[0]):
            if self.fresh[state] > 0:
                for k in range(self.size):
                    self.entries[k].area += self.fresh[state] * self.rows[state, k]
                    self.entries[k].hits += self.fresh[state] * self.falling[state, k]
                self.visits[state] += self.fresh[state]
                self.fresh[state] = 0
