"""Small product-form networks, uniformised: sixteen chains tick side by side without a branch.

A tick draws 31 bits. Each possible event owns a stretch of that range, as long as its rate in the
chain's present state, and a draw past the last stretch is an idle tick. The lengths are rounded up
or down at random in each block of ticks, so that no rate is biased, however small.
"""

cimport cython
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t, uint64_t

from generator cimport Generator, fill_words, next_uniform
cimport lanes  # no-cython-lint: it asks for a build for each instruction set

import numpy as np


cdef extern from "int_lanes.h" nogil:
    enum: INTS_WIDTH
    ctypedef int32_t ints

    ints iload(const void *p)
    void istore(void *p, ints x)
    ints isplat(int32_t x)
    ints iless(ints a, ints b)
    ints iequal(ints a, ints b)
    ints imin(ints a, ints b)
    ints isigned(ints a, ints plus, ints minus)
    ints isquare(ints a)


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


cdef inline int32_t rounded(Generator *g, double length) noexcept nogil:
    return <int32_t>(length + next_uniform(g))


cdef void count_codes(
    Block *block, int ticks, const int32_t *ranks, uint8_t *few, double *visits, int64_t states
) noexcept nogil:
    """Counts go into bytes, which stay in the cache, and carry over into `visits`."""
    cdef int64_t t, lane, cell
    for t in range(ticks):
        for lane in range(LANES):
            cell = lane * states + ranks[block.codes[t][lane]]
            few[cell] += 1
            if few[cell] == 0:
                visits[cell] += 256


cdef class Lanes:
    """The loop over blocks. A subclass supplies the ticks of one block."""

    cdef int size

    cdef void tick(self, Block *block, Generator *g, int ticks, bint coded) noexcept nogil:
        pass

    def run(
        self,
        uint64_t[::1] generator,
        double[:, ::1] x,
        double[:, :, ::1] sums,
        int64_t ticks,
        const int32_t[::1] radix,
        const int32_t[::1] ranks,
        double[:, ::1] visits,
        double[:, :, ::1] trail,
        int64_t spacing,
    ):
        """Advance x[lane, entry], add to sums[lane, row, entry] and return the number of events.

        Unless it is empty, visits[lane, ranks[x @ radix]] counts the ticks in each state, and
        trail[lane, i] gets the state after (i + 1) * spacing ticks.
        """
        cdef Block block
        cdef Generator *g = <Generator *> &generator[0]
        cdef int64_t done = 0, taken = 0, events = 0, stop
        cdef int count, k, lane, row
        cdef bint coded = visits.shape[1] > 0
        cdef int32_t *draws = &block.draws[0][0]
        cdef int64_t state, states = visits.shape[1]
        cdef uint8_t[:, ::1] few = np.zeros((LANES, states), np.uint8)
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
                if coded:
                    count_codes(&block, count, &ranks[0], &few[0, 0], &visits[0, 0], states)
                if taken < trail.shape[1] and done == (taken + 1) * spacing:
                    for lane in range(LANES):
                        for k in range(self.size):
                            trail[lane, taken, k] = block.x[k][lane]
                    taken += 1
            for k in range(self.size):
                for lane in range(LANES):
                    x[lane, k] = block.x[k][lane]
            for lane in range(LANES):
                for state in range(states):
                    visits[lane, state] += few[lane, state]
        return events


cdef struct Call:
    ints x, ending, area, square, admissible  # `ending` is x * departure
    ints arrival_end, departure, radix
    ints need[2]


@cython.final
cdef class Calls(Lanes):
    """A loss network whose links are bit fields in one or two words.

    A field counts the link's used units, from such a start that one unit too many carries into a
    guard bit. So adding a call's needs to the word tests its whole route at once.
    """

    cdef const double[::1] arrival, departure
    cdef const int32_t[:, ::1] need
    cdef const int32_t[::1] empty, guard

    def __init__(self, arrival, departure, need, empty, guard):
        self.size = len(arrival)
        if self.size > ENTRIES:
            raise ValueError("too many classes for the lanes")
        self.arrival, self.departure = arrival, departure
        self.need, self.empty, self.guard = need, empty, guard

    cdef void tick(self, Block *block, Generator *g, int ticks, bint coded) noexcept nogil:
        cdef Call calls[ENTRIES]
        cdef Call *call
        cdef int k, t, part, lane, size = self.size
        cdef int32_t offered = 0
        cdef bint wide = self.guard[1] != 0
        cdef ints zero = isplat(0), guard0 = isplat(self.guard[0]), guard1 = isplat(self.guard[1])
        cdef ints used0, used1, next0, next1, draw, end, events, code, x
        cdef ints arrived, departed, below, fits, up, down
        for k in range(size):
            offered += rounded(g, self.arrival[k])
            calls[k].arrival_end = isplat(offered)
            calls[k].departure = isplat(rounded(g, self.departure[k]))
            calls[k].need[0], calls[k].need[1] = isplat(self.need[k, 0]), isplat(self.need[k, 1])
            calls[k].radix = isplat(block.radix[k])
        for part in range(LANES // INTS_WIDTH):
            lane = part * INTS_WIDTH
            used0, used1, events = isplat(self.empty[0]), isplat(self.empty[1]), zero
            for k in range(size):
                call = &calls[k]
                call.x = iload(&block.x[k][lane])
                call.ending = call.x * call.departure
                call.area = call.square = call.admissible = zero
                used0 += call.x * call.need[0]
                used1 += call.x * call.need[1]
            for t in range(ticks):
                draw = iload(&block.draws[t][lane]) & isplat(INT32_MAX)
                end, next0, next1 = isplat(offered), used0, used1
                arrived, departed = zero, iless(draw, end)
                for k in range(size):
                    call = &calls[k]
                    x = call.x
                    fits = iequal((used0 + call.need[0]) & guard0, zero)
                    if wide:
                        fits &= iequal((used1 + call.need[1]) & guard1, zero)
                    below = iless(draw, call.arrival_end)
                    up, arrived = below & ~arrived & fits, below
                    end += call.ending
                    below = iless(draw, end)
                    down, departed = below & ~departed, below
                    call.x = x + (down - up)
                    call.ending += isigned(call.departure, up, down)
                    next0 += isigned(call.need[0], up, down)
                    if wide:
                        next1 += isigned(call.need[1], up, down)
                    call.area += x
                    call.square += isquare(x)
                    call.admissible += fits
                used0, used1 = next0, next1
                events -= departed
                if coded:
                    code = zero
                    for k in range(size):
                        code += calls[k].x * calls[k].radix
                    istore(&block.codes[t][lane], code)
            istore(&block.events[lane], events)
            for k in range(size):
                istore(&block.x[k][lane], calls[k].x)
                istore(&block.sums[<int> AREA][k][lane], calls[k].area)
                istore(&block.sums[<int> SQUARE][k][lane], calls[k].square)
                istore(&block.sums[<int> HITS][k][lane], calls[k].admissible + isplat(ticks))


cdef struct Station:
    ints x, busy, area, busy_area, servers, radix


@cython.final
cdef class Jobs(Lanes):
    """A network of stations. Station `size` is the outside, which always has one busy server."""

    cdef const int32_t[::1] servers, source, target
    cdef const double[::1] length

    def __init__(self, servers, source, target, length):
        self.size = len(servers)
        if self.size > ENTRIES or len(length) > ROUTES:
            raise ValueError("too many stations or routes for the lanes")
        self.servers, self.source, self.target, self.length = servers, source, target, length

    cdef void tick(self, Block *block, Generator *g, int ticks, bint coded) noexcept nogil:
        cdef Station stations[ENTRIES + 1]
        cdef Station *source[ROUTES]
        cdef Station *target[ROUTES]
        cdef ints length[ROUTES]
        cdef Station *station
        cdef int k, t, part, lane, size = self.size, routes = <int> self.length.shape[0]
        cdef ints zero = isplat(0), draw, end, events, code, below, passed, moved
        for k in range(routes):
            source[k], target[k] = &stations[self.source[k]], &stations[self.target[k]]
            length[k] = isplat(rounded(g, self.length[k]))
        for part in range(LANES // INTS_WIDTH):
            lane = part * INTS_WIDTH
            events = stations[size].x = zero
            stations[size].busy = isplat(1)
            for k in range(size):
                station = &stations[k]
                station.x, station.area, station.busy_area = iload(&block.x[k][lane]), zero, zero
                station.servers, station.radix = isplat(self.servers[k]), isplat(block.radix[k])
            for t in range(ticks):
                draw = iload(&block.draws[t][lane]) & isplat(INT32_MAX)
                for k in range(size):
                    station = &stations[k]
                    station.busy = imin(station.x, station.servers)
                    station.area += station.x
                    station.busy_area += station.busy
                end = passed = zero
                for k in range(routes):
                    end += source[k].busy * length[k]
                    below = iless(draw, end)
                    moved, passed = below & ~passed, below
                    source[k].x += moved
                    target[k].x -= moved
                events -= passed
                if coded:
                    code = zero
                    for k in range(size):
                        code += stations[k].x * stations[k].radix
                    istore(&block.codes[t][lane], code)
            istore(&block.events[lane], events)
            for k in range(size):
                istore(&block.x[k][lane], stations[k].x)
                istore(&block.sums[<int> AREA][k][lane], stations[k].area)
                istore(&block.sums[<int> SQUARE][k][lane], zero)
                istore(&block.sums[<int> HITS][k][lane], stations[k].busy_area)
