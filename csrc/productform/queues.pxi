# The chains of a single queue and of a network with several classes. Part of events.pyx.

@cython.final
cdef class BirthDeath(Chain):
    """One queue. Cell i of the tally covers the numbers of jobs from edges[i] up to edges[i + 1].

    The tally has two rows, the time in each cell and the area under the jobs there.
    """

    cdef const double[::1] edges
    cdef double[:, ::1] tally
    cdef double servers, arrival, service, abandon, capacity, sources
    cdef int64_t cell

    def __init__(self, dict queue, edges, dict state):
        self.attach(state, 1)
        self.servers, self.capacity = queue["servers"], queue["capacity"]
        self.arrival, self.sources = queue["arrival"], queue["sources"]
        self.service, self.abandon = queue["service"], queue["abandon"]
        self.edges, self.cell = edges, edges.searchsorted(self.x[0], "right") - 1
        self.tally = state.get("tally", np.zeros(2 * len(edges) - 2)).reshape(2, -1)

    cdef void retune(self, const double *rates) noexcept nogil:
        self.service = rates[0]

    cdef void walk(self, double until) noexcept nogil:
        cdef Entry *entry = self.entries
        cdef int64_t i = 0, step
        cdef double start, jobs, busy, offered, total, spell
        while i >= 0:
            start, jobs = self.clock, entry.x
            busy = min(jobs, self.servers)
            offered = self.arrival * (self.sources - jobs if self.sources < INFINITY else 1)
            total = busy * self.service + (jobs - busy) * self.abandon
            total += offered * (jobs < self.capacity)
            i = self.wait(total, until)
            spell = self.clock - start
            self.tally[0, self.cell] += spell
            self.tally[1, self.cell] += spell * jobs
            entry.trials += spell * offered
            if jobs >= self.capacity:  # those who are turned away count by their expected number
                entry.hits += spell * offered
                self.events += spell * offered
                offered = 0
            if i >= 0:
                step = 2 * (to_uniform(self.draws.choice[i]) * total < offered) - 1
                change(entry, &self.listing, 0, step, self.clock)
                self.cell += entry.x >= self.edges[self.cell + 1]
                self.cell -= entry.x < self.edges[self.cell]
                self.events += 1


@cython.final
cdef class SharedStations(Chain):
    """Stations that share their servers equally among their jobs. See `Cells` in multiclass.pyi.

    A sum tree picks a station, and a pass over the classes picks the job that finishes there.
    """

    cdef const int64_t[::1] chain, first, target
    cdef const double[::1] rising, servers, service
    cdef double[::1] speed, finishing, tree  # `finishing` is the sum of jobs times `service`
    cdef int64_t stations, leaves

    def __init__(self, dict cells, const double[::1] rates, dict state):
        cdef int64_t source
        self.attach(state, state["x"].shape[1])
        self.chain, self.first, self.target = cells["chain"], cells["first"], cells["target"]
        self.rising, self.servers = cells["rising"], cells["servers"]
        self.service, self.stations = cells["service"], rates.shape[0]
        self.leaves = 1 << (len(cells["servers"]) - 1).bit_length()
        self.speed, self.finishing = np.empty(self.stations), np.empty(self.stations)
        self.tree = np.zeros(2 * self.leaves)
        for source in range(self.service.shape[0] - self.size):
            self.tree[self.leaves + self.stations + source] = self.service[self.size + source]
        self.retune(&rates[0])

    cdef double rate(self, int64_t k) noexcept nogil:
        cdef int64_t cell = k
        cdef double jobs = 0, finishing = 0
        while cell < self.size:
            jobs += self.entries[cell].x
            finishing += self.entries[cell].x * self.service[cell]
            cell += self.stations
            self.work += 1
        self.finishing[k] = finishing
        return finishing * self.speed[k] * (self.servers[k] / jobs if jobs > self.servers[k] else 1)

    cdef void retune(self, const double *rates) noexcept nogil:
        cdef int64_t k
        for k in range(self.stations):
            self.speed[k] = rates[k]
            self.tree[self.leaves + k] = self.rate(k)
        sum_leaves(&self.tree[0], self.leaves)

    cdef int64_t finisher(self, int64_t k, double uniform) noexcept nogil:
        cdef int64_t cell = k, last = k
        if k >= self.stations:
            return self.size + k - self.stations
        cdef double point = uniform * self.finishing[k]
        while cell < self.size and point >= 0:
            if self.entries[cell].x > 0:
                last = cell
                point -= self.entries[cell].x * self.service[cell]
            cell += self.stations
        return last

    cdef void shift(self, int64_t cell, int64_t step) noexcept nogil:
        cdef int64_t k = cell % self.stations
        if cell < self.size:
            change(self.entries, &self.listing, cell, step, self.clock)
            set_leaf(&self.tree[0], self.leaves + k, self.rate(k))

    cdef void walk(self, double until) noexcept nogil:
        cdef int64_t i, k, cell, low, high
        while (i := self.wait(self.tree[1], until)) >= 0:
            k = pick_leaf(&self.tree[0], self.leaves, self.draws.choice[i])
            cell = self.finisher(k, to_uniform(self.draws.detail[i]))
            low, high = self.first[self.chain[cell]], self.first[self.chain[cell] + 1] - 1
            self.entries[self.target[low]].hits += 1
            self.shift(cell, -1)
            low = first_above(&self.rising[0], low, high, next_uniform(self.g))
            self.shift(self.target[low], 1)
            self.events += 1
            self.work += 2 * EVENT
