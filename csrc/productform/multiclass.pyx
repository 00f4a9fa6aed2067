"""Networks with several classes of jobs. Their records are described in multiclass.pyi."""

cimport cython
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint64_t

from elementary cimport own_log
from generator cimport Generator, fill_words, next_uniform, next_word, to_index
from int_lanes cimport INTS_WIDTH, iindex, iless, iload, imax, ints, isplat, istore
from lanes cimport WIDTH, vec, vload, vsplat, vstore
from samplers cimport next_poisson
from sorted_search cimport first_above

import numpy as np


cdef enum:
    LANES = 16
    ROUNDS = 32  # ticks of every chain that are drawn at once: 4 kB
    LOOKS = 1024  # of at most 2^19 jobs, and a sweep's more, add up within 32 bits
    FEW = 128  # chosen: cells up to which comparing with each beats a bisection
    PADDING = 8  # of a row of doubles: the widest vector

cdef enum:  # the rows of `sums`
    AREA


cdef inline void exchange(
    int32_t *x, const int32_t *pair, const int32_t *draws, int32_t *moves, int64_t classes
) noexcept nogil:
    """One tick of all the lanes, in which a job may pass either way between two stations."""
    cdef int64_t part, c, lane, row = (classes + 1) * LANES
    cdef const int32_t *chances = pair + 5
    cdef int32_t *here = x + pair[0] * row
    cdef int32_t *there = x + pair[1] * row
    cdef int32_t *written = x + pair[2] * row
    cdef ints zero = isplat(0), picked, draw, mirrored, ours, theirs, a, b
    cdef ints passed_ours, passed_theirs, below, forth, back, net
    for part in range(LANES // INTS_WIDTH):
        lane = part * INTS_WIDTH
        picked, draw = iload(draws + lane), iload(draws + LANES + lane) & isplat(INT32_MAX)
        mirrored = draw ^ isplat(INT32_MAX)
        ours = iindex(picked, imax(iload(here + classes * LANES + lane), isplat(pair[3])))
        theirs = iindex(picked, imax(iload(there + classes * LANES + lane), isplat(pair[4])))
        passed_ours = passed_theirs = net = zero
        for c in range(classes):
            a, b = iload(here + lane), iload(there + lane)
            ours, theirs = ours - a, theirs - b
            below = iless(ours, zero)
            forth, passed_ours = below & ~passed_ours & iless(draw, isplat(chances[2 * c])), below
            below = iless(theirs, zero)
            back = below & ~passed_theirs & iless(mirrored, isplat(chances[2 * c + 1]))
            passed_theirs = below
            istore(here + lane, a + (forth - back))
            istore(written + lane, b - (forth - back))
            istore(moves + lane, iload(moves + lane) - (forth | back))
            net += forth - back
            lane += LANES
        istore(here + lane, iload(here + lane) + net)
        istore(written + lane, iload(there + lane) - net)


def exchanges(dict sweep, dict state, int64_t sweeps, double[:, ::1] moved):
    """Advance sixteen chains by whole sweeps, add to their AREA, and to moved[lane, class].

    When a job goes next to each station in proportion to its visits there, the moves between any
    two stations are in detailed balance by themselves. So the pairs may take turns in a fixed
    order, and then all the lanes work on the same two stations. Each picks one of max(jobs,
    servers) places at random, and the job there, if any, leaves with its class's chance.
    """
    cdef const int32_t[:, ::1] pairs = sweep["pairs"]
    cdef const int32_t[::1] order = sweep["order"], outside = sweep["outside"]
    cdef uint64_t[::1] generator = state["generator"]
    cdef double[:, ::1] jobs = state["x"]
    cdef double[:, :, ::1] sums = state["sums"]
    cdef int64_t classes = moved.shape[1], stations = jobs.shape[1] // classes
    cdef int64_t row = (classes + 1) * LANES, size = stations * row, ticks = order.shape[0]
    cdef int32_t[::1] space = np.zeros(2 * size + 3 * row + LANES, np.int32)
    # [station, class or total, lane]. The outside follows, and then a row that takes its changes.
    cdef int32_t *x = &space[0] + -(<uint64_t> &space[0] // 4) % LANES
    cdef int32_t *area = x + size + 2 * row
    cdef int32_t *moves = area + size
    cdef int32_t draws[ROUNDS][2 * LANES]
    cdef int64_t lane, c, k, tick, done, drawn = ROUNDS, looks = 0, look = 0
    cdef int64_t apart = min(stations, ticks), each = ticks // apart
    with nogil:
        for lane in range(LANES):
            for c in range(classes):
                x[size + c * LANES + lane] = outside[c]
                for k in range(stations):
                    x[k * row + c * LANES + lane] = <int32_t> jobs[lane, c * stations + k]
                for k in range(stations + 1):
                    x[k * row + classes * LANES + lane] += x[k * row + c * LANES + lane]
        for done in range(1, sweeps + 1):
            look = apart
            for tick in range(ticks):
                if drawn == ROUNDS:
                    fill_words(<Generator *> &generator[0], <uint64_t *> draws, ROUNDS * LANES)
                    drawn = 0
                exchange(x, &pairs[order[tick], 0], draws[drawn], moves, classes)
                drawn, look = drawn + 1, look - 1
                if look == 0:  # by now about every station has had a turn
                    look = apart
                    for k in range(size // INTS_WIDTH):
                        istore(
                            area + k * INTS_WIDTH,
                            iload(area + k * INTS_WIDTH) + iload(x + k * INTS_WIDTH),
                        )
            looks += each
            if looks >= LOOKS or done == sweeps:
                looks = 0
                for lane in range(LANES):
                    for c in range(classes):
                        moved[lane, c] += moves[c * LANES + lane]
                        for k in range(stations):
                            sums[lane, <int> AREA, c * stations + k] += (
                                area[k * row + c * LANES + lane] / <double> each
                            )
                for k in range(size + row):
                    area[k] = 0
        for lane in range(LANES):
            for c in range(classes):
                for k in range(stations):
                    jobs[lane, c * stations + k] = x[k * row + c * LANES + lane]


def mean_values(dict recursion, const double[:, ::1] counts, int64_t start, int64_t stop):
    """Reiser and Lavenberg's mean-value analysis, for the steps from `start` up to `stop`.

    With A_k = 1 + the mean jobs at station k, and n_r jobs in chain r:
        X_r(n) = n_r / (Z_r + sum_k D_rk A_k(n - e_r))
        A_k(n) = 1 + sum_r X_r(n) D_rk A_k(n - e_r)
    The lanes run over chain 0's jobs, from the most to none. The other chains' populations are
    numbered by p, and the lane with i jobs takes p at step p + i. So the lanes of a step are
    independent. counts[r, j + step - start] is n_r in lane j, and 0 outside the lattice.
    """
    cdef const double[:, ::1] demand = recursion["demand"]
    cdef const double[::1] delay = recursion["delay"], own = recursion["own"]
    cdef const int64_t[::1] lag = recursion["lag"]
    cdef double[:, :, ::1] ring = recursion["ring"]
    cdef double[:, ::1] path = recursion["path"], jobs = recursion["jobs"]
    cdef double[::1] scratch = np.empty(demand.shape[0] * (demand.shape[1] + 1) * WIDTH)
    cdef int64_t[::1] rows = np.empty(demand.shape[0], np.int64)
    cdef int64_t chains = demand.shape[0], stations = demand.shape[1], width = ring.shape[2]
    cdef int64_t most = recursion["most"], points = recursion["points"]
    cdef int64_t step, lane, low, high, r, k
    cdef double *flows = &scratch[0]
    cdef double *times = flows + chains * WIDTH
    cdef double *cells = &ring[0, 0, 0]
    cdef const double *before
    cdef const double *needs = &demand[0, 0]
    cdef double *now
    cdef vec total, time
    with nogil:
        for step in range(start, stop):
            for r in range(chains):
                rows[r] = (step + ring.shape[0] - lag[r]) % ring.shape[0] * stations * width
                rows[r] += r == 0
            now = cells + step % ring.shape[0] * stations * width
            low, high = max(most - step, 0), min(most + points - step, most + 1)
            lane = low + (high - 1 - low) // WIDTH * WIDTH
            while lane >= low:
                for r in range(chains):
                    before, total = cells + rows[r] + lane, vsplat(delay[r])
                    for k in range(stations):
                        time = vsplat(needs[r * stations + k]) * vload(before + k * width)
                        vstore(times + (k * chains + r) * WIDTH, time)
                        total += time
                    before = &counts[r, lane + step - start] if r else &own[lane]
                    vstore(flows + r * WIDTH, vload(before) / total)
                for k in range(stations):
                    total = vsplat(1)
                    for r in range(chains):
                        total += vload(flows + r * WIDTH) * vload(times + (k * chains + r) * WIDTH)
                    vstore(now + k * width + lane, total)
                lane -= WIDTH
            for r in range(chains):
                path[step - start, r] = flows[r * WIDTH]
        for r in range(chains):
            for k in range(stations):
                jobs[r, k] = flows[r * WIDTH] * times[(k * chains + r) * WIDTH]


include "refresh.pxi"
