"""Product-form networks of any size, one event at a time.

This file holds what every chain shares: the lazy sums, the state frequencies, the snapshots and the
gradient method's loop. The included files hold the chains themselves.
"""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint64_t

from elementary cimport own_exp, own_log, vlog
from generator cimport (
    Generator, fill_words, next_uniform, next_word, to_index, to_uniform, vto_uniform,
)
from lanes cimport WIDTH, uload, vstore
from samplers cimport AliasCell, from_alias, next_poisson

import numpy as np


cdef enum:
    DRAWS = 128
    STAGE = 6  # links
    WORK = 8_000_000  # in one call, in units of about a link visited
    EVENT = 8  # the work of an event, apart from its route


cdef struct Entry:  # one class or station, on one cache line
    # Fields that change together lie apart: compilers would pack neighbours, at a loss.
    double area, mark, square, spare  # integrals of x and x^2, up to the time `since`
    double x, hits, since, trials  # blocked and offered calls or time; at a station, busy servers


cdef struct Draws:
    double wait[DRAWS]
    uint64_t choice[DRAWS]
    uint64_t detail[DRAWS]


cdef struct Census:  # the time in each listed state, found by a hash that is linear in x
    double *visits  # NULL if not wanted. States that are not listed share the last cell.
    const uint64_t *weights
    const uint64_t *keys
    const int32_t *slots
    int shift
    int64_t unlisted, rank
    uint64_t key
    double since


cdef inline void refill(Generator *g, Draws *draws) noexcept nogil:
    cdef int i
    fill_words(g, <uint64_t *> draws, 3 * DRAWS)
    for i in range(DRAWS // WIDTH):
        vstore(draws.wait + i * WIDTH, -vlog(vto_uniform(uload(draws.wait + i * WIDTH))))


cdef void recount(Census *census, int64_t k, int64_t step, double clock) noexcept nogil:
    cdef uint64_t slot, last = (<uint64_t> -1) >> census.shift
    census.visits[census.rank] += clock - census.since
    census.since = clock
    census.key += <uint64_t> step * census.weights[k]
    slot = census.key >> census.shift
    while census.slots[slot] >= 0 and census.keys[census.slots[slot]] != census.key:
        slot = (slot + 1) & last
    census.rank = census.slots[slot] if census.slots[slot] >= 0 else census.unlisted


cdef inline void integrate(Entry *entry, double clock) noexcept nogil:
    cdef double area = entry.x * (clock - entry.since)
    entry.area += area
    entry.square += area * entry.x
    entry.since = clock


cdef inline void change(
    Entry *entries, Census *census, int64_t k, int64_t step, double clock
) noexcept nogil:
    integrate(entries + k, clock)
    entries[k].x += step
    if census.visits != NULL:
        recount(census, k, step, clock)


def hash_table(const uint64_t[::1] keys, int bits):
    """Open addressing on the top bits: each slot holds a position in `keys`, or -1."""
    result = np.full(1 << bits, -1, np.int32)
    cdef int32_t[::1] slots = result
    cdef int32_t i
    cdef uint64_t slot
    for i in range(keys.shape[0]):
        slot = keys[i] >> (64 - bits)
        while slots[slot] >= 0:
            slot = (slot + 1) % <uint64_t> slots.shape[0]
        slots[slot] = i
    return result


# A sum tree has its root at 1 and its leaves from `leaves` on. Each sum is made afresh from its two
# children, so that rounding never builds up, however much the rates differ.
cdef inline void set_leaf(double *tree, int64_t node, double rate) noexcept nogil:
    tree[node] = rate
    while node > 1:
        rate += tree[node ^ 1]
        node >>= 1
        tree[node] = rate


cdef inline int64_t pick_leaf(const double *tree, int64_t leaves, uint64_t word) noexcept nogil:
    cdef double point = to_uniform(word) * tree[1]
    cdef int64_t node = 1, right
    while node < leaves:
        right = (point >= tree[2 * node]) & (tree[2 * node + 1] > 0)
        point -= tree[2 * node] * right
        node = 2 * node + right
    return node - leaves


cdef inline void sum_leaves(double *tree, int64_t leaves) noexcept nogil:
    cdef int64_t node
    for node in range(leaves - 1, 0, -1):
        tree[node] = tree[2 * node] + tree[2 * node + 1]


cdef inline int64_t first_above(
    const double *rising, int64_t first, int64_t last, double point
) noexcept nogil:
    """The first position from `first` to `last` whose value exceeds the point, or else `last`."""
    cdef int64_t half, count = last - first + 1
    while count > 1:
        half = count >> 1
        first += half * (rising[first + half - 1] <= point)
        count -= half
    return first


cdef class Chain:
    """One chain for one call. It advances `x` and `generator` in place."""

    cdef double[::1] x
    cdef uint64_t[::1] generator
    cdef double[:, ::1] table
    cdef Entry *entries
    cdef Generator *g
    cdef Draws draws
    cdef Census census
    cdef object held
    cdef int64_t size, drawn, work
    cdef double clock
    cdef readonly double events

    cdef attach(self, generator, x, int64_t size):
        cdef int64_t k
        self.generator, self.x, self.size, self.drawn = generator, x, size, DRAWS
        cells = np.zeros(8 * size + 8)
        skip = -cells.ctypes.data // 8 % 8
        self.table = cells[skip:skip + 8 * size].reshape(size, 8)
        self.entries, self.g = <Entry *> &self.table[0, 0], <Generator *> &self.generator[0]
        for k in range(min(size, self.x.shape[0])):
            self.entries[k].x = self.x[k]

    cdef void retune(self, const double *rates) noexcept nogil:
        """Take up new values of the model's rates."""

    cdef void walk(self, double until) noexcept nogil:
        """Move the clock on to `until`, or to the event at which the work runs out."""

    cdef void settle(self) noexcept nogil:
        """Bring the lazy sums and `x` up to the clock."""
        cdef int64_t k
        for k in range(self.size):
            change(self.entries, &self.census, k, 0, self.clock)
            self.x[k] = self.entries[k].x

    @cython.final
    cdef inline int64_t wait(self, double total, double until) noexcept nogil:
        """Move on to the next event and return its place in `draws`, or -1 if there is none."""
        cdef int64_t i
        if self.work >= WORK:
            return -1
        if self.drawn == DRAWS:
            refill(self.g, &self.draws)
            self.drawn = 0
        i = self.drawn
        self.drawn += 1
        self.clock += self.draws.wait[i] / total if total > 0 else INFINITY
        if self.clock >= until:  # waits have no memory, so the rest of this one can be dropped
            self.clock = until
            return -1
        self.work += EVENT
        return i

    @property
    def sums(self):
        """Area, square, hits and trials, a row each."""
        return np.asarray(self.table)[:, [0, 2, 5, 7]].T

    def count_states(
        self,
        double[::1] visits,
        const uint64_t[::1] weights,
        const uint64_t[::1] keys,
        const int32_t[::1] slots,
    ):
        """From now on, add the time in each state to `visits`."""
        cdef int64_t k
        self.held = visits, weights, keys, slots
        self.census.visits, self.census.weights = &visits[0], &weights[0]
        self.census.keys, self.census.slots = &keys[0], &slots[0]
        self.census.shift, self.census.unlisted = 65 - len(slots).bit_length(), len(keys)
        for k in range(self.size):
            self.census.key += <uint64_t> self.x[k] * weights[k]
        recount(&self.census, 0, 0, 0)

    def run(self, double duration, double[:, ::1] trail, double due, double spacing):
        """Run for at most `duration`. Returns the time covered and the rows of `trail` filled.

        The rows get the state at the times `due`, `due + spacing` and so on.
        """
        cdef int64_t k, taken = 0
        with nogil:
            while taken < trail.shape[0] and due + taken * spacing <= duration:
                self.walk(due + taken * spacing)
                if self.clock < due + taken * spacing:
                    break
                for k in range(self.size):
                    trail[taken, k] = self.entries[k].x
                taken += 1
            if taken == 0 or taken < trail.shape[0]:
                self.walk(duration)
            self.settle()
        return self.clock, taken

    def descend(
        self,
        double[::1] logs,
        double sign,
        const double[::1] target,
        const double[:, ::1] bounds,
        const double[::1] steps,
        const double[::1] periods,
        double[::1] partial,
        double[:, :, ::1] path,
    ):
        """Observe each period, and step `logs`, which are sign * log(rates), towards the target.

        `partial` carries the areas and, last, the length of a period that the work cut short.
        path[n] gets the mean occupancies and the new logs. Returns the number of periods finished.
        """
        cdef double[::1] rates = np.empty(self.size)
        cdef int64_t k, n = 0, size = self.size
        cdef double start, until
        with nogil:
            while n < periods.shape[0] and self.work < WORK:
                for k in range(size):
                    rates[k] = own_exp(sign * logs[k])
                self.retune(&rates[0])
                start = self.clock
                until = start + max(periods[n] - partial[size], 0.0)
                self.walk(until)
                self.settle()
                self.work += EVENT * size
                partial[size] += self.clock - start
                for k in range(size):
                    partial[k] += self.entries[k].area
                    self.entries[k].area = 0
                if self.clock < until:
                    break
                for k in range(size):
                    path[n, 0, k] = partial[k] / periods[n]
                    logs[k] += steps[n] * (target[k] - path[n, 0, k])
                    logs[k] = path[n, 1, k] = min(max(logs[k], bounds[0, k]), bounds[1, k])
                    partial[k] = 0
                partial[size] = 0
                n += 1
        return n


include "calls.pxi"
include "moves.pxi"
