# The two chains of a loss network. Part of productform_events.pyx.
#
# Class k needs hops[h, 1] units of link hops[h, 0], for h from first[k] up to first[k + 1]. Routes
# are padded to a multiple of four hops with needs of 0, which spares most mispredicted loop ends.

cdef struct Hop:
    int32_t link, need


cdef inline int32_t release(
    const Hop *hop, const Hop *end, int32_t *room, int32_t calls
) noexcept nogil:
    """Give back the units of so many calls. The result is negative if a link is now overfull."""
    cdef int32_t left, least = 0
    cdef int i
    while hop < end:
        for i in range(4):
            left = room[hop[i].link] + calls * hop[i].need
            room[hop[i].link] = left
            least |= left
        hop += 4
    return least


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

    The chain is uniformised for a block of ticks at a time, as if the list had a few more places
    than calls. So a block's choices can be drawn ahead, and an event takes no branch that is hard
    to foresee. Each choice is a place in `calls`: from 0 on, the list; at -1 - k, an arrival of
    class k; at -1 - size - k, a probe, which only sees whether a rare class would be blocked.
    Calls of class k end at `keep[k]` times `fastest`.
    """

    cdef const double[::1] cells, keep
    cdef int32_t[::1] places
    cdef int32_t *calls
    cdef int64_t live
    cdef int bits
    cdef double offered, fastest

    def __init__(self, generator, x, first, hops, capacity, cells, offered, keep, fastest):
        cdef int64_t k, _call
        Links.__init__(self, generator, x, first, hops, capacity)
        self.cells, self.offered, self.keep, self.fastest = cells, offered, keep, fastest
        self.bits = (len(cells) // 3).bit_length() - 1
        self.places = np.empty(2 * self.size + int(np.sum(x)) + WORK // EVENT + 2 * DRAWS, np.int32)
        self.calls = &self.places[2 * self.size]
        for k in range(self.size):
            self.calls[-1 - k] = self.calls[-1 - self.size - k] = <int32_t> k
            for _call in range(<int64_t> self.x[k]):
                self.calls[self.live] = <int32_t> k
                self.live += 1

    cdef void walk(self, double until) noexcept nogil:
        cdef int64_t choices[DRAWS]
        cdef int64_t ticks, places
        cdef double tick, needed
        while self.clock < until and self.work < WORK:
            places = self.live + 3 + min(self.live // 4, 20)
            tick = 1 / (self.offered + places * self.fastest)
            needed, ticks = (until - self.clock) / tick, DRAWS
            if needed < DRAWS:  # shorter ticks, with more of them idle, end just on time
                ticks = <int64_t> needed + 1
                tick = (until - self.clock) / ticks
            self.choose(choices, ticks, tick, places)
            if self.play(choices, ticks, tick, places) and needed < DRAWS:
                self.clock = until
            self.clock = min(self.clock, until)

    cdef void choose(
        self, int64_t *choices, int64_t ticks, double tick, int64_t places
    ) noexcept nogil:
        cdef const AliasCell *cells = <const AliasCell *> &self.cells[0]
        cdef uint64_t words[2 * DRAWS]
        cdef double arriving = self.offered * tick, leaving = places * self.fastest * tick
        cdef int64_t arrivals = <int64_t> (arriving * 2.0 ** 62)
        cdef int64_t events = <int64_t> ((arriving + leaving) * 2.0 ** 62)
        cdef int64_t i, point, place, arrival
        cdef int bits = self.bits
        fill_words(self.g, words, (ticks + 3) // 4 * 8)
        for i in range(ticks):
            point = words[2 * i] >> 2
            arrival = -1 - <int64_t> from_alias(cells, bits, words[2 * i + 1])
            place = to_index(words[2 * i + 1], places) if point < events else places
            choices[i] = place ^ ((place ^ arrival) & ((point - arrivals) >> 63))

    cdef bint play(
        self, const int64_t *choices, int64_t ticks, double tick, int64_t places
    ) noexcept nogil:
        """False if the calls outgrew their places before the last tick."""
        cdef const Hop *hops = self.route(0)
        cdef const int64_t *first = &self.first[0]
        cdef const double *keep = &self.keep[0] if self.keep.shape[0] else NULL
        cdef int32_t *room = &self.room[0]
        cdef int32_t *calls = self.calls
        cdef Entry *entries = self.entries
        cdef int64_t i = 0, idle = 0, work = 0, live = self.live, size = self.size
        cdef int64_t k, choice, arrives, step, top, swap
        cdef double clock = self.clock
        cdef bint overfull
        while i < ticks and live <= places:
            choice = choices[i]
            clock += tick
            i += 1
            if choice >= live or (
                keep != NULL and choice >= 0 and next_uniform(self.g) > keep[calls[choice]]
            ):
                idle += 1
                continue
            k, arrives = calls[choice], choice >> 63  # -1 for an arrival, else 0
            step = -1 - 2 * arrives
            entries[k].trials -= arrives
            work += first[k + 1] - first[k]
            overfull = release(hops + first[k], hops + first[k + 1], room, <int32_t> -step) < 0
            if overfull or choice < -size:
                release(hops + first[k], hops + first[k + 1], room, 1)
                entries[k].hits += overfull
                idle += choice < -size
                continue
            change(entries, &self.census, k, step, clock)
            # An arrival is copied to the top of the list; the top is copied over a departure.
            top = live - 1 - arrives
            swap = (choice ^ top) & arrives
            calls[choice ^ swap] = calls[top ^ swap]
            live += step
        self.clock, self.live = clock, live
        self.events += i - idle
        self.work += EVENT * i + work
        return i == ticks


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
