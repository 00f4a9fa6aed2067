# The two chains of a loss network. Part of productform_events.pyx.
#
# Class k needs hops[h, 1] units of link hops[h, 0], for h from first[k] up to first[k + 1]. Routes
# are padded to a multiple of four hops with needs of 0, which spares most mispredicted loop ends.

cdef struct Hop:
    int32_t link, need


cdef inline bint has_room(const Hop *hop, const Hop *end, const int32_t *room) noexcept nogil:
    cdef int32_t short = 0
    while hop < end:
        short |= (room[hop[0].link] - hop[0].need) | (room[hop[1].link] - hop[1].need)
        short |= (room[hop[2].link] - hop[2].need) | (room[hop[3].link] - hop[3].need)
        hop += 4
    return short >= 0


cdef inline void release(
    const Hop *hop, const Hop *end, int32_t *room, int32_t calls
) noexcept nogil:
    cdef int i
    while hop < end:
        for i in range(4):
            room[hop[i].link] += calls * hop[i].need
        hop += 4


cdef class Links(Chain):
    cdef const int64_t[::1] first
    cdef const int32_t[:, ::1] hops
    cdef int32_t[::1] room

    def __init__(self, generator, x, first, hops, capacity):
        cdef int64_t k
        self.attach(generator, x, len(x))
        self.first, self.hops, self.room = first, hops, capacity.copy()
        for k in range(self.size):
            self.take(k)

    @cython.final
    cdef inline const Hop *route(self, int64_t k) noexcept nogil:
        return <const Hop *> &self.hops[0, 0] + self.first[k]

    cdef void take(self, int64_t k) noexcept:
        if self.first[k] < self.first[k + 1]:  # only a route keeps x within 32 bits
            release(self.route(k), self.route(k + 1), &self.room[0], -<int32_t> self.x[k])

    def scatter(self, const double[::1] load):
        """Fill an empty network: the classes in random order, each a Poisson number if it fits."""
        cdef int64_t[::1] order = np.arange(self.size, dtype=np.int64)
        cdef int64_t i, j, k, h
        cdef double calls
        for i in range(self.size):
            j = i + to_index(next_word(self.g), self.size - i)
            k, order[j] = order[j], order[i]
            calls = next_poisson(self.g, min(load[k], 1e15))
            for h in range(self.first[k], self.first[k + 1]):
                if self.hops[h, 1]:
                    calls = min(calls, <double> (self.room[self.hops[h, 0]] // self.hops[h, 1]))
            self.x[k] = calls
            self.take(k)


@cython.final
cdef class LiveCalls(Links):
    """Arrivals come from an alias table and departures from a list of the calls in progress.

    Table value k is an arrival of class k, and size + k a probe: it sees whether a call of a rare
    class would be blocked, and changes nothing. Calls of class k end at `keep[k]` times `fastest`.
    """

    cdef const double[::1] cells, keep
    cdef int32_t[::1] calls
    cdef int64_t live
    cdef int bits
    cdef double offered, fastest

    def __init__(self, generator, x, first, hops, capacity, cells, offered, keep, fastest):
        cdef int64_t k, _call
        Links.__init__(self, generator, x, first, hops, capacity)
        self.cells, self.offered, self.keep, self.fastest = cells, offered, keep, fastest
        self.bits = (len(cells) // 3).bit_length() - 1
        self.calls = np.empty(int(np.sum(x)) + MOST_EVENTS, np.int32)
        for k in range(self.size):
            for _call in range(<int64_t> self.x[k]):
                self.calls[self.live] = <int32_t> k
                self.live += 1

    cdef void walk(self, double until) noexcept nogil:
        cdef const AliasCell *cells = <const AliasCell *> &self.cells[0]
        cdef const Hop *hops = self.route(0)
        cdef const int64_t *first = &self.first[0]
        cdef const double *keep = &self.keep[0] if self.keep.shape[0] else NULL
        cdef int32_t *room = &self.room[0]
        cdef int32_t *calls = &self.calls[0]
        cdef Entry *entries = self.entries
        cdef int64_t i, k, slot, real, fits, events = 0, size = self.size
        cdef int64_t live = self.live, work = self.work
        cdef double total, point, clock = self.clock
        cdef double offered = self.offered, fastest = self.fastest
        while work < WORK:
            i = self.draw()
            total = offered + live * fastest
            clock += self.draws.wait[i] / total
            if clock >= until:
                clock = until
                break
            work += EVENT
            point = to_uniform(self.draws.choice[i]) * total
            if point < offered or live == 0:
                k = <int64_t> from_alias(cells, self.bits, self.draws.detail[i])
                real = k < size
                k -= size * (1 - real)
                fits = has_room(hops + first[k], hops + first[k + 1], room)
                entries[k].trials += 1
                entries[k].hits += 1 - fits
                events += real
                fits &= real
                release(hops + first[k], hops + first[k + 1], room, -<int32_t> fits)
                change(entries, &self.census, k, fits, clock)
                calls[live] = <int32_t> k
                live += fits
            else:
                slot = to_index(self.draws.detail[i], live)
                k = calls[slot]
                if keep != NULL and point - offered > keep[k] * (total - offered):
                    continue
                live -= 1
                calls[slot] = calls[live]
                events += 1
                release(hops + first[k], hops + first[k + 1], room, 1)
                change(entries, &self.census, k, -1, clock)
            work += first[k + 1] - first[k]
        self.clock, self.live, self.work = clock, live, work
        self.events += events


@cython.final
cdef class OpenClasses(Links):
    """Simulates only what changes the state, so blocked arrivals cost nothing, however many.

    A sum tree holds each class's departure rate and, while it fits, its arrival rate. Link l is
    used by class users[u, 0] for users[u, 1] units, for u from start[l] up to start[l + 1], largest
    need first. `retune` sets the arrival rates to `rates * scale`; with no scale, the service rates.
    """

    cdef const int64_t[::1] start
    cdef const int32_t[:, ::1] users
    cdef const double[::1] scale
    cdef double[::1] arrival, service, tree
    cdef int64_t[::1] barred  # the number of a class's links that lack room for it
    cdef int64_t leaves

    def __init__(self, generator, x, first, hops, capacity, start, users, arrival, service, scale):
        cdef int64_t k, h
        Links.__init__(self, generator, x, first, hops, capacity)
        self.start, self.users, self.scale = start, users, scale
        self.arrival, self.service = arrival.copy(), service.copy()
        self.leaves = 1 << (len(x) - 1).bit_length()
        self.tree, self.barred = np.zeros(2 * self.leaves), np.zeros(self.size, np.int64)
        for k in range(self.size):
            for h in range(self.first[k], self.first[k + 1]):
                self.barred[k] += self.room[self.hops[h, 0]] < self.hops[h, 1]
        self.plant()

    cdef inline double rate(self, int64_t k) noexcept nogil:
        return self.entries[k].x * self.service[k] + self.arrival[k] * (self.barred[k] == 0)

    cdef void plant(self) noexcept nogil:
        cdef int64_t k
        for k in range(self.size):
            self.tree[self.leaves + k] = self.rate(k)
        sum_leaves(&self.tree[0], self.leaves)

    cdef void retune(self, const double *rates) noexcept nogil:
        cdef int64_t k
        for k in range(self.size):
            if self.scale.shape[0]:
                self.arrival[k] = rates[k] * self.scale[k]
            else:
                self.service[k] = rates[k]
        self.plant()

    cdef inline void tally(self, int64_t k, bint blocked) noexcept nogil:
        """Close class k's present spell of being blocked or open."""
        cdef double spell = (self.clock - self.entries[k].mark) * blocked
        self.entries[k].hits += spell
        self.entries[k].mark = self.clock
        self.events += spell * self.arrival[k]

    cdef inline void resize(self, int64_t link, int32_t units) noexcept nogil:
        cdef int32_t low = self.room[link] + min(units, 0), high = self.room[link] + max(units, 0)
        cdef int64_t k, u = self.start[link]
        cdef bint blocked
        self.room[link] += units
        while u < self.start[link + 1] and self.users[u, 1] > low:
            if self.users[u, 1] <= high:
                k = self.users[u, 0]
                blocked = self.barred[k] > 0
                self.barred[k] += 1 if units < 0 else -1
                if blocked != (self.barred[k] > 0):
                    self.tally(k, blocked)
                    set_leaf(&self.tree[0], self.leaves + k, self.rate(k))
                    self.work += EVENT
            u += 1
        self.work += 1 + u - self.start[link]

    cdef void walk(self, double until) noexcept nogil:
        cdef double *tree = &self.tree[0]
        cdef int64_t i, k, h
        cdef int32_t step
        cdef double leaving
        while (i := self.wait(tree[1], until)) >= 0:
            k = pick_leaf(tree, self.leaves, self.draws.choice[i])
            leaving = self.entries[k].x * self.service[k]
            step = 1 - 2 * (
                (to_uniform(self.draws.detail[i]) * tree[self.leaves + k] < leaving)
                | (self.barred[k] > 0)
            )
            change(self.entries, &self.census, k, step, self.clock)
            for h in range(self.first[k], self.first[k + 1]):
                if self.hops[h, 1] == 0:
                    break
                self.resize(self.hops[h, 0], -step * self.hops[h, 1])
            set_leaf(tree, self.leaves + k, self.rate(k))
            self.events += 1
            self.work += EVENT

    cdef void settle(self) noexcept nogil:
        cdef int64_t k
        Chain.settle(self)
        for k in range(self.size):
            self.tally(k, self.barred[k] > 0)
            self.entries[k].trials = self.clock
