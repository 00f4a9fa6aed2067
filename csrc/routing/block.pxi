# What every kernel function works on: a block of slots. Part of slots.pyx.

cdef extern from * nogil:
    """
    /* The loops depend on being inlined where their constant arguments are known. */
    #undef CYTHON_INLINE
    #define CYTHON_INLINE inline __attribute__((always_inline))
    """

cpdef enum:
    LANES = 64
    DEPTH = 16  # slots in a block

cdef enum:
    SIZE = DEPTH * LANES
    GROUP = 8  # lanes on a cache line
    # A cache line of padding keeps different servers out of each other's cache sets.
    STRIDE = SIZE + GROUP  # between their blocks of draws
    ROW = LANES + GROUP  # between their lanes

# The fields that each server has in each lane.
cdef enum:
    BACKLOG
    EXTRA  # for the kernel function's own use, and kept from call to call
    AREA, SERVED, ROUTED  # sums over the slots: of the backlog, the service and the new work
    SETTINGS  # the first of up to three rows of the policy's `_settings`
    FIELDS = SETTINGS + 3

# Draws are laid out [slot][lane]. The sign bit of a service draw says that the server fails.
ctypedef api struct Block:
    Py_ssize_t servers, slots
    Py_ssize_t field, row, group  # the distances between fields, servers and groups of lanes
    double *state
    const double *work
    const double *service
    const double *uniforms  # read these through `uniforms`
    Py_ssize_t declared  # the uniforms per slot that the policy asked for
    Py_ssize_t *needed  # and those that the kernel function did
    const double *common  # the settings as [row][server] if all lanes have the same, else NULL
    void *rule  # for rule.pxi


cdef inline const double *uniforms(Block b, Py_ssize_t index) noexcept nogil:
    """The block of uniform number `index`. If it was not declared, `advance` raises an error."""
    if index < b.declared:
        return b.uniforms + index * STRIDE
    b.needed[0] = max(b.needed[0], index + 1)
    return b.work  # which is safe to read until then


cdef inline vec serve(vec held, vec service, vec *served) noexcept nogil:
    """The backlog after a slot. `served` gains what is served if the server does not fail."""
    cdef vec done = vmin(held, vabs(service))
    served[0] += done
    return vunless_signed(service, held - done)


cdef inline void add(double *total, vec value) noexcept nogil:
    vstore(total, vload(total) + value)


cdef inline void copy_group(double *target, const double *source) noexcept nogil:
    cdef Py_ssize_t part
    for part in range(GROUP // WIDTH):
        vstore(target + part * WIDTH, vload(source + part * WIDTH))
