"""The streaming methods, which move x and running estimates of the inner means, a batch a step.

A point is x followed by those estimates. In qcore/compositional/_streaming/, oracle.py describes
the programs and state.py the state. A method is `function(stepper, ...)`, called between the
stepper's `enter` and `leave`. It takes as many steps as the rows allow, in the state's arrays, and
stops early only at one that is not finite.
"""

cimport cython
from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from program cimport Loop, Program, Rows, program_of, rows_of, some_rows
from projection cimport clip, project

import numpy as np


cdef enum:
    MAX_ARRAYS = 8  # of a state, that a compiled loop may carry


cdef struct Domain:
    const double *packed
    double *work
    Py_ssize_t size
    const double *lower
    const double *upper
    bint is_box


# The outputs of a program, read where it left them.
cdef struct Outputs:
    const double *values
    const int *places


cdef inline double output(Outputs outputs, Py_ssize_t i) noexcept nogil:
    return outputs.values[outputs.places[i]]


cdef inline Outputs after(Outputs outputs, Py_ssize_t skipped) noexcept nogil:
    return Outputs(outputs.values, outputs.places + skipped)


cdef inline double blend(double mean, double sample, double weight) noexcept nogil:
    """In this form the sample waits for two operations, not three."""
    return (1 - weight) * mean + weight * sample


cdef inline void track(double *mean, Outputs sample, double weight, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        mean[i] = blend(mean[i], output(sample, i), weight)


cdef inline bint finite(Outputs outputs, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        if not isfinite(output(outputs, i)):
            return False
    return True


cdef int project_for_loop(void *context, double *numbers, Py_ssize_t count) noexcept nogil:
    """The hook of a compiled loop. The numbers are a point, and perhaps the scales of the norm."""
    cdef const Domain *domain = <Domain *> context
    cdef const double *scales = numbers + domain.size if count > domain.size else NULL
    return project(domain.packed, numbers, scales, domain.work)


cdef double *first_of(double[::1] array) except? NULL:
    return &array[0] if array.shape[0] else NULL


@cython.final
cdef class Stepper:
    """What all methods share: the programs, the domain, and the place in the rows. For one thread.

    With a compiled loop, the method's kernel takes only the steps at which the objective is
    checked, and the loop all those in between. Where the loop meets anything out of the ordinary
    it changes nothing, and the kernel takes those steps too.
    """

    cdef readonly object values, slopes, objective  # the machines, which own the programs
    cdef Program *values_program
    cdef Program *slopes_program
    cdef Program *objective_program
    cdef Py_ssize_t n, tracked, constraints, batch, stride
    cdef const int64_t[::1] starts, where
    cdef Domain domain
    cdef Outputs inner, out  # of the values' and the slopes' programs
    cdef double *inner_room  # where a callback writes them, or NULL
    cdef double *out_room
    cdef const int *in_order  # 0, 1, 2, ...
    cdef double *scratch
    cdef double *point  # where the slopes' program reads it
    cdef list kept  # what the pointers point into
    cdef Loop loop
    cdef object carried  # the names of the loop's arrays

    # From `enter` to `leave`:
    cdef double *total
    cdef double *last
    cdef double *arrays[MAX_ARRAYS]
    cdef Rows rows, sizes  # the first batch of this step, and its sizes
    cdef int64_t step, end
    # The objective itself is needed only to see that it is finite, so it is computed only at the
    # steps that have none of these bits.
    cdef int64_t unchecked

    def __init__(self, oracle, domain, Py_ssize_t batch, Py_ssize_t stride):
        """A step takes `stride` batches of `batch` rows."""
        self.values, self.slopes = oracle.values.machine(), oracle.slopes.machine()
        self.objective = oracle.objective.machine()
        self.values_program, self.slopes_program = program_of(self.values), program_of(self.slopes)
        self.objective_program = program_of(self.objective)
        self.n, self.tracked = domain._size, self.values_program.outputs
        self.batch, self.stride, self.carried = batch, stride, ()
        self.starts, self.where = oracle.starts, oracle.where
        self.constraints, self.point = len(oracle.starts) - 1, self.slopes_program.point
        cdef const int[::1] in_order = np.arange(
            self.n + self.tracked + self.slopes_program.outputs, dtype=np.intc
        )
        self.kept, self.in_order = [in_order], &in_order[0]
        self.scratch = self.keep(np.empty(self.n))
        self.inner = self.outputs_of(self.values_program, &self.inner_room)
        self.out = self.outputs_of(self.slopes_program, &self.out_room)
        self.domain = Domain(
            self.keep(domain._packed), self.keep(domain._workspace()), self.n,
            self.keep(domain._lower), self.keep(domain._upper), not domain._parts,
        )

    cdef double *keep(self, array) except NULL:
        self.kept.append(np.array(array))
        return first_of(self.kept[len(self.kept) - 1])

    cdef Outputs outputs_of(self, Program *program, double **room):
        if program.places != NULL:
            return Outputs(program.point, program.places)
        room[0] = self.keep(np.empty(program.outputs))
        return Outputs(room[0], self.in_order)

    def use(self, size_t address, carried):
        """Take up a compiled loop, whose tables are the sizes, the first and the last batches."""
        if len(carried) > MAX_ARRAYS:
            raise ValueError(f"a loop may carry at most {MAX_ARRAYS} arrays")
        self.loop, self.carried = <Loop> address, carried

    def enter(self, state, const double[:, :] rows, const double[:, :] sizes, int64_t check_every):
        """Take up a state, for a step for each row of `sizes`. All must live until `leave`."""
        if rows.shape[0] != sizes.shape[0] * self.batch * self.stride:
            raise ValueError("expected the rows of whole steps")
        self.total, self.last = first_of(state["totals"][1]), first_of(state["last"])
        memcpy(self.point, first_of(state["point"]), (self.n + self.tracked) * sizeof(double))
        for k, name in enumerate(self.carried):
            self.arrays[k] = self.point if name == "point" else first_of(state[name].reshape(-1))
        self.rows, self.sizes = some_rows(rows_of(rows), 0, self.batch), rows_of(sizes)
        self.step, self.unchecked = state["step"], check_every - 1
        self.end = self.step + sizes.shape[0]

    def leave(self, state):
        """Hand back the point, and count the steps that were taken."""
        memcpy(first_of(state["point"]), self.point, (self.n + self.tracked) * sizeof(double))
        state["step"] = self.step

    cdef inline bint ready(self) noexcept nogil:
        """Let any compiled loop do its part, and say whether a step is left."""
        if self.loop != NULL and self.step & self.unchecked == 1 and self.step < self.end:
            self.leap(min(self.unchecked, self.end - self.step))
        return self.step < self.end

    cdef void leap(self, int64_t steps) noexcept nogil:
        cdef Rows tables[3]
        tables[0], tables[1], tables[2] = self.sizes, self.rows, self.last_batch()
        tables[1].row_step = tables[2].row_step = self.rows.row_step * self.stride
        if self.loop(self.arrays, tables, steps, project_for_loop, &self.domain):
            self.advance(steps)

    cdef inline void advance(self, int64_t steps) noexcept nogil:
        self.step += steps
        self.rows.data += steps * self.stride * self.batch * self.rows.row_step
        self.sizes.data += steps * self.sizes.row_step

    cdef inline double size(self, Py_ssize_t which) noexcept nogil:
        return self.sizes.data[which * self.sizes.column_step]

    cdef inline Rows last_batch(self) noexcept nogil:
        return some_rows(self.rows, (self.stride - 1) * self.batch, self.batch)

    cdef inline int inner_means(self, const double *x, const Rows *rows) except -1 nogil:
        """Run the inner functions into `inner`."""
        return self.values_program.run(self.values_program, x, rows, self.inner_room)

    cdef inline int run_slopes(self) except -1 nogil:
        """Run the slopes into `out`. False if this step is checked, and fails.

        At the other steps the caller must test each output that it reads. It may stop halfway,
        since steps that end in a failure are taken again with every one checked.
        """
        self.slopes_program.run(self.slopes_program, self.point, &self.rows, self.out_room)
        return self.step & self.unchecked != 0 or self.check()

    cdef inline int differentiate(self) except -1 nogil:
        """Run the slopes into `out`. If all is finite, count this x in the answer and be true."""
        cdef Py_ssize_t i, n = self.n
        cdef const double *point = self.point
        cdef double *total = self.total
        if not self.run_slopes() or not finite(self.out, self.slopes_program.outputs):
            return False
        for i in range(n):
            total[i] += point[i]
        return True

    cdef int check(self) except -1 nogil:
        """If the slopes, objective and point are finite, keep x as the last such and be true."""
        cdef double value
        if not finite(self.out, self.slopes_program.outputs):
            return False
        self.objective_program.run(self.objective_program, self.point, &self.rows, &value)
        if isfinite(value) and finite(Outputs(self.point, self.in_order), self.n + self.tracked):
            memcpy(self.last, self.point, self.n * sizeof(double))
            return True
        return False

    cdef inline int move(
        self, double *moved, const double *x, double length, Outputs slope
    ) except -1 nogil:
        """moved = project(x - length slope), in one pass where the domain is a box."""
        cdef Py_ssize_t i
        cdef Domain domain = self.domain
        if domain.is_box:
            for i in range(domain.size):
                moved[i] = clip(x[i] - length * output(slope, i), domain.lower[i], domain.upper[i])
            return 0
        for i in range(domain.size):
            moved[i] = x[i] - length * output(slope, i)
        return self.confine(moved, NULL)

    cdef int confine(self, double *x, const double *scales) except -1 nogil:
        """Project on the domain, in the norm sum(x^2 / scales) if there are `scales`."""
        if project(self.domain.packed, x, scales, self.domain.work):
            with gil:
                raise ValueError("domain is too thin to project on")
        return 0


include "adaptive.pxi"
include "nasa.pxi"
include "scgd.pxi"
