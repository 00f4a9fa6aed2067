# The two chains of a loss network. Part of events.pyx.

cdef class Links(Chain):
    """Class k needs need[h] units of link[h], for h from first[k] up to first[k + 1]."""

    cdef const int64_t[::1] first, link, need
    cdef int64_t[::1] room

    def __init__(self, dict routes, dict state):
        cdef int64_t k
        self.attach(state, len(routes["first"]) - 1)
        self.first, self.link, self.need = routes["first"], routes["link"], routes["need"]
        self.room = np.append(routes["capacity"], [2**62] * STAGE)  # links that pad a Stage
        for k in range(self.size):
            self.take(k)

    cdef void take(self, int64_t k) noexcept:
        cdef int64_t h
        for h in range(self.first[k], self.first[k + 1]):
            self.room[self.link[h]] -= <int64_t> self.x[k] * self.need[h]

    def scatter(self, const double[::1] load, const int64_t[::1] order):
        """Fill an empty network: each class in turn gets a Poisson number, as far as it fits."""
        cdef int64_t i, k, h
        for i in range(self.size):
            k = order[i]
            self.x[k] = next_poisson(self.g, min(load[k], 1e15))
            for h in range(self.first[k], self.first[k + 1]):
                self.x[k] = min(self.x[k], <double> (self.room[self.link[h]] // self.need[h]))
            self.take(k)


# Up to six links on which a class has the same need. Stage k begins class k's route, and `onward`
# is its next one, or 0. Most routes take one stage, so their ends are never mispredicted.
cdef struct Stage:
    int32_t need, onward
    int32_t link[STAGE]


cdef extern from * nogil:
    """
    /* The same number. Left to regroup a chain of ORs, GCC keeps every term on the stack. */
    static inline int64_t opaque(int64_t x) { __asm__ volatile("" : "+r"(x)); return x; }
    """
    int64_t opaque(int64_t x)
    void prefetch "__builtin_prefetch"(const void *address)


cdef inline int64_t take_route(
    const Stage *stages, int64_t k, int64_t *room, int64_t calls
) noexcept nogil:
    """Take the units of so many calls. The result is negative if a link is now overfull."""
    cdef int64_t i, units, left, least = 0
    while True:
        units = calls * stages[k].need
        for i in range(STAGE):
            left = room[stages[k].link[i]] - units
            room[stages[k].link[i]] = left
            least = opaque(least | left)
        k = stages[k].onward
        if k == 0:
            return least


cdef inline bint take_packed(
    const int32_t *need, ints *used, const int32_t *guard, int64_t arrives
) noexcept nogil:
    """The same for links that are bit fields, as in lockstep.pyx. True if one is now overfull."""
    cdef ints arrival = isplat(<int32_t> arrives), carried = isplat(0)
    cdef int v
    for v in range(WORDS // INTS_WIDTH):
        used[v] += isigned(iload(need + v * INTS_WIDTH), arrival, ~arrival)
        carried |= used[v] & iload(guard + v * INTS_WIDTH)
    return ioverlap(carried, carried)


cdef struct Ticks:  # one block
    int64_t count, places
    int64_t choice[DRAWS]
    int32_t changed[DRAWS]  # a class
    int32_t step[DRAWS]
    double length


@cython.final
cdef class LiveCalls(Links):
    """Arrivals come from an alias table and departures from a list of the calls in progress.

    The chain is uniformised for a block of ticks at a time, as if the list had a few more places
    than calls. So a block's choices can be drawn ahead, and an event takes no branch that is hard
    to foresee. Each choice is a place in `calls`: from 0 on, the list; at -1 - k, an arrival of
    class k; at -1 - size - k, a probe, which only sees whether a rare class would be blocked.
    Calls of class k end at `keep[k]` times `fastest`, and a tick visits about `cost` links.

    Where all links fit in WORDS words, `packed` replaces the stages: an event then adds one row to
    a few registers, and stores nothing that the next must wait for.
    """

    cdef const double[::1] cells, keep
    cdef const int32_t[:, ::1] stages, packed
    cdef const int32_t[::1] guard
    cdef int32_t[::1] used
    cdef int32_t[::1] places
    cdef int32_t *calls
    cdef int64_t live, cost
    cdef int bits
    cdef double offered, fastest

    def __init__(self, dict tables, dict state):
        cdef int64_t k, _call, live = int(state["x"].sum())
        Links.__init__(self, tables["routes"], state)
        self.stages, self.cost = tables["stages"], EVENT + tables["cost"]
        self.packed, self.guard = tables["packed"], tables["guard"]
        self.used = (tables["empty"] + state["x"][0].astype(np.int32) @ tables["packed"]
                     if self.packed.shape[0] else tables["empty"])
        self.cells, self.offered = tables["cells"], tables["offered"]
        self.keep, self.fastest = tables["keep"], tables["fastest"]
        self.bits = (len(tables["cells"]) // 3).bit_length() - 1
        self.places = np.empty(2 * self.size + live + WORK // EVENT + 2 * DRAWS, np.int32)
        self.calls = &self.places[2 * self.size]
        for k in range(self.size):
            self.calls[-1 - k] = self.calls[-1 - self.size - k] = <int32_t> k
            for _call in range(<int64_t> self.x[k]):
                self.calls[self.live] = <int32_t> k
                self.live += 1

    cdef void walk(self, double until) noexcept nogil:
        cdef Ticks ticks
        cdef int64_t played
        cdef double needed, reached
        while self.clock < until and self.work < WORK:
            ticks.places = self.live + 3 + min(self.live // 4, 20)
            ticks.length = 1 / (self.offered + ticks.places * self.fastest)
            needed, ticks.count = (until - self.clock) / ticks.length, DRAWS
            if needed < DRAWS:  # shorter ticks, with more of them idle, end just on time
                ticks.count = <int64_t> needed + 1
                ticks.length = (until - self.clock) / ticks.count
            self.choose(&ticks)
            if self.size > 2048:  # the tables outgrow the nearest caches
                self.fetch(&ticks)
            played = self.play(&ticks, True) if self.packed.shape[0] else self.play(&ticks, False)
            reached = self.tally(&ticks, played)
            self.work += self.cost * played
            self.clock = min(reached, until)
            if needed < DRAWS and played == ticks.count:
                self.clock = until

    cdef void choose(self, Ticks *ticks) noexcept nogil:
        cdef const AliasCell *cells = <const AliasCell *> &self.cells[0]
        cdef uint64_t words[2 * DRAWS]
        cdef int64_t i, point, place, arrival, places = ticks.places
        cdef double arriving = self.offered * ticks.length
        cdef double leaving = places * self.fastest * ticks.length
        cdef int64_t arrivals = <int64_t> (arriving * 2.0 ** 62)
        cdef int64_t events = <int64_t> ((arriving + leaving) * 2.0 ** 62)
        cdef int bits = self.bits
        fill_words(self.g, words, (ticks.count + 3) // 4 * 8)
        for i in range(ticks.count):
            point = words[2 * i] >> 2
            arrival = -1 - <int64_t> from_alias(cells, bits, words[2 * i + 1])
            place = to_index(words[2 * i + 1], places) if point < events else places
            ticks.choice[i] = place ^ ((place ^ arrival) & ((point - arrivals) >> 63))

    cdef void fetch(self, const Ticks *ticks) noexcept nogil:
        cdef int64_t i, k
        for i in range(ticks.count):
            k = self.calls[min(ticks.choice[i], self.live - 1)]
            prefetch(&self.stages[k, 0])
            prefetch(self.entries + k)

    cdef inline int64_t play(self, Ticks *ticks, bint packed) noexcept nogil:
        """Returns the ticks played, which are fewer if the calls outgrow their places."""
        cdef const Stage *stages = <const Stage *> &self.stages[0, 0]
        cdef const int32_t *needs = &self.packed[0, 0] if packed else NULL
        cdef int32_t guard[WORDS]
        cdef ints used[WORDS]
        cdef int64_t *room = &self.room[0]
        cdef int32_t *calls = self.calls
        cdef int64_t i = -1, live = self.live, k, choice, arrives, step, top, swap
        cdef int64_t count = ticks.count, places = ticks.places, size = self.size
        cdef bint overfull, thinned = self.keep.shape[0] > 0
        cdef int v
        for v in range(WORDS // INTS_WIDTH):
            used[v] = iload(&self.used[v * INTS_WIDTH])
            istore(guard + v * INTS_WIDTH, iload(&self.guard[v * INTS_WIDTH]))
        while (i := i + 1) < count and live <= places:
            choice = ticks.choice[i]
            if choice >= live or (thinned and self.stays(choice)):
                ticks.changed[i] = ticks.step[i] = 0
                self.events -= 1
                continue
            k, arrives = calls[choice], choice >> 63  # -1 for an arrival, else 0
            step = -1 - 2 * arrives
            ticks.changed[i], ticks.step[i] = <int32_t> k, <int32_t> step
            if packed:
                overfull = take_packed(needs + k * WORDS, used, guard, arrives)
            else:
                overfull = take_route(stages, k, room, step) < 0
            if overfull or choice + size < 0:
                if packed:
                    take_packed(needs + k * WORDS, used, guard, 0)
                else:
                    take_route(stages, k, room, -1)
                ticks.step[i] = 0
                self.entries[k].trials += 1
                self.entries[k].hits += overfull
                self.events -= choice + size < 0
                continue
            # An arrival is copied to the top of the list; the top is copied over a departure.
            top = live - 1 - arrives
            swap = (choice ^ top) & arrives
            calls[choice ^ swap] = calls[top ^ swap]
            live += step
        for v in range(WORDS // INTS_WIDTH):
            istore(&self.used[v * INTS_WIDTH], used[v])
        self.live = live
        self.events += i
        return i

    cdef inline bint stays(self, int64_t choice) noexcept nogil:
        return choice >= 0 and next_uniform(self.g) > self.keep[self.calls[choice]]

    cdef double tally(self, const Ticks *ticks, int64_t played) noexcept nogil:
        """Add the changes to the sums, and return the time of the last."""
        cdef Entry *entries = self.entries
        cdef double clock = self.clock, length = ticks.length
        cdef int64_t i
        cdef double step
        cdef Entry *entry
        for i in range(played):
            clock += length
            entry, step = entries + ticks.changed[i], ticks.step[i]
            entry.trials += (ticks.step[i] + 1) >> 1
            integrate(entry, clock)
            entry.x += step
        if self.listing.visits != NULL:
            clock = self.clock
            for i in range(played):
                clock += length
                recount(&self.listing, ticks.changed[i], ticks.step[i], clock)
        return clock


@cython.final
cdef class OpenClasses(Links):
    """Simulates only what changes the state, so blocked arrivals cost nothing, however many.

    A sum tree holds each class's departure rate and, while it fits, its arrival rate. Link l is
    used by class user[u] for units[u] units, for u from start[l] up to start[l + 1], largest
    need first. `retune` sets the arrival rates to `rates * scale`, or else the service rates.
    """

    cdef const int64_t[::1] start, user, units
    cdef const double[::1] scale
    cdef double[::1] arrival, service, tree
    cdef int64_t[::1] barred  # the number of a class's links that lack room for it
    cdef int64_t leaves

    def __init__(self, dict tables, dict state):
        cdef int64_t k, h
        Links.__init__(self, tables["routes"], state)
        self.start, self.user, self.units = tables["start"], tables["user"], tables["units"]
        self.arrival, self.service = tables["arrival"].copy(), tables["service"].copy()
        self.scale = tables["scale"]
        self.leaves = 1 << (len(tables["arrival"]) - 1).bit_length()
        self.tree, self.barred = np.zeros(2 * self.leaves), np.zeros(self.size, np.int64)
        for k in range(self.size):
            for h in range(self.first[k], self.first[k + 1]):
                self.barred[k] += self.room[self.link[h]] < self.need[h]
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

    cdef inline void resize(self, int64_t link, int64_t units) noexcept nogil:
        cdef int64_t low = self.room[link] + min(units, 0), high = self.room[link] + max(units, 0)
        cdef int64_t k, u = self.start[link]
        cdef bint blocked
        self.room[link] += units
        while u < self.start[link + 1] and self.units[u] > low:
            if self.units[u] <= high:
                k = self.user[u]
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
        cdef int64_t i, k, h, step
        cdef double leaving
        while (i := self.wait(tree[1], until)) >= 0:
            k = pick_leaf(tree, self.leaves, self.draws.choice[i])
            leaving = self.entries[k].x * self.service[k]
            step = 1 - 2 * (
                (to_uniform(self.draws.detail[i]) * tree[self.leaves + k] < leaving)
                | (self.barred[k] > 0)
            )
            change(self.entries, &self.listing, k, step, self.clock)
            for h in range(self.first[k], self.first[k + 1]):
                self.resize(self.link[h], -step * self.need[h])
            set_leaf(tree, self.leaves + k, self.rate(k))
            self.events += 1
            self.work += EVENT

    cdef void settle(self) noexcept nogil:
        cdef int64_t k
        Chain.settle(self)
        for k in range(self.size):
            self.tally(k, self.barred[k] > 0)
            self.entries[k].trials = self.clock
