"""Product-form networks of any size, one event at a time.

This file holds what every chain shares: the lazy sums, the state frequencies, the snapshots and the
gradient method's loop. The included files hold the chains themselves. The records that they take
are described in qcore/_kernels/productform/events.pyi.
"""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint64_t

from elementary cimport own_exp, own_log, vlog
from generator cimport Generator, fill_words, next_uniform, to_index, to_uniform, vto_uniform
from int_lanes cimport INTS_WIDTH, iload, ints, ioverlap, isigned, isplat, istore
from lanes cimport WIDTH, uload, vstore
from samplers cimport AliasCell, from_alias, next_poisson
from sorted_search cimport first_above

import numpy as np


cdef enum:
    DRAWS = 128  # events drawn at once: chosen, so that a block stays in the nearest cache
    STAGE = 6  # links: with `need` and `onward` they fill 32 bytes
    WORDS = 32  # of packed links: they fit in the registers of every instruction set
    WORK = 8_000_000  # in one call, in units of about a link visited: chosen for some 20 ms
    EVENT = 8  # chosen: the work of an event, apart from its route


cdef struct Entry:  # one class or station, on one cache line
    # Fields that change together lie apart: compilers would pack neighbours, at a loss.
    double area, mark, square, spare  # integrals of x and x^2, up to the time `since`
    double x, hits, since, trials  # blocked and offered calls or time; at a station, busy servers


cdef struct Draws:
    double wait[DRAWS]
    uint64_t choice[DRAWS]
    uint64_t detail[DRAWS]


cdef struct Listing:  # the time in each listed state, found by a hash that is linear in x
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


cdef void recount(Listing *listing, int64_t k, int64_t step, double clock) noexcept nogil:
    cdef uint64_t slot, last = (<uint64_t> -1) >> listing.shift
    listing.visits[listing.rank] += clock - listing.since
    listing.since = clock
    listing.key += <uint64_t> step * listing.weights[k]
    slot = listing.key >> listing.shift
    while listing.slots[slot] >= 0 and listing.keys[listing.slots[slot]] != listing.key:
        slot = (slot + 1) & last
    listing.rank = listing.slots[slot] if listing.slots[slot] >= 0 else listing.unlisted


cdef inline void integrate(Entry *entry, double clock) noexcept nogil:
    cdef double area = entry.x * (clock - entry.since)
    entry.area += area
    entry.square += area * entry.x
    entry.since = clock


cdef inline void change(
    Entry *entries, Listing *listing, int64_t k, int64_t step, double clock
) noexcept nogil:
    integrate(entries + k, clock)
    entries[k].x += step
    if listing.visits != NULL:
        recount(listing, k, step, clock)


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


cdef class Chain:
    """One chain for one call. It advances the state's `x` and `generator` in place."""

    cdef double[::1] x
    cdef uint64_t[::1] generator
    cdef double[:, ::1] table
    cdef Entry *entries
    cdef Generator *g
    cdef Draws draws
    cdef Listing listing
    cdef object held
    cdef int64_t size, drawn, work
    cdef double clock
    cdef readonly double events

    cdef attach(self, dict state, int64_t size):
        cdef int64_t k
        self.generator, self.x = state["generator"], state["x"][0]
        self.size, self.drawn = size, DRAWS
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
            change(self.entries, &self.listing, k, 0, self.clock)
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

    def count_states(self, double[::1] visits, dict table):
        """From now on, add the time in each state to `visits`."""
        cdef const uint64_t[::1] weights = table["weights"], keys = table["keys"]
        cdef const int32_t[::1] slots = table["slots"]
        cdef int64_t k
        self.held = visits, table
        self.listing.visits, self.listing.weights = &visits[0], &weights[0]
        self.listing.keys, self.listing.slots = &keys[0], &slots[0]
        self.listing.shift = 65 - len(table["slots"]).bit_length()
        self.listing.unlisted = keys.shape[0]
        for k in range(self.size):
            self.listing.key += <uint64_t> self.x[k] * weights[k]
        recount(&self.listing, 0, 0, 0)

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

    def descend(self, dict descent):
        """Observe each period and step towards the target. Returns the periods finished.

        After period n, logs += steps[n] * (target - occupancy), clipped to the bounds. Entry k
        counts towards rate k modulo the number of rates.
        """
        cdef double[::1] logs = descent["logs"], partial = descent["partial"]
        cdef double[::1] occupancy = descent["occupancy"]
        cdef const double[::1] target = descent["target"]
        cdef const double[::1] lower = descent["lower"], upper = descent["upper"]
        cdef const double[::1] steps = descent["steps"], periods = descent["periods"]
        cdef double sign = descent["sign"]
        cdef double[::1] rates = np.empty(logs.shape[0])
        cdef int64_t k, n = 0, size = logs.shape[0]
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
                self.work += EVENT * self.size
                partial[size] += self.clock - start
                for k in range(self.size):
                    partial[k % size] += self.entries[k].area
                    self.entries[k].area = 0
                if self.clock < until:
                    break
                for k in range(size):
                    occupancy[k] = partial[k] / periods[n]
                    logs[k] += steps[n] * (target[k] - occupancy[k])
                    logs[k] = min(max(logs[k], lower[k]), upper[k])
                    partial[k] = 0
                partial[size] = 0
                n += 1
        return n


include "calls.pxi"
include "moves.pxi"
include "queues.pxi"
