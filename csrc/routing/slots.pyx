"""The slot recursion of servers that fail, on LANES independent copies of the system.

This file draws the arrivals, service, failures and uniforms, a block of slots at a time, and hands
each block to the policy's kernel function. That is any `cdef api` function of the included
files. Cython lists those by name, and their signatures tell the two kinds apart.
"""

import numpy as np

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer, PyCapsule_IsValid
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from generator cimport Generator
from lanes cimport (WIDTH, mask, vabs, vany, vboth, vec, vequal, vkeep, vless, vless_equal, vload,
                    vmax, vmin, vnot, vselect, vsplat, vstore, vunless_signed)
from lanes cimport veither, vsqrt  # no-cython-lint: any kernel function may use them
from program cimport Program, Rows, program_of
from samplers cimport SUPPLIED, UNIFORM, Law, fill_draws, mark_at_random

include "block.pxi"
include "splits.pxi"
include "walk.pxi"
include "feedback.pxi"
include "rule.pxi"

ctypedef void (*OneServer)(Block, Py_ssize_t) noexcept nogil
ctypedef void (*AllServers)(Block) noexcept nogil

ctypedef struct Function:  # one of the two is NULL
    OneServer one_server
    AllServers all_servers

ctypedef struct Source:  # of a call's draws
    Generator *generator
    const Law *laws  # one for each server, then one for each state of the arrivals
    const double *tables
    const double *supplied
    Py_ssize_t supplied_row
    const double *hazard
    const double *trace
    int64_t period
    int64_t *position  # of each lane in the trace, or its state
    const double *chain  # row i: the running sum of the probabilities of moving to each other state
    Py_ssize_t states

ctypedef struct Buffers:  # where they go
    double *work
    double *uniforms
    double *one_service
    double *all_service
    double *states
    double *common
    double *columns  # of a rule


def advance(kernel, const double[:, :, ::1] settings, inputs, lanes, Py_ssize_t slots,
            double[:, :, ::1] sums):
    """Run each lane for `slots` slots, and set `sums` to their totals.

    qcore/routing/_simulation/lanes.py describes the records. If a rule lost or invented work, this
    returns what it was given and what it answered.
    """
    cdef uint64_t[::1] generator = lanes["generator"]
    cdef double[:, :, ::1] queue = lanes["queue"]
    cdef int64_t[::1] position = lanes["position"]
    cdef const int64_t[:, ::1] laws = inputs.laws
    cdef const double[:, ::1] supplied = inputs.supplied, chain = inputs.chain
    cdef const double[::1] tables = inputs.tables, hazard = inputs.hazard, trace = inputs.trace
    cdef Source source
    source.generator, source.hazard = <Generator *> &generator[0], &hazard[0]
    source.laws, source.tables = <const Law *> &laws[0, 0], &tables[0]
    source.supplied_row, source.period = supplied.shape[1], trace.shape[0]
    source.supplied, source.trace, source.position = NULL, NULL, &position[0]
    source.chain, source.states = &chain[0, 0], chain.shape[0]
    if supplied.shape[0] and supplied.shape[1]:
        source.supplied = &supplied[0, 0]
    if source.period:
        source.trace = &trace[0]
    cdef Function function = look_up(kernel.function)
    cdef Py_ssize_t rows = settings.shape[0], needed = 0
    cdef Block b
    b.servers, b.declared, b.needed = hazard.shape[0], max(kernel.uniforms, 0), &needed
    if not (0 < rows <= FIELDS - SETTINGS and settings.shape[1] == b.servers):
        raise ValueError(f"{kernel.function} takes 1 to 3 rows of settings, one column per server")

    cdef Rule rule = Rule(NULL, NULL, NULL, False)
    if kernel.program is not None:
        machine = kernel.program.machine()
        rule.program = program_of(machine)
    elif function.all_servers == traced_rule:
        raise ValueError(f"{kernel.function} needs a program")
    cdef Py_ssize_t columns = columns_of(b.servers) if rule.program != NULL else 0

    cdef Buffers buffers
    cdef double[::1] _memory = allocate(&b, &buffers, function.all_servers != NULL, columns)
    rule.columns, rule.fault, b.rule = buffers.columns, buffers.columns + columns * LANES, &rule
    with nogil:
        exchange(b, BACKLOG, &queue[0, 0, 0], AREA - BACKLOG, True)
        exchange(b, SETTINGS, <double *> &settings[0, 0, 0], rows, True)
        b.common = common(&settings[0, 0, 0], rows * b.servers, buffers.common)
        run(function, b, &source, buffers, slots)
        exchange(b, BACKLOG, &queue[0, 0, 0], AREA - BACKLOG, False)
        exchange(b, AREA, &sums[0, 0, 0], SETTINGS - AREA, False)
    if needed:
        raise ValueError(
            f"{kernel.function} needs uniforms={needed}, but its policy declares {b.declared}"
        )
    return [rule.fault[column] for column in range(columns * rule.failed)]


cdef Function look_up(str name) except *:
    cdef dict listed = globals()["__pyx_capi__"]
    if name not in listed:
        raise ValueError(f"no kernel function is called {name}; there are {', '.join(listed)}")
    cdef const char *one_server = PyCapsule_GetName(listed["constant_split"])
    cdef const char *all_servers = PyCapsule_GetName(listed["shortest_queue"])
    if PyCapsule_IsValid(listed[name], one_server):
        return Function(<OneServer> PyCapsule_GetPointer(listed[name], one_server), NULL)
    return Function(NULL, <AllServers> PyCapsule_GetPointer(listed[name], all_servers))


cdef double[::1] allocate(Block *b, Buffers *buffers, bint feedback, Py_ssize_t columns):
    """Lay out the draws and a state of zeros, and return the array that holds them.

    All is aligned, since a vector that straddles cache lines costs double. NumPy asks for huge
    pages, without which thousands of servers spend most of each call on page faults.
    """
    cdef Py_ssize_t rows = b.servers | 1  # odd, so that the fields fall in different cache sets
    cdef Py_ssize_t draws = (3 + b.declared) * STRIDE, state = FIELDS * rows * ROW
    cdef Py_ssize_t service = feedback * b.servers * GROUPS * PILE
    cdef Py_ssize_t rule = columns * (LANES + 1), settings = (FIELDS - SETTINGS) * b.servers
    cdef double[::1] memory = np.empty(draws + state + service + rule + settings + GROUP)
    buffers.work = <double *> ((<size_t> &memory[0] + 63) & ~(<size_t> 63))
    buffers.uniforms = buffers.work + STRIDE
    buffers.one_service = buffers.uniforms + b.declared * STRIDE
    buffers.states = buffers.one_service + STRIDE
    b.state = buffers.work + draws
    buffers.all_service = b.state + state
    buffers.columns = buffers.all_service + service
    buffers.common = buffers.columns + rule
    memset(buffers.columns, 0, (rule + settings) * sizeof(double))
    b.work, b.uniforms = buffers.work, buffers.uniforms
    b.service = buffers.all_service if feedback else buffers.one_service
    b.row = GROUP if feedback else ROW
    b.field = rows * b.row
    b.group = FIELDS * b.field + GROUP if feedback else GROUP
    memset(b.state, 0, state * sizeof(double))
    return memory


cdef void exchange(Block b, Py_ssize_t first, double *outside, Py_ssize_t fields,
                   bint inwards) noexcept nogil:
    """Copy fields between the block's layout and Python's, which is [field][server][lane]."""
    cdef Py_ssize_t field, k, group
    cdef double *place
    for field in range(first, first + fields):
        for k in range(b.servers):
            for group in range(GROUPS):
                place = b.state + field * b.field + k * b.row + group * b.group
                if inwards:
                    copy_group(place, outside)
                else:
                    copy_group(outside, place)
                outside += GROUP


cdef const double *common(const double *settings, Py_ssize_t count, double *room) noexcept nogil:
    """So many settings, each once, or NULL if they differ from lane to lane."""
    cdef Py_ssize_t i
    for i in range(count):
        room[i] = settings[i * LANES]
        if memcmp(settings + i * LANES, settings + i * LANES + 1, (LANES - 1) * sizeof(double)):
            return NULL
    return room


cdef void run(Function function, Block b, const Source *source, Buffers buffers,
              Py_ssize_t slots) noexcept nogil:
    """The order of the draws is part of what a seed means: uniforms, work, then each server."""
    cdef bint in_place = function.all_servers != NULL and b.servers <= FEW
    cdef Py_ssize_t done = 0, count, k
    cdef double *service
    cdef Law uniform
    memset(&uniform, 0, sizeof(Law))
    uniform.kind = UNIFORM
    while done < slots:
        b.slots = min(<Py_ssize_t> DEPTH, slots - done)
        count = SIZE  # the samplers need a power of two
        while count >= 2 * b.slots * LANES:
            count //= 2
        for k in range(b.declared):
            fill_draws(source.generator, &uniform, source.tables, buffers.uniforms + k * STRIDE,
                       count)
        if source.period:
            replay(source.trace, source.period, source.position, b.slots, buffers.work)
        elif source.states > 1:
            fill_draws(source.generator, &uniform, source.tables, buffers.states, count)
            modulate(source, b, done, buffers, count)
        else:
            draw(source, b.servers, done, buffers.work, count)
        for k in range(b.servers):
            service = buffers.all_service + k * STRIDE if in_place else buffers.one_service
            draw(source, k, done, service, count)
            mark_at_random(source.generator, source.hazard[k], service, count)
            if function.one_server != NULL:
                function.one_server(b, k)
            elif not in_place:
                deal(b, service, buffers.all_service + k * PILE)
        if function.all_servers != NULL:
            function.all_servers(b)
        done += b.slots


cdef inline void draw(const Source *source, Py_ssize_t index, Py_ssize_t slot, double *out,
                      Py_ssize_t count) noexcept nogil:
    cdef const Law *law = source.laws + index
    if law.kind == SUPPLIED:
        memcpy(out, source.supplied + law.alias * source.supplied_row + slot * LANES,
               count * sizeof(double))
    else:
        fill_draws(source.generator, law, source.tables, out, count)


cdef void modulate(const Source *source, Block b, Py_ssize_t slot, Buffers buffers,
                   Py_ssize_t count) noexcept nogil:
    """Turn a block of uniforms into each lane's hidden states, and draw the work of those."""
    cdef double now[LANES]
    cdef double leaving[LANES]
    cdef double *states
    cdef const double *row
    cdef Py_ssize_t last = source.states - 1, lane, t, v, state, i
    for lane in range(LANES):
        now[lane] = source.position[lane]
        leaving[lane] = source.chain[source.position[lane] * source.states + last]
    for t in range(b.slots):
        states = buffers.states + t * LANES
        for v in range(LANES // WIDTH):
            if vany(vless(vload(states + v * WIDTH), vload(leaving + v * WIDTH))):
                for lane in range(v * WIDTH, (v + 1) * WIDTH):
                    if states[lane] < leaving[lane]:
                        row, state = source.chain + source.position[lane] * source.states, 0
                        while row[state] <= states[lane]:
                            state += 1
                        source.position[lane] = state
                        now[lane], leaving[lane] = state, source.chain[state * source.states + last]
            vstore(states + v * WIDTH, vload(now + v * WIDTH))
    draw(source, b.servers, slot, buffers.work, count)
    for state in range(1, source.states):
        draw(source, b.servers + state, slot, buffers.one_service, count)
        for v in range(b.slots * LANES // WIDTH):
            i = v * WIDTH
            vstore(buffers.work + i, vselect(vequal(vload(buffers.states + i), vsplat(state)),
                                             vload(buffers.one_service + i),
                                             vload(buffers.work + i)))


cdef void replay(const double *trace, int64_t period, int64_t *position, Py_ssize_t slots,
                 double *out) noexcept nogil:
    cdef Py_ssize_t lane, t
    cdef int64_t at
    for lane in range(LANES):
        at = position[lane]
        if slots == DEPTH and at + DEPTH < period:
            for t in range(DEPTH):
                out[t * LANES + lane] = trace[at + t]
            at += DEPTH
        else:
            for t in range(slots):
                out[t * LANES + lane] = trace[at]
                at = at + 1 if at + 1 < period else 0
        position[lane] = at
