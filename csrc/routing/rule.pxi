# The kernel function of a user's rule, whose tape routes one slot of all lanes. Part of slots.pyx.

cdef extern from *:
    """
    /* Chosen: the error that a rule may make by rounding, as a share of all the work in sight. */
    #define RULE_ROUNDING 1e-9
    """
    const double RULE_ROUNDING

ctypedef struct Rule:
    Program *program
    # Columns of LANES numbers: the backlogs, the work and a uniform for each server, which the
    # program reads, and then the work that it gives to each server.
    double *columns
    double *fault  # one lane of all those columns, where the rule first lost or invented work
    bint failed


cdef inline Py_ssize_t columns_of(Py_ssize_t servers) noexcept nogil:
    return 3 * servers + 1


cdef api void traced_rule(Block b) noexcept nogil:
    cdef Rule *rule = <Rule *> b.rule
    cdef Py_ssize_t n = b.servers, t, group, k, p, lane
    cdef double *backlog = rule.columns
    cdef double *work = backlog + n * LANES
    cdef double *routed = work + (1 + n) * LANES
    cdef Rows rows = Rows(backlog, LANES, 1, LANES)
    cdef Slot s = before_first(b)
    cdef vec given, held, total, least, zero = vsplat(0)
    cdef mask sound
    for t in range(b.slots):
        for group in range(GROUPS):
            go_to(b, &s, t, group)
            for k in range(n):
                copy_group(backlog + k * LANES + group * GROUP, cell(s, BACKLOG, k, 0))
        memcpy(work, b.work + t * LANES, LANES * sizeof(double))
        for k in range(rule.program.columns - n - 1):
            memcpy(work + (1 + k) * LANES, uniforms(b, k) + t * LANES, LANES * sizeof(double))
        rule.program.run(rule.program, rule.program.point, &rows, routed)
        for group in range(GROUPS):
            go_to(b, &s, t, group)
            for p in range(PARTS):
                lane = group * GROUP + p * WIDTH
                held, total, least = vload(work + lane), zero, zero
                for k in range(n):
                    given = vload(routed + k * LANES + lane)
                    held += vload(backlog + k * LANES + lane)
                    total += given
                    least = vmin(given, least)
                    finish(s, k, p, vmax(given, zero))
                sound = vless_equal(vabs(total - vload(work + lane)) - least,
                                    held * vsplat(RULE_ROUNDING))
                if vany(vnot(sound)) and not rule.failed:
                    note_fault(rule, n, lane, vkeep(sound, vsplat(1)))


cdef void note_fault(Rule *rule, Py_ssize_t servers, Py_ssize_t lane, vec sound) noexcept nogil:
    cdef double flags[WIDTH]
    cdef Py_ssize_t column, first = 0
    vstore(flags, sound)
    while flags[first]:
        first += 1
    rule.failed = True
    for column in range(columns_of(servers)):
        rule.fault[column] = rule.columns[column * LANES + lane + first]
