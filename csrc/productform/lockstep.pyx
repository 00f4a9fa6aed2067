"""Small product-form networks, uniformised: sixteen chains tick side by side without a branch.

A tick draws 31 bits. Each possible event owns a stretch of that range, as long as its rate in the
chain's present state, and a draw past the last stretch is an idle tick. The lengths are rounded up
or down at random in each block of ticks, so that no rate is biased, however small.
"""

cimport cython
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t, uint64_t

from generator cimport Generator, fill_words, next_uniform
from int_lanes cimport (
    INTS_WIDTH, flags, ibelow, icount, idisjoint, iless, iload, imin, ints, isplat, isquare, istep,
    istep_one, istore,
)
cimport lanes  # no-cython-lint: it asks for a build for each instruction set

import numpy as np


cdef enum:
    LANES = 16
    TICKS = 128  # in a block: sums of squares of up to 4,000 fit in 32 bits
    ENTRIES = 32
    ROUTES = 64

cdef enum:  # the rows of `sums`
    AREA, SQUARE, HITS


cdef struct Block:
    int32_t draws[TICKS][LANES]
    int32_t codes[TICKS][LANES]  # each tick's state, as a number in mixed radix
    int32_t x[ENTRIES][LANES]
    int32_t sums[3][ENTRIES][LANES]
    int32_t events[LANES]
    int32_t radix[ENTRIES]


cdef struct Entry:  # a class or a station, in some of the lanes, during one block
    ints x, area, square, hits, radix
    ints active  # x * departure for a class; the busy servers of a station
    # What does not change lies here too, so that one pointer serves a tick's inner loop.
    ints arrival_end, departure, servers
    ints need[2]


cdef inline void load_entries(Entry *entries, int size, Block *block, int lane) noexcept nogil:
    cdef int k
    for k in range(size):
        entries[k].x, entries[k].radix = iload(&block.x[k][lane]), isplat(block.radix[k])
        entries[k].area = entries[k].square = entries[k].hits = isplat(0)


cdef inline ints state_code(const Entry *entries, int size) noexcept nogil:
    cdef int k
    cdef ints code = isplat(0)
    for k in range(size):
        code += entries[k].x * entries[k].radix
    return code


cdef inline void store_entries(Entry *entries, int size, Block *block, int lane) noexcept nogil:
    cdef int k
    for k in range(size):
        istore(&block.x[k][lane], entries[k].x)
        istore(&block.sums[<int> AREA][k][lane], entries[k].area)
        istore(&block.sums[<int> SQUARE][k][lane], entries[k].square)
        istore(&block.sums[<int> HITS][k][lane], entries[k].hits)


cdef inline int32_t rounded(Generator *g, double length) noexcept nogil:
    return <int32_t>(length + next_uniform(g))


cdef struct Counts:  # of the ticks in each state
    uint8_t *few  # [lane, code]: bytes stay in the cache, and carry over into `visits`
    double *visits  # [lane, rank]
    const int32_t *ranks  # of the codes
    int64_t codes, states  # from lane to lane, where each has its own row


cdef inline void count_code(Counts counts, int64_t lane, int64_t code) noexcept nogil:
    cdef uint8_t *few = counts.few + lane * counts.codes + code
    few[0] += 1
    if few[0] == 0:
        counts.visits[lane * counts.states + counts.ranks[code]] += 256


cdef inline void count_codes(
    const Block *block, int64_t ticks, Counts counts, bint apart
) noexcept nogil:
    """Four codes are read before any is counted, since a read would wait for a byte's store."""
    cdef int64_t t, lane, a, b, c, d
    cdef const int32_t *codes
    for t in range(ticks):  # lane by lane, each count would wait for the last
        codes = block.codes[t]
        for lane in range(0, <int> LANES, 4):
            a, b, c, d = codes[lane], codes[lane + 1], codes[lane + 2], codes[lane + 3]
            count_code(counts, apart * lane, a)
            count_code(counts, apart * (lane + 1), b)
            count_code(counts, apart * (lane + 2), c)
            count_code(counts, apart * (lane + 3), d)


cdef class Lanes:
    """The loop over blocks. A subclass supplies the ticks of one block."""

    cdef int size

    cdef void tick(self, Block *block, Generator *g, int ticks, bint coded) noexcept nogil:
        pass

    def run(self, dict chains, int64_t ticks, dict record):
        """Advance x[lane, entry], add to sums[lane, row, entry] and return the number of events.

        Unless it is empty, visits[lane, ranks[x @ radix]] counts the ticks in each state; with a
        single row, those of all lanes. trail[lane, i] gets the state after (i + 1) * spacing
        ticks.
        """
        cdef uint64_t[::1] generator = chains["generator"]
        cdef double[:, ::1] x = chains["x"], visits = record["visits"]
        cdef double[:, :, ::1] sums = chains["sums"], trail = record["trail"]
        cdef const int32_t[::1] radix = record["radix"], ranks = record["ranks"]
        cdef int64_t spacing = record["spacing"]
        cdef Block block
        cdef Generator *g = <Generator *> &generator[0]
        cdef int64_t done = 0, taken = 0, events = 0, stop
        cdef int count, k, lane, row
        cdef bint coded = visits.shape[1] > 0
        cdef int32_t *draws = &block.draws[0][0]
        cdef const int32_t[::1] codes = record["codes"]
        cdef uint8_t[:, ::1] few = np.zeros((visits.shape[0], ranks.shape[0]), np.uint8)
        cdef int64_t state
        cdef Counts counts = Counts(NULL, NULL, NULL, 0, 0)
        if coded:
            counts.few, counts.visits, counts.ranks = &few[0, 0], &visits[0, 0], &ranks[0]
            counts.codes, counts.states = ranks.shape[0], visits.shape[1]
        with nogil:
            for k in range(self.size):
                block.radix[k] = radix[k] if coded else 0
                for lane in range(LANES):
                    block.x[k][lane] = <int32_t> x[lane, k]
            while done < ticks:
                stop = min(ticks, (taken + 1) * spacing) if taken < trail.shape[1] else ticks
                count = <int> min(stop - done, <int64_t> TICKS)
                fill_words(g, <uint64_t *> draws, count * (LANES // 2))
                self.tick(&block, g, count, coded)
                done += count
                for lane in range(LANES):
                    events += block.events[lane]
                    for row in range(3):
                        for k in range(self.size):
                            sums[lane, row, k] += block.sums[row][k][lane]
                if coded and visits.shape[0] > 1:
                    count_codes(&block, count, counts, True)
                elif coded:
                    count_codes(&block, count, counts, False)
                if taken < trail.shape[1] and done == (taken + 1) * spacing:
                    for lane in range(LANES):
                        for k in range(self.size):
                            trail[lane, taken, k] = block.x[k][lane]
                    taken += 1
            for k in range(self.size):
                for lane in range(LANES):
                    x[lane, k] = block.x[k][lane]
            for lane in range(visits.shape[0]):
                for state in range(codes.shape[0]):
                    visits[lane, state] += few[lane, codes[state]]
        return events


cdef struct Links:
    ints offered  # the end of the arrivals' stretches
    ints used[2]  # unless the links need both words, the second is the state's code
    ints guard[2]


cdef inline void tick_calls(
    Entry *entries, int size, const Links *links, Block *block, int lane, int ticks,
    bint wide, bint coded,
) noexcept nogil:
    cdef Entry *entry
    cdef int k, t
    cdef ints zero = isplat(0), guard0 = links.guard[0], guard1 = links.guard[1]
    cdef ints used0 = links.used[0], used1 = links.used[1], events = zero
    cdef ints next0, next1, draw, end, x
    cdef flags arrived, departed, below, fits, up, down
    for t in range(ticks):
        draw = iload(&block.draws[t][lane]) & isplat(INT32_MAX)
        end, next0, next1 = links.offered, used0, used1
        arrived, departed = ibelow(zero, zero), ibelow(draw, end)
        for k in range(size):
            entry = &entries[k]
            x = entry.x
            fits = idisjoint(used0 + entry.need[0], guard0)
            if wide:
                fits &= idisjoint(used1 + entry.need[1], guard1)
            below = ibelow(draw, entry.arrival_end)
            up, arrived = below & ~arrived & fits, below
            end += entry.active
            below = ibelow(draw, end)
            down, departed = below & ~departed, below
            entry.x = istep_one(x, up, down)
            entry.active = istep(entry.active, entry.departure, up, down)
            next0 = istep(next0, entry.need[0], up, down)
            if wide or coded:
                next1 = istep(next1, entry.need[1], up, down)
            entry.area += x
            entry.square += isquare(x)
            entry.hits = icount(entry.hits, fits)
        used0, used1 = next0, next1
        events = icount(events, departed)
        if coded:
            istore(&block.codes[t][lane], state_code(entries, size) if wide else used1)
    istore(&block.events[lane], events)


@cython.final
cdef class Calls(Lanes):
    """A loss network whose links are bit fields in one or two words.

    A field counts the link's used units, from such a start that one unit too many carries into a
    guard bit. So adding a call's needs to the word tests its whole route at once.
    """

    cdef const double[::1] arrival, departure
    cdef const int32_t[:, ::1] need
    cdef const int32_t[::1] empty, guard

    def __init__(self, dict tables):
        self.size = len(tables["arrival"])
        if self.size > ENTRIES:
            raise ValueError("too many classes for the lanes")
        self.arrival, self.departure = tables["arrival"], tables["departure"]
        self.need, self.empty, self.guard = tables["need"], tables["empty"], tables["guard"]

    cdef void tick(self, Block *block, Generator *g, int ticks, bint coded) noexcept nogil:
        cdef Entry entries[ENTRIES]
        cdef Entry *entry
        cdef int k, part, lane, size = self.size
        cdef bint wide = self.guard[1] != 0
        cdef Links links
        links.offered = isplat(0)
        links.guard[0], links.guard[1] = isplat(self.guard[0]), isplat(self.guard[1])
        for k in range(size):
            entry = &entries[k]
            links.offered += isplat(rounded(g, self.arrival[k]))
            entry.arrival_end = links.offered
            entry.departure = isplat(rounded(g, self.departure[k]))
            entry.need[0] = isplat(self.need[k, 0])
            entry.need[1] = isplat(self.need[k, 1] if wide else block.radix[k])
        for part in range(LANES // INTS_WIDTH):
            lane = part * INTS_WIDTH
            links.used[0], links.used[1] = isplat(self.empty[0]), isplat(self.empty[1])
            load_entries(entries, size, block, lane)
            for k in range(size):
                entry = &entries[k]
                entry.active = entry.x * entry.departure
                links.used[0] += entry.x * entry.need[0]
                links.used[1] += entry.x * entry.need[1]
            # Constant flags let the compiler drop what each of the usual cases does not need.
            if wide:
                tick_calls(entries, size, &links, block, lane, ticks, True, coded)
            elif coded:
                tick_calls(entries, size, &links, block, lane, ticks, False, True)
            else:
                tick_calls(entries, size, &links, block, lane, ticks, False, False)
            for k in range(size):  # so far, the ticks in which the class fits
                entries[k].hits = isplat(ticks) - entries[k].hits
            store_entries(entries, size, block, lane)


@cython.final
cdef class Jobs(Lanes):
    """A network of stations. Station `size` is the outside, which always has one busy server."""

    cdef const int32_t[::1] servers, source, target
    cdef const double[::1] length

    def __init__(self, dict tables):
        self.servers, self.length = tables["servers"], tables["length"]
        self.source, self.target = tables["source"], tables["target"]
        self.size = self.servers.shape[0]
        if self.size > ENTRIES or self.length.shape[0] > ROUTES:
            raise ValueError("too many stations or routes for the lanes")

    cdef void tick(self, Block *block, Generator *g, int ticks, bint coded) noexcept nogil:
        cdef Entry entries[ENTRIES + 1]
        cdef Entry *source[ROUTES]
        cdef Entry *target[ROUTES]
        cdef ints length[ROUTES]
        cdef Entry *station
        cdef int k, t, part, lane, size = self.size, routes = <int> self.length.shape[0]
        cdef ints zero = isplat(0), draw, end, events, below, passed, moved
        for k in range(routes):
            source[k], target[k] = &entries[self.source[k]], &entries[self.target[k]]
            length[k] = isplat(rounded(g, self.length[k]))
        for part in range(LANES // INTS_WIDTH):
            lane = part * INTS_WIDTH
            events = entries[size].x = zero
            entries[size].active = isplat(1)
            load_entries(entries, size, block, lane)
            for k in range(size):
                entries[k].servers = isplat(self.servers[k])
            for t in range(ticks):
                draw = iload(&block.draws[t][lane]) & isplat(INT32_MAX)
                for k in range(size):
                    station = &entries[k]
                    station.active = imin(station.x, station.servers)
                    station.area += station.x
                    station.hits += station.active
                end = passed = zero
                for k in range(routes):
                    end += source[k].active * length[k]
                    below = iless(draw, end)
                    moved, passed = below & ~passed, below
                    source[k].x += moved
                    target[k].x -= moved
                events -= passed
                if coded:
                    istore(&block.codes[t][lane], state_code(entries, size))
            istore(&block.events[lane], events)
            store_entries(entries, size, block, lane)
